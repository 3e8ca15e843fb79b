"""A Gaussian process over designs and their learning curves."""

import math
from typing import Any, NamedTuple

import torch
from botorch.models import SingleTaskGP
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from scipy.optimize import minimize
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mfbo.models import checks
from mfbo.models.curve_kernel import CurveKernel

_LEAST_NOISE = 1e-6  # of the values' variance, which keeps the covariance factorizable
_NOISE_PRIOR = math.log(0.01), 1.5  # the mean and deviation of its log
_FENCE = 2.0  # how far below the lower quartile a value may lie, in distances from that to the best
_WIDEST = 6.0  # prior deviations, beyond which no parameter is sought


class LearningCurveGP(SingleTaskGP):
    """Predicts where a training will end, from its own curve so far and from those of others.

    Args:
        train_X: `n x (d+1)`: a design, then the share of a full training after which the value was
            seen, above 0 and up to 1. Rows of the same design are one curve.
        train_Y: `n x 1`. NaN stands for a run that diverged, and counts as the worst.
        bounds: The designs' `2 x d` box; by default that of `train_X`.
        maximize: Which way is better. Values far worse than the others are cut off, so that a
            diverging loss does not drown the differences between good ones: a prediction near
            that bound means "or worse". None leaves the values as they are.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        bounds: Tensor | None = None,
        maximize: bool | None = True,
    ) -> None:
        finite = train_Y if maximize is None else train_Y.nan_to_num(0, 0, 0)
        checks.check_training_data(train_X, finite, None, least_columns=2)
        sign = 1 if maximize else -1
        if train_X.dim() > 2 or train_Y.shape[-1] > 1:
            raise ValueError("LearningCurveGP takes one output. Put several in a ModelListGP.")
        if not ((train_X[:, -1] > 0) & (train_X[:, -1] <= 1)).all():
            raise ValueError(
                "The last column of train_X is a share of a full training, above 0 and up to 1. "
                "Divide the epoch by the number of epochs."
            )
        if bounds is None:
            low, high = train_X[:, :-1].aminmax(dim=0)
            bounds = torch.stack([low, high.where(high > low, low + 1)])
        positive = GreaterThan(_LEAST_NOISE, transform=torch.exp, inv_transform=torch.log)
        super().__init__(
            train_X,
            train_Y if maximize is None else sign * _floored(sign * train_Y),
            likelihood=GaussianLikelihood(noise_constraint=positive),
            covar_module=CurveKernel(bounds.to(train_X)),
            mean_module=ZeroMean(),
        )
        self.maximize = maximize
        self.likelihood.raw_noise.data.fill_(_NOISE_PRIOR[0])

    def _validate_tensor_args(self, *_: Any, **__: Any) -> None:
        """Skip BoTorch's checks, since ours have run."""

    def mll(self) -> ExactMarginalLogLikelihood:
        """Return what `botorch.fit.fit_gpytorch_mll` takes."""
        return ExactMarginalLogLikelihood(self.likelihood, self)

    def custom_fit(
        self,
        mll: MarginalLogLikelihood | None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **_: Any,
    ) -> MarginalLogLikelihood | None:
        """Find the most probable parameters, from the present ones. `fit_gpytorch_mll` calls this.

        `optimizer_kwargs` may set `iterations`.
        """
        parameters = [self.covar_module.raw, self.likelihood.raw_noise]
        like = self.train_targets

        def loss(vector: Any) -> tuple[float, Any]:
            vector_to_parameters(like.new_tensor(vector), parameters)
            with torch.enable_grad():
                value = -self._log_posterior()
                slopes = torch.autograd.grad(value, parameters)
            return float(value.detach()), torch.cat(slopes).cpu().numpy()

        mean, deviation = torch.cat([self.covar_module.prior, like.new_tensor([_NOISE_PRIOR]).T], 1)
        found = minimize(
            loss,
            parameters_to_vector(parameters).tolist(),
            jac=True,
            method="L-BFGS-B",
            bounds=torch.stack(
                [mean - _WIDEST * deviation, mean + _WIDEST * deviation], 1
            ).tolist(),
            options={"maxiter": (optimizer_kwargs or {}).get("iterations", 50)},
        )
        vector_to_parameters(like.new_tensor(found.x), parameters)
        self._clear_cache()
        return mll and mll.eval()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `...` means and variances at `... x (d+1)` points, without the noise."""
        with torch.no_grad():
            return CurveForecaster(self).moments(X)

    def _log_posterior(self) -> Tensor:
        root = _root(self, self.train_inputs[0])
        white = solve_triangular(root, self.train_targets.unsqueeze(-1), upper=False)
        noise = (self.likelihood.raw_noise.sum() - _NOISE_PRIOR[0]) / _NOISE_PRIOR[1]
        fit = -0.5 * white.square().sum() - root.diagonal().log().sum()
        return fit + self.covar_module.log_prior() - 0.5 * noise.square()


class Forecast(NamedTuple):
    """A training's final value, of which a look at some share of it would settle a part."""

    mean: Tensor
    settled: Tensor  # the deviation by which that look moves the mean
    left: Tensor  # the deviation that remains


