"""The fitted Gaussian process beneath a model's warp. Points are `... x q x d`.

One of m outputs takes `... x 1 x q x d` points, and gives `... x m x q` values.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mfbo.models.fitting.hyperparameters import FitSettings
from mfbo.models.fitting.refit import Fit
from mfbo.models.posterior import Rows, Solution, solve
from mfbo.models.rows import in_latent_units, thinned, warped
from mfbo.models.tensors import at_level, download, indicators, map_tensors, take
from mfbo.models.warp import Warp


class ByOutput(ABC):
    """A process of m outputs, all of whose tensors have those first."""

    noisy_at_top: tuple[bool, ...]

    @property
    def is_noisy_at_top(self) -> bool:
        return any(self.noisy_at_top)

    def output(self, index: int) -> Self:
        """Return the process of one output, which has no dimension for outputs."""
        if index not in self._outputs:
            self._outputs[index] = self._among([index], map_tensors(self, lambda t: t[index]))
        return self._outputs[index]

    def outputs(self, chosen: Sequence[int]) -> Self:
        everything = list(chosen) == list(range(len(self.noisy_at_top)))
        return self if everything else self._among(chosen, take(self, chosen))

    @cached_property
    def _outputs(self) -> dict[int, Self]:
        return {}

    @abstractmethod
    def _among(self, chosen: Sequence[int], taken: Self) -> Self:
        """Return `taken`, which has the chosen outputs' tensors, with their traits too."""


@dataclass(frozen=True)
class Latent(ByOutput):
    """A conditioned process. Without a `warp`, its values are the outputs themselves."""

    solution: Solution
    warp: Warp | None
    learned_noise: Tensor  # L, a latent variance
    known_noise: Tensor | None  # L, the mean of the variances that came with the outputs
    has_warp: tuple[bool, ...]  # for each output, like the next
    noisy_at_top: tuple[bool, ...]

    @classmethod
    def of(
        cls, fit: Fit, rows: Rows, centre: Tensor, span: Tensor, settings: FitSettings
    ) -> Latent:
        """Condition the fit of m outputs on their rows, which are in the outputs' units."""
        hyper = fit.hyper
        learned = fit.hyper.noise()
        known = None
        sides, noises, kernels = download(fit.warp.side, learned[:, -1], hyper.kernel_index)
        # The fit lies in the model's parameters, which may be overwritten.
        warp = map_tensors(fit.warp, torch.clone) if sides.any() else None
        hyper = replace(hyper, kernel_index=hyper.kernel_index.clone(), pooled=hyper.pooled.clone())
        if settings.known_noise:
            own = indicators(rows.level[0], len(rows.counts), rows.y.dtype)
            known = (rows.noise @ own / own.sum(0)).where(own.any(0), rows.noise.mean(-1, True))
        rows = in_latent_units(thinned(rows, settings.max_rows), warp, span, settings)
        rows = replace(rows, noise=rows.noise + learned.gather(-1, rows.level))
        process = hyper.process(centre, settings.trend, gaussian=not kernels.any())
        flags = sides != 0, (noises > 0) | settings.known_noise
        traits = (tuple(flag.tolist()) for flag in flags)
        return cls(solve(process, rows, settings.nugget), warp, learned, known, *traits)

    @classmethod
    def stack(cls, members: Sequence[Latent]) -> Latent:
        """Return processes of single outputs as one batch. All must have the same `layout`."""
        warps = (own.warp or Warp.identity(own.learned_noise) for own in members)
        pairs = zip(members, warps, strict=True)
        parts = [(own.solution, warp, own.learned_noise, own.known_noise) for own, warp in pairs]
        solution, warp, *noises = map_tensors(parts[0], lambda *same: torch.stack(same), *parts[1:])
        has_warp = tuple(own.warp is not None for own in members)
        noisy = tuple(own.noisy_at_top[0] for own in members)
        return cls(solution, warp if any(has_warp) else None, *noises, has_warp, noisy)  # type: ignore[call-arg]

    @cached_property
    def layout(self) -> str:
        """What processes must have in common to be stacked."""
        return repr(map_tensors((self.solution, self.known_noise), lambda part: part.shape))

    def mean(self, x: Tensor, level: Tensor | int) -> Tensor:
        """Return the `... x q` latent mean, which needs no triangular solve."""
        return self.solution.predictor.mean(x, level)

    def moments(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance, each `... x q`."""
        return self.solution.predictor.moments(x, level)

    @property
    def rows(self) -> Rows:
        return self.solution.rows

    def joint(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent `... x q` mean and `... x q x q` covariance."""
        return self.solution.joint(x, level)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return self.solution.leave_one_out()

    def output_mean(self, x: Tensor, level: Tensor) -> Tensor:
        """Return the output's `... x q` posterior mean."""
        return self.mean(x, level) if self.warp is None else self.output_moments(x, level)[0]

    def output_moments(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output's posterior mean and variance, each `... x q`."""
        mean, variance = self.moments(x, level)
        return (
            (mean, variance) if self.warp is None else self.warp.at(level).moments(mean, variance)
        )

    def noise(self, mean: Tensor, level: Tensor | int) -> Tensor:
        """Return the latent variance that a run adds, at `...` points with this latent mean."""
        noise = at_level(self.learned_noise, level)
        if self.known_noise is None:
            return noise
        known = at_level(self.known_noise, level)
        if self.warp is not None:
            known = known / (2 * self.warp.at(level).log_slope(mean)).exp()
        return noise + known

    def usual_known_noise(self, level: Tensor) -> Tensor:
        """Return the variance that is taken to come with new outputs at `...` levels."""
        known = self.known_noise
        return at_level(torch.zeros_like(self.learned_noise) if known is None else known, level)

    def jitter(self, level: Tensor) -> Tensor:
        """Return what the nugget adds to the variance of runs at `...` levels."""
        return at_level(self.solution.nugget * self.solution.process.prior_variances, level)

    def observing(self, rows: Rows) -> Latent:
        """Return the process that has also seen these rows, which are in the output's units."""
        if self.warp is not None:
            rows = warped(rows, self.warp)
        rows = replace(rows, noise=rows.noise + at_level(self.learned_noise, rows.level))
        return replace(self, solution=self.solution.extend(rows))

    def believing(self, x: Tensor, level: Tensor) -> Latent:
        """Return the process as if runs at `n x d` points had given their latent means."""
        mean = self.mean(x, level)
        rows = Rows(x, level, mean, self.noise(mean, level))
        return replace(self, solution=self.solution.extend(rows))

    def _among(self, chosen: Sequence[int], taken: Latent) -> Latent:
        has_warp = tuple(self.has_warp[index] for index in chosen)
        noisy = tuple(self.noisy_at_top[index] for index in chosen)
        warp = taken.warp if any(has_warp) else None
        return replace(taken, warp=warp, has_warp=has_warp, noisy_at_top=noisy)
