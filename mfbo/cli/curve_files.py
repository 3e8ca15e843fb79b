"""The [curves] and [measured] of a study file: which columns of which files they are."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.spec.values import is_number, suggestion
from mfbo.tables.columns import read_columns

_KEYS = ("file", "column", "abscissa", "abscissa_unit")


class CurveFile(NamedTuple):
    """Where one curve stands. A column is a title, or in a file without a header, a number."""

    file: str
    column: str | int
    abscissa: str | int | None = None
    abscissa_unit: str = ""

    def read(self, folder: Path, unit: str, *more: str | int) -> list[Any]:
        """Return the curve as a simulator would, and then `more` columns in the same unit."""
        units = dict.fromkeys([self.column, *more], unit)
        if self.abscissa is not None:
            units[self.abscissa] = self.abscissa_unit
        columns = dict(zip(units, read_columns(folder / self.file, units), strict=True))
        values = columns[self.column]
        curve = values if self.abscissa is None else [columns[self.abscissa], values]
        return [curve, *(columns[name] for name in more)]


def curve_files(entries: Mapping[str, Any], section: str, *more: str) -> dict[str, CurveFile]:
    """Return a section's curves, whose tables may have `more` keys."""
    tables, found = entries.get(section, {}), {}
    example = 'such as gain = { file = "gain.csv", column = "dB", abscissa = "Hz" }'
    if not isinstance(tables, dict):
        raise ValueError(f"[{section}] must list curves, {example}.")
    for name, table in tables.items():
        if not isinstance(table, dict) or not isinstance(table.get("file"), str):
            raise ValueError(f"{name} under [{section}] must name its file, {example}.")
        for key in (key for key in table if key not in (*_KEYS, *more)):
            hint = suggestion(key, (*_KEYS, *more))
            raise ValueError(f"The key {key!r} of {name} under [{section}] is not known. {hint}")
        own = {"column": name} | {key: table[key] for key in _KEYS if key in table}
        for key in ("column", "abscissa"):
            column = own.get(key, name)
            if not (isinstance(column, str) and column.strip()) and not (
                type(column) is int and column > 0
            ):
                raise ValueError(f"The {key} of {name} must be a title, or a number from 1 up.")
        found[name] = CurveFile(**own)
    return found


def measurement_options(entries: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return the `measured`, `sigma` and `weights` of a study, read from the files."""
    options: dict[str, dict[str, Any]] = {}
    units = entries.get("units") if isinstance(entries.get("units"), dict) else {}
    curves = curve_files(entries, "curves")
    for name, place in curve_files(entries, "measured", "sigma", "sigma_column", "weight").items():
        table, unit = entries["measured"][name], units.get(name, "")  # type: ignore[union-attr]
        if name in curves and not place.abscissa_unit:
            place = place._replace(abscissa_unit=curves[name].abscissa_unit)
        more = [table["sigma_column"]] if "sigma_column" in table else []
        if len(table.keys() & {"sigma", "sigma_column", "weight"}) > 1:
            raise ValueError(
                f"{name} under [measured] takes one of sigma, sigma_column and weight."
            )
        try:
            curve, *sigma = place.read(folder, unit, *more)
        except OSError as error:
            raise ValueError(
                f"The measurement {place.file} cannot be read: {error.strerror}."
            ) from None
        options.setdefault("measured", {})[name] = curve
        for key, option in [("sigma", "sigma"), ("weight", "weights")]:
            if key in table and not is_number(table[key]):
                raise ValueError(f"The {key} of {name} must be a number, not {table[key]!r}.")
            if key in table:
                options.setdefault(option, {})[name] = table[key]
        if sigma:
            options.setdefault("sigma", {})[name] = sigma[0]
    return options
