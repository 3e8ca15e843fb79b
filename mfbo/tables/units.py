"""The units that a table names: in a column's title, in a row of their own, or in a cell."""

import re
import unicodedata
from typing import Any

from mfbo.spec.units import convert, is_unit

_NO_DIMENSION = ("-", "\u2013", "\u2014", "1")
_BRACKET = re.compile(r"([^(\[]*)(?:\((.*)\)|\[(.*)\])", re.DOTALL)
# Pint knows these as units. But a title may mean a statistic by them, and a cell a factor.
DOUBTFUL_IN_TITLES = ("min", "sigma", "\u03c3", "k")
DOUBTFUL_IN_CELLS = ("k", "M", "%")


def split_title(title: str) -> tuple[str, str]:
    """Return a title without the bracket at its end, and the text in that bracket."""
    if match := _BRACKET.fullmatch(title):
        return match[1].strip(), (match[2] or match[3] or "").strip()
    return title, ""


def unit_in(cell: Any) -> str:
    """Return the text of a cell that holds a unit alone, with or without a bracket."""
    text = "" if cell is None else str(cell).strip()
    before, bracket = split_title(text)
    return text if before else bracket


def is_known(unit: str, declared: str) -> bool:
    """Return whether a text is the declared unit, `-`, a currency sign, or a unit of Pint's."""
    if unit in _NO_DIMENSION or unit.casefold() == declared.casefold():
        return True
    # A currency sign may stand wherever a unit may, as in "k€" and "$/kg".
    return is_unit("".join("m" if unicodedata.category(c) == "Sc" else c for c in unit))


def has_dimension(unit: str) -> bool:
    return bool(unit) and unit not in _NO_DIMENSION


def converted(value: float, unit: str, declared: str) -> float:
    """Return a value in the declared unit, or raise `ValueError`."""
    source, target = (u if has_dimension(u) else "dimensionless" for u in (unit, declared))
    try:
        return convert(value, source, target)
    except ValueError:
        if unit.casefold() == declared.casefold():  # as in a header that is all in capitals
            return value
        raise
