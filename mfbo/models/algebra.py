"""Universal Kriging over the rows of all levels, as plain tensor functions.

Level j adds an independent process with kernel k_j. With C[l, j] the weight of process j in
level l, the covariance between (x, l) and (x', l') is the sum over j of C[l, j] C[l', j] k_j.
In the carried form C[l, j] is the product of beta from level j + 1 to l, and each level has a
constant trend. In the published form C is the identity, and the level below enters by the trend.

Notation: L levels, n training rows, q query points, d inputs, p trend columns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.factor import Factor, cholesky, join
from mfbo.models.kernels import KERNELS, squared_distances
from mfbo.models.trend import regressors, slope, usable_trend


def carry_weights(beta: Tensor) -> Tensor:
    """The `L x L` matrix C of the carried form, from the `L - 1` factors between levels."""
    identity = torch.eye(len(beta) + 1, dtype=beta.dtype, device=beta.device)
    rows = [identity[0]]
    for level, factor in enumerate(beta, start=1):
        rows.append(factor * rows[-1] + identity[level])
    return torch.stack(rows)


@dataclass(frozen=True)
class Process:
    """The prior, in the units of the data."""

    kernels: tuple[str, ...]
    lengthscale: Tensor  # L x d
    variance: Tensor  # L
    weights: Tensor  # L x L, the matrix C
    centre: Tensor  # d; distances lose fewer digits near the origin
    trend: str  # of the levels above the lowest

    def correlation(self, j: int, a: Tensor, b: Tensor) -> Tensor:
        """Of process j, between `... x q x d` and `... x n x d` points: `... x q x n`."""
        scale = self.lengthscale[j]
        s = squared_distances((a - self.centre) / scale, (b - self.centre) / scale)
        return KERNELS[self.kernels[j]].correlation(s)

    def prior_variance(self, level: Tensor) -> Tensor:
        """For `... x q` levels: `... x q`."""
        return (self.weights.square() @ self.variance)[level]

    def covariance(self, x: Tensor, level: Tensor) -> Tensor:
        """Among `... x q x d` points at `... x q` levels: `... x q x q`."""
        return self.mix(self.parts(x, x, level, (0,) * len(self.kernels)), level)

    def parts(
        self, x: Tensor, sites: Tensor, site_level: Tensor, starts: tuple[int, ...]
    ) -> list[Tensor]:
        """Each process's covariance with the sites. Process j has no part before `starts[j]`."""
        weights = (self.weights * self.variance)[site_level].unsqueeze(-3)
        return [
            self.correlation(j, x, sites[..., start:, :]) * weights[..., start:, j]
            for j, start in enumerate(starts)
        ]

    def mix(self, parts: list[Tensor], level: Tensor) -> Tensor:
        """Sum `parts` into the `... x q x n` covariance of points at `... x q` levels."""
        weights = self.weights[level]
        total = parts[0] * weights[..., :1]
        for j, part in enumerate(parts[1:], start=1):
            skipped = total.shape[-1] - part.shape[-1]
            total = total + pad(part * weights[..., j : j + 1], (skipped, 0))
        return total


@dataclass(frozen=True)
class Rows:
    """Training data. Fantasies give `y` more batch dimensions than the rest."""

    x: Tensor  # ... x n x d
    level: Tensor  # ... x n
    y: Tensor  # ... x n
    noise: Tensor  # ... x n

    def __getitem__(self, index: Tensor | slice) -> Rows:
        return Rows(self.x[index], self.level[index], self.y[index], self.noise[index])


@dataclass(frozen=True)
class Estimate:
    """All that depends on the outputs."""

    trends: tuple[str, ...]  # by level
    sample_mean: Tensor  # ... x L
    coefficients: tuple[Tensor, ...]  # by level, ... x p_l x 1
    white_columns: Tensor  # ... x n x p, the trend's columns times the inverse factor
    trend_root: Tensor  # ... x p x p; times its transpose, the coefficients' covariance
    gamma: Tensor  # ... x n x 1, the residual times the inverse covariance


