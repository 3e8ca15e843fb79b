"""A model's posterior beneath its warp, for one output or for a batch of m."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mfbo.models.posterior import Posterior
from mfbo.models.rows import Rows
from mfbo.models.tensors import at_level, map_tensors, take
from mfbo.models.warp import Warp


@dataclass(frozen=True)
class Latent:
    """Without a `warp`, its values are the outputs themselves.

    Points are `... x q x d`. With m outputs they are `... x 1 x q x d`, and give `... x m x q`.
    """

    posterior: Posterior
    warp: Warp | None
    known_noise: Tensor | None  # L, the mean of the variances that came with the outputs
    variance_factor: Tensor | None  # 1, on every variance of the posterior but not on its mean
    has_warp: tuple[bool, ...]  # for each output, like the next
    noisy_at_top: tuple[bool, ...]

    @classmethod
    def stack(cls, members: Sequence[Latent]) -> Latent:
        """Return those of single outputs as one batch. All must have the same `layout`."""
        like = members[0].posterior.process.at(members[0].rows.x[:1], -1).weights[0]
        parts = [replace(own, warp=own.warp or Warp.identity(like)) for own in members]
        stacked = map_tensors(parts[0], lambda *same: torch.stack(same), *parts[1:])
        has_warp = tuple(own.warp is not None for own in members)
        noisy = tuple(own.is_noisy_at_top for own in members)
        warp = stacked.warp if any(has_warp) else None
        return replace(stacked, warp=warp, has_warp=has_warp, noisy_at_top=noisy)

    @cached_property
    def layout(self) -> str:
        """What processes must have in common to be stacked."""
        parts = self.posterior, self.known_noise, self.variance_factor
        return repr(map_tensors(parts, lambda part: part.shape))

    @property
    def rows(self) -> Rows:
        return self.posterior.rows

    @property
    def is_noisy_at_top(self) -> bool:
        return any(self.noisy_at_top)

    def output(self, index: int) -> Latent:
        """Return the process of one output, which has no dimension for outputs."""
        if index not in self._outputs:
            own = map_tensors(self, lambda part: part[index if len(part) > 1 else 0])
            self._outputs[index] = self._among([index], own)
        return self._outputs[index]

    def outputs(self, chosen: Sequence[int]) -> Latent:
        everything = list(chosen) == list(range(len(self.has_warp)))
        return self if everything else self._among(chosen, take(self, chosen))

    def mean(self, x: Tensor, level: Tensor | int) -> Tensor:
        """Return the `... x q` latent mean, which needs no triangular solve."""
        return self.posterior.mean(x, level)

    def moments(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance, each `... x q`."""
        mean, variance = self.posterior.moments(x, level)
        return mean, self.scaled(variance)

    def joint(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent `... x q` mean and `... x q x q` covariance."""
        mean, covariance = self.posterior.joint(x, level)
        factor = self.variance_factor
        return mean, covariance if factor is None else covariance * factor.unsqueeze(-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.posterior.leave_one_out()
        return mean, self.scaled(variance)

    def output_mean(self, x: Tensor, level: Tensor) -> Tensor:
        """Return the output's `... x q` posterior mean."""
        return self.mean(x, level) if self.warp is None else self.output_moments(x, level)[0]

    def output_moments(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output's posterior mean and variance, each `... x q`."""
        moments = self.moments(x, level)
        return moments if self.warp is None else self.warp.at(level).moments(*moments)

    def learned_noise(self, level: Tensor | int) -> Tensor:
        """Return the latent variance of the learned noise at `... x q` levels."""
        return self.scaled(self.posterior.process.noise(level))

    def noise(self, mean: Tensor, level: Tensor | int) -> Tensor:
        """Return the latent variance that a run adds, at `... x q` points with this latent mean."""
        if self.known_noise is None:
            return self.learned_noise(level)
        return self.learned_noise(level) + self.beneath_warp(
            self.usual_known_noise(level), mean, level
        )

    def usual_known_noise(self, level: Tensor | int) -> Tensor:
        """Return the variance that is taken to come with new outputs at `... x q` levels."""
        assert self.known_noise is not None
        if isinstance(level, int) or not level.is_floating_point():
            return at_level(self.known_noise, level)
        return self.known_noise[..., :1].lerp(self.known_noise[..., 1:], level)  # along a range

    def beneath_warp(self, noise: Tensor, mean: Tensor, level: Tensor | int) -> Tensor:
        """Return `... x q` variances of the output as latent ones, at a latent mean."""
        if self.warp is None:
            return noise
        return noise / (2 * self.warp.at(level).log_slope(mean)).exp()

    def prior_variance(self, x: Tensor, level: Tensor | int) -> Tensor:
        """Return the `... x q` prior variance around the trend."""
        process = self.posterior.process
        return self.scaled(process.term_variance(process.at(x, level)))

    def jitter(self, x: Tensor, level: Tensor) -> Tensor:
        """Return what the nugget adds to the variance of runs at these points: `... x q`."""
        return self.posterior.nugget * self.prior_variance(x, level)

    def scaled(self, variance: Tensor) -> Tensor:
        """Return `... x q` variances of the posterior as this output's."""
        return variance if self.variance_factor is None else variance * self.variance_factor

    def observing(self, rows: Rows) -> Latent:
        """Return the process that has also seen these rows, which are in the output's units."""
        rows = rows if self.warp is None else rows.warped(self.warp)
        return replace(self, posterior=self.posterior.extend(rows))

    def believing(self, x: Tensor, level: Tensor) -> Latent:
        """Return the process as if runs at `n x d` points had given their latent means."""
        mean, known = self.mean(x, level), x.new_zeros(level.shape)
        if self.known_noise is not None:
            known = self.beneath_warp(self.usual_known_noise(level), mean, level)
        return replace(self, posterior=self.posterior.extend(Rows(x, level, mean, known)))

    @cached_property
    def _outputs(self) -> dict[int, Latent]:
        return {}

    def _among(self, chosen: Sequence[int], taken: Latent) -> Latent:
        """Return `taken`, which has the chosen outputs' tensors, with their traits too."""
        has_warp = tuple(self.has_warp[index] for index in chosen)
        noisy = tuple(self.noisy_at_top[index] for index in chosen)
        warp = taken.warp if any(has_warp) else None
        return replace(taken, warp=warp, has_warp=has_warp, noisy_at_top=noisy)
