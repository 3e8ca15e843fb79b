"""What a fit finds, what it is told, and where it starts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo.models._core import priors
from mfbo.models._core.algebra import Rows
from mfbo.models._core.likelihood import (
    BETA,
    NOISE,
    VARIANCE,
)
from mfbo.models._core.process import Process, carry_weights
from mfbo.models.kernels import KERNEL_NAMES


@dataclass(frozen=True)
class Hyperparameters:
    """Those of L levels, in the units of the inputs and of the latent values."""

    log_lengthscale: Tensor  # L x d
    log_variance: Tensor  # L
    beta: Tensor  # L - 1
    parent: Tensor  # L - 1, the level that each one above the lowest is a multiple of
    log_noise: Tensor  # L
    kernel_index: Tensor  # L, into KERNEL_NAMES
    has_noise: Tensor  # L, bool
    pooled: Tensor  # bool: whether the levels were fitted as one, and share their constant

    def noise(self) -> Tensor:
        """Return each level's learned noise variance: `L`."""
        return self.log_noise.exp() * self.has_noise

    def process(self, centre: Tensor, trend: str, levels: int | None = None) -> Process:
        """Return the prior of the lowest `levels` levels; by default, of all."""
        kernels = tuple(KERNEL_NAMES[index] for index in self.kernel_index[:levels].tolist())
        beta = self.beta[: len(kernels) - 1]
        weights = carry_weights(
            beta if trend == "constant" else torch.zeros_like(beta),
            self.parent[: len(beta)].tolist(),
        )
        lengthscale, variance = self.log_lengthscale[:levels], self.log_variance[:levels]
        return Process(
            kernels, lengthscale.exp(), variance.exp(), weights, centre, trend, bool(self.pooled)
        )


@dataclass(frozen=True)
class FitSettings:
    """What is fitted, and with how much effort."""

    form: str
    trend: str
    kernels: tuple[str, ...]  # each level keeps the likeliest
    noisy: bool | None
    known_noise: bool
    nugget: float
    tails: tuple[float, ...]  # the sides that a warp may have
    max_rows: int | None  # of one level, in the posterior
    groups: tuple[int, ...] = ()  # if any columns share a length scale, the index of each one's
    restarts: int = 4
    iterations: int = 40
    max_points: int = 300
    first_level: int = 0  # the levels below keep their hyperparameters
    cautious: bool = True  # whether length scales that crowded runs leave unsure are shortened

    def by_group(self, by_column: Tensor) -> Tensor:
        """Return the first of each group of `... x d` values."""
        first = [self.groups.index(group) for group in range(len(set(self.groups)))]
        return by_column[..., first] if self.groups else by_column

    def by_column(self, by_group: Tensor) -> Tensor:
        return by_group[..., list(self.groups)] if self.groups else by_group

    def usual_discrepancy(self, log_lengthscale: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `d` log length scales and the relative log variance of a level above these."""
        usual = priors.displaced(self.by_group(log_lengthscale - span.log()))
        return self.by_column(usual[:VARIANCE]) + span.log(), usual[VARIANCE]


def initial_hyperparameters(
    rows: Rows, span: Tensor, levels: int, settings: FitSettings
) -> Hyperparameters:
    """Return the priors' centres, which an unfitted model uses. `span` is each input's range."""
    centres = torch.stack([priors.centre(settings.by_group(span), k) for k in range(levels)])
    log_scale = 2 * output_scales(rows, levels).log()
    like_level = rows.level.new_zeros(levels)
    usual_kernel = settings.kernels[len(settings.kernels) // 2]  # they go from smooth to rough
    return Hyperparameters(
        log_lengthscale=settings.by_column(centres[:, :VARIANCE]) + span.log(),
        log_variance=centres[:, VARIANCE] + log_scale,
        beta=centres[1:, BETA].clone(),
        parent=torch.arange(levels - 1, device=span.device),
        log_noise=centres[:, NOISE] + log_scale,
        kernel_index=like_level + KERNEL_NAMES.index(usual_kernel),
        has_noise=(like_level + bool(settings.noisy)).bool(),
        pooled=like_level[0].bool(),
    )


def output_scales(rows: Rows, levels: int) -> Tensor:
    """Return the size of each level's variation: `L`."""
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
