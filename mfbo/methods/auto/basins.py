"""Tell basins apart by the runs alone. A model of all runs would smooth the small ones away."""

import math

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from mfbo.methods.history import History

CONSIDERED = 300  # runs at most, so that a suggestion takes no longer as thousands gather
_SAME_BOTTOM = 0.02  # for each input: two designs this near are at the bottom of one basin


def local_optima(history: History, rows: ndarray) -> ndarray:
    """Return those of `n` rows of one level that beat their d + 1 nearest runs at that level.

    These are the topographical minima of Törn and Viitanen (1992).
    """
    runs = history.runs
    peers = np.flatnonzero(runs.done & np.isin(runs.level, runs.level[rows]))
    X = history.domain.host_features(runs.X)
    gaps = cdist(X[rows], X[peers])
    # On a grid, several runs are equally near.
    reach = 1.001 * np.sort(gaps)[:, : history.domain.dim + 2].max(-1, initial=0.0, keepdims=True)
    is_as_good = runs.feasible()[peers] & (runs.objective[peers] <= runs.objective[rows, None])
    return rows[((gaps <= reach) & is_as_good).sum(-1) <= 1]


def is_near(x: ndarray, X: ndarray) -> bool:
    """Return whether a `d` design is at the bottom of the same basin as any of `n x d` designs."""
    return bool((np.linalg.norm(X - x, axis=-1) < _SAME_BOTTOM * math.sqrt(len(x))).any())


def has_merged(history: History, start: int, best: int) -> bool:
    """Return whether a descent between these rows has come to where a better run is known."""
    runs = history.runs
    if runs.level[best] == runs.level[start]:
        return not len(local_optima(history, np.array([best])))
    # Runs at a higher level are so few that their nearest neighbours lie in other basins.
    better = runs.feasible() & (runs.level == runs.level[best])
    return is_near(runs.X[best], runs.X[better & (runs.objective < runs.objective[best])])
