"""Fit hierarchical Kriging from the cheapest level up.

The published form maximizes each level's likelihood. The carried form maximizes a posterior,
whose weak priors keep two or three runs at a level from looking like certainty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models.algebra import Rows, solve
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.likelihood import BETA, LEAST_VARIANCE, NOISE, VARIANCE, Carried, LevelLikelihood
from mfbo.models.process import Process, carry_weights
from mfbo.models.scoring import descend
from mfbo.models.trend import regressors, usable_trend

# theta = 1 / (2 lengthscale^2) runs from 1e3 down to 1e-4 on the unit cube.
_LOG_LENGTHSCALES = (-0.5 * math.log(2e3), -0.5 * math.log(2e-4))
import os, json

K = {
    "cheap": 4,
    "inherit": 0.5, "calm": 3, "vn": 16, "close": 0.1, "dfirst": 1, "vent": 100, "move": 10, "radius": 0.25, "pat": 2, "patd": 0.5, "hill": 0.02, "greed": 1.0, "cstall": 3e-3, "lag": 0.03, "clag": 0.01, "sow": 1.0, "xlead": 0.7, "near": 5,
    "power": 1.5,
    "row": 1.5,
    "stall": 1e-3,
    "deep": 0.3,
    "decay": 0.4,
    "first": 0.4,
    "lead": 0.4,
    "help": 0.3,
    "spread": 2,
    "gen": 2,
    "pol": 5,
    "scout": 4.0,
    "warp": 1,
    "doubt": 4.0,
    "smooth": 0.5,
    "dsd": 0.5,
    "dw": 2.4,
    "bsd": 0.7,
    "mix": 1.0,
    "len": 0.4,
    "lsd": 1.0,
    **{"dfirst":0,"dw":1.6,"stall":6e-4,"cheap":5,"power":1.25,"inherit":0.75,"smooth":0.3,"dsd":0.4,"probe":0,"gauss":0.0},
    **json.loads(os.environ.get("K", "{}")),
}
_NOISE_EVIDENCE = 3.0  # nats by which noise must explain the data better before it is believed


@dataclass(frozen=True)
class Hyperparameters:
    """Of L levels, in the units of the data."""

    log_lengthscale: Tensor  # L x d
    log_variance: Tensor  # L
    beta: Tensor  # L - 1
    log_noise: Tensor  # L
    kernel_index: Tensor  # L, into KERNEL_NAMES
    has_noise: Tensor  # L, bool

    def noise(self) -> Tensor:
        """Each level's learned noise variance: `L`."""
        return self.log_noise.exp() * self.has_noise

    def process(self, centre: Tensor, trend: str, levels: int | None = None) -> Process:
        """The prior of the lowest `levels` levels; by default, of all."""
        kernels = tuple(KERNEL_NAMES[index] for index in self.kernel_index[:levels].tolist())
        beta = self.beta[: len(kernels) - 1]
        weights = carry_weights(beta if trend == "constant" else torch.zeros_like(beta))
        lengthscale, variance = self.log_lengthscale[:levels], self.log_variance[:levels]
        return Process(kernels, lengthscale.exp(), variance.exp(), weights, centre, trend)


@dataclass(frozen=True)
class FitSettings:
    """What is fitted, and with how much effort."""

    form: str
    trend: str
    kernels: tuple[str, ...]  # each level keeps the likeliest
    noisy: bool | None
    nugget: float
    restarts: int = 4
    iterations: int = 40
    max_points: int = 300
    first_level: int = 0  # the levels below keep their hyperparameters


def output_scales(rows: Rows, levels: int) -> Tensor:
    """The size of each level's variation: `L`, positive whatever the data."""
    by_level = [rows.y[rows.level == level] for level in range(levels)]
    spreads = [float(y.std()) if y.max() > y.min() else 0.0 for y in by_level]
    widest = max(spreads) or float(rows.y.abs().max()) or 1.0
    # A constant level beside one that varies is taken at its word.
    lowest = spreads[0] or (1e-6 * widest if len(by_level[0]) > 1 and any(spreads) else widest)
    scales = [lowest]
    for y, spread in zip(by_level[1:], spreads[1:], strict=True):
        # The level below counts as two more points, so one close pair cannot set the scale.
        scales.append(math.sqrt(((len(y) - 1) * spread**2 + 2 * scales[-1] ** 2) / (len(y) + 1)))
    return rows.y.new_tensor(scales)


