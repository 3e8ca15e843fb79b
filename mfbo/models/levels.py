"""The fidelity column of a model's inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfbo.models.tensors import on_host

_MOST_INFERRED_LEVELS = 20
_ROUNDING = 1e-6  # of a range: what float32 or an optimizer's bounds leave


@dataclass(frozen=True)
class Levels:
    """Which column holds the fidelity, if any, and its `L` values from the cheapest up."""

    feature: int | None
    values: Tensor
    numbers: tuple[float, ...]  # the same, for the host

    @classmethod
    def of(
        cls, X: Tensor, feature: int | None, declared: Sequence[float] | Tensor | None = None
    ) -> Levels:
        """Return the levels of `... x n x (d+1)` training inputs, as declared or as found."""
        if feature is None:
            return cls(None, X.new_zeros(1), (0.0,))
        if not -X.shape[-1] <= feature < X.shape[-1]:
            raise ValueError(f"fidelity_feature={feature}, but there are {X.shape[-1]} columns.")
        values = _fidelity_values(on_host(X[..., feature]), declared)
        return cls(feature % X.shape[-1], X.new_tensor(values), tuple(values.tolist()))

    def index(self, X: Tensor) -> Tensor:
        """Return the level nearest each of `... x (d+1)` points: `...`."""
        if self.feature is None:
            return torch.zeros_like(X[..., 0], dtype=torch.long)
        return (X[..., self.feature, None].detach() - self.values).abs().argmin(-1)

    def inputs(self, X: Tensor) -> Tensor:
        """Return `... x (d+1)` points without their fidelity: `... x d`."""
        if self.feature is None:
            return X
        if self.feature == X.shape[-1] - 1:
            return X[..., :-1]
        return torch.cat([X[..., : self.feature], X[..., self.feature + 1 :]], dim=-1)

    def split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x d` inputs of `... x (d+1)` points, and their levels for a process."""
        return self.inputs(X), self.level(X)

    def level(self, X: Tensor) -> Tensor:
        return self.index(X)

    def group(self, level: Tensor) -> Tensor:
        """Return the `index` of points at these levels."""
        return level

    def beyond(self, X: Tensor) -> Tensor:
        """Return how far `... x (d+1)` points lie beyond the levels: 0 within, and at most 1.

        The unit is the mean gap between levels.
        """
        if self.feature is None:
            return torch.zeros_like(X[..., 0])
        low, high, value = min(self.numbers), max(self.numbers), X[..., self.feature].detach()
        gap = (high - low) / max(len(self.numbers) - 1, 1) or 1e-3 * abs(high) or 1e-3
        return ((value - value.clamp(low, high)).abs() / gap - _ROUNDING).clamp(0, 1)

    def at(self, X: Tensor, level: int = -1) -> Tensor:
        """Return the same `... x (d+1)` designs at one level, by default the top."""
        if self.feature is None:
            return X
        value = self.values[level].expand(*X.shape[:-1], 1)
        return torch.cat([X[..., : self.feature], value, X[..., self.feature + 1 :]], dim=-1)


@dataclass(frozen=True)
class Range(Levels):
    """A column that takes any value between two: the cheapest, and the truth."""

    @classmethod
    def of(
        cls, X: Tensor, feature: int | None, declared: Sequence[float] | Tensor | None = None
    ) -> Self:
        """Return the range with the `declared` ends, on which `n x (d+1)` inputs must lie."""
        ends = _numbers(declared)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
            raise ValueError(f"fidelities={declared!r} must be the cheapest end, then the truth.")
        if feature is None or not -X.shape[-1] <= feature < X.shape[-1]:
            raise ValueError(f"fidelity_feature={feature}, but there are {X.shape[-1]} columns.")
        found = cls(feature % X.shape[-1], X.new_tensor(ends), tuple(ends.tolist()))
        if ((found._share(X) - 0.5).abs() > 0.5 + _ROUNDING).any():
            low, high = X[..., feature].aminmax()
            raise ValueError(
                f"Column {found.feature} of train_X runs from {low:g} to {high:g}, beyond "
                f"fidelities={ends.tolist()}. Give the range's ends, or another fidelity_feature."
            )
        return found

    def index(self, X: Tensor) -> Tensor:
        """Return 1 for each of `... x (d+1)` points that is at the truth, and else 0."""
        return (self._share(X.detach()) > 1 - _ROUNDING).long()

    def place(self, X: Tensor) -> Tensor:
        """Return how far `... x (d+1)` points are on the way to the truth, from 0 to 1."""
        return self._share(X).clamp(0, 1)

    def level(self, X: Tensor) -> Tensor:
        return self.place(X)

    def group(self, level: Tensor) -> Tensor:
        return (level > 1 - _ROUNDING).long()

    def _share(self, X: Tensor) -> Tensor:
        return (X[..., self.feature] - self.values[0]) / (self.values[1] - self.values[0])


@dataclass(frozen=True)
class Shares(Range):
    """A column with the share of a full training, from 0 to 1."""

    @classmethod
    def of(
        cls, X: Tensor, feature: int | None, declared: Sequence[float] | Tensor | None = None
    ) -> Self:
        if not ((X[..., -1] > 0) & (X[..., -1] <= 1)).all():
            raise ValueError(
                "The last column of train_X is a share of a full training, above 0 and up to 1. "
                "Divide the epoch by the number of epochs."
            )
        return super().of(X, feature, declared)

    def level(self, X: Tensor) -> Tensor:
        """Return t of `curve_kernel.py`."""
        return X[..., self.feature].log() / -4


def _numbers(declared: Any) -> np.ndarray:
    return np.array(on_host(declared), dtype=float)


def _fidelity_values(column: np.ndarray, declared: Sequence[float] | Tensor | None) -> np.ndarray:
    """Return the `L` fidelities, cheapest first: as declared, or the column's values in order."""
    if declared is None:
        values = np.unique(column)
        # Levels have several runs each, apart from the two highest. An input's values have one.
        rows = column.shape[-1]
        sparse = len(values) > 3 and rows < 3 * (len(values) - 2)
        if sparse or len(values) > _MOST_INFERRED_LEVELS:
            raise ValueError(
                f"The fidelity column has {len(values)} distinct values in {rows} rows, "
                "which look like an input. Name the right column with fidelity_feature=, list the "
                "levels with fidelities=, use FidelityRangeGP for a continuous fidelity, or use "
                "Kriging for data with one level."
            )
        return values
    values = _numbers(declared)
    if values.ndim != 1 or not np.isfinite(values).all() or len(set(values)) != len(values):
        raise ValueError(f"fidelities={declared} must list distinct numbers, the cheapest first.")
    matches = np.isclose(column[..., None], values, rtol=1e-6, atol=0.0)
    if not matches.any(-1).all():
        raise ValueError(
            f"train_X has a run at fidelity {column[~matches.any(-1)][0]:g}, "
            f"which is not among fidelities={values.tolist()}."
        )
    return values
