"""What a `LearningCurveGP` foresees of a training, with a last dimension for its m outputs."""

from typing import NamedTuple

import torch
from botorch.models import SingleTaskGP
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from mfbo.models._core.curve_fit import LEAST_NOISE
from mfbo.models.formula import FormulaModel
from mfbo.models.single_task import sites_of, units_of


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
        mean, covariance = self._joint(X.unsqueeze(-2))
        return mean[..., 0], covariance[..., 0, 0].clamp_min(0)

    def forward(self, X: Tensor) -> Forecast:
        """Return the `... x m` forecasts of designs that are seen at `... x (d+1)` points."""
        mean, covariance = self._joint(torch.stack([at_the_end(X), X], dim=-2))
        noise = self.model.likelihood.noise * units_of(self.model)[1] ** 2
        final, seen = covariance.diagonal(dim1=-2, dim2=-1).maximum(LEAST_NOISE * noise).unbind(-1)
        noise = noise.flatten()
        settled = covariance[..., 0, 1].abs() / (seen + noise).sqrt()
        left = (final - settled.square()).maximum(LEAST_NOISE * noise).sqrt()
        return Forecast(mean[..., 0], settled, left)

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x m x q` means, and covariances, at `... x q x (d+1)` points."""
        kernel = self.model.covar_module.forward
        centre, scale = units_of(self.model)
        cross = kernel(self.sites, X.reshape(-1, X.shape[-1]))
        V = solve_triangular(self.root, cross, upper=False).mT
        mean = (V @ self.white).squeeze(-1).unflatten(1, X.shape[:-1]).movedim(0, -2)
        V = V.unflatten(1, X.shape[:-1]).movedim(0, -3)
        covariance = kernel(X.unsqueeze(-3), X.unsqueeze(-3)) - V @ V.mT
        return centre + scale * mean, scale.unsqueeze(-1) ** 2 * covariance


class FormulaForecaster(torch.nn.Module):
    """The same of a formula, of which a look has nothing to settle."""

    def __init__(self, model: FormulaModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, X: Tensor) -> Forecast:
        mean, variance = (part.unsqueeze(-1) for part in self.model.moments(X))
        return Forecast(mean, torch.zeros_like(mean), variance.sqrt())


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
