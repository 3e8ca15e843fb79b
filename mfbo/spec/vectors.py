"""Outputs that have many entries. A trial holds one as a list, or as its abscissa and that list."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mfbo.spec.values import is_number, plain

MOST_ENTRIES = 10_000
# Ends the error of a run whose curve has another length or range than is needed.
MISMATCH = " (the curve does not match)"
_REACH = 1e-6  # of an abscissa's range: what printing its ends with few digits may cut off


class Curve(NamedTuple):
    """Values with their abscissa, such as times or frequencies. A plain pair means the same.

    Attributes:
        abscissa: The `n` positions along the horizontal axis.
        values: The `n` values at those positions.
    """

    abscissa: Any
    values: Any


def is_vector(output: Any) -> bool:
    """Return whether a trial's output has more than one entry."""
    return isinstance(output, list) and len(output) > 1


def as_plain_curve(given: Any) -> Any:
    """Return a pandas Series with an index of its own as a pair, and anything else as it is."""
    is_series = hasattr(given, "to_numpy") and getattr(given, "ndim", 0) == 1
    if is_series and hasattr(given, "index") and type(given.index).__name__ != "RangeIndex":
        return [plain(given.index), plain(given)]
    return given


def as_curve(given: Any) -> Curve:
    """Return a number, a list or a pair of lists as arrays, in which None is NaN.

    The abscissa is None unless it was given. Raises `ValueError` with what is wrong.
    """
    data = given if type(given) is list else plain(as_plain_curve(given))
    try:
        array = np.array(data if isinstance(data, Sequence) else [data], dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim == 2 and array.shape[1] == 1:  # a column
        array = array[:, 0]
    is_pair = array.ndim == 2 and len(array) == 2
    if not (array.size and (array.ndim == 1 or is_pair)) or isinstance(data, str):
        shown = f"an array of the shape {array.shape}" if array.size else f"{given!r:.60}"
        raise ValueError(
            "must be a number, a list of numbers, or mfbo.Curve(abscissa, values) with two lists "
            f"of one length, not {shown}"
        )
    if array.shape[-1] > MOST_ENTRIES:
        raise ValueError(f"has {array.shape[-1]:,} entries, and {MOST_ENTRIES:,} is the most")
    return Curve(*array) if is_pair else Curve(None, array)


def entries(output: Any) -> np.ndarray:
    """Return the `n` values of a trial's output, or one NaN if it holds no numbers."""
    if is_number(output):
        return np.array([output], dtype=float)
    try:
        return as_curve(output).values
    except ValueError:
        return np.array([np.nan])


def fault_of(name: str, curve: Curve) -> str | None:
    """Return why a run's curve has no meaning, if it has none."""
    for what, array in [(name, curve.values), (f"the abscissa of {name}", curve.abscissa)]:
        if array is not None and len(bad := np.flatnonzero(~np.isfinite(array))):
            return f"{what} is {array[bad[0]]} at the index {bad[0]}"
    steps = np.diff(curve.abscissa) if curve.abscissa is not None else np.zeros(1)
    if (steps > 0).any() and (steps < 0).any():
        return f"the abscissa of {name} both rises and falls{MISMATCH}"
    return None


def on_grid(curve: Curve, grid: Curve) -> np.ndarray:
    """Return a curve's values at the entries of another, by straight lines between its own.

    Raises `ValueError`, whose text goes on from the curve's name, if the two cannot be matched.
    """
    if curve.abscissa is None or grid.abscissa is None:
        if len(curve.values) != len(grid.values):
            raise ValueError(
                f"has {len(curve.values)} entries, and not {len(grid.values)}. Curves on different "
                "grids both need their abscissa, as in mfbo.Curve(times, values)"
            )
        return curve.values
    order = slice(None, None, 1 if curve.abscissa[0] <= curve.abscissa[-1] else -1)
    at, values = curve.abscissa[order], curve.values[order]
    low, high, reach = grid.abscissa.min(), grid.abscissa.max(), _REACH * (at[-1] - at[0])
    if low < at[0] - reach or high > at[-1] + reach:
        raise ValueError(
            f"runs from {at[0]:g} to {at[-1]:g}, but is needed from {low:g} to {high:g}"
        )
    return np.interp(grid.abscissa, at, values)
