"""Read whole columns of numbers from a table: a measurement, or the curves of a solver."""

import math
from collections.abc import Mapping
from pathlib import Path

from mfbo.spec.settings import Settings
from mfbo.tables.cells import folded, is_failure
from mfbo.tables.sheets import Sheet
from mfbo.tables.table import Row, Table
from mfbo.tables.text_files import MOST_BYTES, decode, read_bytes


def read_columns(path: Path, units: Mapping[str | int, str]) -> list[list[float]]:
    """Return the columns that `units` names, each converted to its unit unless that is empty.

    A column is named by its title. In a file without a header, it is a number from 1 up. An empty
    cell, or one such as n/a, is NaN.
    """
    names = list(map(str, units))
    numbered = [isinstance(column, int) for column in units]
    if any(numbered) != all(numbered):
        raise ValueError(f"Name all columns of {path.name} by their titles, or all by number.")
    # A table takes its units from a study, so this one has nothing else.
    declared = {str(column): unit for column, unit in units.items() if unit}
    settings = Settings({"\0": (0, 1)}, units=declared)
    table = Table([_numbered(path)] if all(numbered) else path, settings, names, [])

    def number(row: Row, name: str) -> float:
        with row.reading(name) as cell:
            return (
                math.nan if is_failure(cell) or not folded(cell) else table.quantity(row, name)[0]
            )

    if not table.rows:
        raise ValueError(f"{path} has no rows of numbers.")
    return [[number(row, name) for row in table.rows] for name in names]


def _numbered(path: Path) -> Sheet:
    """Return columns between spaces, as ngspice and OpenFOAM write them, under their numbers."""
    lines = decode(read_bytes(path, MOST_BYTES)).splitlines()
    rows = [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]
    header = [str(k + 1) for k in range(len(rows[0]) if rows else 1)]
    # A row of the file may look like these titles, and must not be taken for their repeat.
    return Sheet(str(path), iter([[*header, "end"], *([*row, ""] for row in rows)]), " ")
