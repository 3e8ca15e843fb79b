"""Read a user's table of past runs. Whatever is ambiguous is refused with its row and column."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.values import is_finite
from mfbo.spec.variables import Axis, Choice
from mfbo.tables.cells import Numbers, decimal_marks, folded, is_failure, is_wording, unescaped
from mfbo.tables.export import output_column
from mfbo.tables.header import Header
from mfbo.tables.sheets import OpenQuote, Sheet, Unreadable, sheets
from mfbo.tables.summary_rows import Row, without_summaries

_OPTIONAL = ("fidelity", "trial_id", "trial_state", "trial_error", "trial_cost")
Cells = dict[str, Any]  # of one row, by the column's name


class PastRun(NamedTuple):
    where: str
    id: int | None
    is_unasked: bool  # its trial_id is there, and empty
    x: dict[str, Any]
    fidelity: Fidelity
    outputs: dict[str, float]
    error: str | None
    cost: float | None

    @property
    def has_ended(self) -> bool:
        return bool(self.outputs or self.error)


class Point(NamedTuple):
    x: Mapping[str, Any]
    fidelity: Fidelity


def read_results(source: Any, settings: Settings) -> list[PastRun]:
    """Return the runs of a CSV, TSV or xlsx file, or of a DataFrame."""
    fidelity = ["fidelity"] if len(settings.fidelities) > 1 else []
    needed = [*settings.space.free, *fidelity, *_output_columns(settings)]
    optional = [*_OPTIONAL, *_further_columns(settings)]
    return [row.run() for row in _rows(source, settings, needed, optional, summaries=True)]


def read_points(source: Any, settings: Settings, fidelity: Fidelity = None) -> list[Point]:
    """Return such a table's designs: at `fidelity`, or else each at its own, or at the top."""
    optional = ["fidelity"] if fidelity is None else []
    rows = _rows(source, settings, list(settings.space.free), optional, summaries=False)
    return [Point(row.design(), row.fidelity() if optional else fidelity) for row in rows]


def _rows(
    source: Any, settings: Settings, needed: list[str], optional: list[str], *, summaries: bool
) -> list["_Reader"]:
    """Return the rows that hold designs. With `summaries`, a mean or the like is left out."""
    headers = [Header(sheet, needed) for sheet in _sheets_of(source)]
    if not any(header.sheet_has_text for header in headers):
        return []
    rivals = [h.sheet.name for h in headers if not h.missing and h.sheet.delimiter is None]
    if len(rivals) > 1:
        raise ValueError(f"Both {rivals[0]} and {rivals[1]} hold runs. Keep them on one sheet.")
    header = min(headers, key=lambda header: len(header.missing))

    columns = header.columns([*settings.space.variables, *optional])
    rows = list(_filled_rows(header, columns))
    if rows and _is_row_of_units(rows[0].cells, settings):
        rows.pop(0)
    marks = {name: decimal_marks(row.cells[name] for row in rows) for name in columns}
    numeric = [n for n in needed if not isinstance(settings.space.variables.get(n), Choice)]
    shared = set().union(*(marks[name] for name in numeric))
    numbers = {name: Numbers(marks[name], shared, header.sheet.delimiter) for name in columns}
    if summaries:
        rows = without_summaries(rows, {n: numbers[n] for n in numeric if n != "fidelity"})
    return [_Reader(row.where, row.cells, numbers, settings) for row in rows]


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
    """Return a map from each column's name to its output's."""
    variables = settings.space.variables
    return {output_column(name, variables): name for name in settings.objectives.sources}


def _further_columns(settings: Settings) -> list[str]:
    """Return the outputs that a table need not have, but that the study names."""
    known = {*settings.objectives.sources, *settings.derived.texts, *settings.space.variables}
    return [name for name in settings.declared if name not in known]


def _filled_rows(header: Header, columns: dict[str, int]) -> Iterator[Row]:
    """Yield the rows below the header, without comments, repeats of the header and empty rows."""
    heading = [folded(cell) for cell in header.cells]
    last = 0
    spare = [i for i in range(len(heading)) if i not in columns.values()]
    for number, row in header.rows:
        where = f"{header.sheet.name}, row {number}"
        texts = [folded(cell) for cell in row]
        _check_quotes(where, row, header, columns)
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
        notes = [texts[i] for i in spare if i < len(texts)] + texts[len(heading) :]
        yield Row(where, cells, [*notes, folded(cells.get("trial_id"))], 0 < last < number - 1)
        last = number


