"""A user's table, laid out for a study: its columns by name, their units, and its filled rows."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.spec.settings import Settings
from mfbo.spec.units import is_unit, same_unit, unit_key
from mfbo.spec.values import is_number
from mfbo.spec.variables import Choice
from mfbo.tables.cells import (
    Numbers,
    decimal_marks,
    folded,
    is_failure,
    is_wording,
    split_cell,
    unescaped,
)
from mfbo.tables.header import Header
from mfbo.tables.sheets import OpenQuote, Percentage, Sheet, Unreadable, sheets
from mfbo.tables.units import (
    DOUBTFUL_IN_CELLS,
    DOUBTFUL_IN_TITLES,
    converted,
    has_dimension,
    is_known,
    unit_in,
)

_LINE = re.compile(r"[-=:+]{2,}")  # drawn under a header, as in Markdown
_DECLARE = "Declare the unit in the study, or take it out of the table"


class Row(NamedTuple):
    where: str
    cells: dict[str, Any]  # by the column's name
    all_cells: list[Any]
    follows_gap: bool

    @contextmanager
    def reading(self, column: str) -> Iterator[Any]:
        """Give a cell, and put its place into any refusal."""
        try:
            if isinstance(cell := self.cells[column], Unreadable):
                raise ValueError(cell)
            yield cell
        except ValueError as problem:
            stop = "" if str(problem).endswith((".", "?")) else "."
            raise ValueError(f"{self.where}, column {column!r}: {problem}{stop}") from None


class Table:
    """`columns` has the index of each `needed` name, and of each `optional` one that is there."""

    def __init__(
        self, source: Any, settings: Settings, needed: list[str], optional: list[str]
    ) -> None:
        self.settings = settings
        self.header = header = _header_of(source, needed)
        names = [*settings.space.variables, *needed, *optional]
        self.columns = header.columns(names)
        self.measures = [name for name in dict.fromkeys(names) if self._holds_numbers(name)]
        self.rows = list(_filled_rows(header, self.columns))
        self.unit_rows = self._take_unit_rows()
        self.units = {name: self._unit_of(name) for name in self.measures}
        self._check_unit_column()
        marks = {n: decimal_marks(row.cells[n] for row in self.rows) for n in self.columns}
        self.marks = set().union(*(marks[name] for name in needed if not self.options(name)))
        self.numbers = {n: Numbers(marks[n], self.marks, header.sheet.delimiter) for n in marks}
        self._first_units: dict[str, str] = {}

    def declared(self, name: str) -> str:
        """Return the unit that the study declares for a column, or an empty text."""
        if name == "trial_cost" and not self.settings.fidelities.prices:
            return "s"
        own = getattr(self.settings.space.variables.get(name), "unit", "")
        return own or self.settings.units.get(name.removesuffix(" (output)"), "")

    def options(self, name: str) -> Sequence[Any]:
        """Return the values that a column of choices or of fidelity levels may have."""
        if name == "fidelity":
            return () if self.settings.fidelities.dial else self.settings.fidelities.keys
        variable = self.settings.space.variables.get(name)
        return variable.options if isinstance(variable, Choice) else ()

    def quantity(self, row: Row, name: str) -> tuple[float, str]:
        """Return a cell's number in the declared unit. With none declared, return its unit too."""
        cell, declared = row.cells[name], self.declared(name)
        digits, suffix = split_cell(cell)
        if suffix and not (has_dimension(suffix) and is_known(suffix, declared)):
            raise ValueError(f"{cell!r} is not a number")
        value = self.numbers[name](digits)
        beside = unit_in(row.cells.get(unit_key(name)))
        if beside and not is_known(beside, declared):
            raise ValueError(
                f"{beside!r}, which is given as its unit, is no known unit. {_DECLARE}"
            )
        unit = suffix or beside or self.units[name]
        if isinstance(cell, Percentage) and (unit or declared):
            value, unit = converted(value, "-", unit or declared), unit or declared
        if declared:
            return (converted(value, unit, declared) if unit else value), ""
        if suffix in DOUBTFUL_IN_CELLS and suffix != self.units[name]:
            raise ValueError(f"in {cell!r}, {suffix!r} may be a unit or a factor. {_DECLARE}")
        # An export has each run's own unit beside an output, and the study compares those.
        if name in self.settings.space.variables or unit_key(name) not in self.columns:
            first = self._first_units.setdefault(name, unit)
            if unit != first and not same_unit(unit, first):
                raise ValueError(
                    f"it has the unit {unit or None!r}, and an earlier row {first or None!r}. "
                    "Declare a unit in the study, to which both are then converted"
                )
        return value, unit if has_dimension(unit) else ""

    def option(self, row: Row, name: str) -> Any:
        """Return the option that a cell names. One that is a number may need converting."""
        cell = row.cells[name]
        has_unit = self.units.get(name) or (split_cell(cell)[1] and cell not in self.options(name))
        if self.declared(name) and name in self.measures and has_unit and not is_wording(cell):
            cell = self.quantity(row, name)[0]
        return self.numbers[name].option(cell, self.options(name))

    def _holds_numbers(self, name: str) -> bool:
        is_ours = name in ("trial_id", "trial_state", "trial_error")
        options = self.options(name)
        return (
            name in self.columns and not is_ours and (not options or any(map(is_number, options)))
        )

    def _take_unit_rows(self) -> list[list[Any]]:
        """Return the rows of units next to the header. The one below is taken from `rows`."""
        found = []
        if any(map(folded, self.header.above[1:])) and self._holds_units(self.header.above):
            found.append(self.header.above)
        if self.rows and self._holds_units(self.rows[0].all_cells):
            found.append(self.rows.pop(0).all_cells)
        return found

    def _holds_units(self, row: list[Any]) -> bool:
        """Return whether a row has a unit where runs have numbers, and nothing that a run has."""
        cells = _by_name(row, self.columns)
        units = {name: unit_in(cells[name]) for name in self.measures if folded(cells[name])}
        return (
            all(is_wording(cells[name]) or unit.startswith("1/") for name, unit in units.items())
            and not any(cell in map(str, self.options(name)) for name, cell in cells.items())
            and any(is_known(unit, self.declared(name)) for name, unit in units.items())
        )

    def _unit_of(self, name: str) -> str:
        """Return the unit that a column's title or a row of units names, or an empty text."""
        named = [unit_in(_by_name(row, self.columns)[name]) for row in self.unit_rows]
        named = [unit for unit in (self.header.bracket(name, self.columns[name]), *named) if unit]
        if not named:
            return ""
        try:
            _check_units(name, named, self.declared(name))
        except ValueError as problem:
            title = self.header.titles[self.columns[name]]
            raise ValueError(f"{self.header.sheet.name}, column {title!r}: {problem}.") from None
        return named[0]

    def _check_unit_column(self) -> None:
        """Refuse a column of units that does not say whose they are, unless it is the study's."""
        expected = {*map(self.declared, self.measures), *self.units.values()}
        for index, title in enumerate(self.header.titles):
            if folded(title) in ("unit", "units") and index not in self.columns.values():
                units = {
                    unit_in(cell) for r in self.rows for cell in r.all_cells[index : index + 1]
                }
                if other := sorted(filter(is_unit, units - expected - {""})):
                    raise ValueError(
                        f"{self.header.sheet.name}: the column {title!r} has {other[0]!r}, and "
                        f"does not say of what. Give it a title such as "
                        f"{unit_key(self.header.needed[-1])!r}."
                    )


