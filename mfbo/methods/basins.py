"""Tell the basins of a surrogate apart, by whether a hill lies between two points."""

import torch
from torch import Tensor

from mfbo.methods.history import History
from mfbo.methods.outlook import Outlook
from mfbo.models.fit import K

_CONSIDERED = 300  # of the best runs


def separated(outlook: Outlook, X: Tensor, bottoms: Tensor, level: int) -> Tensor:
    """Whether the mean rises on the way from each of `n x d` points to all `m x d` bottoms: `n`."""
    domain = outlook.history.domain
    shares = torch.linspace(0, 1, 8, dtype=X.dtype, device=X.device)[:, None]
    paths = domain.features(domain.snap(X[:, None, None].lerp(bottoms[:, None], shares)))
    height = -outlook.merit(paths, torch.full_like(paths[..., 0], level, dtype=torch.long), margin=0)
    ends = height[..., 0].maximum(height[..., -1])
    return (height.amax(-1) > ends + K["hill"]).all(-1)


def next_head(outlook: Outlook, history: History, level: int, bottoms: list[int], spent: list[int]) -> int | None:
    """The row of a level's best run that lies in none of the known basins."""
    eligible = history.feasible() & (history.level == level)
    eligible[spent] = False
    rows = eligible.nonzero().squeeze(-1)
    rows = rows[history.Y[rows, 0].argsort(stable=True)[:_CONSIDERED]]
    for bottom in bottoms:
        if len(rows):
            rows = rows[separated(outlook, history.X[rows], history.X[[bottom]], level)]
    return int(rows[0]) if len(rows) else None