def initial_hyperparameters(
    rows: Rows, span: Tensor, levels: int, settings: FitSettings
) -> Hyperparameters:
    """The priors' centres, which an unfitted model uses. `span` is each input's range."""
    centres = torch.stack([_prior_mean(span, level) for level in range(levels)])
    log_scale = 2 * output_scales(rows, levels).log()
    like_level = rows.level.new_zeros(levels)
    return Hyperparameters(
        log_lengthscale=centres[:, :VARIANCE] + span.log(),
        log_variance=centres[:, VARIANCE] + log_scale,
        beta=centres[1:, BETA].clone(),
        log_noise=centres[:, NOISE] + log_scale,
        kernel_index=like_level + KERNEL_NAMES.index(settings.kernels[-1]),
        has_noise=(like_level + bool(settings.noisy)).bool(),
    )


def fit_levels(
    hyper: Hyperparameters, rows: Rows, centre: Tensor, span: Tensor, settings: FitSettings
) -> None:
    """Overwrite `hyper` with the fit. Its present values are among the starts.

    `rows.noise` is the known noise. `centre` and `span` (both `d`) scale the inputs.
    """
    scales = output_scales(rows, len(hyper.log_variance))
    for level in range(settings.first_level, len(scales)):
        likelihood = _level_likelihood(hyper, rows, level, centre, span, scales, settings)
        log_scale = 2 * scales[level].log()
        units = torch.cat([span.log(), torch.stack([log_scale, 0 * log_scale, log_scale])])
        beta = hyper.beta[level - 1] if level else units.new_ones(())
        tail = torch.stack([hyper.log_variance[level], beta, hyper.log_noise[level]])
        present = torch.cat([hyper.log_lengthscale[level], tail]) - units

        variants = _variants(hyper, level, settings)
        params, kernel, noisy = _best_of_restarts(likelihood, present, variants, settings)
        if settings.form == "published" and len(likelihood.y) <= likelihood.columns.shape[-1]:
            params = likelihood.prior_mean[0]  # the trend alone fits, so the data says nothing
        params = params + units
        hyper.log_lengthscale[level] = params[:VARIANCE]
        hyper.log_variance[level], hyper.log_noise[level] = params[VARIANCE], params[NOISE]
        hyper.kernel_index[level], hyper.has_noise[level] = kernel, noisy
        if likelihood.carried is not None:
            hyper.beta[level - 1] = params[BETA]


def _prior_mean(span: Tensor, level: int) -> Tensor:
    # Distances grow as the root of the dimension; a discrepancy is smoother and smaller.
    length = math.log(K["len"] * math.sqrt(len(span))) + (K["smooth"] if level else 0.0)
    variance = 2 * math.log(K["dsd"]) if level else 0.0
    return span.new_tensor([length] * len(span) + [variance, 1.0, 2 * math.log(0.1)])


