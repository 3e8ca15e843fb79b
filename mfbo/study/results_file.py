"""Read a user's table of past runs. Whatever is ambiguous is refused with its row and column."""

import itertools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.study.cells import Numbers, decimal_marks, folded, is_failure, is_wording, unescaped
from mfbo.study.goal import UNNAMED
from mfbo.study.settings import Fidelity, Settings
from mfbo.study.sheets import Sheet, sheets
from mfbo.study.table import output_column
from mfbo.study.values import suggestion
from mfbo.study.variables import Choice

_TITLE_ROWS = 100  # how far down the header may be
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


class PastRun(NamedTuple):
    """With neither outputs nor an error, it is still pending."""

    x: dict[str, Any]
    fidelity: Fidelity
    outputs: dict[str, float]
    error: str | None
    cost: float | None
    where: str


def read_results(source: Any, settings: Settings) -> list[PastRun]:
    """From the path of a CSV, TSV or xlsx file, or from a DataFrame."""
    if isinstance(source, str | os.PathLike):
        candidates = sheets(Path(source).expanduser())
    elif hasattr(source, "itertuples"):
        # In a DataFrame NaN is how an empty cell looks, so it cannot mean a failure.
        cells = source.astype(object).where(source.notna(), None)
        candidates = [
            Sheet(
                "The DataFrame",
                iter([list(source.columns), *map(list, cells.itertuples(index=False))]),
            )
        ]
    else:
        raise TypeError(f"Results must be a path or a DataFrame, not {type(source).__name__}.")
    tables = [_Table(sheet, settings) for sheet in candidates]
    best = max(tables, key=lambda table: len(table.needed) - len(table.missing), default=None)
    if best is None or not any(table.has_text for table in tables):
        return []
    rivals = [
        table.sheet.name for table in tables if not table.missing and table.sheet.delimiter is None
    ]
    if len(rivals) > 1:
        raise ValueError(f"Both {rivals[0]} and {rivals[1]} hold runs. Keep them on one sheet.")
    return list(best.runs())


