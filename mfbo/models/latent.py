"""One output's fitted Gaussian process, beneath its warp. Points are `... x q x d`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models._core.algebra import Rows, Solution, solve
from mfbo.models._core.hyperparameters import FitSettings
from mfbo.models._core.predictor import Predictors, indicators, map_tensors
from mfbo.models._core.refit import Fit
from mfbo.models._core.rows import in_latent_units, thinned, warped
from mfbo.models.warp import Warp

__all__ = ["Latent", "Predictors", "map_tensors"]


@dataclass(frozen=True)
class Latent:
    """One output's conditioned process. Without a `warp`, its values are the outputs themselves."""

    solution: Solution
    warp: Warp | None
    learned_noise: Tensor  # L, a latent variance
    known_noise: Tensor | None  # L, the mean of the variances that came with the outputs

    @classmethod
    def of(
        cls, fit: Fit, rows: Rows, centre: Tensor, span: Tensor, settings: FitSettings
    ) -> Latent:
        """Condition a fit on unbatched rows in the output's units."""
        fit = map_tensors(fit, torch.clone)
        learned, known = fit.hyper.noise(), None
        if settings.known_noise:
            own = indicators(rows.level, len(learned), rows.y.dtype)
            known = (rows.noise @ own / own.sum(0)).where(own.any(0), rows.noise.mean())
        rows = in_latent_units(thinned(rows, settings.max_rows), fit.warp, span, settings)
        rows = replace(rows, noise=rows.noise + learned[rows.level])
        solution = solve(fit.hyper.process(centre, settings.trend), rows, settings.nugget)
        return cls(solution, fit.warp if fit.warp.side else None, learned, known)

    def mean(self, x: Tensor, level: Tensor) -> Tensor:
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

    def is_noisy_at_top(self) -> bool:
        return self.known_noise is not None or bool(self.learned_noise[-1] > 0)

    def noise(self, mean: Tensor, level: Tensor | int) -> Tensor:
        """Return the latent variance that a run adds, at `...` points with this latent mean."""
        noise = self.learned_noise[level]
        if self.known_noise is None:
            return noise
        known = self.known_noise[level]
        return noise + (
            known if self.warp is None else known / (2 * self.warp.log_slope(mean)).exp()
        )

    def usual_known_noise(self, level: Tensor) -> Tensor:
        """Return the variance that is taken to come with new outputs at `...` levels."""
        known = self.known_noise
        return (torch.zeros_like(self.learned_noise) if known is None else known)[level]

    def jitter(self, level: Tensor) -> Tensor:
        """Return what the nugget adds to the variance of runs at `...` levels."""
        return self.solution.nugget * self.solution.process.prior_variances()[level]

    def observing(self, rows: Rows) -> Latent:
        """Return the process that has also seen these rows, which are in the output's units."""
        if self.warp is not None:
            rows = warped(rows, self.warp)
        rows = replace(rows, noise=rows.noise + self.learned_noise[rows.level])
        return replace(self, solution=self.solution.extend(rows))

    def believing(self, x: Tensor, level: Tensor) -> Latent:
        """Return the process as if runs at `n x d` points had given their latent means."""
        mean = self.mean(x, level)
        rows = Rows(x, level, mean, self.noise(mean, level))
        return replace(self, solution=self.solution.extend(rows))
