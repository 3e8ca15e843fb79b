"""The prior over all levels.

Level j adds an independent process with kernel k_j. With C[l, j] the weight of process j in
level l, the covariance between (x, l) and (x', l') is the sum over j of C[l, j] C[l', j] k_j.
In the carried form each level has a constant trend and a parent among those below it, and C[l, j]
is the product of beta on the way down from l to j. In the published form C is the identity, and
the next level below enters by the trend.

Notation: L levels, n training rows, q query points, d inputs, p trend columns. With m outputs,
every tensor has those first, and points are `... x 1 x q x d` or `... x m x q x d`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.kernels import correlation, kernel_of, squared_distances
from mfbo.models.tensors import indicators, indices, product


def carry_weights(beta: Tensor, parent: Tensor) -> Tensor:
    """Return the `L x L` matrix C of the carried form, from `L - 1` factors and parent levels."""
    count = beta.shape[-1] + 1
    links = pad(indicators(parent, count, beta.dtype) * -beta.unsqueeze(-1), (0, 0, 1, 0))
    identity = indicators(indices(range(count), beta), count, beta.dtype)
    return torch.linalg.solve_triangular(links, identity, upper=False, unitriangular=True)


@dataclass(frozen=True)
class Process:
    """The Gaussian process of each level, in the units of the inputs and of the latent values."""

    kernel_index: Tensor  # L
    lengthscale: Tensor  # L x d
    variance: Tensor  # L
    weights: Tensor  # L x L, the matrix C
    prior_variances: Tensor  # L, of each level as a whole
    centre: Tensor  # 1 x d; distances lose fewer digits near the origin
    pooled: Tensor  # whether all levels share one constant
    trend: str  # of the levels above the lowest
    gaussian: bool  # whether all kernels are

    def __len__(self) -> int:
        return self.variance.shape[-1]

    def correlations(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the `... x L x q x n` correlations of `... x q x d` with `... x n x d` points."""
        scale = self.lengthscale.unsqueeze(-2)
        left = (a - self.centre).unsqueeze(-3) / scale
        right = left if b is a else (b - self.centre).unsqueeze(-3) / scale
        kernel = None if self.gaussian else kernel_of(self.kernel_index[..., None, None])
        return correlation(squared_distances(left, right), kernel)

    def weights_at(self, level: Tensor) -> Tensor:
        """Return each process's `... x q x L` weight in points at `... x q` levels."""
        return product(indicators(level, len(self), self.weights.dtype), self.weights)

    def covariance(self, x: Tensor, level: Tensor) -> Tensor:
        """Return the `... x q x q` covariance of `... x q x d` points at `... x q` levels."""
        weights = self.weights_at(level).mT.unsqueeze(-1)
        scaled = weights * self.variance[..., None, None]
        return (self.correlations(x, x) * scaled * weights.mT).sum(-3)
