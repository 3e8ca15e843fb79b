"""What a model returns to GPyTorch and BoTorch, and the noise of observing it."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import Noise
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Size, Tensor

from mfbo.models.tensors import map_tensors
from mfbo.models.warp import Warp

_ONE = Size()


class _Warped(MultivariateNormal):
    """With a `warp`, the mean and covariance, the samples and the density are all exactly those of
    the warped `latent` normal. Code that reads only the first two sees a normal that has them.
    """

    latent: Any = None
    warp: Warp | None = None

    def rsample(self, sample_shape: Size = _ONE, base_samples: Tensor | None = None) -> Tensor:
        if self.warp is None:
            return super().rsample(sample_shape, base_samples)
        return self.warp.output(self.latent.rsample(sample_shape, base_samples))

    def log_prob(self, value: Tensor) -> Tensor:
        if self.warp is None:
            return super().log_prob(value)
        z = self.warp.latent(value)
        slopes = self.warp.log_slope(z).flatten(-len(self.event_shape))
        return self.latent.log_prob(z) - slopes.sum(-1)


class Prediction(_Warped):
    """The distribution of `... x q` values. Its variance has no floor, as tiny outputs need."""

    observation_noise: Tensor | None = None  # ... x q, what observing these points would add

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor, noise: Tensor | None = None) -> Prediction:
        # A bare tensor would be factorized at once, and refused for duplicate points.
        prediction = cls(mean, DenseLinearOperator(covariance))
        prediction.observation_noise = noise
        return prediction

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand_as(self.mean)

    def through(self, warp: Warp, noise: Tensor | None = None) -> Prediction:
        """Return the warp of this normal. Its noise goes beneath the warp, and `noise` on top."""
        prediction = Prediction.of(*warp.joint(self.mean, self.covariance_matrix), noise)
        prediction.latent, prediction.warp = self, warp
        return prediction

    def observed(self, noise: Tensor | None = None) -> Prediction:
        """Return the distribution of runs, with a `... x q` noise variance or else their own."""
        if noise is None and self.warp is not None:
            inner = self.latent.observed().through(self.warp)
            return (
                inner if self.observation_noise is None else inner.observed(self.observation_noise)
            )
        noise = self.observation_noise if noise is None else noise
        assert noise is not None
        added = torch.diag_embed(noise.expand_as(self.mean))
        return Prediction.of(self.mean, self.covariance_matrix + added, noise)

    def outputs(self, indices: list[int]) -> Prediction | Predictions:
        """Return some of the outputs of a `... x m x q` prediction, as BoTorch arranges them."""
        pick: Any = indices if len(indices) > 1 else indices[0]
        mean, covariance = self.mean[..., pick, :], self.covariance_matrix[..., pick, :, :]
        chosen: Any = Prediction.of(mean, covariance)
        if len(indices) > 1:
            blocks = BlockDiagLinearOperator(DenseLinearOperator(covariance))
            chosen = Predictions(mean.mT, blocks, interleaved=False)
        if self.warp is not None:
            warp = map_tensors(self.warp, lambda part: part[..., pick, :])
            chosen.warp = map_tensors(warp, lambda part: part.mT) if len(indices) > 1 else warp
            chosen.latent = self.latent.outputs(indices)
        return chosen


class Predictions(_Warped, MultitaskMultivariateNormal):
    """The distribution of `... x q x m` values of independent outputs."""

    @property
    def variance(self) -> Tensor:
        by_output = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        if self._interleaved:
            return by_output.unflatten(-1, self.event_shape).expand_as(self.mean)
        return by_output.unflatten(-1, self.event_shape[::-1]).mT.expand_as(self.mean)


class LevelNoise(_GaussianLikelihoodBase):
    """Adds to a `Prediction` the noise of its points' own levels."""

    def __init__(self) -> None:
        super().__init__(noise_covar=Noise())

    def marginal(self, prediction: Prediction, *_: Any, noise: Tensor | None = None) -> Prediction:
        return prediction.observed(noise)
