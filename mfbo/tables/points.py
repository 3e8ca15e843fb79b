"""The designs of a table's rows, and a table of designs with predictions added to it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.variables import Axis, Choice, Real
from mfbo.tables.cells import as_given, folded
from mfbo.tables.export import output_column
from mfbo.tables.sheets import Unreadable
from mfbo.tables.table import Row, Table


class Point(NamedTuple):
    x: Mapping[str, Any]
    fidelity: Fidelity


class PointsTable:
    """A table's `points`: at `fidelity`, or else each at its own, or at the top."""

    def __init__(self, source: Any, settings: Settings, fidelity: Fidelity = None) -> None:
        optional = ["fidelity"] if fidelity is None else []
        self._table = table = Table(source, settings, list(settings.space.free), optional)
        self.points = [
            Point(design_of(table, row), fidelity_of(table, row) if optional else fidelity)
            for row in table.rows
        ]

    def beside(self, predictions: Mapping[str, Any]) -> tuple[list[str], list[list[Any]]]:
        """Return the header and rows, with each output's mean and deviation in new columns."""
        table, settings = self._table, self._table.settings
        width = max([len(table.header.titles), *(len(row.all_cells) for row in table.rows)])
        header = _padded(table.header.titles, width, "")
        rows = [_padded(list(map(self._kept, row.all_cells)), width, None) for row in table.rows]
        for units in table.unit_rows:  # they move into the titles
            for index, unit in enumerate(units[:width]):
                if folded(unit) and not header[index].endswith((")", "]")):
                    header[index] += f" ({str(unit).strip('([ ])')})"

        def add(title: str, values: Sequence[Any], unit: str = "") -> None:
            if table.header.has_column(title):
                title += f" (predicted, {unit})" if unit else " (predicted)"
            while title in header:
                title += " (predicted)"
            header.append(title)
            for row, value in zip(rows, values, strict=True):
                row.append(value)

        for name in settings.space.variables:
            if name not in table.columns:
                add(name, [point.x.get(name) for point in self.points])
        if settings.fidelities.top is not None and "fidelity" not in table.columns:
            add("fidelity", [point.fidelity for point in self.points])
        for name, moments in predictions.items():
            for title, values in zip((name, f"{name}_std"), moments, strict=True):
                known = [None if math.isnan(value) else value for value in values.tolist()]
                add(output_column(title, table.columns), known, settings.units.get(name, ""))
        add("extrapolation", [outside_bounds(settings, point.x) for point in self.points])
        return header, rows

    def _kept(self, cell: Any) -> Any:
        return None if isinstance(cell, Unreadable) else as_given(cell, self._table.marks)


def design_of(table: Table, row: Row, *, must_fit: bool = False) -> dict[str, Any]:
    """Return a row's design.

    With `must_fit`, a value in a unit that the study does not declare must lie within the bounds.
    """
    space = table.settings.space

    def number(name: str) -> float:
        variable = space.variables[name]
        if name not in space.free and not folded(row.cells.get(name)):
            return variable.low  # type: ignore[union-attr]
        with row.reading(name):
            if isinstance(variable, Choice):
                return Axis(variable).number(table.option(row, name))
            value, unit = table.quantity(row, name)
            if must_fit and unit and (why := outside_bounds(table.settings, {name: value})):
                raise ValueError(
                    f"{why}, so the bounds may not be in {unit!r}. Declare the variable's unit"
                )
            return Axis(variable).number(value)

    return space.design(space.gather(number))


def fidelity_of(table: Table, row: Row) -> Fidelity:
    fidelities = table.settings.fidelities
    if "fidelity" not in row.cells:
        return fidelities.top
    with row.reading("fidelity") as cell:
        if fidelities.top is None:
            if folded(cell):
                raise ValueError(
                    f"it is {cell!r}, but this study has no fidelities. Give it some, or keep "
                    "only the true model's rows and remove the column"
                )
            return None
        if fidelities.dial:
            return fidelities.key(table.quantity(row, "fidelity")[0])
        return table.option(row, "fidelity")


def outside_bounds(settings: Settings, x: Mapping[str, Any]) -> str | None:
    """Return which of a design's values lie outside their bounds, or None if none does."""
    found = [
        f"{name} = {x[name]:g} is outside {v.low:g} to {v.high:g}"
        for name, v in settings.space.variables.items()
        if name in x and isinstance(v, Real)
        if not v.low - math.ulp(v.low) <= x[name] <= v.high + math.ulp(v.high)
    ]
    return "; ".join(found) or None


def _padded(cells: list[Any], width: int, filler: Any) -> list[Any]:
    return cells + [filler] * (width - len(cells))
