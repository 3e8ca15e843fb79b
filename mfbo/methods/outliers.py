"""Cap huge bad values, such as a penalty of 1e30, beside which a model would see nothing else."""

import numpy as np
from numpy import ndarray

_HUGE = 999.0  # a penalty is at least this
_GAP = 1e3  # times the size of every better value
_APART = 0.1  # on the cube. Better values at closer designs may be one deep optimum
_INVISIBLE = 1e15  # beside a value that is so many times larger, a float cannot show another
_LARGEST = 1e100  # whose square still fits into a float


def capped(y: ndarray, X: ndarray) -> ndarray:
    """Return `n` values at `n x d` designs, with huge ones lowered to a little above all others.

    Lower values are better, and NaN stands for none. A capped value stays above 0.
    """
    y = y.clip(-_LARGEST, _LARGEST)
    if not (y >= _HUGE).any():
        return y
    order = np.argsort(y)[: np.count_nonzero(~np.isnan(y))]
    values = y[order]
    sizes = np.maximum(np.abs(values[:-1]), abs(values[0]))  # of all up to each
    above = values[1:]
    for last in np.flatnonzero((above >= _HUGE) & (above > _GAP * sizes) & (sizes > 0)):
        spread = values[last] - values[0]
        are_apart = spread > 0 and np.ptp(X[order[: last + 1]], axis=0).max() >= _APART
        if are_apart or above[last] > _INVISIBLE * sizes[last]:
            return np.minimum(y, max(values[last], 0.0) + 0.1 * (spread or sizes[last]))
    return y
