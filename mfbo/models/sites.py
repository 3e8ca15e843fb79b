"""The hot path: predictions in as few tensor operations as can be.

One product gives a point's distances to the sites under every level's length scales, M in all.
The mean at every level is linear in those M correlations, in both forms of the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.factor import Factor, join
from mfbo.models.kernels import Kernel, correlation, kernel_of
from mfbo.models.process import Process
from mfbo.models.tensors import IN_CACHE, affine, indicators, is_gpu, product

_FEWEST = 32  # points in a slice, each of which reads the whole factor


def _beside(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)


@dataclass(frozen=True)
class Sites:
    """The training inputs. Process j reaches only the last `widths[j]` of the n rows."""

    kernel: Kernel | None  # each tensor is 1 x M
    widths: tuple[int, ...]
    centre: Tensor  # 1 x d
    lift: Tensor  # ... x 2d x M, which takes [x^2, x] to squared scaled distances, less the norms
    norms: Tensor  # ... x 1 x M
    scale: Tensor  # ... x L x M, which takes a correlation to the covariance with each level

    @classmethod
    def of(cls, process: Process, x: Tensor, level: Tensor, starts: Sequence[int]) -> Sites:
        widths = tuple(x.shape[-2] - start for start in starts)

        def by_site(by_process: Tensor) -> Tensor:
            columns = zip(by_process.split(1, dim=-1), widths, strict=True)
            return _beside([own.expand(*own.shape[:-1], width) for own, width in columns])

        x = (x - process.centre).mT
        scale = process.weights_at(level).mT
        sites = _beside([x[..., start:] for start in starts])
        scale = _beside([scale[..., j : j + 1, start:] for j, start in enumerate(starts)])
        precision = by_site(process.lengthscale.mT**-2)
        pull = precision * sites
        lift = torch.cat([precision.expand_as(pull), -2 * pull], dim=-2)
        scale = scale * by_site(process.weights * process.variance.unsqueeze(-2))
        index = process.kernel_index.unsqueeze(-2)
        # Contiguous, since torch is several times slower on strided factors.
        kernel = None if process.gaussian else Kernel(*by_site(torch.stack(kernel_of(index))))
        return cls(kernel, widths, process.centre, lift, (pull * sites).sum(-2, True), scale)

    def correlations(self, x: Tensor) -> Tensor:
        """Return the `... x q x M` correlations of `... x q x d` points with the sites."""
        x = x - self.centre
        s = affine(torch.cat([x * x, x], dim=-1), self.lift, self.norms)
        return correlation(s, self.kernel)

    def covariance(self, correlations: Tensor, scale: Tensor) -> Tensor:
        """Return the `... x q x n` prior covariance, given the rows of `scale` for the points."""
        total = correlations * scale
        if len(self.widths) > 1:
            total, *parts = total.split(self.widths, dim=-1)
            for part in parts:
                total = total + pad(part, (self.widths[0] - part.shape[-1], 0))
        return total


@dataclass(frozen=True)
class Readout:
    """An affine map from `... x q x M` correlations."""

    matrix: Tensor  # ... x M x k
    bias: Tensor  # ... x 1 x k

    def __call__(self, correlations: Tensor) -> Tensor:
        return affine(correlations, self.matrix, self.bias)

    @classmethod
    def beside(cls, parts: Sequence[Readout]) -> Readout:
        matrices = [part.matrix for part in parts]
        biases = [part.bias for part in parts]
        return cls(join(matrices, dim=-1, trailing=2), join(biases, dim=-1, trailing=2))


@dataclass(frozen=True)
class Predictor:
    """Points are `... x q x d` and levels `... x q`. All tensors may share leading dimensions."""

    sites: Sites
    prior: Tensor  # L x 2, each level's prior variance, and the least that rounding leaves of it
    means: Readout  # to each of the L levels' mean
    columns: Readout | None  # to the trend's p columns, unless they are each level's constant
    owners: Tensor  # L x p, which marks the columns of each level
    factor: Factor
    white_columns: Tensor  # ... x n x p, the sites' columns times the inverse factor
    trend_root: Tensor  # ... x p x p; times its transpose, the coefficients' covariance

    def mean(self, x: Tensor, level: Tensor | int) -> Tensor:
        """Return the `... x q` mean, which needs no triangular solve."""
        means = self.means(self.sites.correlations(x))
        if isinstance(level, int):
            return means[..., level]
        return (means * self.indicators(level)).sum(-1)

    def moments(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance, each `... x q`."""
        if x.dim() > 2 == self.means.matrix.dim():  # plain matrices take fewer operations
            shape = x.shape[:-1]
            level = level if isinstance(level, int) else level.expand(shape).flatten()
            mean, variance = self.moments(x.flatten(end_dim=-2), level)
            return mean.view(shape), variance.view(shape)
        most = max(IN_CACHE // self.sites.norms.numel(), _FEWEST)
        if x.shape[-2] <= most or is_gpu(x.device):
            return self.decomposed(x, level)[:2]
        points = x.split(most, dim=-2)
        levels = [level] * len(points) if isinstance(level, int) else level.split(most, dim=-1)
        parts = [self.decomposed(*own)[:2] for own in zip(points, levels, strict=True)]
        means, variances = zip(*parts, strict=True)
        return torch.cat(means, dim=-1), torch.cat(variances, dim=-1)

    def decomposed(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the moments, then roots of what the data removes and the trend adds to them.

        One level for all points is the fastest.
        """
        correlations = self.sites.correlations(x)
        tables = self.sites.scale, self.owners, self.prior
        if isinstance(level, int):
            scale, columns, prior = (table[..., level, None, :] for table in tables)
            mean = self.means(correlations)[..., level]
        else:
            own = self.indicators(level)
            scale, columns, prior = (product(own, table) for table in tables)
            mean = (self.means(correlations) * own).sum(-1)
        if self.columns is not None:
            columns = columns * self.columns(correlations)
        explained = self.factor.whiten(self.sites.covariance(correlations, scale))
        trend = product(affine(explained, self.white_columns, columns, -1), self.trend_root)
        prior, least = prior.unbind(-1)
        variance = prior - explained.square().sum(-1) + trend.square().sum(-1)
        return mean, variance.clamp_min(least).expand_as(mean), explained, trend

    def indicators(self, level: Tensor) -> Tensor:
        return indicators(level, len(self.sites.widths), self.prior.dtype)
