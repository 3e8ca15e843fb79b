"""How far a surrogate's predictions lie from runs that it has not seen."""

from typing import NamedTuple, Self

import numpy as np


class Validation(NamedTuple):
    """The errors of one output at the top fidelity, in its units.

    Attributes:
        rmse: Their root mean square.
        largest: The largest in size.
        r2: The share of the runs' variance that the predictions explain. 1 is perfect.
        covered: The share of the runs within two deviations of their prediction. 0.95 is ideal.
        runs: How many runs these rest on.
    """

    rmse: float
    largest: float
    r2: float
    covered: float
    runs: int

    @classmethod
    def of(cls, observed: np.ndarray, mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> Self:
        """Return that of `n` runs, given their predictions and the ends of those bands."""
        squares, slack = np.square(mean - observed), 1e-9 * np.abs(observed).max()
        r2 = 1 - squares.mean() / observed.var() if observed.var() else np.nan
        covered = np.mean((low - slack <= observed) & (observed <= high + slack))
        numbers = np.sqrt(squares.mean()), np.sqrt(squares.max()), r2, covered
        return cls(*map(float, numbers), len(observed))  # type: ignore[call-arg, arg-type]