class CurveForecaster(torch.nn.Module):
    """A model's predictions, if its `m x (d+1)` pending points give what it expects.

    It holds the Cholesky factor itself: a posterior of GPyTorch takes ten times as long.
    """

    sites: Tensor
    root: Tensor
    white: Tensor

    def __init__(self, model: LearningCurveGP, X_pending: Tensor | None = None) -> None:
        super().__init__()
        self.model = model
        sites = model.train_inputs[0]
        sites = sites if X_pending is None else torch.cat([sites, X_pending])
        with torch.no_grad():
            root = _root(model, sites)
            targets = model.train_targets.unsqueeze(-1)
            seen = len(targets)
            white = solve_triangular(root[:seen, :seen], targets, upper=False).squeeze(-1)
        self.register_buffer("sites", sites, persistent=False)
        self.register_buffer("root", root, persistent=False)
        self.register_buffer("white", pad(white, (0, len(sites) - seen)), persistent=False)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `...` means and variances at `... x (d+1)` points."""
        mean, covariance = self._joint(X.unsqueeze(-2))
        return mean[..., 0], covariance[..., 0, 0].clamp_min(0)

    def forward(self, X: Tensor) -> Forecast:
        """Return the `...` forecasts of designs that are seen at `... x (d+1)` points."""
        mean, covariance = self._joint(torch.stack([at_the_end(X), X], dim=-2))
        noise = self.model.likelihood.noise[0] * self.model.outcome_transform.stdvs[0, 0] ** 2
        final, seen = covariance.diagonal(dim1=-2, dim2=-1).maximum(_LEAST_NOISE * noise).unbind(-1)
        settled = covariance[..., 0, 1].abs() / (seen + noise).sqrt()
        left = (final - settled.square()).maximum(_LEAST_NOISE * noise).sqrt()
        return Forecast(mean[..., 0], settled, left)

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x q` means and `... x q x q` covariances at `... x q x (d+1)` points."""
        kernel, units = self.model.covar_module.forward, self.model.outcome_transform
        cross = kernel(self.sites, X.reshape(-1, X.shape[-1]))
        V = solve_triangular(self.root, cross, upper=False).T.reshape(*X.shape[:-1], -1)
        centre, scale = units.means[0, 0], units.stdvs[0, 0]
        return centre + scale * (V @ self.white), scale**2 * (kernel(X, X) - V @ V.mT)


def leave_one_out(model: LearningCurveGP) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `n` training values, and each one's mean and deviation given all the others."""
    with torch.no_grad():
        precision = torch.cholesky_inverse(_root(model, model.train_inputs[0]))
    y = model.train_targets
    own = precision.diagonal()
    units = model.outcome_transform
    centre, scale = units.means[0, 0], units.stdvs[0, 0]
    return centre + scale * y, centre + scale * (y - precision @ y / own), scale * own.rsqrt()


def at_the_end(X: Tensor) -> Tensor:
    """Return `... x (d+1)` points with their designs trained in full."""
    return pad(X[..., :-1], (0, 1), value=1.0)


def _root(model: LearningCurveGP, X: Tensor) -> Tensor:
    """Return the Cholesky factor of the covariance of what `n x (d+1)` points would show."""
    noise = model.likelihood.noise.expand(len(X)).diag()
    return cholesky_ex(model.covar_module.forward(X, X) + noise).L


def _floored(Y: Tensor) -> Tensor:
    """Return `n x 1` values to maximize, with none beyond the fence, and the worst for NaN."""
    finite = Y[Y.isfinite()]
    if not len(finite):
        raise ValueError("train_Y has no finite value.")
    worst = finite.min()
    best = finite.max()
    quartile = finite.quantile(0.25)
    if best > quartile:
        worst = worst.maximum(quartile - _FENCE * (best - quartile))
    # Where all else is alike, a run that diverged must still look worse.
    below = worst if best > worst else worst - worst.abs().clamp_min(1)
    return Y.maximum(worst).where(Y.isfinite(), below)
