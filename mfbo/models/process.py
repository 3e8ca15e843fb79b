"""The prior of every model here, as plain tensors.

The covariance of two points a and b is a sum of T terms, plus that of a few linear features phi:

    k(a, b) = sum_t w_t(a) w_t(b) R_t(a, b) + phi(a) . phi(b)

Each R_t is a correlation function. The weights w and the features depend on the fidelity alone.
They are what tells a list of levels, a range and learning curves apart.

Notation: n training points, q query points, d inputs. A point is a design `x` and its `level`: an
index for a list of levels, else a real number. The integer -1 stands for the top at all points.
With m outputs every tensor has those first, and points are `... x 1 x q x d`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.correlations import Correlation, CorrelationWithSites
from mfbo.models.tensors import indicators, indices, product


class Points(NamedTuple):
    """What a process needs of q points. At the top, the last two may have one row for all."""

    inputs: Tensor  # ... x q x D, which the correlations take
    weights: Tensor  # ... x q x T
    features: Tensor | None = None  # ... x q x P


@dataclass(frozen=True)
class Process(ABC):
    """A Gaussian process with fixed parameters, in the units of the inputs and the outputs."""

    correlation: Correlation

    @abstractmethod
    def at(self, x: Tensor, level: Tensor | int) -> Points:
        """Return the points with `... x q x d` designs at `... x q` levels."""

    @abstractmethod
    def noise(self, level: Tensor | int) -> Tensor:
        """Return the variance of the learned noise at `... x q` levels."""

    def starts(self, counts: tuple[int, ...]) -> tuple[int, ...]:
        """Return the first row in which each term has a weight, given the levels' row counts."""
        return (0,) * self.correlation.terms

    def term_variance(self, points: Points) -> Tensor:
        """Return the `... x q` prior variance without the features. A nugget is a share of it."""
        squares, diagonal = points.weights.square(), self.correlation.diagonal(points.inputs)
        return (squares if diagonal is None else squares * diagonal).sum(-1)

    def variance(self, points: Points) -> Tensor:
        """Return the `... x q` prior variance."""
        variance = self.term_variance(points)
        return variance if points.features is None else variance + points.features.square().sum(-1)

    def covariance(self, a: Points, b: Points) -> Tensor:
        """Return the `... x q x n` prior covariance of two sets of points."""
        weights = a.weights.mT.unsqueeze(-1) * b.weights.mT.unsqueeze(-2)
        total = (self.correlation(a.inputs, b.inputs) * weights).sum(-3)
        if a.features is None or b.features is None:
            return total
        return total + a.features @ b.features.mT


@dataclass(frozen=True)
class TrainingPoints:
    """The training points, prepared for few tensor operations in each prediction.

    Term t reaches only the last `widths[t]` of the n rows, and M is the sum of those widths.
    """

    correlations: CorrelationWithSites  # from `... x q x D` inputs to `... x q x M`
    widths: tuple[int, ...]
    weights: Tensor  # ... x T x M, with each term's weights at its own rows
    features: Tensor | None  # ... x P x n

    @classmethod
    def of(cls, process: Process, points: Points, starts: tuple[int, ...]) -> TrainingPoints:
        widths = tuple(points.inputs.shape[-2] - start for start in starts)
        # A term may have no rows, and older releases of torch cannot pad an empty tensor.
        identity = indicators(
            indices(range(len(starts)), points.weights), len(starts), points.weights.dtype
        )
        blocks = [
            points.weights[..., None, start:, t] * identity[:, t, None]
            for t, start in enumerate(starts)
        ]
        features = None if points.features is None else points.features.mT
        correlations = process.correlation.with_sites(points.inputs, starts)
        return cls(correlations, widths, torch.cat(blocks, dim=-1), features)

    def covariance(self, points: Points, correlations: Tensor | None = None) -> Tensor:
        """Return the `... x q x n` prior covariance of points with the training points."""
        if correlations is None:
            correlations = self.correlations(points.inputs)
        total = correlations * product(points.weights, self.weights)
        if len(self.widths) > 1:
            total, *parts = total.split(self.widths, dim=-1)
            for part in parts:
                total = total + pad(part, (self.widths[0] - part.shape[-1], 0))
        if points.features is None or self.features is None:
            return total
        return total + product(points.features, self.features)
