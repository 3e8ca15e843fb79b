"""An output that is a formula of other outputs, modelled through the model of those parts.

Its moments come from samples of the parts. The samples are the same at every point, so the
moments are smooth functions of the design.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mfbo.models.formula import ROUNDING, FormulaModel
from mfbo.models.latent import Latent
from mfbo.models.output import Output, Surrogate
from mfbo.models.posterior import Posterior
from mfbo.models.rows import Rows
from mfbo.models.scales import output_size
from mfbo.models.tensors import constant

Formula = Callable[[Tensor, Tensor], Tensor]  # of `... x d` inputs and `... x K` values of parts
_SAMPLES = 32  # pairs. A criterion only ranks designs, which takes fewer than an integral would
_BEYOND = 10  # deviations of the runs, by which a sample may lie outside their range


@cache
def _normal_samples(parts: int) -> tuple[tuple[float, ...], ...]:
    """Return `S x K` samples whose mean is exactly 0, and whose variance is exactly 1."""
    uniform = SobolEngine(parts, scramble=True, seed=0).draw(_SAMPLES, dtype=torch.float64)
    half = torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6))
    half = half / half.square().mean(0).sqrt()
    return tuple(map(tuple, torch.cat([half, -half]).tolist()))


@dataclass(frozen=True)
class CompositeLatent:
    """Answers as a `Latent` does, with the normal that has the formula's mean and variance."""

    function: Formula
    parts: Latent
    count: int  # K, the number of parts
    rows: Rows
    limits: tuple[float, float]  # of a sample. Beside a pole, one would outweigh all others
    least_variance: float
    warp: None = None

    @property
    def posterior(self) -> Posterior:
        return (self.parts.output(0) if self.count > 1 else self.parts).posterior

    @property
    def is_noisy_at_top(self) -> bool:
        return self.parts.is_noisy_at_top

    def samples(self, x: Tensor, level: Tensor | int, doubt: float = 1.0) -> Tensor:
        """Return `S x ... x q` samples, as if the parts' deviations were `doubt` times as large."""
        mean, variance = map(self._by_part, self.parts.moments(*self._query(x, level)))
        normals = constant(_normal_samples(self.count), x.device)
        return self._values(x, level, mean, doubt * variance.sqrt(), normals)

    def mean(self, x: Tensor, level: Tensor | int) -> Tensor:
        return self.samples(x, level).mean(0)

    def moments(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        variance, mean = torch.var_mean(self.samples(x, level), dim=0, correction=0)
        return mean, variance + self.least_variance

    def joint(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance. The correlations are those of the parts, weighted."""
        covariance = self.parts.joint(*self._query(x, level))[1]
        covariance = covariance if self.count > 1 else covariance.unsqueeze(-3)
        shares, sigma = self._shares(x, level)
        mean, variance = self.moments(x, level)
        weights = (shares * variance.unsqueeze(-2)).sqrt() / sigma
        return mean, (covariance * weights.unsqueeze(-1) * weights.unsqueeze(-2)).sum(-3)

    def noise(self, mean: Tensor, level: Tensor | int) -> Tensor:
        return self.learned_noise(level).expand_as(mean)

    def learned_noise(self, level: Tensor | int) -> Tensor:
        """Return the variance that the parts' noise at the top level gives the latest run."""
        x = self.rows.x[-1:]
        mean = self._by_part(self.parts.mean(*self._query(x, -1)))
        sigma = self.parts.learned_noise(-1).sqrt().view(-1, 1)
        normals = constant(_normal_samples(self.count), x.device)
        return self._values(x, -1, mean, sigma, normals).var(correction=0)

    def jitter(self, x: Tensor, level: Tensor) -> Tensor:
        shares, sigma = self._shares(x, level)
        relative = self._by_part(self.parts.jitter(*self._query(x, level))) / sigma.square()
        return self.moments(x, level)[1] * (shares * relative).sum(-2)

    def believing(self, x: Tensor, level: Tensor) -> Self:
        return replace(self, parts=self.parts.believing(*self._query(x, level)))

    def _shares(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return each part's share of the variance, and its deviation: both `... x K x q`."""
        mean, variance = map(self._by_part, self.parts.moments(*self._query(x, level)))
        steps = torch.eye(self.count, dtype=x.dtype, device=x.device)
        steps = torch.cat([0 * steps[:1], steps, -steps])
        values = self._values(x, level, mean, variance.sqrt(), steps)
        effects = (values[1:] - values[:1]).square().unflatten(0, (2, -1)).sum(0).movedim(0, -2)
        effects = effects + self.least_variance
        return effects / effects.sum(-2, keepdim=True), variance.sqrt()

    def _values(
        self, x: Tensor, level: Tensor | int, mean: Tensor, sigma: Tensor, steps: Tensor
    ) -> Tensor:
        """Return the `S x ... x q` values with the parts `S x K` deviations from their means."""
        parts = mean + sigma * steps.view(len(steps), *[1] * (mean.dim() - 2), -1, 1)
        if self.parts.warp is not None:
            parts = self.parts.warp.at(self._query(x, level, 1)[1]).output(parts)
        values = self.function(x.expand(len(steps), *x.shape), parts.mT)
        return values.nan_to_num(self.limits[1]).clamp(*self.limits)

    def _query(self, x: Tensor, level: Tensor | int, most: int = 0) -> tuple[Tensor, Any]:
        """Return points as several parts take them, with a dimension for the parts."""
        if self.count + most == 1:
            return x, level
        return x.unsqueeze(-3), level if isinstance(level, int) else level.unsqueeze(-2)

    def _by_part(self, values: Tensor) -> Tensor:
        return values if self.count > 1 else values.unsqueeze(-2)


class CompositeModel(FormulaModel):
    """A `function` of the inputs and of all outputs of the fitted model `parts`.

    Lower values are taken to be better: where the function is not defined, it counts as high.
    """

    def __init__(self, function: Formula, parts: Surrogate) -> None:
        output, count = Output(parts), parts.num_outputs
        x, level = output.query(output.train_points)
        y = function(x, parts.train_targets.view(count, -1).T).nan_to_num(0.0, 0.0, 0.0)
        super().__init__(lambda _: y, output.train_points, output.levels)
        low, high, size = float(y.min()), float(y.max()), output_size(y)
        limits = low - _BEYOND * size, high + _BEYOND * size
        rows = Rows(x, level, y, 0 * y)
        self.parts = (parts,)  # in a tuple, so that it is no submodule
        self._latent: Any = CompositeLatent(
            function, output.all, count, rows, limits, (ROUNDING * size) ** 2
        )

    def forward(self, X: Tensor) -> Tensor:
        return self.moments(X)[0].unsqueeze(-1)

    def _query(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._levels.split(X)
