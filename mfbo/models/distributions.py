"""What a model returns to GPyTorch and BoTorch."""

from __future__ import annotations

import math
from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor

from mfbo.models.factor import Factor, cholesky
from mfbo.models.trends import least_squares
from mfbo.models.warp import Warp


class Prediction(MultivariateNormal):
    """The distribution of `... x q` values. Its variance has no floor, as tiny outputs need.

    In training mode, the values may lie beneath a `warp`. The mean may also have a trend with these
    `... x q x p` `columns`. The density integrates their coefficients out (REML).
    """

    observation_noise: Tensor  # ... x q, what observing these points would add
    warp: Warp | None = None
    columns: Tensor | None = None

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor, **attributes: Any) -> Prediction:
        # A bare tensor would be factorized at once, and refused for duplicate points.
        prediction = cls(mean, DenseLinearOperator(covariance))
        for name, value in attributes.items():
            setattr(prediction, name, value)
        return prediction

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand_as(self.mean)

    def observed(self, noise: Tensor | None = None) -> Prediction:
        """Return the distribution of runs, with a `... x q` noise variance or else their own."""
        noise = self.observation_noise if noise is None else noise
        covariance = self.covariance_matrix + noise.expand_as(self.mean).diag_embed()
        kept = {"warp": self.warp, "columns": self.columns}
        return Prediction.of(self.mean, covariance, observation_noise=noise, **kept)

    def log_prob(self, value: Tensor) -> Tensor:
        z = value if self.warp is None else self.warp.latent(value)
        factor = Factor(cholesky(self.covariance_matrix, self.variance, 1e-16)[0])
        residual = z - self.mean
        log_det = factor.corner.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        if self.columns is not None:
            coefficients, estimate = least_squares(factor, self.columns, residual)
            assert estimate.root is not None
            residual = residual - (self.columns @ coefficients).squeeze(-1)
            log_det = log_det - estimate.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        misfit = factor.whiten(residual.unsqueeze(-2)).square().sum((-2, -1))
        density = -(misfit + z.shape[-1] * math.log(2 * math.pi)) / 2 - log_det
        return density if self.warp is None else density - self.warp.log_slope(z).sum(-1)


class _Predictions(MultitaskMultivariateNormal):
    """The distribution of `... x q x m` values of independent outputs."""

    @property
    def variance(self) -> Tensor:
        by_output = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        if self._interleaved:
            return by_output.unflatten(-1, self.event_shape).expand_as(self.mean)
        return by_output.unflatten(-1, self.event_shape[::-1]).mT.expand_as(self.mean)


def normal_posterior(mean: Tensor, covariance: Tensor) -> GPyTorchPosterior:
    """Return BoTorch's posterior of `... x m x q` means and `... x m x q x q` covariances."""
    if mean.shape[-2] == 1:
        return GPyTorchPosterior(Prediction.of(mean.squeeze(-2), covariance.squeeze(-3)))
    blocks = BlockDiagLinearOperator(DenseLinearOperator(covariance))
    return GPyTorchPosterior(_Predictions(mean.mT, blocks, interleaved=False))


class WarpedPosterior(TransformedPosterior):
    """The warp, whose tensors are `... x q x m`, of a normal. Its samples and moments are exact."""

    def __init__(self, latent: GPyTorchPosterior, warp: Warp) -> None:
        def moment(index: int) -> Any:
            return lambda *normal: warp.moments(*torch.broadcast_tensors(*normal))[index]

        super().__init__(latent, warp.output, moment(0), moment(1))

    def quantile(self, value: Tensor) -> Tensor:
        return self._sample_transform(self._posterior.quantile(value))

    @property
    def distribution(self) -> NoReturn:
        refuse_as_normal()


def refuse_as_normal() -> NoReturn:
    raise UnsupportedError(
        "This model's outputs are warped, so their posterior is no normal distribution, which "
        "ModelListGP, scalarizing transforms and GIBBON need. Give one model all the outputs and "
        "use a Monte Carlo objective, or build the model with warp=False."
    )
