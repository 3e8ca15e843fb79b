"""A process's trend: an offset, plus columns whose coefficients come from least squares."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfbo.models.factor import Factor, cholesky
from mfbo.models.process import Points, TrainingPoints
from mfbo.models.rows import Rows
from mfbo.models.tensors import indicators, indices, product


class Estimate(NamedTuple):
    """What generalized least squares leaves. K is the rows' covariance, and L its factor."""

    gamma: Tensor  # ... x n x 1, K^-1 times the residual
    white_columns: Tensor | None = None  # ... x n x p, L^-1 times the trend's columns
    root: Tensor | None = None  # ... x p x p. Times its transpose, the coefficients' covariance


class Trend(Protocol):
    def __call__(self, correlations: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor | None]:
        """Return the `... x q` trend and its `... x q x p` columns, once it is `fitted`."""

    def fitted(
        self, rows: Rows, factor: Factor, train_points: TrainingPoints, points: Points
    ) -> tuple[Trend, Estimate]:
        """Return the trend whose coefficients are estimated from these rows."""

    def offset(self, rows: Rows, level: Tensor) -> Tensor:
        """Return a rough trend of the rows at `... x q` levels, which needs no factor."""

    def design(self, rows: Rows) -> tuple[Tensor, Tensor | None]:
        """Return the `... x n` values less that offset, and the `... x n x p` columns."""


@dataclass(frozen=True)
class KnownConstant:
    constant: Tensor  # [m x] 1

    def __call__(self, correlations: Tensor, level: Tensor | int) -> tuple[Tensor, None]:
        return self.constant, None

    def fitted(self, rows: Rows, factor: Factor, *_: object) -> tuple[Trend, Estimate]:
        return self, Estimate(factor.unwhiten(factor.whiten(self.design(rows)[0].unsqueeze(-2))).mT)

    def offset(self, rows: Rows, level: Tensor) -> Tensor:
        return self.constant

    def design(self, rows: Rows) -> tuple[Tensor, None]:
        return rows.y - self.constant, None


@dataclass(frozen=True)
class LevelConstants:
    """An unknown constant for each `populated` level. An empty one has its neighbour's."""

    populated: tuple[int, ...]
    owners: Tensor  # [m x] L x p, which marks each level's constant
    constants: Tensor | None = None  # ... x 1 x L

    @classmethod
    def of(cls, counts: tuple[int, ...], pooled: Tensor, like: Tensor) -> LevelConstants:
        """Return the trend of levels with so many rows. `[m]` outputs may have one for all."""
        populated = tuple(level for level, count in enumerate(counts) if count)
        nearest = indices(nearest_below(populated, len(counts)), like) * ~pooled.unsqueeze(-1)
        return cls(populated, indicators(nearest, len(populated), like.dtype))

    def __call__(self, correlations: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        assert self.constants is not None
        if isinstance(level, int):
            return self.constants[..., level], self.owners[..., level, None, :]
        own = self.marks(level)
        return (self.constants * own).sum(-1), product(own, self.owners)

    def fitted(self, rows: Rows, factor: Factor, *_: object) -> tuple[Trend, Estimate]:
        columns, means = self._columns_and_means(rows)
        residual = rows.y - (columns * means).sum(-1)
        coefficients, estimate = least_squares(factor, columns, residual)
        return replace(self, constants=(means + coefficients.mT) @ self.owners.mT), estimate

    def offset(self, rows: Rows, level: Tensor) -> Tensor:
        return (self.sample_means(rows) * self.marks(level)).sum(-1)

    def design(self, rows: Rows) -> tuple[Tensor, Tensor]:
        columns, means = self._columns_and_means(rows)
        return rows.y - (columns * means).sum(-1), columns

    def marks(self, level: Tensor) -> Tensor:
        """Return `... x q` levels one-hot: `... x q x L`."""
        return indicators(level, self.owners.shape[-2], self.owners.dtype)

    def sample_means(self, rows: Rows) -> Tensor:
        """Return each level's mean value: `... x 1 x L`."""
        return self._columns_and_means(rows)[1] @ self.owners.mT

    def _columns_and_means(self, rows: Rows) -> tuple[Tensor, Tensor]:
        own = columns = product(self.marks(rows.level), self.owners)
        if len(self.populated) < self.owners.shape[-2]:  # rows added at an empty level do not count
            own = own * torch.isin(rows.level, indices(self.populated, own)).unsqueeze(-1)
        return columns, (rows.y.unsqueeze(-2) @ own) / own.sum(-2, keepdim=True).clamp_min(1)


def nearest_below(levels: Sequence[int], count: int) -> list[int]:
    """Return for each of `count` levels the index of the nearest of `levels` not above it, or 0."""
    return [max(bisect_right(levels, level) - 1, 0) for level in range(count)]


def least_squares(factor: Factor, columns: Tensor, y: Tensor) -> tuple[Tensor, Estimate]:
    """Return the `... x p x 1` coefficients of `... x n x p` columns for `... x n` values."""
    white_columns = factor.whiten(columns.mT).mT
    white_y = factor.whiten(y.unsqueeze(-2)).mT
    gram = white_columns.mT @ white_columns
    sizes = gram.diagonal(dim1=-2, dim2=-1)
    # A column of zeros, which only other outputs use, gets a coefficient of zero.
    root, _ = cholesky(gram, sizes.masked_fill(sizes == 0, 1e16), 1e-16)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(root, identity, upper=False).mT
    coefficients = root @ (root.mT @ (white_columns.mT @ white_y))
    gamma = factor.unwhiten((white_y - white_columns @ coefficients).mT).mT
    return coefficients, Estimate(gamma, white_columns, root)
