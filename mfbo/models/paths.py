"""Functions drawn from the posterior by Matheron's rule (Wilson et al. 2020), as BoTorch asks.

A path is a draw from the prior, less the Kriging prediction from that draw's own values at the
runs, plus the posterior mean. So it has the covariance of the estimated trend too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.features import gen_kernel_features
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.utils import get_output_transform
from scipy import stats
from torch import Size, Tensor

from mfbo.models.correlations import Stationary, UserKernels
from mfbo.models.gp import GaussianProcess
from mfbo.models.kernels import FREEDOMS
from mfbo.models.latent import Latent
from mfbo.models.tensors import entries_at_once, join, map_tensors

_FREQUENCIES = 2048  # of each term of the process
_FEW_FREQUENCIES = 256  # for paths that only rank candidates
_DEPTH = 28.0  # the rarest frequency has a tail probability of exp(-28), below any nugget


@dataclass(frozen=True)
class _Fourier:
    """Random Fourier features, whose inner products are the correlations of T terms."""

    centre: Tensor
    frequencies: Tensor  # [m x] T x D x F
    amplitudes: Tensor  # [m x] T x 2F

    @classmethod
    def draw(cls, correlation: Stationary, count: int) -> Self:
        lengths, index = correlation.lengthscale, correlation.kernel_index
        # A product of two correlations has the sum of their frequencies. The first has strata.
        is_first = (torch.arange(index.shape[-2], device=index.device) == 0).unsqueeze(-1)
        kinds = zip(
            index.flatten().tolist(), is_first.expand_as(index).flatten().tolist(), strict=True
        )
        spectra = [_spectrum(kernel, lengths, count, stratified=first) for kernel, first in kinds]
        radius, share = (
            torch.stack(part).view(*index.shape, -1) for part in zip(*spectra, strict=True)
        )
        direction = lengths.new_empty(*lengths.shape, count).normal_()
        direction = direction / direction.norm(dim=-2, keepdim=True)
        frequencies = (direction * radius.unsqueeze(-2) / lengths.unsqueeze(-1)).sum(-4)
        return cls(correlation.centre, frequencies, share[..., 0, :, :].sqrt().tile(2))

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return the `... x q x T x 2F` features of `... x q x D` inputs."""
        phase = torch.einsum("...qd,...tdf->...qtf", inputs - self.centre, self.frequencies)
        return torch.cat([phase.cos(), phase.sin()], -1) * self.amplitudes.unsqueeze(-3)


@dataclass(frozen=True)
class _UserFeatures:
    """The same for a user's kernels, as far as BoTorch can draw them."""

    correlation: UserKernels
    maps: list[list[Any]]  # for each output and term

    @classmethod
    def draw(cls, correlation: UserKernels, count: int) -> Self:
        sizes = correlation.span.shape[-1], 2 * count
        kernels = (correlation.kernels[k].children() for k in correlation.index.flatten().tolist())
        return cls(
            correlation, [[gen_kernel_features(own, *sizes) for own in terms] for terms in kernels]
        )

    def __call__(self, inputs: Tensor) -> Tensor:
        x = (inputs - self.correlation.low) / self.correlation.span
        by_output = x.unbind(-3) if self.correlation.index.dim() else [x]
        parts = [
            torch.stack([f(own) for f in maps], -2)
            for maps, own in zip(self.maps, by_output, strict=True)
        ]
        return torch.stack(parts, -4) if self.correlation.index.dim() else parts[0]


def _spectrum(
    kernel: int, lengths: Tensor, count: int, *, stratified: bool
) -> tuple[Tensor, Tensor]:
    """Return `count` lengths of frequencies, and the share of the kernel's variance that each has.

    Among many runs the posterior is made of rare, high frequencies, which a plain sample would
    miss. So the strata of the tail probability shrink ever faster, and each gets one frequency.
    """
    dim = lengths.shape[-1]
    edges = torch.linspace(0, 1, count + 1, dtype=lengths.dtype, device=lengths.device)
    tail = (-(edges * math.log1p(_DEPTH)).expm1()).exp()
    share = -tail.diff()
    drawn = torch.rand_like(share)
    chances = (tail[1:] + share * drawn if stratified else drawn).tolist()
    freedom = FREEDOMS[kernel]
    squares = dim * stats.f.isf(chances, dim, freedom) if freedom else stats.chi2.isf(chances, dim)
    return lengths.new_tensor(squares).sqrt(), share


