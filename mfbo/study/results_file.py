"""Read a user's table of past runs. Whatever is ambiguous is refused with its row and column."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.study.cells import Numbers, decimal_marks, folded, is_failure, is_wording, unescaped
from mfbo.study.header import Header
from mfbo.study.settings import Fidelity, Settings
from mfbo.study.sheets import Sheet, sheets
from mfbo.study.table import output_column
from mfbo.study.variables import Choice

_OPTIONAL = ("fidelity", "trial_state", "trial_error", "trial_cost")
Cells = dict[str, Any]  # of one row, by the column's name


class PastRun(NamedTuple):
    x: dict[str, Any]
    fidelity: Fidelity
    outputs: dict[str, float]
    error: str | None
    cost: float | None

    @property
    def has_ended(self) -> bool:
        return bool(self.outputs or self.error)


def read_results(source: Any, settings: Settings) -> list[PastRun]:
    """From the path of a CSV, TSV or xlsx file, or from a DataFrame."""
    fidelity = ["fidelity"] if len(settings.fidelities) > 1 else []
    needed = [*settings.space.variables, *fidelity, *_output_columns(settings)]
    headers = [Header(sheet, needed) for sheet in _sheets_of(source)]
    if not any(header.sheet_has_text for header in headers):
        return []
    rivals = [h.sheet.name for h in headers if not h.missing and h.sheet.delimiter is None]
    if len(rivals) > 1:
        raise ValueError(f"Both {rivals[0]} and {rivals[1]} hold runs. Keep them on one sheet.")
    header = min(headers, key=lambda header: len(header.missing))

    columns = header.columns(_OPTIONAL)
    rows = list(_filled_rows(header, columns))
    if rows and _is_row_of_units(rows[0][1], settings):
        rows.pop(0)
    marks = {name: decimal_marks(cells[name] for _, cells in rows) for name in columns}
    numeric = [n for n in needed if not isinstance(settings.space.variables.get(n), Choice)]
    shared = set().union(*(marks[name] for name in numeric))
    numbers = {name: Numbers(marks[name], shared, header.sheet.delimiter) for name in columns}
    return [_Row(where, cells, numbers, settings).run() for where, cells in rows]


def _sheets_of(source: Any) -> list[Sheet]:
    if isinstance(source, str | os.PathLike):
        return sheets(Path(source).expanduser())
    if not hasattr(source, "itertuples"):
        raise TypeError(f"Results must be a path or a DataFrame, not {type(source).__name__}.")
    # In a DataFrame NaN is how an empty cell looks, so it cannot mean a failure.
    cells = source.astype(object).where(source.notna(), None)
    rows = [list(source.columns), *map(list, cells.itertuples(index=False))]
    return [Sheet("The DataFrame", iter(rows))]


def _output_columns(settings: Settings) -> dict[str, str]:
    """From each column's name to its output's."""
    return {output_column(name, settings.space.variables): name for name in settings.goal.needed}


def _filled_rows(header: Header, columns: dict[str, int]) -> Iterator[tuple[str, Cells]]:
    """Each with its place. Comments, repeats of the header and empty rows are left out."""
    heading = [folded(cell) for cell in header.cells]
    for number, row in header.rows:
        where, texts = f"{header.sheet.name}, row {number}", [folded(cell) for cell in row]
        cells = {name: row[i] if i < len(row) else None for name, i in columns.items()}
        if texts == heading or not any(folded(cells[name]) for name in header.needed):
            continue
        if texts[0].startswith("#") and not is_failure(row[0]) and not any(texts[1:]):
            continue
        if any(texts[len(heading) :]) and header.sheet.delimiter:
            raise ValueError(
                f"{where} has {len(row)} cells, and the header {len(heading)}. "
                "If a decimal comma has split a number, save the file with semicolons."
            )
        yield where, cells


def _is_row_of_units(cells: Cells, settings: Settings) -> bool:
    """Words where every run has numbers. With choices alone, no run is known to have any."""
    variables = settings.space.variables
    numeric = [name for name, variable in variables.items() if not isinstance(variable, Choice)]
    measures = [*numeric, *_output_columns(settings)]
    return bool(numeric) and all(is_wording(cells[name]) for name in measures)


class _Row(NamedTuple):
    where: str
    cells: Cells
    numbers: dict[str, Numbers]  # each column's reader
    settings: Settings

    def run(self) -> PastRun:
        x = {name: self._value_of(name) for name in self.settings.space.variables}
        fidelity, columns = self._fidelity(), _output_columns(self.settings)
        values = {column: self._output(column) for column in columns}
        given = {column: value for column, value in values.items() if value is not None}
        outputs = {columns[c]: value for c, value in given.items() if math.isfinite(value)}
        error = self._error([column for column in given if columns[column] not in outputs])
        empty = [column for column in columns if column not in given]
        if empty and outputs and not error and fidelity == self.settings.top:
            with self._reading(empty[0]):
                raise ValueError("it is empty, but a finished top-fidelity run needs every output")
        return PastRun(x, fidelity, outputs, error, self._cost())

    def _value_of(self, name: str) -> Any:
        variable, read = self.settings.space.variables[name], self.numbers[name]
        with self._reading(name) as cell:
            if isinstance(variable, Choice):
                return read.option(cell, variable.options)
            return variable._value(variable._number(read(cell)))

    def _fidelity(self) -> Fidelity:
        if self.settings.top is None or "fidelity" not in self.cells:
            return self.settings.top
        with self._reading("fidelity") as cell:
            return self.numbers["fidelity"].option(cell, self.settings.fidelities)

    def _output(self, column: str) -> float | None:
        """NaN for a failure, and None for an empty cell."""
        with self._reading(column) as cell:
            if is_failure(cell):
                return math.nan
            return self.numbers[column](cell) if folded(cell) else None

    def _error(self, failed_columns: list[str]) -> str | None:
        error = None
        if failed_columns:
            name = _output_columns(self.settings)[failed_columns[0]]
            error = f"{name} is {str(self.cells[failed_columns[0]]).strip()}"
        if folded(self.cells.get("trial_state")) == "failed":
            return unescaped(str(self.cells.get("trial_error") or error or "failed"))
        return error

    def _cost(self) -> float | None:
        """Only a study that measures its costs takes them from a table."""
        if self.settings.prices or not folded(self.cells.get("trial_cost")):
            return None
        with self._reading("trial_cost") as cell:
            return self.numbers["trial_cost"](cell)

    @contextmanager
    def _reading(self, column: str) -> Iterator[Any]:
        """Gives a cell, and puts its place into any refusal."""
        try:
            yield self.cells[column]
        except ValueError as problem:
            stop = "" if str(problem).endswith((".", "?")) else "."
            raise ValueError(f"{self.where}, column {column!r}: {problem}{stop}") from None
