"""Leave out the rows of a table that sum up its runs, such as a spreadsheet's Min and Average."""

import math
import re
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfbo.errors import StudyWarning
from mfbo.tables.cells import is_rounding

_LABEL = re.compile(
    r"(?:grand |sub|overall |column )?(?:min(?:imum)?|max(?:imum)?|av(?:era)?ge?|mean|median|sum"
    r"|totals?|count|variance|sd|st(?:andard|d)?[. ]*(?:dev(?:iation)?)?(?<!st)(?<!standard))[.:]?"
)
_STATISTICS: list[Any] = [np.min, np.max, np.mean, np.median, np.sum, np.std, np.var, len]
_STATISTICS += [partial(np.std, ddof=1), partial(np.var, ddof=1)]


class Candidate(NamedTuple):
    where: str
    numbers: list[float]  # of the numeric variables and the outputs; NaN where a cell has none
    texts: list[str]  # the cells that could be a label
    follows_gap: bool
    names_a_run: bool  # it has a fidelity, an option or a trial_id, which no statistic gives


def summaries(rows: list[Candidate]) -> set[int]:
    """Return the indices of the rows that hold a statistic of the runs, and are marked as such.

    The mark is a label, or the table's only empty row. A label without such numbers is refused,
    and so are such numbers that end the table without a mark.
    """
    values = np.array([row.numbers for row in rows])
    found = _labelled(rows, values)
    kept = [index for index in range(len(rows)) if index not in found]
    closing = kept[len(kept) - _closing([rows[index] for index in kept], values[kept]) :]
    if closing and [index for index in kept if rows[index].follows_gap] != closing[:1]:
        raise ValueError(
            f"{rows[closing[0]].where} holds the mean, the minimum or the like of the rows above "
            "it, and may be no run. Delete it, or if it is a run, move it to the top."
        )
    if found := found | set(closing):
        more = f" So do {len(found) - 1} more." if len(found) > 1 else ""
        message = f"{rows[min(found)].where} sums up the runs above it, and is left out.{more}"
        warnings.warn(message, StudyWarning, stacklevel=4)
    return found


def _labelled(rows: list[Candidate], values: np.ndarray) -> set[int]:
    first = (next(filter(_LABEL.fullmatch, row.texts), None) for row in rows)
    labels = {index: label for index, label in enumerate(first) if label}
    if 2 * len(labels) > len(rows) and len(set(labels.values())) < len(labels):
        return set()  # they are data, as "max" is in a column of poolings
    is_run = np.ones(len(rows), dtype=bool)
    group = 0  # a table may sum up each group of its runs
    for index, label in labels.items():
        above = (values[start:index][is_run[start:index]] for start in (group, 0))
        if not any(_is_statistic(values[index], runs) for runs in above):
            raise ValueError(
                f"{rows[index].where} is labelled {label!r}, and may be no run. "
                "Delete the row, or else its label."
            )
        is_run[index] = False
        if index + 1 not in labels:
            group = index
    return set(labels)


def _closing(rows: list[Candidate], values: np.ndarray) -> int:
    """Return how many of the last rows are statistics of the three or more rows above them."""
    for count in range(min(len(_STATISTICS), len(rows) - 3), 0, -1):
        runs, last = values[:-count], values[-count:]
        if (
            not any(row.names_a_run for row in rows[-count:])
            and np.isfinite(last).all()
            and all(_is_statistic(row, runs) for row in last)
            and not all(_follows_from(row, runs) for row in last)
        ):
            return count
    return 0


def _follows_from(row: np.ndarray, runs: np.ndarray) -> bool:
    """Return whether a run would give these very numbers: it is a repeat, or on the runs' plane."""
    with np.errstate(all="ignore"):
        offsets = np.nan_to_num((runs - row) / np.nanstd(runs, axis=0), posinf=0, neginf=0)
    varied = int(offsets.any(axis=0).sum())
    is_flat = np.linalg.matrix_rank(offsets, 1e-6) < min(varied, len(runs) - 1)
    return bool((runs == row).all(axis=1).any() or varied < 2 or is_flat)


def _is_statistic(row: np.ndarray, runs: np.ndarray) -> bool:
    """Return whether a row holds one statistic of `runs x columns`, to the digits that it shows."""
    columns = [(v, c[np.isfinite(c)]) for v, c in zip(row, runs.T, strict=True) if math.isfinite(v)]
    if not columns or min(len(column) for _, column in columns) < 2:
        return False
    with np.errstate(all="ignore"):
        return any(
            all(_shows(float(value), float(statistic(column))) for value, column in columns)
            for statistic in _STATISTICS
        )


def _shows(value: float, exact: float) -> bool:
    # By its digits alone, 100 would be a rounding of 51.
    return is_rounding(value, exact) and abs(value - exact) <= 0.05 * abs(exact) + 1e-12