def _check_quotes(where: str, row: list[Any], header: Header, columns: dict[str, int]) -> None:
    """Refuse a cell that has swallowed rows, up to the file's end or another quotation mark."""
    if row and isinstance(row[0], OpenQuote):
        raise ValueError(f"{where}: {row[0]}. Close it, or take it out.")
    delimiter = header.sheet.delimiter
    needed = [columns[name] for name in header.needed]
    for place, cell in enumerate(row if delimiter else ()):
        is_ours = place == columns.get("trial_error")  # a solver's message may hold any table
        if not is_ours and len(lines := re.split(r"[\r\n]", cell)) > 1:
            for parts in (line.split(delimiter) for line in lines):
                if len(parts) > max(needed) and not all(is_wording(parts[i]) for i in needed):
                    raise ValueError(
                        f"{where}: a quotation mark in column {place + 1} is closed only on a "
                        "later line, and takes in other runs. Close it, or take it out."
                    )


def _is_row_of_units(cells: Cells, settings: Settings) -> bool:
    """Return whether a row has words where every run has numbers.

    With choices alone, no run is known to have any.
    """
    variables = settings.space.free
    numeric = [name for name, variable in variables.items() if not isinstance(variable, Choice)]
    measures = [*numeric, *(name for name in _output_columns(settings) if name in cells)]
    words = (is_wording(cells[n]) and not isinstance(cells[n], Unreadable) for n in measures)
    return bool(numeric) and all(words)


class _Reader(NamedTuple):
    where: str
    cells: Cells
    numbers: dict[str, Numbers]  # each column's reader
    settings: Settings

    def run(self) -> PastRun:
        x = self.design()
        fidelity = self.fidelity()
        columns = _output_columns(self.settings)
        values = {column: self._output(column) for column in columns}
        given = {column: value for column, value in values.items() if value is not None}
        outputs = {columns[c]: value for c, value in given.items() if math.isfinite(value)}
        error = self._error([column for column in given if columns[column] not in outputs])
        empty = [column for column in columns if column not in given]
        # An export has such runs, from before the study came to need that output.
        exported = folded(self.cells.get("trial_state")) == "done"
        if (
            empty
            and outputs
            and not error
            and not exported
            and fidelity == self.settings.fidelities.top
        ):
            with self._reading(empty[0]):
                raise ValueError("it is empty, but a finished top-fidelity run needs every output")
        further = (name for name in _further_columns(self.settings) if name in self.cells)
        if outputs:
            outputs |= {n: y for n in further if is_finite(y := self._output(n))}  # type: ignore[misc]
        return PastRun(self.where, *self._id(), x, fidelity, outputs, error, self._cost())

    def _id(self) -> tuple[int | None, bool]:
        if not folded(self.cells.get("trial_id")):
            return None, "trial_id" in self.cells
        with self._reading("trial_id") as cell:
            if is_wording(cell):  # the user's own name for the run
                return None, True
            if (number := self.numbers["trial_id"](cell)) % 1:
                raise ValueError(f"{cell!r} is not a whole number")
            return int(number), False

    def _number_of(self, name: str) -> float:
        variable = self.settings.space.variables[name]
        if name not in self.settings.space.free and not folded(self.cells.get(name)):
            return variable.low  # type: ignore[union-attr]
        with self._reading(name) as cell:
            read = self.numbers[name]
            return Axis(variable).number(
                read.option(cell, variable.options) if isinstance(variable, Choice) else read(cell)
            )

    def design(self) -> dict[str, Any]:
        return self.settings.space.design(self.settings.space.gather(self._number_of))

    def fidelity(self) -> Fidelity:
        if "fidelity" not in self.cells:
            return self.settings.fidelities.top
        with self._reading("fidelity") as cell:
            if self.settings.fidelities.top is None:
                if folded(cell):
                    raise ValueError(
                        f"it is {cell!r}, but this study has no fidelities. Give it some, or keep "
                        "only the true model's rows and remove the column"
                    )
                return None
            if self.settings.fidelities.dial:
                return self.settings.fidelities.key(self.numbers["fidelity"](cell))
            return self.numbers["fidelity"].option(cell, self.settings.fidelities.keys)

    def _output(self, column: str) -> float | None:
        """Return an output's value: NaN for a failure, and None for an empty cell."""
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
        """Return a row's cost, which only a study that measures its costs takes from a table."""
        if self.settings.fidelities.prices or not folded(self.cells.get("trial_cost")):
            return None
        with self._reading("trial_cost") as cell:
            if not 0 <= (cost := self.numbers["trial_cost"](cell)) < math.inf:
                raise ValueError(f"{cell!r} is no cost")
            return cost

    @contextmanager
    def _reading(self, column: str) -> Iterator[Any]:
        """Give a cell, and put its place into any refusal."""
        try:
            if isinstance(cell := self.cells[column], Unreadable):
                raise ValueError(cell)
            yield cell
        except ValueError as problem:
            stop = "" if str(problem).endswith((".", "?")) else "."
            raise ValueError(f"{self.where}, column {column!r}: {problem}{stop}") from None