def _weighted(features: Tensor, weights: Tensor) -> Tensor:
    """Return `... x q x k` times `... x k x 1` as `... x q`, without a copy for each broadcast."""
    return torch.einsum("...qk,...k->...q", features, weights.squeeze(-1))


def _features(
    latent: Latent, basis: _Fourier | _UserFeatures, x: Tensor, level: Tensor | int
) -> Tensor:
    """Return `... x q x k` features, whose inner products are the prior's covariance."""
    points = latent.posterior.process.at(x, level)
    terms = (basis(points.inputs) * points.weights.unsqueeze(-1)).flatten(-2)
    return terms if points.features is None else join([terms, points.features], dim=-1, trailing=1)


@dataclass(frozen=True)
class _Paths:
    """The s paths of one data set."""

    latent: Latent
    basis: _Fourier | _UserFeatures
    weights: Tensor  # s x k x 1, of the features in the prior's paths
    white: Tensor  # s x n x 1, those paths' noisy values at the runs, times the inverse factor

    @classmethod
    def draw(cls, latent: Latent, shape: Size, frequencies: int = _FREQUENCIES) -> Self:
        posterior = latent.posterior
        rows, process, root = posterior.rows, posterior.process, posterior.noise_root
        correlation: Any = process.correlation
        kind = _Fourier if isinstance(correlation, Stationary) else _UserFeatures
        basis = kind.draw(correlation, frequencies)
        features = _features(latent, basis, rows.x, rows.level)
        weights = features.new_empty(*shape, features.shape[-1], 1).normal_()
        values = _weighted(features, weights)
        nugget = posterior.nugget * process.term_variance(process.at(rows.x, rows.level))
        noise = (rows.noise + nugget).sqrt() * torch.randn_like(values)
        if root is not None:
            count = root.shape[-1]
            noise[..., :count] = _weighted(root, torch.randn_like(values[..., :count, None]))
        return cls(
            latent, basis, weights, posterior.factor.whiten((values + noise).unsqueeze(-2)).mT
        )

    def __call__(self, x: Tensor, level: Tensor | int) -> Tensor:
        latent = self.latent
        mean, _, explained, of_trend = latent.posterior.decomposed(x, level)
        error = _weighted(_features(latent, self.basis, x, level), self.weights)
        error = error - _weighted(explained, self.white)
        _, white_columns, root = latent.posterior.estimate
        if of_trend is not None and white_columns is not None and root is not None:
            error = error - _weighted(of_trend, (white_columns @ root).mT @ self.white)
        z = mean + error * latent.scaled(mean.new_ones(())).sqrt()
        return z if latent.warp is None else latent.warp.at(level).output(z)


def top_paths(latent: Latent, x: Tensor, count: int) -> Tensor:
    """Return the `count x m x q` values of as many rough paths, at `q x d` top-level inputs."""
    has_outputs = latent.rows.y.dim() > 1
    shape = Size([count, *latent.rows.y.shape[:-1]])
    paths = _Paths.draw(latent, shape, _FEW_FREQUENCIES)
    size = max(entries_at_once(x.device) // paths.weights[0].numel(), 64)
    values = []
    for part in x.split(size):
        points = part.unsqueeze(0) if has_outputs else part
        values.append(paths(points, -1))
    return torch.cat(values, dim=-1).view(count, -1, len(x))


class KrigingPaths(SamplePath):
    """Maps `... x q x (d+1)` points to `... x q` values, where `...` broadcasts with the paths'
    `sample_shape x batch [x m]`.
    """

    def __init__(self, model: GaussianProcess, sample_shape: Size) -> None:
        super().__init__()
        self.model = model
        self.output_transform = get_output_transform(model)
        members = model._members
        fantasies = model.batch_shape[: len(model.batch_shape) - len(members.batch)]
        outputs = [members.outputs] * (members.outputs > 1)
        shape = Size([*sample_shape, *fantasies, *[1] * len(members.batch), *outputs])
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


@DrawMatheronPaths.register(GaussianProcess)
def _draw(model: GaussianProcess, *, sample_shape: Size, **samplers: Any) -> KrigingPaths:
    if not {draw_kernel_feature_paths, gaussian_update}.issuperset(samplers.values()):
        raise UnsupportedError(
            "mfbo's models draw their own paths: leave out prior_sampler and update_strategy."
        )
    return KrigingPaths(model, sample_shape)
