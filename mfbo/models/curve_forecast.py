"""What a `LearningCurveGP` foresees of a training, with a last dimension for its m outputs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.curve_kernel import LEAST_NOISE
from mfbo.models.formula import FormulaModel
from mfbo.models.learning_curve import LearningCurveGP
from mfbo.models.tensors import map_tensors


class Forecast(NamedTuple):
    """A training's final values, of which a look at some share of it would settle a part."""

    mean: Tensor
    settled: Tensor  # the deviation by which that look moves the mean
    left: Tensor  # the deviation that remains


class CurveForecaster(torch.nn.Module):
    """A model's posterior, if its `p x (d+1)` pending points give what it expects."""

    def __init__(self, model: LearningCurveGP, X_pending: Tensor | None = None) -> None:
        super().__init__()
        self.model, self.train_points, (self.latent,) = (
            model,
            model.train_inputs[0],
            model._solved(),
        )
        if model.num_outputs == 1:
            self.latent = map_tensors(self.latent, lambda part: part.unsqueeze(0))
        if X_pending is not None:
            self.train_points = torch.cat([self.train_points, X_pending])
            self.latent = self.latent.believing(*model._query(X_pending.unsqueeze(0)))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.train_points, self.latent = map_tensors((self.train_points, self.latent), fn)
        return super()._apply(fn, recurse)


class Looks:
    """What is known of q designs' ends, and of their curves at these `q x (d+1)` points."""

    def __init__(self, forecaster: CurveForecaster, X: Tensor) -> None:
        posterior = forecaster.latent.posterior
        process = self._process = posterior.process
        x, level = forecaster.model._query(torch.stack([at_the_end(X), X], dim=-2).unsqueeze(1))
        self._query = x.flatten(0, 2).unsqueeze(0), level.flatten().unsqueeze(0)
        mean, self._V = posterior.explained(*self._query)
        pairs = process.at(x, level)
        self._mean, self._noise = mean[:, ::2], process.noise(-1)
        self._covariance = process.covariance(pairs, pairs).transpose(0, 1) - _by_pair(self._V)

    def forecast(self) -> Forecast:
        """Return the `q x m` forecasts."""
        least = LEAST_NOISE * self._noise
        final, seen = (self._covariance[..., k, k].maximum(least) for k in range(2))
        settled = self._covariance[..., 0, 1].abs() / (seen + self._noise).sqrt()
        return Forecast(self._mean.T, settled.T, (final - settled.square()).maximum(least).sqrt().T)

    def believe(self, row: int) -> None:
        """Take one of the points to give its prediction: one more column of a Cholesky factor."""
        look, process = slice(2 * row + 1, 2 * row + 2), self._process
        points = process.at(*self._query), process.at(*(part[:, look] for part in self._query))
        column = process.covariance(*points) - self._V @ self._V[:, look].mT
        column = column * (column[:, look].clamp_min(0) + self._noise.unsqueeze(-1)).rsqrt()
        self._V = torch.cat([self._V, column], dim=-1)
        self._covariance = self._covariance - _by_pair(column)


class FormulaLooks:
    """The same of a formula, of which a look has nothing to settle."""

    def __init__(self, model: FormulaModel, X: Tensor) -> None:
        self._mean, self._variance = (part.unsqueeze(-1) for part in model.moments(X))

    def forecast(self) -> Forecast:
        return Forecast(self._mean, torch.zeros_like(self._mean), self._variance.sqrt())

    def believe(self, row: int) -> None:
        """Leave all as it is."""


def joined(looks: Sequence[Looks | FormulaLooks]) -> Forecast:
    """Return the `q x outputs` forecasts of several models."""
    by_part = zip(*(own.forecast() for own in looks), strict=True)
    return Forecast(*(torch.cat(same, dim=-1) for same in by_part))


def at_the_end(X: Tensor) -> Tensor:
    """Return `... x (d+1)` points with their designs trained in full."""
    return pad(X[..., :-1], (0, 1), value=1.0)


def _by_pair(V: Tensor) -> Tensor:
    """Return the `m x q x 2 x 2` blocks on the diagonal of V V', for an `m x 2q x n` V."""
    pairs = V.unflatten(1, (-1, 2))
    return pairs @ pairs.mT
