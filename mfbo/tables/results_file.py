"""Read a user's table of past runs. Whatever is ambiguous is refused with its row and column."""

import json
import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.units import unit_key
from mfbo.spec.values import plain
from mfbo.tables.cells import folded, is_failure, is_wording, split_cell, unescaped
from mfbo.tables.export import output_column
from mfbo.tables.points import design_of, fidelity_of
from mfbo.tables.status import StatusColumns
from mfbo.tables.summary_rows import Candidate, summaries
from mfbo.tables.table import Row, Table

_OPTIONAL = ("fidelity", "trial_id", "trial_state", "trial_error", "trial_cost")


class PastRun(NamedTuple):
    where: str
    id: int | None
    is_unasked: bool  # its trial_id is there, and empty
    x: dict[str, Any]
    fidelity: Fidelity
    outputs: dict[str, Any]  # numbers, and the units of those for which the study declares none
    error: str | None
    cost: float | None

    @property
    def has_ended(self) -> bool:
        return bool(self.outputs or self.error)


def read_results(
    source: Any, settings: Settings, *, fidelity_is_optional: bool = False
) -> list[PastRun]:
    """Return the runs of a CSV, TSV or xlsx file, or of a DataFrame."""
    reader = _Reader(source, settings, fidelity_is_optional)
    rows = reader.table.rows
    left_out = summaries(list(map(reader.candidate, rows)))
    return [reader.run(row) for index, row in enumerate(rows) if index not in left_out]


class _Reader:
    def __init__(self, source: Any, settings: Settings, fidelity_is_optional: bool) -> None:
        self._settings = settings
        variables, sources = settings.space.variables, settings.objectives.sources
        self._outputs = {output_column(name, variables): name for name in sources}  # by column
        # A table need not have the other outputs that the study names.
        known = {*sources, *settings.derived.texts, *variables, *_OPTIONAL}
        further = [name for name in settings.declared if name not in known]
        fidelity = ["fidelity"] if len(settings.fidelities) > 1 and not fidelity_is_optional else []
        needed = [*settings.space.free, *fidelity, *self._outputs]
        self.table = table = Table(source, settings, needed, [*_OPTIONAL, *further])
        self._further = [name for name in further if name in table.columns]
        self._numeric = [n for n in needed if n != "fidelity" and not table.options(n)]
        self._identifying = [n for n in (*needed, "trial_id") if n not in self._numeric]
        self._options = {index for name, index in table.columns.items() if table.options(name)}
        used = {index for name, index in table.columns.items() if name != "trial_state"}
        titles = enumerate(table.header.titles)
        self._status = StatusColumns({index: title for index, title in titles if index not in used})

    def candidate(self, row: Row) -> Candidate:
        """Return what tells a row that sums up the runs from a run."""
        numbers = [math.nan] * len(self._numeric)
        for index, name in enumerate(self._numeric):
            with suppress(ValueError):
                numbers[index] = self.table.numbers[name](split_cell(row.cells[name])[0])
        cells = (cell for index, cell in enumerate(row.all_cells) if index not in self._options)
        texts = [] if self._own_state(row) else list(map(folded, cells))
        names_a_run = any(folded(row.cells.get(name)) for name in self._identifying)
        return Candidate(row.where, numbers, texts, row.follows_gap, names_a_run)

    def run(self, row: Row) -> PastRun:
        x, fidelity = design_of(self.table, row, must_fit=True), fidelity_of(self.table, row)
        return PastRun(row.where, *self._id(row), x, fidelity, *self._result(row), self._cost(row))

    def _result(self, row: Row) -> tuple[dict[str, Any], str | None]:
        """Return a row's outputs, and why its run has failed, if it has."""
        if error := self._failure_by_status(row):
            return {}, error
        outputs: dict[str, Any] = {}
        for column, name in self._outputs.items():
            found = self._output(row, column, name)
            if not found and folded(row.cells[column]):
                error = error or f"{name} is {str(row.cells[column]).strip()}"
            outputs |= found
        if outputs:
            for name in self._further:
                # An export may have a list or a text there.
                if not (self._own_state(row) and is_wording(row.cells[name])):
                    outputs |= self._output(row, name, name)
        state, reason = self._own_state(row), row.cells.get("trial_error")
        if state == "failed" or (folded(reason) and not state):
            error = unescaped(str(reason or error or "failed"))
        if outputs and not error:
            return self._settings.objectives.read(outputs, complete=False)
        return outputs, error

    def _own_state(self, row: Row) -> str:
        """Return the state of a row that mfbo has exported as ended, or an empty text."""
        state = folded(row.cells.get("trial_state"))
        return state if state in ("done", "failed") else ""

    def _failure_by_status(self, row: Row) -> str | None:
        if self._own_state(row):  # its other columns are outputs, which the study has judged
            return None
        cells = list(row.all_cells)
        if folded(row.cells.get("trial_state")) == "pending":  # it stays when results are filled in
            cells[self.table.columns["trial_state"]] = None
        given = (row.cells[column] for column in self._outputs)
        has_outputs = any(folded(cell) and not is_failure(cell) for cell in given)
        try:
            return self._status.failure(cells, has_outputs=has_outputs)
        except ValueError as doubt:
            raise ValueError(f"{row.where}: {doubt}.") from None

    def _output(self, row: Row, column: str, name: str) -> dict[str, Any]:
        """Return an output with its unit, or nothing for an empty cell or a failure."""
        with row.reading(column) as cell:
            if isinstance(cell, list | np.ndarray) or str(cell).startswith("["):  # a curve
                return {name: _curve_in(cell)}
            if is_failure(cell) or not folded(cell):
                return {}
            value, unit = self.table.quantity(row, column)
        if not math.isfinite(value):
            return {}
        return {name: value, unit_key(name): unit} if unit else {name: value}

    def _id(self, row: Row) -> tuple[int | None, bool]:
        if not folded(row.cells.get("trial_id")):
            return None, "trial_id" in row.cells
        with row.reading("trial_id") as cell:
            if is_wording(cell):  # the user's own name for the run
                return None, True
            if (number := self.table.numbers["trial_id"](cell)) % 1:
                raise ValueError(f"{cell!r} is not a whole number")
            return int(number), False

    def _cost(self, row: Row) -> float | None:
        """Return a row's cost, which only a study that measures its costs takes from a table."""
        if self._settings.fidelities.prices or not folded(row.cells.get("trial_cost")):
            return None
        with row.reading("trial_cost") as cell:
            if not 0 <= (cost := self.table.quantity(row, "trial_cost")[0]) < math.inf:
                raise ValueError(f"{cell!r} is no cost")
            return cost


def _curve_in(cell: Any) -> Any:
    """Return a curve as an export has it: a list, or the text of one in JSON."""
    try:
        return json.loads(cell) if isinstance(cell, str) else plain(cell)
    except (ValueError, RecursionError):
        raise ValueError(f"{cell!r:.40} is neither a number nor a list such as [1.5, 2]") from None
