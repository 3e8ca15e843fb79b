"""The Cholesky factor of the training covariance, and every solve with it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.tensors import by_rows, join

_MOST_NUGGET = 1e-2


def cholesky(covariance: Tensor, variance: Tensor, nugget: Any) -> tuple[Tensor, Any]:
    """Factorize `... x n x n` plus `nugget` times the `... x n` prior variance on the diagonal.

    The nugget, a number or `... x 1`, grows tenfold where that fails. Return the lower factor and
    the nugget that was used.
    """
    while True:
        lower, info = torch.linalg.cholesky_ex(covariance + torch.diag_embed(nugget * variance))
        if not info.any():
            return lower, nugget
        nugget = nugget * (1 + 9 * (info != 0).to(variance).unsqueeze(-1))
        if nugget.max() > _MOST_NUGGET:
            break
    raise NotPSDError(
        "The covariance of the training points cannot be factorized. "
        "Check that the hyperparameters and the noise are finite."
    )


def _solve_rows(triangle: Tensor, rows: Tensor, *, upper: bool) -> Tensor:
    """Solve `triangle @ v = row` for each row of `... x q x n`."""

    def solve(folded: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(triangle, folded.mT, upper=upper).mT

    if triangle.shape[:-2].numel() == 1 and rows.dim() >= max(triangle.dim(), 3):
        triangle = triangle.flatten(end_dim=-2)  # one solve for all, with no copy of the matrix
        return solve(rows.flatten(end_dim=-2)).reshape(rows.shape)
    return by_rows(solve, rows, triangle.dim())


@dataclass(frozen=True)
class Factor:
    """L, with L L' the covariance: `[[head, 0], [cross, corner]]`, or `corner` alone.

    Fantasies add a batch of rows to one shared head, which is then stored only once.
    """

    corner: Tensor  # batch x q x q
    cross: Tensor | None = None  # batch x q x n
    head: Factor | None = None

    def whiten(self, rows: Tensor) -> Tensor:
        """Apply the inverse of L to each row of `... x q x n`."""
        if self.head is None or self.cross is None:
            return _solve_rows(self.corner, rows, upper=False)
        n = self.cross.shape[-1]
        old = self.head.whiten(rows[..., :n])
        new = _solve_rows(self.corner, rows[..., n:] - old @ self.cross.mT, upper=False)
        return join([old, new], dim=-1, trailing=2)

    def unwhiten(self, rows: Tensor) -> Tensor:
        """Apply the inverse of L' to each row of `... x q x n`."""
        if self.head is None or self.cross is None:
            return _solve_rows(self.corner.mT, rows, upper=True)
        n = self.cross.shape[-1]
        new = _solve_rows(self.corner.mT, rows[..., n:], upper=True)
        old = self.head.unwhiten(rows[..., :n] - new @ self.cross)
        return join([old, new], dim=-1, trailing=2)

    def extend(self, cross: Tensor, block: Tensor, variance: Tensor, nugget: Any) -> Factor:
        """Add q points in O(q n^2), given their `... x q x n` and `... x q x q` covariances."""
        cross = self.whiten(cross)
        corner, _ = cholesky(block - cross @ cross.mT, variance, nugget)
        if self.head is not None or corner.shape[:-2] != self.corner.shape[:-2]:
            return Factor(corner, cross, self)
        upper_rows = pad(self.corner, (0, corner.shape[-1]))
        return Factor(torch.cat([upper_rows, torch.cat([cross, corner], dim=-1)], dim=-2))
