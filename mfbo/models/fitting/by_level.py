"""Fit hierarchical Kriging from the cheapest level up, with m outputs as one batch.

The published form maximizes each level's likelihood. The carried form maximizes a posterior,
whose weak priors keep two or three runs at a level from looking like certainty.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.models.fitting import level_priors as priors
from mfbo.models.fitting.level_likelihood import (
    BETA,
    LEAST_VARIANCE,
    NOISE,
    VARIANCE,
    Carried,
    LevelLikelihood,
)
from mfbo.models.fitting.level_values import output_scales, set_empty_levels, set_level
from mfbo.models.fitting.newton import Ends, best_of, variants_of
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.inducing import condition
from mfbo.models.level_kernel import LevelProcess, level_trend
from mfbo.models.modules import Values
from mfbo.models.published_trend import regressors, usable_trend
from mfbo.models.rows import Rows
from mfbo.models.tensors import choose, constant, indicators, indices, map_tensors

# theta = 1 / (2 lengthscale^2) runs from 1e3 down to 1e-4 on the unit cube.
_LOG_LENGTHSCALES = (-0.5 * math.log(2e3), -0.5 * math.log(2e-4))
_OTHER_BOUNDS = (math.log(LEAST_VARIANCE), 30.0), (-math.inf, math.inf), (-23.0, 3.0)
_SKIP_EVIDENCE = 1.0  # nats by which a level further down must explain better than the next one
_MOST_POINTS = 300  # of a level. The cost is cubic, and a sample finds the right peak


def fit_levels(values: Values, rows: Rows, settings: FitSettings) -> Tensor:
    """Overwrite `values`, which are among the starts, and return the `m` costs in nats.

    `rows.noise` is the known noise.
    """
    scales, span = output_scales(rows), values["span"][0, 0]
    outputs, total = indices(range(len(scales)), span), span.new_zeros(len(scales))
    for level in (level for level in rows.populated if level >= settings.first_level):
        log_scale = scales[:, level].log()
        beta = values["beta"][:, level - 1] if level else torch.ones_like(total)
        variance, noise = (
            values[k][:, level] - 2 * log_scale for k in ("log_variance", "raw_noise")
        )
        lengths = settings.by_group(values["log_lengthscale"][:, level] - span.log())
        present = torch.cat([lengths, torch.stack([variance, beta, noise], dim=-1)], dim=-1)

        parents = _parents(values, rows, level, settings)
        likelihood = _level_likelihood(values, rows, level, parents, scales, settings)
        own = present, values["kernel_index"][:, level], values["has_noise"][:, level]
        found = _best_of_restarts(likelihood, *_for_each(parents, own), settings)
        parent = parents[0]
        if len(parents) > 1:
            cost = found.value.view_as(parents) + _SKIP_EVIDENCE * (parents < parents[-1]).to(span)
            cost, choice = cost.min(0)
            best = choice * len(scales) + outputs
            likelihood, parent = likelihood.select(best), parents[choice, outputs]
            found = Ends(*(part[best] for part in found))._replace(value=cost)
        total += found.value + len(likelihood.x) * log_scale

        params = found.params
        if not settings.is_carried and len(likelihood.x) <= likelihood.columns.shape[-1]:
            # The trend alone fits, so the data says nothing.
            params = likelihood.prior.mean[:, 0].expand_as(params)
        units = span.log(), 2 * log_scale
        fitted = by_name(params, settings, "", *units)
        fitted |= {"kernel_index": found.kernel, "has_noise": found.noisy, "parent": parent}
        if not settings.is_brief:
            fitted |= _priors(likelihood, params, settings, units)
        set_level(values, level, fitted)
    set_empty_levels(values, rows, span, settings)
    return total


def by_name(
    vectors: Tensor, settings: FitSettings, suffix: str, log_span: Any = 0.0, log_size: Any = 0.0
) -> Values:
    """Return `m x k` vectors as a level's values, in the units of the inputs and the outputs."""
    return {
        f"log_lengthscale{suffix}": settings.by_column(vectors[:, :VARIANCE]) + log_span,
        f"log_variance{suffix}": vectors[:, VARIANCE] + log_size,
        f"beta{suffix}": vectors[:, BETA],
        f"raw_noise{suffix}": vectors[:, NOISE] + log_size,
    }


def _priors(
    likelihood: LevelLikelihood, params: Tensor, settings: FitSettings, units: tuple[Tensor, Tensor]
) -> Values:
    """Return the likeliest of a level's priors, which its modules then hold."""
    ones = torch.ones_like(params[:, 0])
    _, precision, offset = likelihood.likeliest_prior(params, ones, 0 * ones)
    if likelihood.groups is not None:  # each column holds a share of its group's prior
        precision[:, :VARIANCE] /= likelihood.groups.sum(0)
    has_imagined_run = likelihood.restricted and likelihood.carried is None
    return {
        **by_name(params - offset, settings, "_prior.loc", *units),
        **by_name(precision.rsqrt(), settings, "_prior.scale"),
        "log_variance_prior.runs": has_imagined_run * ones,
    }


def _parents(values: Values, rows: Rows, level: int, settings: FitSettings) -> Tensor:
    """Return the `P x m` levels that this one may be a multiple of. One start keeps its own."""
    below = rows.below(level).populated or (-1,)
    if settings.is_carried and len(below) > 1 and settings.restarts == 1:
        return values["parent"][None, :, level].clone()
    levels = indices(below if settings.is_carried else below[-1:], rows.y)
    return levels.unsqueeze(-1).expand(-1, len(rows.y))