def titled_rows(source: Any, label: str | None) -> tuple[list[Row], str | None]:
    """Return a table's rows, with the cells of all columns that have a title; and its delimiter.

    The header is the row that has `label`, or without one, the first that holds anything.
    """
    if label is None:
        firsts = (next(filter(any, sheet.rows), []) for sheet in _sheets_of(source))
        # A space only parts the cells where nothing else does.
        widest = max(firsts, key=lambda row: min(len(row), 2))
        label = next((unescaped(str(cell)).strip() for cell in widest if folded(cell)), "")
    header = _header_of(source, [label])
    place = header.columns([])[label]
    titles = [label if index == place else title for index, title in enumerate(header.titles)]
    columns = {title: index for index, title in enumerate(titles) if title}
    for title in (title for index, title in enumerate(titles) if title and columns[title] != index):
        raise ValueError(f"{header.sheet.name} has two columns {title!r}. Rename one.")
    header.needed = list(columns)
    return list(_filled_rows(header, columns)), header.sheet.delimiter


def _check_units(name: str, named: list[str], declared: str) -> None:
    """Refuse a column whose title and rows of units do not name one unit that suits the study."""
    unit = named[0]
    if not is_known(unit, declared):
        raise ValueError(
            f"{unit!r} is no known unit, so this may not be {name!r} itself. If it is, take "
            f"{unit!r} out, or declare it as the unit in the study"
        )
    if others := [other for other in named if not same_unit(unit, other)]:
        raise ValueError(f"it has two units, {unit!r} and {others[0]!r}. Take one out")
    if declared:
        converted(1.0, unit, declared)
    elif unit in DOUBTFUL_IN_TITLES:
        raise ValueError(f"{unit!r} may be a unit, or else a statistic or a factor. {_DECLARE}")


