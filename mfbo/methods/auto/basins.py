"""Tell a surrogate's basins apart, by whether a hill lies between two points."""

import numpy as np
import torch
from numpy import ndarray

from mfbo.methods.parts.surrogates import Surrogates
from mfbo.models.tensors import on_host

CONSIDERED = 300  # runs at most, so that a suggestion takes no longer as thousands gather
_HILL = 0.02  # in warped units, in which the values vary by about 1. Less is the fit's own ripple
_STOPS = 8  # on the way between two points: a mean is too smooth to hide a hill between them


def separated(surrogates: Surrogates, rows: ndarray, bottoms: list[int], level: int) -> ndarray:
    """Return whether the mean rises on the way from each of `n` rows' designs to all bottoms."""
    history, domain = surrogates.history, surrogates.history.domain
    X, ends = (history.tensor(history.runs.X[own]) for own in (rows, bottoms))
    shares = torch.linspace(0, 1, _STOPS, dtype=X.dtype, device=X.device)[:, None]
    paths = domain.features(domain.snap(X[:, None, None].lerp(ends[:, None], shares)))
    height = -on_host(surrogates.merit(paths, level, margin=0))
    return (height.max(-1) > np.maximum(height[..., 0], height[..., -1]) + _HILL).all(-1)


def next_head(
    surrogates: Surrogates, level: int, bottoms: list[int], spent: list[int]
) -> int | None:
    """Return the row of a level's best run that lies in none of the known basins."""
    runs = surrogates.history.runs
    eligible = runs.feasible() & (runs.level == level)
    eligible[spent] = False
    rows = np.flatnonzero(eligible)
    rows = rows[runs.objective[rows].argsort(kind="stable")[:CONSIDERED]]
    for bottom in bottoms:
        if len(rows):
            rows = rows[separated(surrogates, rows, [bottom], level)]
    return int(rows[0]) if len(rows) else None
