"""Functions drawn from the posterior by Matheron's rule (Wilson et al. 2020), as BoTorch asks.

A path is a draw from the prior, less the Kriging prediction from that draw's own values at the
runs, plus the posterior mean. So it has the covariance of the estimated trend too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.utils import get_output_transform
from scipy import stats
from torch import Size, Tensor

from mfbo.models.kernels import FREEDOMS
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.latent import Latent
from mfbo.models.process import Process
from mfbo.models.tensors import map_tensors

_FREQUENCIES = 2048  # of each level's process
_DEPTH = 28.0  # the rarest frequency has a tail probability of exp(-28), below any nugget


@dataclass(frozen=True)
class _Prior:
    """Random Fourier features of each of L processes, and their weights in each of s paths."""

    process: Process
    frequencies: Tensor  # [m x] L x d x F
    weights: Tensor  # s [x m] x 2LF x 1

    @classmethod
    def draw(cls, process: Process, shape: Size) -> Self:
        like = process.variance
        dim = process.lengthscale.shape[-1]
        spectra = [_spectrum(index, dim, like) for index in process.kernel_index.flatten().tolist()]
        radius, share = (
            torch.stack(part).view(*like.shape, -1) for part in zip(*spectra, strict=True)
        )
        direction = like.new_empty(*like.shape, dim, _FREQUENCIES).normal_()
        direction = direction / direction.norm(dim=-2, keepdim=True)
        frequencies = direction * radius.unsqueeze(-2) / process.lengthscale.unsqueeze(-1)
        amplitude = (like.unsqueeze(-1) * share).sqrt().tile(2).flatten(-2)
        weights = amplitude * like.new_empty(*shape, *amplitude.shape).normal_()
        return cls(process, frequencies, weights.unsqueeze(-1))

    def __call__(self, x: Tensor, level: Tensor) -> Tensor:
        """Return the `... x q` values at `... x q x d` points. The paths are among the `...`."""
        phase = torch.einsum("...qd,...ldf->...qlf", x - self.process.centre, self.frequencies)
        weights = self.process.weights_at(level).unsqueeze(-1)
        features = torch.cat([phase.cos(), phase.sin()], -1) * weights
        return _weighted(features.flatten(-2), self.weights)


def _spectrum(kernel: int, dim: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return `F` lengths of frequencies, and the share of the kernel's variance that each has.

    Among many runs the posterior is made of rare, high frequencies, which a plain sample would
    miss. So the strata of the tail probability shrink ever faster, and each gets one frequency.
    """
    edges = torch.linspace(0, 1, _FREQUENCIES + 1, dtype=like.dtype, device=like.device)
    tail = (-(edges * math.log1p(_DEPTH)).expm1()).exp()
    share = -tail.diff()
    drawn = (tail[1:] + share * torch.rand_like(share)).tolist()
    freedom = FREEDOMS[kernel]
    squares = dim * stats.f.isf(drawn, dim, freedom) if freedom else stats.chi2.isf(drawn, dim)
    return like.new_tensor(squares).sqrt(), share


def _weighted(features: Tensor, weights: Tensor) -> Tensor:
    """Return `... x q x k` times `... x k x 1` as `... x q`, without a copy for each broadcast."""
    return torch.einsum("...qk,...k->...q", features, weights.squeeze(-1))


@dataclass(frozen=True)
class _Paths:
    """The paths of one data set."""

    latent: Latent
    prior: _Prior
    white: Tensor  # s x n x 1, the prior's noisy values at the runs, times the inverse factor
    coefficients: Tensor  # s x p x 1, the trend that they give, in the basis of its root

    @classmethod
    def draw(cls, latent: Latent, shape: Size) -> Self:
        rows, predictor = latent.solution.rows, latent.solution.predictor
        prior = _Prior.draw(latent.solution.process, shape)
        values = prior(rows.x, rows.level)
        values = values + (rows.noise + latent.jitter(rows.level)).sqrt() * torch.randn_like(values)
        white = predictor.factor.whiten(values.unsqueeze(-2)).mT
        return cls(
            latent, prior, white, (predictor.white_columns @ predictor.trend_root).mT @ white
        )

    def __call__(self, x: Tensor, level: Tensor) -> Tensor:
        mean, _, explained, trend = self.latent.solution.predictor.decomposed(x, level)
        predicted = _weighted(explained, self.white) + _weighted(trend, self.coefficients)
        z = mean + self.prior(x, level) - predicted
        warp = self.latent.warp
        return z if warp is None else warp.at(level).output(z)


class KrigingPaths(SamplePath):
    """Maps `... x q x (d+1)` points to `... x q` values, where `...` broadcasts with the paths'
    `sample_shape x batch [x m]`.
    """

    def __init__(self, model: HierarchicalKriging, sample_shape: Size) -> None:
        super().__init__()
        self.model = model
        self.output_transform = get_output_transform(model)
        members = model._members
        fantasies = model.batch_shape[: len(model.batch_shape) - len(members.batch)]
        shape = Size([*sample_shape, *fantasies, *[1] * len(members.batch)])
        with torch.no_grad():
            self.members = tuple(_Paths.draw(latent, shape) for latent in model._solved())

    def forward(self, X: Tensor) -> Tensor:
        members = self.model._members
        (x, level) = self.model._query(X)
        parts = zip(self.members, members.split(x, 2), members.split(level, 1), strict=True)
        return members.join([paths(*query) for paths, *query in parts], 1)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing: the model is no ensemble."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.members = map_tensors(self.members, fn)
        return super()._apply(fn, recurse)


@DrawMatheronPaths.register(HierarchicalKriging)
def _draw(model: HierarchicalKriging, *, sample_shape: Size, **_: Any) -> KrigingPaths:
    return KrigingPaths(model, sample_shape)
