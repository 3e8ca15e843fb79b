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
from mfbo.models.fitting.error_bars import allowing_for_crowds
from mfbo.models.fitting.hyperparameters import FitSettings, Hyperparameters, output_scales
from mfbo.models.fitting.level_likelihood import (
    BETA,
    LEAST_VARIANCE,
    NOISE,
    VARIANCE,
    Carried,
    LevelLikelihood,
)
from mfbo.models.fitting.newton import Ends, best_of, variants_of
from mfbo.models.posterior import Rows, solve
from mfbo.models.tensors import at_level, choose, constant, indicators, indices, map_tensors
from mfbo.models.trends import regressors, usable_trend

# theta = 1 / (2 lengthscale^2) runs from 1e3 down to 1e-4 on the unit cube.
_LOG_LENGTHSCALES = (-0.5 * math.log(2e3), -0.5 * math.log(2e-4))
_OTHER_BOUNDS = (math.log(LEAST_VARIANCE), 30.0), (-math.inf, math.inf), (-23.0, 3.0)
# In nats. The data cannot tell fits a tenth apart, but the papers ask for the very maximum.
_TOLERANCE = {"carried": 0.1, "published": 2e-3}
_SKIP_EVIDENCE = 1.0  # nats by which a level further down must explain better than the next one
Triple = tuple[Tensor, Tensor, Tensor]


def fit_levels(
    hyper: Hyperparameters, rows: Rows, centre: Tensor, span: Tensor, settings: FitSettings
) -> Tensor:
    """Overwrite `hyper`, whose values are among the starts, and return the `m` costs in nats.

    `rows.noise` is the known noise. `centre` and `span` (both `d`) scale the inputs.
    """
    scales = output_scales(rows)
    log_span = span.log()
    count = len(rows.counts)
    total = span.new_zeros(len(scales))
    for level in range(settings.first_level, count):
        log_scale = scales[:, level].log()
        units = log_scale.unsqueeze(-1) * constant((2.0, 0.0, 2.0), span.device)
        beta = hyper.beta[:, level - 1] if level else torch.ones_like(total)
        tail = torch.stack([hyper.log_variance[:, level], beta, hyper.log_noise[:, level]], dim=-1)
        lengths = settings.by_group(hyper.log_lengthscale[:, level] - log_span)
        present = torch.cat([lengths, tail - units], dim=-1)

        parents = _parents(hyper, level, settings)
        likelihood = _level_likelihood(hyper, rows, level, parents, centre, span, scales, settings)
        own = present, hyper.kernel_index[:, level], hyper.has_noise[:, level]
        found = _best_of_restarts(likelihood, *_for_each(parents, own), settings)
        parent = parents[0]
        if len(parents) > 1:
            cost = found.value.view_as(parents) + _SKIP_EVIDENCE * (parents < level - 1).to(span)
            cost, parent = cost.min(0)
            best = parent * len(scales) + indices(range(len(scales)), span)
            likelihood = likelihood.select(best)
            found = Ends(*(part[best] for part in found))._replace(value=cost)
        total += found.value + len(likelihood.x) * log_scale

        params = found.params
        if settings.form == "published" and len(likelihood.x) <= likelihood.columns.shape[-1]:
            # The trend alone fits, so the data says nothing.
            params = likelihood.prior.mean[:, 0].expand_as(params)
        if likelihood.carried is not None:
            ratio = scales.gather(-1, parent.unsqueeze(-1)).squeeze(-1) / scales[:, level]
            params = _widened(found, ratio)
        if settings.form == "carried" and level == count - 1:
            on_lengths = None
            if settings.cautious:
                widened = likelihood(params, found.kernel, found.noisy)
                on_lengths = widened.diagonal[:, :VARIANCE]
            params = allowing_for_crowds(params, likelihood.x, lengths.shape[-1], on_lengths)
        hyper.log_lengthscale[:, level] = settings.by_column(params[:, :VARIANCE]) + log_span
        tail = params[:, VARIANCE:] + units
        hyper.log_variance[:, level], hyper.log_noise[:, level] = tail[:, VARIANCE], tail[:, NOISE]
        hyper.kernel_index[:, level], hyper.has_noise[:, level] = found.kernel, found.noisy
        if likelihood.carried is not None:
            hyper.beta[:, level - 1] = tail[:, BETA]
            hyper.parent[:, level - 1] = parent
    return total