def _for_each(
    parents: Tensor, values: tuple[Tensor, Tensor, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    return map_tensors(values, lambda own: torch.cat([own] * len(parents)))


def _level_likelihood(
    values: Values, rows: Rows, level: int, parents: Tensor, scales: Tensor, settings: FitSettings
) -> LevelLikelihood:
    """Return the likelihood of each output under each of its `P x m` parents, as `Pm` in a row."""
    centre, span = values["centre"][0], values["span"][0, 0]
    scale, sample_mean = scales[:, level, None], rows.at(level).y.mean(-1, keepdim=True)
    own, rank = (
        rows.at(level).sample(min(settings.max_points, _MOST_POINTS)),
        rows.populated.index(level),
    )
    trend, flat, lower_mean, carried = "constant", None, own.y, None
    is_gaussian = settings.kernels == ("gaussian",)
    prior = priors.standalone(
        settings.lengths(span),
        span.device,
        informative=settings.is_carried,
        level=rank,
        is_brief=settings.is_brief,
    )
    if rank:
        below = rows.below(level)
        process = LevelProcess.of(values, carried=settings.is_carried, gaussian=is_gaussian)
        lower_trend = level_trend(settings.trend, values, below.counts)
        most = settings.max_rows
        if settings.is_carried and most is not None and max(below.counts) > most:
            most = min(most, settings.max_points)  # the joint fit that follows sees no more runs
        lower = condition(process, lower_trend, below, settings.nugget, most)
    if rank and settings.trend is not None:
        lower_mean = lower.mean(own.x, rows.populated[rank - 1])
        trend, flat = usable_trend(settings.trend, lower_mean, own.y, own.level == level)
    elif rank:
        at_parent = parents.unsqueeze(-1).expand(-1, -1, len(own))
        mean, covariance = lower.joint(own.x.expand(len(parents), -1, -1, -1), at_parent)
        nugget = lower.nugget * process.term_variance(process.at(own.x, at_parent))
        covariance = covariance / scale.square().unsqueeze(-1)
        mean = (mean - mean.mean(-1, keepdim=True)) / scale
        carried = Carried(mean.flatten(0, 1), covariance.flatten(0, 1))
        parent = indices(range(len(scales)), span), parents
        lengths = settings.by_group(values["log_lengthscale"][parent] - span.log()).flatten(0, 1)
        ratio = (scales[:, level] / scales[parent]).flatten()
        # The nugget of the level below does not shrink with beta. See `nugget_variance`.
        size = ratio.view(*parents.shape, 1).clamp_min(1).square()
        own = replace(own, noise=own.noise + (size * nugget).amax(0))
        prior = priors.carried(
            lengths, ratio, level=rank, runs=len(own), is_brief=settings.is_brief
        )
    offset, columns = regressors(trend, lower_mean, sample_mean, flat)
    if flat is not None:
        columns = columns / columns.abs().amax(-2, keepdim=True).clamp_min(1e-300)
    data = (own.y - offset) / scale, columns, own.noise / scale**2
    groups = indices(settings.groups, span) if settings.groups else None
    return LevelLikelihood(
        (own.x[0] - centre) / span,
        *_for_each(parents, data),
        carried=carried,
        nugget=settings.nugget,
        restricted=settings.is_carried,
        prior=prior,
        groups=None if groups is None else indicators(groups, settings.lengths(span), span.dtype),
        gaussian=is_gaussian,
    )


def _best_of_restarts(
    likelihood: LevelLikelihood,
    present: Tensor,
    kernel: Tensor,
    noisy: Tensor,
    settings: FitSettings,
) -> Ends:
    """Return each output's best fit. One from a single start keeps its kernel and noise switch."""
    starts = present.unsqueeze(1)
    variants = (kernel.unsqueeze(1), noisy.unsqueeze(1))
    if others := (settings.restarts or 1) - 1:
        starts = torch.cat([starts, _fresh_starts(likelihood, present, others)], 1)
        variants = variants_of(settings.kernels, settings.noisy, present)
    box = constant((*[_LOG_LENGTHSCALES] * (present.shape[-1] - 3), *_OTHER_BOUNDS), kernel.device)
    # In nats. The data cannot tell fits a tenth apart, but the papers ask for the very maximum.
    tolerance = 0.1 if settings.is_carried else 2e-3
    effort: dict[str, Any] = {"iterations": settings.iterations, "tolerance": tolerance}
    best = best_of(likelihood, starts, *variants, box.T, **effort)
    while not (sound := best.value.isfinite()).all():
        likelihood = replace(likelihood, nugget=10 * likelihood.nugget)
        if likelihood.nugget >= 1e-2:
            raise RuntimeError(
                "The likelihood is not finite at any start. Check the training data."
            )
        best = choose(sound, best, best_of(likelihood, starts, *variants, box.T, **effort))
    return best


def _fresh_starts(likelihood: LevelLikelihood, like: Tensor, count: int) -> Tensor:
    """Return `m x count x k` starts: the prior's centre with shorter, longer and mixed scales."""
    means = likelihood.prior.mean.expand(len(like), -1, -1)
    shifts = np.random.default_rng(0).uniform(-2.0, 1.0, (count, like.shape[-1]))
    shifts[:1], shifts[1:2], shifts[:, VARIANCE:] = -1.4, 1.0, 0.0
    fresh = means[:, :1] + constant(tuple(map(tuple, shifts.tolist())), like.device)
    others = means[:, 1 : 1 + count]  # each of them must get its chance
    fresh[:, : others.shape[1]] = others
    return fresh
