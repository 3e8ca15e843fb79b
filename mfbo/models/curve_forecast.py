"""What a `LearningCurveGP` foresees of a training, with a last dimension for its m outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.models import SingleTaskGP
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from mfbo.models.fitting.curve_fit import LEAST_NOISE
from mfbo.models.formula import FormulaModel
from mfbo.models.single_task import sites_of, units_of
from mfbo.models.tensors import IN_CACHE, is_gpu

_AT_ONCE = IN_CACHE // 4  # covariances on a CPU: the kernel holds several tensors of their size


class Forecast(NamedTuple):
    """A training's final values, of which a look at some share of it would settle a part."""

    mean: Tensor
    settled: Tensor  # the deviation by which that look moves the mean
    left: Tensor  # the deviation that remains


class CurveForecaster(torch.nn.Module):
    """A model's predictions, if its `p x (d+1)` pending points give what it expects.

    It holds the Cholesky factor itself: a posterior of GPyTorch takes ten times as long.
    """

    sites: Tensor
    root: Tensor  # m x n x n
    white: Tensor  # m x n x 1

    def __init__(self, model: SingleTaskGP, X_pending: Tensor | None = None) -> None:
        super().__init__()
        self.model = model
        seen = len(sites := sites_of(model))
        sites = sites if X_pending is None else torch.cat([sites, X_pending])
        with torch.no_grad():
            root = _root(model, sites).view(-1, len(sites), len(sites))
            targets = model.train_targets.view(-1, seen, 1)
            white = solve_triangular(root[:, :seen, :seen], targets, upper=False)
        self.register_buffer("sites", sites, persistent=False)
        self.register_buffer("root", root, persistent=False)
        self.register_buffer("white", pad(white, (0, 0, 0, len(sites) - seen)), persistent=False)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x m` means and variances at `... x (d+1)` points."""
        points = X.reshape(-1, X.shape[-1])
        centre, scale = units_of(self.model)
        V = self.explained(points)
        variance = self.model.covar_module.forward(points, points, diag=True) - V.square().sum(-1)
        parts = centre + scale * (V @ self.white).squeeze(-1), scale**2 * variance.clamp_min(0)
        mean, variance = (part.T.reshape(*X.shape[:-1], -1) for part in parts)
        return mean, variance

    def explained(self, X: Tensor) -> Tensor:
        """Return the `m x q x n` root of what the sites tell of `q x (d+1)` points."""
        kernel = self.model.covar_module.forward
        slices = [X] if is_gpu(X.device) else X.split(max(_AT_ONCE // self.white.numel(), 32))
        cross = torch.cat([kernel(self.sites, own) for own in slices], dim=-1)
        return solve_triangular(self.root, cross, upper=False).mT


class Looks:
    """What is known of q designs' ends, and of their curves at these `q x (d+1)` points."""

    def __init__(self, forecaster: CurveForecaster, X: Tensor) -> None:
        model = forecaster.model
        centre, self._scale = units_of(model)
        self._kernel = model.covar_module.forward
        self._noise = model.likelihood.noise.view(-1, 1)
        pairs = torch.stack([at_the_end(X), X], dim=-2)
        self._points = pairs.flatten(0, 1)
        self._V = forecaster.explained(self._points)
        self._mean = centre + self._scale * (self._V[:, ::2] @ forecaster.white).squeeze(-1)
        prior = self._kernel(pairs.unsqueeze(1), pairs.unsqueeze(1)).transpose(0, 1)
        self._covariance = prior - _by_pair(self._V)  # m x q x 2 x 2, standardized

    def forecast(self) -> Forecast:
        """Return the `q x m` forecasts."""
        least = LEAST_NOISE * self._noise
        final, seen = (self._covariance[..., k, k].maximum(least) for k in range(2))
        settled = self._covariance[..., 0, 1].abs() / (seen + self._noise).sqrt()
        left = (final - settled.square()).maximum(least).sqrt()
        return Forecast(self._mean.T, (self._scale * settled).T, (self._scale * left).T)

    def believe(self, row: int) -> None:
        """Take one of the points to give its prediction: one more column of a Cholesky factor."""
        look = slice(2 * row + 1, 2 * row + 2)
        column = self._kernel(self._points, self._points[look]) - self._V @ self._V[:, look].mT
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


def leave_one_out(model: SingleTaskGP) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `[m x] n` training values, and each one's mean and deviation given the others."""
    with torch.no_grad():
        precision = torch.cholesky_inverse(_root(model, sites_of(model)))
    y = model.train_targets
    own = precision.diagonal(dim1=-2, dim2=-1)
    guess = y - (precision @ y.unsqueeze(-1)).squeeze(-1) / own
    centre, scale = units_of(model)
    return centre + scale * y, centre + scale * guess, scale * own.rsqrt()


def at_the_end(X: Tensor) -> Tensor:
    """Return `... x (d+1)` points with their designs trained in full."""
    return pad(X[..., :-1], (0, 1), value=1.0)


def _root(model: SingleTaskGP, X: Tensor) -> Tensor:
    """Return the Cholesky factors of the covariances of what `n x (d+1)` points would show."""
    noise = model.likelihood.noise * torch.ones_like(X[:, 0])
    return cholesky_ex(model.covar_module.forward(X, X) + noise.diag_embed()).L


def _by_pair(V: Tensor) -> Tensor:
    """Return the `m x q x 2 x 2` blocks on the diagonal of V V', for an `m x 2q x n` V."""
    pairs = V.unflatten(1, (-1, 2))
    return pairs @ pairs.mT