def _widened(found: Ends, ratio: Tensor) -> Tensor:
    """Add to the discrepancy's variance what is unsure about it and about beta.

    At their mode, two or three runs would look like certainty. `ratio` is the lower level's
    deviation over this one's.
    """
    doubt = found.information.reciprocal().nan_to_num(0.0, 0.0)
    params = found.params.clone()
    variance = (params[:, VARIANCE] + doubt[:, VARIANCE] / 2).exp() + doubt[:, BETA] * ratio**2
    params[:, VARIANCE] = variance.log()
    return params


def _parents(hyper: Hyperparameters, level: int, settings: FitSettings) -> Tensor:
    """Return the `P x m` levels that this one may be a multiple of. One start keeps its own."""
    if settings.form == "carried" and level > 1 and settings.restarts == 1:
        return hyper.parent[None, :, level - 1].clone()
    levels = range(level) if settings.form == "carried" and level else [level - 1]
    return indices(levels, hyper.parent).unsqueeze(-1).expand(-1, len(hyper.parent))


def _for_each(parents: Tensor, values: Triple) -> Triple:
    return map_tensors(
        values, lambda own: torch.cat([own] * len(parents)) if len(parents) > 1 else own
    )


def _level_likelihood(
    hyper: Hyperparameters,
    rows: Rows,
    level: int,
    parents: Tensor,
    centre: Tensor,
    span: Tensor,
    scales: Tensor,
    settings: FitSettings,
) -> LevelLikelihood:
    """Return the likelihood of each output under each of its `P x m` parents, as `Pm` in a row."""
    own = rows.at(level)
    scale = scales[:, level, None]
    sample_mean = own.y.mean(-1, keepdim=True)
    if len(own) > settings.max_points:  # the cost is cubic, and a sample pins the fit well
        own = own[own.level.new_tensor(np.linspace(0, len(own) - 1, settings.max_points).round())]
    trend, flat, lower_mean, carried = "constant", None, own.y, None
    restricted = settings.form == "carried"
    prior = priors.standalone(
        settings.lengths(span), span.device, informative=restricted, level=level
    )
    if level:
        below = rows.below(level)
        below = replace(below, noise=below.noise + at_level(hyper.noise(), below.level))
        process = hyper.process(centre, settings.trend, level, gaussian=settings.gaussian)
        lower = solve(process, below, settings.nugget)
    if level and settings.form == "published":
        lower_mean = lower.predictor.mean(own.x, level - 1)
        trend, flat = usable_trend(settings.trend, lower_mean, own.y, own.level == level)
    elif level:
        at_parent = parents.unsqueeze(-1).expand(-1, -1, len(own))
        mean, covariance = lower.joint(own.x, at_parent)
        nugget = lower.nugget * at_level(process.prior_variances, at_parent)
        covariance = (covariance + nugget.diag_embed()) / scale.square().unsqueeze(-1)
        mean = (mean - mean.mean(-1, keepdim=True)) / scale
        carried = Carried(mean.flatten(0, 1), covariance.flatten(0, 1))
        parent = indices(range(len(scales)), span), parents
        lengths = settings.by_group(hyper.log_lengthscale[parent] - span.log()).flatten(0, 1)
        ratio = (scales[:, level] / scales[parent]).flatten()
        prior = priors.carried(lengths, ratio, level=level, runs=len(own))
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
        restricted=restricted,
        prior=prior,
        groups=None if groups is None else indicators(groups, settings.lengths(span), span.dtype),
        gaussian=settings.gaussian,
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
    if settings.restarts > 1:
        starts = torch.cat([starts, _fresh_starts(likelihood, present, settings.restarts - 1)], 1)
        variants = variants_of(settings.kernels, settings.noisy, present)
    box = constant((*[_LOG_LENGTHSCALES] * (present.shape[-1] - 3), *_OTHER_BOUNDS), kernel.device)
    effort: dict[str, Any] = {
        "iterations": settings.iterations,
        "tolerance": _TOLERANCE[settings.form],
    }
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