def _header_of(source: Any, needed: list[str]) -> Header:
    """Return the header of the sheet, or under the delimiter, that has most of the names."""
    headers = [Header(sheet, needed) for sheet in _sheets_of(source)]
    # One sheet of a workbook is enough. A text is empty if it holds only some delimiter.
    has_text = any if headers[0].sheet.delimiter is None else all
    if not has_text(header.sheet_has_text for header in headers):
        raise ValueError(
            f"{headers[0].sheet.name} is empty. Even a table without runs needs its header: "
            f"{', '.join(needed)}."
        )
    rivals = [h.sheet.name for h in headers if not h.missing and h.sheet.delimiter is None]
    if len(rivals) > 1:
        raise ValueError(f"Both {rivals[0]} and {rivals[1]} hold runs. Keep them on one sheet.")
    return min(headers, key=lambda header: len(header.missing))


def _sheets_of(source: Any) -> list[Sheet]:
    if isinstance(source, str | os.PathLike):
        return sheets(Path(source).expanduser())
    if isinstance(source, list) and all(isinstance(sheet, Sheet) for sheet in source) and source:
        return source
    if not hasattr(source, "itertuples"):
        raise TypeError(f"Results must be a path or a DataFrame, not {type(source).__name__}.")
    # In a DataFrame NaN is how an empty cell looks, so it cannot mean a failure.
    cells = source.astype(object).where(source.notna(), None)
    rows = [list(source.columns), *map(list, cells.itertuples(index=False))]
    return [Sheet("The DataFrame", iter(rows))]


def _by_name(row: list[Any], columns: dict[str, int]) -> dict[str, Any]:
    return {name: row[index] if index < len(row) else None for name, index in columns.items()}


def _filled_rows(header: Header, columns: dict[str, int]) -> Iterator[Row]:
    """Yield the rows below the header, without comments, lines, repeated headers and empty rows."""
    heading = [folded(cell) for cell in header.cells]
    delimiter, last = header.sheet.delimiter, 0
    for number, row in header.rows:
        where = f"{header.sheet.name}, row {number}"
        texts = [folded(cell) for cell in row]
        _check_quotes(where, row, header, columns)
        cells = _by_name(row, columns)
        if texts == heading or not any(folded(cells[name]) for name in header.needed):
            continue
        if all(_LINE.fullmatch(text) for text in texts if text):
            continue
        is_alone = delimiter == " " or not any(texts[1:])
        if texts[0].startswith("#") and not is_failure(row[0]) and is_alone:
            continue
        counts = f"{where} has {len(row)} cells, and the header {len(heading)}."
        if delimiter == " " and len(row) != len(heading):
            raise ValueError(f"{counts} Spaces do not show which is which: use commas or tabs.")
        if delimiter and any(texts[len(heading) :]):
            raise ValueError(
                f"{counts} If a decimal comma has split a number, save the file with semicolons."
            )
        yield Row(where, cells, row, 0 < last < number - 1)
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
