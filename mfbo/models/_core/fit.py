"""Fit hierarchical Kriging from the cheapest level up.

The published form maximizes each level's likelihood. The carried form maximizes a posterior,
whose weak priors keep two or three runs at a level from looking like certainty.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mfbo.models._core import priors
from mfbo.models._core.algebra import Rows, Solution, solve
from mfbo.models._core.crowding import allowing_for_crowds
from mfbo.models._core.hyperparameters import FitSettings, Hyperparameters, output_scales
from mfbo.models._core.likelihood import (
    BETA,
    LEAST_VARIANCE,
    NOISE,
    VARIANCE,
    Carried,
    LevelLikelihood,
)
from mfbo.models._core.scoring import descend, information_at
from mfbo.models._core.trend import regressors, usable_trend
from mfbo.models.kernels import KERNEL_NAMES

# theta = 1 / (2 lengthscale^2) runs from 1e3 down to 1e-4 on the unit cube.
_LOG_LENGTHSCALES = (-0.5 * math.log(2e3), -0.5 * math.log(2e-4))
# In nats. The data cannot tell fits a tenth apart, but the papers ask for the very maximum.
_TOLERANCE = {"carried": 0.1, "published": 2e-3}
_SKIP_EVIDENCE = 1.0  # nats by which a level further down must explain better than the next one
NOISE_EVIDENCE = 3.0  # nats by which noise must explain the data better before it is believed


def fit_levels(
    hyper: Hyperparameters, rows: Rows, centre: Tensor, span: Tensor, settings: FitSettings
) -> float:
    """Overwrite `hyper` with the fit, and return its cost in nats. Its values are among the starts.

    `rows.noise` is the known noise. `centre` and `span` (both `d`) scale the inputs.
    """
    scales = output_scales(rows, len(hyper.log_variance))
    total = 0.0
    for level in range(settings.first_level, len(scales)):
        log_scale = 2 * scales[level].log()
        units = torch.stack([log_scale, 0 * log_scale, log_scale])
        beta = hyper.beta[level - 1] if level else units.new_ones(())
        tail = torch.stack([hyper.log_variance[level], beta, hyper.log_noise[level]])
        present = torch.cat(
            [settings.by_group(hyper.log_lengthscale[level] - span.log()), tail - units]
        )

        variants = _variants(hyper, level, settings)
        lower, fits = _lower_solution(hyper, rows, level, centre, settings), []
        for parent in _parents(hyper, level, settings):
            likelihood = _level_likelihood(
                hyper, rows, level, lower, parent, (centre, span), scales, settings
            )
            *found, value = _best_of_restarts(likelihood, present, variants, settings)
            fits.append(
                (float(value) + _SKIP_EVIDENCE * (parent < level - 1), parent, likelihood, found)
            )
        cost, parent, likelihood, (params, kernel, noisy) = min(fits, key=lambda fit: fit[0])
        total += cost + len(likelihood.y) * float(log_scale) / 2
        if settings.form == "published" and len(likelihood.y) <= likelihood.columns.shape[-1]:
            params = likelihood.prior.mean[0]  # the trend alone fits, so the data says nothing
        if likelihood.carried is not None:
            params = _widened(likelihood, params, kernel, noisy, scales[parent] / scales[level])
        if settings.form == "carried" and level == len(scales) - 1:
            on_lengths = None
            if settings.cautious:
                on_lengths = information_at(likelihood, params, kernel, noisy)[:VARIANCE]
            params = allowing_for_crowds(params, likelihood.x, len(params[:VARIANCE]), on_lengths)
        hyper.log_lengthscale[level] = settings.by_column(params[:VARIANCE]) + span.log()
        params = params[VARIANCE:] + units
        hyper.log_variance[level], hyper.log_noise[level] = params[VARIANCE], params[NOISE]
        hyper.kernel_index[level], hyper.has_noise[level] = kernel, noisy
        if likelihood.carried is not None:
            hyper.beta[level - 1], hyper.parent[level - 1] = params[BETA], parent
    return total


def _widened(
    likelihood: LevelLikelihood, params: Tensor, kernel: Tensor, noisy: Tensor, ratio: Tensor
) -> Tensor:
    """Add to the discrepancy's variance what is unsure about it and about beta.

    At their mode, two or three runs would look like certainty. `ratio` is the lower level's
    deviation over this one's.
    """
    doubt = information_at(likelihood, params, kernel, noisy).reciprocal().nan_to_num(0.0, 0.0)
    variance = (params[VARIANCE] + doubt[VARIANCE] / 2).exp() + doubt[BETA] * ratio**2
    return torch.cat([params[:VARIANCE], variance.log()[None], params[BETA:]])


def _parents(hyper: Hyperparameters, level: int, settings: FitSettings) -> list[int]:
    """Return the levels that this one may be a multiple of. A fit from one start keeps its own."""
    if settings.form == "published" or level < 2:
        return [level - 1]
    return [int(hyper.parent[level - 1])] if settings.restarts == 1 else list(range(level))


def _lower_solution(
    hyper: Hyperparameters, rows: Rows, level: int, centre: Tensor, settings: FitSettings
) -> Solution | None:
    if not level:
        return None
    below = rows[rows.level < level]
    below = replace(below, noise=below.noise + hyper.noise()[below.level])
    return solve(hyper.process(centre, settings.trend, level), below, settings.nugget)


def _level_likelihood(
    hyper: Hyperparameters,
    rows: Rows,
    level: int,
    lower: Solution | None,
    parent: int,
    frame: tuple[Tensor, Tensor],
    scales: Tensor,
    settings: FitSettings,
) -> LevelLikelihood:
    own, scale, (centre, span) = rows[rows.level == level], scales[level], frame
    sample_mean = own.y.mean(0, keepdim=True)
    if len(own.y) > settings.max_points:  # the cost is cubic, and a sample pins the fit well
        spaced = torch.linspace(
            0, len(own.y) - 1, settings.max_points, dtype=span.dtype, device=span.device
        )
        own = own[spaced.round().long()]
    trend, lower_mean, carried = "constant", torch.zeros_like(own.y), None
    if lower is not None:
        at_parent = torch.full_like(own.level, parent)
        if settings.form == "published":
            lower_mean = lower.predictor.mean(own.x, at_parent)
            trend = usable_trend(settings.trend, lower_mean, own.y, own.level == level)
        else:
            mean, covariance = lower.joint(own.x, at_parent)
            nugget = lower.nugget * lower.process.prior_variances()[at_parent]
            carried = Carried((mean - mean.mean()) / scale, (covariance + nugget.diag()) / scale**2)
    offset, columns = regressors(trend, lower_mean, sample_mean)

    if carried is None:
        prior = priors.standalone(
            settings.by_group(span), informative=settings.form == "carried", level=level
        )
    else:
        lengths = settings.by_group(hyper.log_lengthscale[parent] - span.log())
        prior = priors.carried(lengths, scale / scales[parent], level=level, runs=len(own.y))
    return LevelLikelihood(
        x=(own.x - centre) / span,
        y=(own.y - offset) / scale,
        columns=columns / columns.abs().amax(0),
        known_noise=own.noise / scale**2,
        carried=carried,
        nugget=settings.nugget,
        restricted=settings.form == "carried",
        closed_form=carried is None and not own.noise.any(),
        prior=prior,
        groups=one_hot(rows.level.new_tensor(settings.groups)).to(span)
        if settings.groups
        else None,
    )


def _variants(hyper: Hyperparameters, level: int, settings: FitSettings) -> list[tuple[int, bool]]:
    """Return the pairs of kernel index and noise switch to try.

    A fit from one start keeps its own.
    """
    if settings.restarts == 1:
        return [(int(hyper.kernel_index[level]), bool(hyper.has_noise[level]))]
    switches = [False, True] if settings.noisy is None else [settings.noisy]
    return [(KERNEL_NAMES.index(name), noisy) for name in settings.kernels for noisy in switches]


def _best_of_restarts(
    likelihood: LevelLikelihood,
    present: Tensor,
    variants: list[tuple[int, bool]],
    settings: FitSettings,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the best `k` hyperparameters, with their kernel index, noise switch and cost."""
    starts = _starts(likelihood, present, settings.restarts)
    table = torch.tensor(sorted(variants), device=present.device)
    kernel, noisy = table.repeat_interleave(len(starts), dim=0).unbind(-1)
    noisy, starts = noisy.bool(), starts.repeat(len(variants), 1)

    box = present.new_tensor(
        [_LOG_LENGTHSCALES] * (len(present) - 3)
        + [(math.log(LEAST_VARIANCE), 30.0), (-math.inf, math.inf), (-23.0, 3.0)]
    ).T
    while likelihood.nugget < 1e-2:
        ends, values = descend(
            likelihood,
            starts,
            kernel,
            noisy,
            box,
            iterations=settings.iterations,
            tolerance=_TOLERANCE[settings.form],
        )
        if values.isfinite().any():
            best = torch.where(noisy, values + NOISE_EVIDENCE, values).argmin()
            return ends[best], kernel[best], noisy[best], values[best]
        likelihood = replace(likelihood, nugget=10 * likelihood.nugget)
    raise RuntimeError("The likelihood is not finite at any start. Check the training data.")


def _starts(likelihood: LevelLikelihood, present: Tensor, restarts: int) -> Tensor:
    """Return the present values, then the prior's centre with shorter, longer and mixed length
    scales.
    """
    fresh = likelihood.prior.mean[0].repeat(restarts - 1, 1)
    generator = torch.Generator(present.device).manual_seed(0)
    lengths = fresh[:, :VARIANCE]
    lengths[:1] -= 1.4
    lengths[1:2] += 1.0
    lengths[2:] += torch.empty_like(lengths[2:]).uniform_(-2.0, 1.0, generator=generator)
    others = likelihood.prior.mean[1 : 1 + len(fresh)]  # each of them must get its chance
    fresh[: len(others)] = others
    return torch.cat([present.unsqueeze(0), fresh])
