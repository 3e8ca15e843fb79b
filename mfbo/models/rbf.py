"""A cubic radial basis function with a linear tail, which takes a new site in O(n^2)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.kernels import squared_distances

_RIDGE = 1e-6


def _cubed(squared: Tensor) -> Tensor:
    squared = squared.clamp_min(1e-30)
    return squared * squared.sqrt()


def _with_ones(X: Tensor) -> Tensor:
    return pad(X, (0, 1), value=1.0)


def spans_space(X: Tensor) -> bool:
    """Return whether `n x d` sites fix the linear tail: d + 1 must be affinely independent."""
    return len(X) > X.shape[-1] and int(torch.linalg.matrix_rank(_with_ones(X))) > X.shape[-1]


class CubicRBF:
    """S(x) = sum of lambda_i |x - x_i|^3, plus c'x + c0, through `n x d` sites and `n` values.

    The first sites' system is indefinite, and takes an LU factorization. Its Schur complement
    for the later sites is positive definite, so `add` grows an inverse Cholesky factor by a row.
    """

    def __init__(self, X: Tensor, y: Tensor) -> None:
        tail = _with_ones(X)
        self._first = len(X)
        kernel = _cubed(squared_distances(X, X)).fill_diagonal_(_RIDGE)
        system = torch.cat([torch.cat([kernel, tail], dim=1), pad(tail.T, (0, tail.shape[1]))])
        self._lu = torch.linalg.lu_factor(system)
        self.sites = X
        # The first sites' lambda, then c and c0, then the later sites' lambda.
        self._solution = self._solve_first(pad(y, (0, tail.shape[1])))
        self._later = X.new_zeros(0)
        self._couplings, self._inverse_factor = X.new_zeros(0, len(system)), X.new_zeros(0, 0)

    def add(self, x: Tensor, y: Tensor) -> None:
        """Also pass through the value `y` at the `d` point `x`."""
        n = len(self._later)
        basis = _cubed((self.sites - x).square().sum(-1))
        border = torch.cat([basis[: self._first], _with_ones(x)])
        later = basis[self._first :]
        residual = y - border @ self._solution - later @ self._later
        if n == len(self._couplings):
            self._couplings = pad(self._couplings, (0, 0, 0, n + 32))
            self._inverse_factor = pad(self._inverse_factor, (0, n + 32, 0, n + 32))
        coupling = self._couplings[n] = self._solve_first(border)
        inverse = self._inverse_factor[:n, :n]
        white = inverse @ (later - self._couplings[:n] @ border)
        pivot = (_RIDGE - coupling @ border - white @ white).clamp_min(_RIDGE).rsqrt()
        row = self._inverse_factor[n, : n + 1] = pivot * pad(-white @ inverse, (0, 1), value=1.0)
        change = row * (pivot * residual)
        self._later = pad(self._later, (0, 1)) + change
        self._solution = self._solution - change @ self._couplings[: n + 1]
        self.sites = torch.cat([self.sites, x.unsqueeze(0)])

    def __call__(self, X: Tensor) -> Tensor:
        """Return the `... x q` values at `... x q x d` points."""
        return self.from_squared_distances(X, squared_distances(X, self.sites))

    def from_squared_distances(self, X: Tensor, squared: Tensor) -> Tensor:
        """Return the values at points with these `... x q x n` squared distances to `sites`."""
        weights = torch.cat([self._solution[: self._first], self._later])
        return _cubed(squared) @ weights + X @ self._solution[self._first : -1] + self._solution[-1]

    def _solve_first(self, values: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._lu, values.unsqueeze(-1)).squeeze(-1)