def _level_likelihood(
    hyper: Hyperparameters,
    rows: Rows,
    level: int,
    centre: Tensor,
    span: Tensor,
    scales: Tensor,
    settings: FitSettings,
) -> LevelLikelihood:
    own, scale = rows[rows.level == level], scales[level]
    sample_mean = own.y.mean(0, keepdim=True)
    if len(own.y) > settings.max_points:  # the cost is cubic, and a sample pins the fit well
        spaced = torch.linspace(
            0, len(own.y) - 1, settings.max_points, dtype=span.dtype, device=span.device
        )
        own = own[spaced.round().long()]
    trend, lower_mean, carried = "constant", torch.zeros_like(own.y), None
    if level:
        below = rows[rows.level < level]
        below = replace(below, noise=below.noise + hyper.noise()[below.level])
        lower = solve(hyper.process(centre, settings.trend, level), below, settings.nugget)
        if settings.form == "published":
            lower_mean = lower.predictor.mean(own.x, own.level - 1)
            trend = usable_trend(settings.trend, lower_mean, own.y, own.level == level)
        else:
            mean, covariance = lower.joint(own.x, own.level - 1)
            nugget = lower.nugget * lower.process.prior_variances()[own.level - 1]
            carried = Carried((mean - mean.mean()) / scale, (covariance + nugget.diag()) / scale**2)
    offset, columns = regressors(trend, lower_mean, sample_mean)

    precision = span.new_zeros(len(span) + 3)
    precision[NOISE] = 1 / 4.0**2
    if settings.form == "carried":
        precision[:VARIANCE] = K["lsd"] ** -2
    if carried is not None:
        precision[VARIANCE] = 1 / K["dw"] ** 2
        precision[BETA] = (K["bsd"] * (scale / scales[level - 1]).clamp_min(1)) ** -2
    means, precisions, costs = [_prior_mean(span, level)], [precision], [0.0]
    if carried is not None:
        inherited = hyper.log_lengthscale[level - 1] - span.log() + K["smooth"]
        means[0][:VARIANCE] = means[0][:VARIANCE].lerp(inherited.clamp(-3, 3), K["inherit"])
        # The other possibility: this level has nothing to do with the one below.
        alone, pinned = _prior_mean(span, 0), precision.clone()
        alone[BETA], pinned[BETA] = 0.0, 100 * precision[BETA]
        means, precisions, costs = [*means, alone], [precision, pinned], [0.0, K["mix"]]
    return LevelLikelihood(
        x=(own.x - centre) / span,
        y=(own.y - offset) / scale,
        columns=columns / columns.abs().amax(0),
        known_noise=own.noise / scale**2,
        carried=carried,
        nugget=settings.nugget,
        restricted=settings.form == "carried",
        closed_form=carried is None and not own.noise.any(),
        prior_mean=torch.stack(means),
        prior_precision=torch.stack(precisions),
        prior_cost=span.new_tensor(costs),
    )


def _variants(hyper: Hyperparameters, level: int, settings: FitSettings) -> list[tuple[int, bool]]:
    """The pairs of kernel index and noise switch to try. A fit from one start keeps its own."""
    if settings.restarts == 1:
        return [(int(hyper.kernel_index[level]), bool(hyper.has_noise[level]))]
    switches = [False, True] if settings.noisy is None else [settings.noisy]
    return [(KERNEL_NAMES.index(name), noisy) for name in settings.kernels for noisy in switches]


def _best_of_restarts(
    likelihood: LevelLikelihood,
    present: Tensor,
    variants: list[tuple[int, bool]],
    settings: FitSettings,
) -> tuple[Tensor, Tensor, Tensor]:
    """The best `k` hyperparameters, with their kernel index and noise switch."""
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
            likelihood, starts, kernel, noisy, box, iterations=settings.iterations
        )
        if values.isfinite().any():
            best = (torch.where(noisy, values + _NOISE_EVIDENCE, values) + K["gauss"] * kernel).argmin()
            return ends[best], kernel[best], noisy[best]
        likelihood = replace(likelihood, nugget=10 * likelihood.nugget)
    raise RuntimeError("The likelihood is not finite at any start. Check the training data.")


def _starts(likelihood: LevelLikelihood, present: Tensor, restarts: int) -> Tensor:
    """The present values, then the prior's centre with shorter, longer and mixed length scales."""
    fresh = likelihood.prior_mean[0].repeat(restarts - 1, 1)
    generator = torch.Generator(present.device).manual_seed(0)
    lengths = fresh[:, :VARIANCE]
    lengths[:1] -= 1.4
    lengths[1:2] += 1.0
    lengths[2:] += torch.empty_like(lengths[2:]).uniform_(-2.0, 1.0, generator=generator)
    if likelihood.carried is not None:  # so that a useless level below can be found out
        fresh[:1, BETA], fresh[:1, VARIANCE] = 0.0, 0.0
    return torch.cat([present.unsqueeze(0), fresh])
