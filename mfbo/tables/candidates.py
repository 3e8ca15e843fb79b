"""Read a table of candidates."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfbo.spec.rows import Rows
from mfbo.spec.values import is_number, plain, suggestion
from mfbo.tables.cells import Numbers, decimal_marks, folded, is_failure, is_numeral, unescaped
from mfbo.tables.summary_rows import Candidate, summaries
from mfbo.tables.table import Row, titled_rows

ROW = "row"  # the label of a table that has none


class Table(Rows):
    """A table whose rows are the candidates. It may be the whole space, or one entry of it.

    Args:
        source: A CSV, TSV or xlsx file, a DataFrame, or a dict of columns.
        label: The column that names each row. By default rows are numbered from 0, as `"row"`.
        features: The columns from which the model learns. By default all, but for texts that
            differ in every row. The others are still part of `x`.
        when: As for a `Real`.
    """

    def __init__(
        self,
        source: Any,
        *,
        label: str | None = None,
        features: Sequence[str] | None = None,
        when: str | None = None,
    ) -> None:
        is_file = isinstance(source, str | os.PathLike)
        columns = _of_file(source, label) if is_file else _of_frame(source, label)
        if label is None and ROW in columns:
            raise ValueError(
                f"The table has a column {ROW!r}. Say which is its label: label={ROW!r}."
            )
        count = len(next(iter(columns.values()), ()))
        labels = range(count) if label is None else columns.pop(label).tolist()
        for place in (k for k, own in enumerate(labels) if own in (None, "") or own != own):
            raise ValueError(f"Row {place + 1} of the table has no label in the column {label!r}.")
        super().__init__(label or ROW, labels, columns, features, when=when)


def _of_frame(source: Any, label: str | None) -> dict[str, np.ndarray]:
    if not (isinstance(source, Mapping) or hasattr(source, "itertuples")):
        raise TypeError(
            f"A Table needs a path, a DataFrame or a dict, not {type(source).__name__}."
        )
    if label is not None and label in getattr(getattr(source, "index", None), "names", ()):
        source = source.reset_index(drop=label in source.columns)
    given = [(str(name), values) for name, values in source.items()]
    if len(dict(given)) < len(given) or len({len(values) for _, values in given}) > 1:
        raise ValueError("The columns of a Table need different names, and one length.")
    if label is not None and label not in dict(given):
        raise ValueError(f"The table has no column {label!r}. {suggestion(label, dict(given))}")
    return {
        name: np.array(plain(list(values)), object) if name == label else _typed(name, values)
        for name, values in given
    }


def _typed(name: str, values: Any) -> np.ndarray:
    """Return a column as floats, or else as texts. A missing value is NaN, or an empty text."""
    if (array := np.asarray(values)).dtype.kind in "biuf":
        return array.astype(float)
    cells = [
        None if str(cell) in ("None", "nan", "<NA>", "NaT") and not isinstance(cell, str) else cell
        for cell in values
    ]
    if all(cell is None or is_number(cell) for cell in cells):
        return np.array(cells, float)
    if any(map(is_number, cells)):
        text = next(cell for cell in cells if not (cell is None or is_number(cell)))
        raise ValueError(
            f"The column {name!r} has numbers, but also {text!r}. Make it one or the other."
        )
    return np.array(["" if cell is None else str(cell) for cell in cells], object)


def _of_file(path: Any, label: str | None) -> dict[str, np.ndarray]:
    rows, delimiter = titled_rows(path, label)
    names = list(rows[0].cells) if rows else []
    marks = {name: decimal_marks(row.cells[name] for row in rows) for name in names}
    numeric = [name for name in names if name != label and _holds_numbers(rows, name)]
    of_table = set().union(*(marks[name] for name in numeric))

    def number(row: Row, name: str, numbers: Numbers) -> float:
        with row.reading(name) as cell:
            return np.nan if not folded(cell) or is_failure(cell) else numbers(cell)

    def text(row: Row, name: str) -> str:
        with row.reading(name) as cell:
            return "" if cell is None else unescaped(str(cell)).strip()

    columns = {
        name: np.array([text(row, name) for row in rows], object)
        for name in names
        if name not in numeric
    }
    for name in numeric:
        numbers = Numbers(marks[name], of_table, delimiter)
        columns[name] = np.array([number(row, name, numbers) for row in rows])
    left_out = summaries(
        [
            Candidate(
                row.where,
                [columns[name][index] for name in numeric],
                [folded(row.cells[label])] if label else [],
                row.follows_gap,
                names_a_run=label is not None,
            )
            for index, row in enumerate(rows)
        ]
    )
    kept = {name: np.delete(columns[name], sorted(left_out)) for name in names}
    return kept or {label or "": np.array([])}


def _holds_numbers(rows: list[Row], name: str) -> bool:
    """Return whether most filled cells are numbers. Any other is then refused, and not guessed."""
    cells = [cell for row in rows if folded(cell := row.cells[name]) and not is_failure(cell)]
    return 2 * sum(map(is_numeral, cells)) >= len(cells)
