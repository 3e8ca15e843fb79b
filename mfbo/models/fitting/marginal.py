"""The negative log posterior of a zero-mean process, for r vectors of k parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.models.fitting.level_likelihood import NOISE, Evaluation, length_directions, length_traces

Slope = tuple[Tensor, Tensor]  # for j parameters: half the trace of W dK, `r x j`; dK alpha


class Marginal:
    """Factorizes the `r x n x n` covariances K of `r x n` values."""

    def __init__(self, K: Tensor, y: Tensor) -> None:
        self._lower, self._failed = torch.linalg.cholesky_ex(K)
        identity = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
        self._root = torch.linalg.solve_triangular(self._lower, identity, upper=False)
        self._white = self._root @ y.unsqueeze(-1)
        self._alpha = self._root.mT @ self._white
        self._W = self._root.mT @ self._root - self._alpha @ self._alpha.mT

    def along(self, dK: Tensor) -> Slope:
        """Return the slope in a parameter, given K's `r x n x n` derivative in it."""
        return 0.5 * (self._W * dK).sum((-2, -1)).unsqueeze(-1), dK @ self._alpha

    def along_lengths(self, z: Tensor, slope: Tensor, groups: Tensor | None = None) -> Slope:
        """Return it in the log lengths of `r x n x d` scaled inputs, or of `d x g` groups."""
        traces = length_traces(z, slope, self._W)
        directions = length_directions(z, slope, self._alpha)
        return (traces, directions) if groups is None else (traces @ groups, directions @ groups)

    def evaluation(
        self, params: Tensor, slopes: Sequence[Slope], prior: Tensor, noisy: Tensor
    ) -> Evaluation:
        """Add a normal prior, whose first two rows are the `k` means and deviations."""
        gradient, directions = (torch.cat(same, dim=-1) for same in zip(*slopes, strict=True))
        precision = prior[1].pow(-2).repeat(len(params), 1)
        precision[:, NOISE] *= noisy
        offset = params - prior[0]
        log_det = self._lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        value = 0.5 * self._white.square().sum((-2, -1)) + log_det
        value = value + 0.5 * (precision * offset.square()).sum(-1)
        # Average information, as for a level of hierarchical Kriging.
        white = self._root @ directions
        information = 0.5 * white.mT @ white + precision.diag_embed()
        gradient = gradient + precision * offset
        return Evaluation.of(params, value, gradient, information, self._failed)
