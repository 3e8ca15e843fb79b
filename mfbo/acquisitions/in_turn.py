"""Choose a batch from one population, whose joint posterior is updated as points are taken."""

import torch
from torch import Tensor

from mfbo.acquisitions.multi_fidelity import ROUNDING, MultiFidelityCriterion


def choose_in_turn(
    criterion: MultiFidelityCriterion, X: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return the `count` best rows of `n x (d+1)` designs for the top level, and their scores.

    Each is scored as if those before it were pending, which costs one more column of a Cholesky
    factor for each output.
    """
    outputs = criterion.outputs
    X = criterion.view.levels.at(X)
    parts = (outputs.joint_normals(part, X) for part in range(len(outputs.parts)))
    mean, covariance, noise, jitter = map(torch.cat, zip(*parts, strict=True))
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    added = noise + ROUNDING * jitter
    root = covariance[..., :0]
    taken = torch.zeros_like(X[:, 0])
    picks = []
    believed = before = criterion.pending_means
    try:
        for _ in range(count):
            sigma = variance.maximum(1e-4 * jitter).sqrt()
            scores = criterion._top_score(mean.T, sigma.T, None)
            picks.append(pick := (scores.nan_to_num(-torch.inf) + taken).max(0, keepdim=True))
            row = pick.indices
            column = torch.baddbmm(covariance[..., row], root, root[:, row].mT, alpha=-1)
            column = column * (variance.clamp_min(0) + added)[:, row, None].rsqrt()
            root = torch.cat([root, column], -1)
            variance = variance - column.squeeze(-1).square()
            taken = taken.index_fill(0, row, -torch.inf)
            believed = mean.T[row] if believed is None else torch.cat([believed, mean.T[row]])
            criterion._take_in(believed)
    finally:
        criterion._take_in(before)
    scores, rows = map(torch.cat, zip(*picks, strict=True))
    return rows, scores
