"""Leave out the rows of a table that sum up its runs, such as a spreadsheet's Min and Average."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import takewhile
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
_MOST = 12  # such rows at the end of a table, or under one label
_LEAST_RUNS = 2


class Row(NamedTuple):
    where: str
    cells: dict[str, Any]  # by the column's name
    notes: list[str]  # its cells in the other columns
    follows_gap: bool


def without_summaries(rows: list[Row], readers: Mapping[str, Callable[[Any], float]]) -> list[Row]:
    """Return the runs, and warn of the others. `readers` read the numeric columns.

    A summary is known by its numbers, which are one statistic of the runs above, and by a second
    sign: a label, an empty row before it, or another summary beside it. A mean needs none.
    """
    labels = [next(filter(_LABEL.fullmatch, row.notes), None) for row in rows]
    counts = Counter(labels)
    marked = [label is not None and counts[label] <= _MOST for label in labels]
    values = np.array(
        [[_number(read, row.cells[n]) for n, read in readers.items()] for row in rows]
    )
    is_run = np.ones(len(rows), dtype=bool)
    group = 0
    found: dict[int, int] = {}  # each summary's statistic
    for index in range(len(rows)):
        if marked[index] or index >= len(rows) - _MOST:
            above = [values[start:index][is_run[start:index]] for start in (0, group)]
            matches = [k for runs in above if (k := _statistic(values[index], runs)) is not None]
            if matches:
                found[index] = matches[0]
                is_run[index] = False
        if is_run[index] and index - 1 in found:
            group = index  # a table may sum up each group of its runs
    summaries = sorted({*(i for i in found if marked[i]), *_closing_block(rows, values, found)})
    few = 2 * sum(marked) <= len(rows)  # else they are data, as "max" is in a column of poolings
    for index, row in enumerate(rows):
        if marked[index] and index not in found and (counts[labels[index]] == 1 or few):
            raise ValueError(
                f"{row.where} is labelled {labels[index]!r}, and may be no run. "
                "Delete the row, or else its label."
            )
    if summaries:
        more = f" So do {len(summaries) - 1} more." if len(summaries) > 1 else ""
        message = f"{rows[summaries[0]].where} sums up the runs above it, and is left out.{more}"
        warnings.warn(message, StudyWarning, stacklevel=4)
    return [row for index, row in enumerate(rows) if index not in summaries]


def _closing_block(rows: list[Row], values: np.ndarray, found: dict[int, int]) -> list[int]:
    """Return the summaries that end a table, unless a design's last run could look the same."""
    block = list(takewhile(found.__contains__, range(len(rows) - 1, _LEAST_RUNS, -1)))
    if not block or not np.isfinite(values[block]).all():
        return []
    first = block[-1]
    statistics = {_STATISTICS[found[index]] for index in block}
    is_mean = statistics == {np.mean} and _is_bare_mean(values[first], values[:first])
    return block if rows[first].follows_gap or len(statistics) > 1 or is_mean else []


def _is_bare_mean(row: np.ndarray, runs: np.ndarray) -> bool:
    """Return whether a row is the mean to four digits, which on a plane a central run is too."""
    with np.errstate(all="ignore"):
        mean = np.nanmean(runs, axis=0)
        spread = np.nan_to_num((runs - mean) / np.nanstd(runs, axis=0), posinf=0, neginf=0)
    varied = min(int(spread.any(axis=0).sum()), len(runs) - 1)
    return (
        np.allclose(row, mean, rtol=1e-3, atol=0) and np.linalg.matrix_rank(spread, 1e-6) >= varied
    )


def _statistic(row: np.ndarray, runs: np.ndarray) -> int | None:
    """Return the index of the statistic of `runs x columns` that a row holds, as it is shown."""
    columns = [(v, c[np.isfinite(c)]) for v, c in zip(row, runs.T, strict=True) if math.isfinite(v)]
    if not columns or min(len(column) for _, column in columns) < _LEAST_RUNS:
        return None
    with np.errstate(all="ignore"):
        for index, statistic in enumerate(_STATISTICS):
            if all(_shows(float(value), float(statistic(column))) for value, column in columns):
                return index
    return None


def _shows(value: float, exact: float) -> bool:
    return is_rounding(value, exact) and abs(value - exact) <= 0.05 * abs(exact) + 1e-12


def _number(read: Callable[[Any], float], cell: Any) -> float:
    with suppress(ValueError):
        return read(cell)
    return math.nan