@dataclass(frozen=True)
class Solution:
    """A process conditioned on its training rows."""

    process: Process
    rows: Rows
    starts: tuple[int, ...]
    factor: Factor
    nugget: float
    estimate: Estimate

    def mean(self, x: Tensor, level: Tensor) -> Tensor:
        """At `... x q x d` points and `... x q` levels: `... x q`. Needs no triangular solve."""
        return self._project(x, level)[0]

    def moments(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each `... x q`."""
        mean, cross, columns = self._project(x, level)
        return mean, self._variance(level, *self._roots(cross, columns)).expand_as(mean)

    def joint(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x q` mean and the `... x q x q` covariance."""
        mean, cross, columns = self._project(x, level)
        explained, trend = self._roots(cross, columns)
        covariance = torch.diag_embed(self._variance(level, explained, trend))
        if x.shape[-2] > 1:
            full = self.process.covariance(x, level) - explained @ explained.mT + trend @ trend.mT
            covariance = covariance + full.triu(1) + full.triu(1).mT
        return mean, covariance.expand(*mean.shape, -1)

    def trend_mean(self, x: Tensor, level: Tensor) -> Tensor:
        """The `... x q` mean without the part that the kernel interpolates."""
        mean, cross, _ = self._project(x, level)
        return mean - (cross @ self.estimate.gamma).squeeze(-1)

    def slopes(self) -> Tensor:
        """The `... x (L - 1)` factors by which each level follows the one below."""
        if self.process.trend == "constant":
            return self.process.weights.diagonal(-1)
        pairs = zip(self.estimate.trends, self.estimate.coefficients, strict=True)
        return torch.stack([slope(trend, c.squeeze(-1)) for trend, c in pairs], dim=-1)[..., 1:]

    def extend(self, new: Rows) -> Solution:
        """Condition on more rows, keeping the hyperparameters and the factor so far."""
        process, old = self.process, self.rows
        cross = process.mix(process.parts(new.x, old.x, old.level, self.starts), new.level)
        block = process.covariance(new.x, new.level) + torch.diag_embed(new.noise)
        factor = self.factor.extend(cross, block, process.prior_variance(new.level), self.nugget)
        rows = Rows(
            join([old.x, new.x], dim=-2, trailing=2),
            join([old.level, new.level], dim=-1, trailing=1),
            join([old.y, new.y], dim=-1, trailing=1),
            join([old.noise, new.noise], dim=-1, trailing=1),
        )
        estimate = _estimate(process, rows, self.starts, factor)
        return replace(self, rows=rows, factor=factor, estimate=estimate)

    def _project(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the `... x q x n` prior covariance with the sites, and the trend's columns."""
        estimate = self.estimate
        parts = self.process.parts(x, self.rows.x, self.rows.level, self.starts)
        cross = self.process.mix(parts, level)
        own = _indicators(level, len(parts), x.dtype)
        if self.process.trend == "constant":
            constants = estimate.sample_mean.unsqueeze(-1) + torch.cat(estimate.coefficients, -2)
            return (own @ constants + cross @ estimate.gamma).squeeze(-1), cross, own
        means, columns = _climb(estimate, parts)
        mean = (torch.stack(means, dim=-1) * own).sum(-1)
        columns = [block * own[..., j : j + 1] for j, block in enumerate(columns)]
        return mean, cross, join(columns, dim=-1, trailing=2)

    def _roots(self, cross: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Roots of the covariance that the data removes, and of what estimating the trend adds."""
        explained = self.factor.whiten(cross)
        unexplained = columns - explained @ self.estimate.white_columns
        return explained, unexplained @ self.estimate.trend_root

    def _variance(self, level: Tensor, explained: Tensor, trend: Tensor) -> Tensor:
        prior = self.process.prior_variance(level)
        variance = prior - (explained * explained).sum(-1) + (trend * trend).sum(-1)
        return variance.clamp_min(1e-16 * prior)


def solve(process: Process, rows: Rows, nugget: float) -> Solution:
    """Condition on unbatched `rows`, among which every level of `process` must occur."""
    # Sorted by level, the rows that a process does not reach come first and can be skipped.
    rows = rows[rows.level.argsort(stable=True)]
    starts = tuple(int((rows.level < j).sum()) for j in range(len(process.kernels)))
    covariance = process.mix(process.parts(rows.x, rows.x, rows.level, starts), rows.level)
    variance = process.prior_variance(rows.level)
    covariance.diagonal().copy_(variance + rows.noise)
    lower, nugget = cholesky(covariance, variance, nugget)
    factor = Factor(lower)
    return Solution(process, rows, starts, factor, nugget, _estimate(process, rows, starts, factor))


def _indicators(level: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    return torch.eye(count, dtype=dtype, device=level.device)[level]


def _climb(estimate: Estimate, parts: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """The published form's means and trend columns at every estimated level, from the lowest."""
    mean = parts[0].new_zeros(parts[0].shape[:-1])
    means, columns = [], []
    for j, trend in enumerate(estimate.trends):
        offset, block = regressors(trend, mean, estimate.sample_mean[..., j : j + 1])
        gamma = estimate.gamma[..., -parts[j].shape[-1] :, :]
        mean = offset + (block @ estimate.coefficients[j] + parts[j] @ gamma).squeeze(-1)
        means.append(mean)
        columns.append(block)
    return means, columns


def _estimate(process: Process, rows: Rows, starts: tuple[int, ...], factor: Factor) -> Estimate:
    count = len(starts)
    own = _indicators(rows.level, count, rows.y.dtype)
    sample_mean = (rows.y.unsqueeze(-2) @ own).squeeze(-2) / own.sum(-2)

    def least_squares(trends: tuple[str, ...], blocks: list[Tensor], residual: Tensor) -> Estimate:
        white_columns = factor.whiten(join(blocks, dim=-1, trailing=2).mT).mT
        white_y = factor.whiten(residual.unsqueeze(-2)).mT
        gram = white_columns.mT @ white_columns
        root, _ = cholesky(gram, gram.diagonal(dim1=-2, dim2=-1), 1e-16)
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        root = torch.linalg.solve_triangular(root, identity, upper=False).mT
        coefficients = root @ (root.mT @ (white_columns.mT @ white_y))
        gamma = factor.unwhiten((white_y - white_columns @ coefficients).mT).mT
        by_level = coefficients.split([block.shape[-1] for block in blocks], dim=-2)
        return Estimate(trends, sample_mean, tuple(by_level), white_columns, root, gamma)

    residual = rows.y - (own @ sample_mean.unsqueeze(-1)).squeeze(-1)
    if process.trend == "constant" or count == 1:
        return least_squares(("constant",) * count, [own[..., [j]] for j in range(count)], residual)

    # Published levels are independent, so each pass leaves the levels below it as they were.
    parts = process.parts(rows.x, rows.x, rows.level, starts)
    blocks = [own[..., :1]]
    estimate = least_squares(("constant",), blocks, residual)
    for j in range(1, count):
        lower_mean, mine = _climb(estimate, parts)[0][-1], rows.level == j
        trend = usable_trend(process.trend, lower_mean, rows.y, mine)
        offset, block = regressors(trend, lower_mean, sample_mean[..., j : j + 1])
        residual = torch.where(mine, rows.y - offset, residual)
        blocks.append(block * own[..., j : j + 1])
        estimate = least_squares((*estimate.trends, trend), blocks, residual)
    return estimate


def map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of nested dataclasses and tuples, with `function` applied to every tensor."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple):
        return tuple(map_tensors(item, function) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        moved = {f.name: map_tensors(getattr(value, f.name), function) for f in fields(value)}
        return replace(value, **moved)
    return value
