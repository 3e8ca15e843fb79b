"""The covariance of the parameters, by the linear model of the residuals at the fit."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.stats import chi2

from mfbo.methods.calibration.residuals import Residuals, SumOfSquares, guide_of
from mfbo.methods.history import History

_SURE = 3.0  # times its own error, which a slope must exceed to count as one
_WHOLE_RANGE = 0.25  # a deviation on the cube, whose interval is as wide as the bounds
_UNBOUNDED = 4.0  # a variance on the cube, where nothing but the bounds limits a direction
_COARSE = 0.01  # of the steepest slope: with a larger error, a flat direction may be none
_TOO_LARGE = 0.001  # the chance of a misfit, below which the stated sigma is not believed


class Covariance(NamedTuple):
    """Of the p real parameters, on the unit cube.

    Attributes:
        matrix: `p x p`. Along the `flat` directions, it is far larger than the cube.
        free: `f x p` directions along which the measurement allows the whole range.
        flat: Those of them along which the runs show no slope at all.
        remaining: `p`, the step from the best run to the model's own optimum.
        scatter: For each curve, the deviation of its scaled residuals that was assumed.
        freedom: The degrees of freedom of those, infinite if they are the stated ones.
        lacks_runs: Whether a direction is free only since too few runs lie near.
    """

    matrix: ndarray
    free: ndarray
    flat: ndarray
    remaining: ndarray
    scatter: ndarray
    freedom: float
    lacks_runs: bool


def covariance_at(history: History, row: int, sizes: list[int], *, has_sigma: bool) -> Covariance:
    """Return that at a top run. `sizes` holds the number of residuals of each curve."""
    runs, discrete = history.runs, list(history.domain.discrete)
    x, reals = runs.X[row], [k for k in range(history.domain.dim) if k not in discrete]
    alike = (runs.X[:, discrete] == x[discrete]).all(-1)
    used = [f for f in history.fidelities.candidates if (runs.place[runs.has()] == f.place).any()]
    data = Residuals(history, guide_of(history, used, []).place, alike)
    leading = data.model(data.guides if data.has_levels else np.union1d(data.top, [row]), x)
    correction = data.correction(x)
    jacobian, residuals = SumOfSquares(leading, correction).jacobian(x)[:, reals], data.values[row]

    scatter, freedom = _scatter(residuals, sizes, len(reals), has_sigma=has_sigma)
    padding = np.zeros((max(len(reals) - len(residuals), 0), len(reals)))
    left, slopes, directions = np.linalg.svd(np.vstack([jacobian, padding]), full_matrices=False)
    left = left[: len(residuals)]
    with np.errstate(invalid="ignore"):
        error = leading.slope_error()[np.ix_(reals, reals)]
        errors = np.nan_to_num((directions @ error * directions).sum(-1), nan=np.inf).clip(0) ** 0.5
    spread = left * np.repeat(scatter, sizes)[:, None]
    noise = np.linalg.norm(spread, axis=0)
    is_flat = (slopes <= _SURE * errors) | (freedom < 1)
    is_free = is_flat | (noise >= _WHOLE_RANGE * slopes)

    # The sandwich form, since each curve has its own scatter.
    inverse = directions.T / np.where(is_flat, np.inf, slopes)
    root, flat = inverse @ spread.T, directions[is_flat]
    return Covariance(
        matrix=root @ root.T + _UNBOUNDED * flat.T @ flat,
        free=directions[is_free],
        flat=flat,
        remaining=-inverse @ (left.T @ residuals),
        scatter=scatter,
        freedom=freedom,
        lacks_runs=bool((errors[is_flat] > _COARSE * slopes.max(initial=0)).any()),
    )


def _scatter(
    residuals: ndarray, sizes: list[int], parameters: int, *, has_sigma: bool
) -> tuple[ndarray, float]:
    """Return each curve's deviation, and the degrees of freedom."""
    freedom = len(residuals) - parameters
    misfit = np.square(residuals).sum()
    if has_sigma and (freedom < 1 or chi2.sf(misfit, freedom) > _TOO_LARGE):
        return np.ones(len(sizes)), np.inf
    pooled = misfit / max(freedom, 1)
    curves = np.split(residuals, np.cumsum(sizes[:-1], dtype=int))
    # A short curve cannot show its own scatter, so the pooled one counts as one more entry.
    own = [
        (np.square(r).sum() + pooled) / (len(r) * max(freedom, 1) / len(residuals) + 1)
        for r in curves
    ]
    return np.sqrt(own), freedom
