"""Move points on the unit cube to the nearest that keep tight rules, by Newton's method.

Chance alone never hits a plane such as `a + b + c == 1`, and seldom a thin slab.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

Gaps = Callable[[ndarray], ndarray]  # `... x d` points to `... x m` values
_STEP = 1e-6  # of the finite differences
_SETTLED = 1e-13  # on the cube: a shorter move is rounding
_MOST_STEPS = 30


def project(
    U: ndarray, gaps: Gaps, is_equality: ndarray, movable: ndarray
) -> tuple[ndarray, ndarray]:
    """Return the `n x d` moved points, and the `n x d x d` derivatives of that move.

    A gap must be 0 where the `m` mask `is_equality` says so, and else at most 0. Only the columns
    of the `d` mask `movable` change. A point for which the steps fail still breaks its rules.
    """
    U = U.copy()
    free = np.tile(movable, (len(U), 1))
    binding = np.tile(is_equality, (len(U), 1))
    tangents = np.zeros((*U.shape, U.shape[-1]))
    rows = np.arange(len(U))
    for _ in range(_MOST_STEPS):
        values, slopes = _with_slopes(gaps, U[rows])
        binding[rows] |= values > 0
        slopes = slopes * binding[rows, :, None] * free[rows, None]
        lengths = np.linalg.norm(slopes, axis=-1)
        lengths[lengths == 0] = np.inf
        normals = slopes / lengths[..., None]
        inverse = np.linalg.pinv(normals, rcond=1e-6)
        tangents[rows] = (np.eye(U.shape[-1]) - inverse @ normals) * free[rows, None]
        move = np.einsum("ndm,nm->nd", inverse, values / lengths) * free[rows]
        moves = np.abs(move).max(-1) > _SETTLED
        rows, move = rows[moves], move[moves]
        if not len(rows):
            break
        target = U[rows] - move
        U[rows] = target.clip(0, 1)
        free[rows] &= U[rows] == target  # a column that has met its bound stays there
    return U, tangents


def _with_slopes(gaps: Gaps, U: ndarray) -> tuple[ndarray, ndarray]:
    """Return the `n x m` gaps at `n x d` points, and their `n x m x d` derivatives."""
    steps = np.where(U < 0.5, _STEP, -_STEP)  # inwards, since values stop at their bounds
    shifts = np.concatenate([0 * U[:, None], steps[:, None] * np.eye(U.shape[-1])], axis=1)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(gaps(U[:, None] + shifts), posinf=0.0, neginf=0.0)
    return values[:, 0], ((values[:, 1:] - values[:, :1]) / steps[..., None]).swapaxes(1, 2)
