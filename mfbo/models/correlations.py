"""The correlation functions of a process's T terms: mfbo's own, or a user's GPyTorch kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import ModuleList

from mfbo.models.kernels import Coefficients, coefficients_of, correlation, squared_distances
from mfbo.models.tensors import affine

CorrelationWithSites = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Stationary:
    """Each term is the product of F correlations of a scaled distance. F is 1 or 2."""

    lengthscale: Tensor  # [m x] F x T x D
    kernel_index: Tensor  # [m x] F x T, into KERNEL_NAMES
    centre: Tensor  # [m x] 1 x D. Distances lose fewer digits near the origin
    gaussian: bool = False  # whether all are Gaussian, which takes a third of the time

    @property
    def terms(self) -> int:
        return self.kernel_index.shape[-1]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the `... x T x q x n` correlations of `... x q x D` with `... x n x D` inputs."""
        left = self.scaled(a)
        apart = squared_distances(left, left if b is a else self.scaled(b))
        first, *second = correlation(apart, self.coefficients()).unbind(-4)
        return first * second[0] if second else first

    def diagonal(self, _: Tensor) -> None:
        """Return None, since each input's correlation with itself is 1."""

    def scaled(self, inputs: Tensor) -> Tensor:
        """Return `... x q x D` inputs over each of the length scales: `... x F x T x q x D`."""
        return (inputs - self.centre)[..., None, None, :, :] / self.lengthscale.unsqueeze(-2)

    def coefficients(self) -> Coefficients | None:
        return None if self.gaussian else coefficients_of(self.kernel_index[..., None, None])

    def with_sites(self, train_points: Tensor, starts: tuple[int, ...]) -> CorrelationWithSites:
        """Return the correlations with `... x n x D` training points, one term after another."""
        factors = self.kernel_index.shape[-2]
        starts *= factors

        def by_site(by_term: Tensor) -> Tensor:
            columns = zip(by_term.split(1, dim=-1), starts, strict=True)
            count = train_points.shape[-2]
            return torch.cat([own.expand(*own.shape[:-1], count - k) for own, k in columns], -1)

        centred = (train_points - self.centre).mT
        repeated = torch.cat([centred[..., start:] for start in starts], dim=-1)
        precision = by_site(self.lengthscale.flatten(-3, -2).mT ** -2)
        scaled = precision * repeated
        matrix = torch.cat([precision.expand_as(scaled), -2 * scaled], dim=-2)
        coefficients = None
        if not self.gaussian:  # contiguous, since torch is several times slower on strided factors
            by_term = coefficients_of(self.kernel_index.flatten(-2).unsqueeze(-2))
            coefficients = Coefficients(*by_site(torch.stack(by_term)))
        norms = (scaled * repeated).sum(-2, keepdim=True)
        return _StationaryWithSites(self.centre, matrix, norms, coefficients, factors)


@dataclass(frozen=True)
class _StationaryWithSites:
    """One matrix product gives the squared distances to the training points for all terms."""

    centre: Tensor
    matrix: Tensor  # ... x 2D x FM, which multiplies [x^2, x]
    norms: Tensor  # ... x 1 x FM
    coefficients: Coefficients | None  # each is ... x 1 x FM
    factors: int

    def __call__(self, inputs: Tensor) -> Tensor:
        x = inputs - self.centre
        apart = affine(torch.cat([x * x, x], dim=-1), self.matrix, self.norms)
        values = correlation(apart, self.coefficients)
        return values if self.factors == 1 else torch.mul(*values.chunk(2, dim=-1))


@dataclass(frozen=True)
class UserKernels:
    """Each output has T GPyTorch kernels, which see the inputs scaled to the unit cube."""

    kernels: ModuleList  # of such lists
    index: Tensor  # [m], each output's place in it
    low: Tensor  # [m x] 1 x d, like the next
    span: Tensor

    @property
    def terms(self) -> int:
        return len(self.kernels[0])  # type: ignore[arg-type]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the `... x T x q x n` values at `... x q x d` and `... x n x d` inputs."""
        return self._each(a, b, diag=False)

    def diagonal(self, inputs: Tensor) -> Tensor:
        """Return the `... x q x T` values of each of `... x q x d` inputs with itself."""
        return self._each(inputs, inputs, diag=True).mT

    def with_sites(self, train_points: Tensor, starts: tuple[int, ...]) -> CorrelationWithSites:
        return _UserKernelsWithSites(self, train_points, starts)

    def _each(self, a: Tensor, b: Tensor, *, diag: bool) -> Tensor:
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2], self.index.shape)
        a, b = (((x - self.low) / self.span).expand(*batch, -1, -1) for x in (a, b))
        trailing = 1 if diag else 2

        def of_output(index: int, a: Tensor, b: Tensor) -> Tensor:
            kernels = self.kernels[index].children()
            return torch.stack([own(a, b, diag=diag).to_dense() for own in kernels], -1 - trailing)

        if not self.index.dim():
            return of_output(int(self.index), a, b)
        parts = map(of_output, self.index.tolist(), a.unbind(-3), b.unbind(-3))
        return torch.stack(list(parts), -2 - trailing)


@dataclass(frozen=True)
class _UserKernelsWithSites:
    kernels: UserKernels
    train_points: Tensor
    starts: tuple[int, ...]

    def __call__(self, inputs: Tensor) -> Tensor:
        by_term = zip(self.kernels(inputs, self.train_points).unbind(-3), self.starts, strict=True)
        return torch.cat([values[..., start:] for values, start in by_term], dim=-1)


Correlation = Stationary | UserKernels
