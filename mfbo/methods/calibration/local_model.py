"""Kriging of all entries of a curve near one point, on one factorization.

The kernel is a plane plus a Gaussian, so that d + 1 runs give the linear model of Gauss-Newton
methods, and further runs add its curvature. `HierarchicalKriging` has no such plane, and its nugget
would keep a fit from converging to many digits.
"""

from copy import copy
from itertools import product
from typing import Self

import numpy as np
from numpy import ndarray
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

# The likeliest of these is taken. Lengths are in units of the distance to the runs.
_LENGTHS, _NUGGETS = (1.0, 2.0, 4.0, 8.0, 16.0), (1e-13, 1e-8, 1e-4)
_PLANE = 10.0  # the variance of its slopes over a length, in units of the Gaussian's variance


class LocalModel:
    """Fits `n x d` points and their `n x m` values, of which the first lies at the centre."""

    def __init__(self, X: ndarray, Y: ndarray) -> None:
        self.centre, self.offset = X[0], Y[0]
        gaps, values = X[1:] - X[0], Y[1:] - Y[0]
        self._sites, self._weights, self._variance = gaps, values, np.inf
        self._length, self._lower = 1.0, np.zeros((0, 0))
        if not len(gaps):
            return
        scale = np.sqrt((gaps**2).sum(-1).mean()) or 1.0
        # With no more runs than a plane takes, nothing shows a curvature or a noise.
        choices = product(_LENGTHS, _NUGGETS) if len(gaps) > X.shape[1] + 1 else [(4.0, 1e-11)]
        gram = values @ values.T
        fits = (self._factorized(scale * length, nugget, gram) for length, nugget in choices)
        _, self._length, self._lower, self._variance = min(fits, key=lambda fit: fit[0])
        white = solve_triangular(self._lower, values, lower=True)
        self._weights = solve_triangular(self._lower.T, white)

    def __call__(self, X: ndarray) -> ndarray:
        """Return the `q x m` means at `q x d` points."""
        return self.offset + self._kernel(X - self.centre, self._length) @ self._weights

    def jacobian(self, x: ndarray) -> ndarray:
        """Return the `m x d` derivatives of the mean at a `d` point."""
        return self._weights.T @ self._slopes(x - self.centre)

    @property
    def span(self) -> ndarray:
        """`n x m` vectors, of which every mean is a sum."""
        return np.vstack([self.offset, self._weights])

    def projected(self, basis: ndarray) -> Self:
        """Return the model of the values' coordinates in an `m x r` basis."""
        other = copy(self)
        other.offset, other._weights = self.offset @ basis, self._weights @ basis
        return other

    def slope_error(self) -> ndarray:
        """Return the `d x d` covariance of the gradient at the centre, summed over the m values."""
        dim = len(self.centre)
        if not len(self._sites):
            return np.full((dim, dim), np.inf)
        explained = solve_triangular(self._lower, self._slopes(np.zeros(dim)), lower=True)
        prior = (1 + _PLANE) / self._length**2 * np.eye(dim)
        return self._variance * (prior - explained.T @ explained)

    def _kernel(self, gaps: ndarray, length: float) -> ndarray:
        """Return the `q x n` covariances of differences from the centre's value.

        They are written with expm1, since 1 - exp would lose the digits of close points.
        """
        a, b = gaps / length, self._sites / length
        from_a, from_b = (np.expm1(-(own**2).sum(-1) / 2) for own in (a, b))
        between = np.expm1(-cdist(a, b, "sqeuclidean") / 2)
        return _PLANE * a @ b.T + between - from_a[:, None] - from_b

    def _slopes(self, gap: ndarray) -> ndarray:
        """Return the `n x d` derivatives of the kernel at one point."""
        a, b = gap / self._length, self._sites / self._length
        bumps = np.exp(-((a - b) ** 2).sum(-1, keepdims=True) / 2) * (b - a)
        return (_PLANE * b + bumps + np.exp(-a @ a / 2) * a) / self._length

    def _factorized(
        self, length: float, nugget: float, gram: ndarray
    ) -> tuple[float, float, ndarray, float]:
        """Return the negative log likelihood, the length, the factor, and the summed variance."""
        covariance = self._kernel(self._sites, length)
        count, diagonal = len(covariance), covariance.diagonal()
        # Rounding grows with a run's distance from the centre, and noise does not.
        floor = 1e-13 * diagonal + (nugget > 1e-10) * nugget * diagonal.mean() + 1e-300
        try:
            lower = np.linalg.cholesky(covariance + np.diag(floor + min(nugget, 1e-11) * diagonal))
        except np.linalg.LinAlgError:
            return self._factorized(length, 100 * nugget, gram)
        white = solve_triangular(lower, np.eye(count), lower=True)
        variance = max((white @ gram * white).sum() / count, 1e-300)
        cost = count * np.log(variance) / 2 + np.log(lower.diagonal()).sum()
        return cost, length, lower, variance
