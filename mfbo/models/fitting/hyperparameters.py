"""What a fit finds, what it is told, and where it starts. In a fit, the m outputs come first."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo.models.fitting import level_priors as priors
from mfbo.models.fitting.level_likelihood import BETA, NOISE, VARIANCE
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.posterior import Rows
from mfbo.models.process import Process, carry_weights
from mfbo.models.tensors import constant, indices, on_host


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

    def process(
        self, centre: Tensor, trend: str, levels: int | None = None, *, gaussian: bool = False
    ) -> Process:
        """Return the prior of the lowest `levels` levels; by default, of all."""
        variance = self.log_variance[..., :levels].exp()
        beta, parent = (part[..., : variance.shape[-1] - 1] for part in (self.beta, self.parent))
        weights = carry_weights(beta if trend == "constant" else torch.zeros_like(beta), parent)
        return Process(
            self.kernel_index[..., :levels],
            self.log_lengthscale[..., :levels, :].exp(),
            variance,
            weights,
            (weights.square() @ variance.unsqueeze(-1)).squeeze(-1),
            centre.expand(*variance.shape[:-1], 1, -1),
            self.pooled,
            trend,
            gaussian,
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

    @property
    def gaussian(self) -> bool:
        return self.kernels == ("gaussian",)

    def by_group(self, by_column: Tensor) -> Tensor:
        """Return the first of each group of `... x d` values."""
        first = [self.groups.index(group) for group in range(len(set(self.groups)))]
        return by_column[..., indices(first, by_column)] if self.groups else by_column

    def by_column(self, by_group: Tensor) -> Tensor:
        return by_group[..., indices(self.groups, by_group)] if self.groups else by_group

    def lengths(self, span: Tensor) -> int:
        """Return how many length scales a level has, given each input's range."""
        return len(set(self.groups)) or len(span)

    def usual_discrepancy(self, log_lengthscale: Tensor, span: Tensor) -> Tensor:
        """Return the `m x d` log length scales of a level above one that has these."""
        usual = priors.displaced_lengths(self.by_group(log_lengthscale - span.log()))
        return self.by_column(usual) + span.log()


def initial_hyperparameters(rows: Rows, span: Tensor, settings: FitSettings) -> Hyperparameters:
    """Return the priors' centres, which an unfitted model uses. `span` is each input's range."""
    shape = outputs, levels = len(rows.y), len(rows.counts)
    centres = tuple(priors.centre(settings.lengths(span), level) for level in range(levels))
    usual = constant(centres, span.device).expand(outputs, -1, -1)
    log_scale = 2 * output_scales(rows).log()
    usual_kernel = settings.kernels[len(settings.kernels) // 2]  # they go from smooth to rough
    return Hyperparameters(
        log_lengthscale=settings.by_column(usual[..., :VARIANCE]) + span.log(),
        log_variance=usual[..., VARIANCE] + log_scale,
        beta=usual[:, 1:, BETA],
        parent=indices(range(levels - 1), span).expand(outputs, -1),
        log_noise=usual[..., NOISE] + log_scale,
        kernel_index=indices([KERNEL_NAMES.index(usual_kernel)], span).expand(shape),
        has_noise=constant(bool(settings.noisy), span.device, torch.bool).expand(shape),
        pooled=constant(False, span.device, torch.bool).expand(outputs),
    )


def output_scales(rows: Rows) -> Tensor:
    """Return the size of each level's variation: `m x L`."""
    y = on_host(rows.y)
    counts = rows.counts
    by_level = np.split(y, np.cumsum(counts[:-1], dtype=int), axis=-1)
    spreads = [(own - own[:, :1]).std(-1, ddof=min(own.shape[-1] - 1, 1)) for own in by_level]
    widest, size = np.max(spreads, axis=0), np.abs(y).max(-1)
    # A constant level beside one that varies is taken at its word.
    stand_ins = [spreads[0], widest * (1e-6 if counts[0] > 1 else 1), size]
    scales = [np.select([value > 0 for value in stand_ins], stand_ins, 1.0)]
    for count, spread in zip(counts[1:], spreads[1:], strict=True):
        # The level below counts as two more points, so one close pair cannot set the scale.
        scales.append(np.sqrt(((count - 1) * spread**2 + 2 * scales[-1] ** 2) / (count + 1)))
    return rows.y.new_tensor(np.stack(scales, axis=-1))