class _Table:
    def __init__(self, sheet: Sheet, settings: Settings) -> None:
        self.sheet, self.settings, self.variables = sheet, settings, settings.space.variables
        self.outputs = {output_column(name, self.variables): name for name in settings.goal.needed}
        self.needed = [
            *self.variables,
            *["fidelity"] * (len(settings.fidelities) > 1),
            *self.outputs,
        ]
        top = list(itertools.islice(sheet.rows, _TITLE_ROWS))
        self.has_text = any(folded(cell) for row in top for cell in row)
        found = [sum(bool(self._places(row, name)) for name in self.needed) for row in top]
        at = found.index(max(found)) if top else 0
        self.header = top[at] if top else []
        self.missing = [name for name in self.needed if not self._places(self.header, name)]
        self.rows = enumerate(itertools.chain(top[at + 1 :], sheet.rows), start=at + 2)

    def _places(self, header: list[Any], name: str) -> list[int]:
        """The columns of this name: exactly, apart from case and spaces, or with a unit."""
        others = {other for other in self.needed if other != name}
        titles = ["" if cell is None else unescaped(str(cell)).strip() for cell in header]
        for same in (
            str,
            folded,
            lambda text: re.sub(r"[ _-]|^# ?", "", _UNIT.sub("", folded(text))),
        ):
            places = [
                i
                for i, title in enumerate(titles)
                if title not in others and title and same(title) == same(name)
            ]
            if places:
                return places
        return []

    def _columns(self) -> dict[str, int]:
        if self.missing:
            name = self.missing[0]
            spare = [
                str(cell)
                for cell in self.header
                if folded(cell) and folded(cell) not in map(folded, self.needed)
            ]
            hint = (
                suggestion(name, spare[:50])
                if spare and len(self.missing) < len(self.needed)
                else ""
            )
            named = " Name the objective's column with objective=." if name == UNNAMED else ""
            hint = hint.replace("Did you mean", "Is it") if hint.startswith("Did") else ""
            raise ValueError(
                f"{self.sheet.name} has no column {name!r}. "
                + f"It needs: {', '.join(self.needed)}.{named} {hint}".strip()
            )
        columns: dict[str, int] = {}
        for name in dict.fromkeys(
            [*self.needed, "fidelity", "trial_state", "trial_error", "trial_cost"]
        ):
            places = self._places(self.header, name)
            if len(places) > 1:
                raise ValueError(
                    f"{self.sheet.name}: columns {places[0] + 1} and {places[1] + 1} may both be "
                    f"{name!r}. Rename one."
                )
            if places and places[0] in columns.values():
                raise ValueError(
                    f"{self.sheet.name}: column {places[0] + 1} may be {name!r} or another name. "
                    "Spell it exactly."
                )
            columns.update(dict.fromkeys([name], places[0]) if places else {})
        return columns

    def runs(self) -> Iterator[PastRun]:
        columns, rows = self._columns(), []
        heading = [folded(cell) for cell in self.header]
        for number, row in self.rows:
            cells = {name: row[i] if i < len(row) else None for name, i in columns.items()}
            texts = [folded(cell) for cell in row]
            comment = (
                bool(texts)
                and texts[0].startswith("#")
                and not is_failure(row[0])
                and not any(texts[1:])
            )
            if comment or texts == heading or not any(folded(cells[name]) for name in self.needed):
                continue
            if any(texts[len(heading) :]) and self.sheet.delimiter:
                raise ValueError(
                    f"{self.sheet.name}, row {number} has {len(row)} cells, and the header "
                    f"{len(heading)}. "
                    "If a decimal comma has split a number, save the file with semicolons."
                )
            rows.append((number, cells))
        numeric = [name for name in self.needed if not isinstance(self.variables.get(name), Choice)]
        if rows and all(is_wording(cell) for cell in self._measures(rows[0][1], numeric)):
            rows.pop(0)  # the units, under the header
        marks = {name: decimal_marks(cells[name] for _, cells in rows) for name in columns}
        shared = set().union(*(marks[name] for name in numeric))
        numbers = {name: Numbers(marks[name], shared, self.sheet.delimiter) for name in columns}
        for number, cells in rows:
            yield self._run(cells, numbers, f"{self.sheet.name}, row {number}")

    def _measures(self, cells: dict[str, Any], numeric: list[str]) -> list[Any]:
        """The cells of which any run has a number in one. With choices alone, none is known to."""
        real = any(name in self.variables for name in numeric)
        return [cells[name] for name in numeric if name != "fidelity"] if real else [0]

    def _run(self, cells: dict[str, Any], numbers: dict[str, Numbers], where: str) -> PastRun:
        settings, x, outputs, error, column = self.settings, {}, {}, None, ""
        try:
            for column, variable in self.variables.items():
                cell = cells[column]
                value = (
                    numbers[column].option(cell, variable.options)
                    if isinstance(variable, Choice)
                    else numbers[column](cell)
                )
                x[column] = variable._value(variable._number(value))
            column, fidelity = "fidelity", settings.top
            if settings.top is not None and column in cells:
                fidelity = numbers[column].option(cells[column], settings.fidelities)
            state = folded(cells.get("trial_state"))
            for column, name in self.outputs.items():
                if is_failure(cells[column]) or (
                    folded(cells[column]) and math.isinf(numbers[column](cells[column]))
                ):
                    error = error or f"{name} is {str(cells[column]).strip()}"
                elif folded(cells[column]):
                    outputs[name] = numbers[column](cells[column])
            if state == "failed":
                error = unescaped(str(cells.get("trial_error") or error or "failed"))
            for column, name in self.outputs.items():  # noqa: B007  (the message names the column)
                if outputs and not error and name not in outputs and fidelity == settings.top:
                    raise ValueError(
                        "it is empty, but a finished top-fidelity run needs every output"
                    )
            column = "trial_cost"
            cost = (
                numbers[column](cells[column])
                if not settings.prices and folded(cells.get(column))
                else None
            )
        except ValueError as problem:
            raise ValueError(
                f"{where}, column {column!r}: {str(problem).rstrip('.')}.".replace("?.", "?")
            ) from None
        return PastRun(x, fidelity, outputs, error, cost, where)
