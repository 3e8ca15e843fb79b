"""What a cell of a user's table means, and how to write one so that it stays text."""

import json
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

from mfbo.spec.values import is_finite, is_number, nearly, suggestion

_FAILED = re.compile(
    r"[+-]?(nan|inf|infinity|∞|1\.#\w+)|#[\w/]+[!?]?|n/?a|fail(ed|ure)?|error|crash(ed)?|timeout"
)
_SPELLINGS = {
    ".": re.compile(r"[+-]?(([1-9]\d{0,2}([, ']\d{3})+|\d+)(\.\d*)?|\.\d+)([ed][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(([1-9]\d{0,2}([. ']\d{3})+|\d+)(,\d*)?|,\d+)([ed][+-]?\d+)?"),
}
_WITH_UNIT = re.compile(
    r"\s*([+\-\u2212]?[.,]?\d(?:[\d.,'\u2019]|\s(?=\d))*+(?:[eEdD][+\-\u2212]?\d+)?+)\s*+(\S.*)"
)
# A spreadsheet keeps 15 digits, and no leading zero.
_NUMERAL = re.compile(r"[+-]?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][+-][0-9]{1,2})?")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None, "\u200b": None}
)


class Numeral(str):
    """A number as a user has typed it, which is written again with the same digits."""


def folded(cell: Any) -> str:
    """Return text for comparing: without letter case, stray spaces or look-alike characters."""
    text = unicodedata.normalize("NFKC", "" if cell is None else unescaped(str(cell)))
    return " ".join((text if text.isascii() else text.translate(_LOOKALIKES)).split()).casefold()


def text_of(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value)
    return "" if value is None else str(value)


def escaped(value: Any) -> str:
    """Return a CSV cell. An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, Numeral):
        return value
    text = text_of(value).replace("\0", "")
    if is_number(value):
        # With one more digit, 1.234 cannot be read back as 1234 with a separator.
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return f"'{text}" if _FORMULA.match(text.lstrip(" ")) else text


def as_given(cell: Any, table_marks: set[str]) -> Any:
    """Return a cell that was read, for writing it again. A decimal comma becomes a point."""
    if not isinstance(cell, str):
        return cell
    if table_marks == {","} and re.search("[.,]", cell) and "," in _readings(cell):
        return _readings(cell)[","]
    return Numeral(cell) if _NUMERAL.fullmatch(cell) else unescaped(cell)


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:].lstrip(" ")) else text


def is_failure(cell: Any) -> bool:
    return not is_finite(cell) if is_number(cell) else bool(_FAILED.fullmatch(folded(cell)))


def last_digit(shown: float) -> float:
    """Return the place value of a number's last digit that is not 0: 0.01 for 1.25, 10 for 250."""
    return float(Decimal(1).scaleb(Decimal(repr(shown)).normalize().as_tuple().exponent))  # type: ignore[arg-type]


def is_rounding(shown: float, exact: float) -> bool:
    """Return whether a number is what another looks like with fewer digits."""
    return abs(shown - exact) <= last_digit(shown) / 2 + 2 * math.ulp(shown)


@lru_cache(maxsize=2**16)  # a cell is read once for its decimal mark, and again for its value
def _readings(cell: str) -> dict[str, float]:
    """Return the number that a text is, under each decimal mark that allows it."""
    text = folded(cell).removeprefix("'")
    readings: dict[str, float] = {}
    if any(c.isdigit() and not c.isdecimal() for c in cell):  # folded, 10³ would be 103
        return readings
    for mark, spelling in _SPELLINGS.items():
        if spelling.fullmatch(text):
            unseparated = re.sub(rf"[^\d{mark}ed+-]", "", text)
            readings[mark] = float(unseparated.replace(",", ".").replace("d", "e"))
    return readings


def split_cell(cell: Any) -> tuple[Any, str]:
    """Return the number with which a cell starts, and the text after it, which may be a unit."""
    if isinstance(cell, str) and not _readings(cell) and (match := _WITH_UNIT.fullmatch(cell)):
        return match[1], match[2].strip()
    return cell, ""


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks without which some cell cannot be read."""
    readings = (_readings(split_cell(cell)[0]) for cell in cells if isinstance(cell, str))
    return {next(iter(found)) for found in readings if len(found) == 1}


def is_numeral(cell: Any) -> bool:
    """Return whether a cell is a number, and nothing else."""
    return is_number(cell) or (isinstance(cell, str) and bool(_readings(cell)))


def is_wording(cell: Any) -> bool:
    """Return whether a cell is neither a number nor a failure."""
    return not (is_number(cell) or is_failure(cell) or re.match(r"[+-]?[.,]?\d", folded(cell)))


class Numbers:
    """Reads one column. 1,234 is settled by its other cells, else by the table's, or refused."""

    def __init__(
        self, column_marks: set[str], table_marks: set[str], delimiter: str | None
    ) -> None:
        marks = column_marks or table_marks
        self._mark = next(iter(marks)) if len(marks) == 1 else None
        self._point_is_safe = not marks and delimiter == ","

    def __call__(self, cell: Any) -> float:
        if is_finite(cell):
            return float(cell)
        readings = _readings(cell) if isinstance(cell, str) else {}
        if not readings:
            raise ValueError(f"{str(cell)!r} is not a number" if folded(cell) else "it is empty")
        mark = self._mark or ("." if self._point_is_safe and "," not in cell else None)
        if len(set(readings.values())) > 1 and mark is None:
            raise ValueError(
                f"{cell!r} may be {readings['.']:g} or {readings[',']:g}. "
                "Write it without a thousands separator, or with one more decimal"
            )
        return readings.get(mark or "", next(iter(readings.values())))

    def option(self, cell: Any, options: Sequence[Any]) -> Any:
        """Return the option that a cell names: exactly, apart from case and spaces, or by value."""
        text = "" if cell is None else unescaped(str(cell))
        numeric = is_number(cell) or bool(_readings(text))
        tests = [
            lambda option: text == ("" if option is None else str(option)),
            lambda option: folded(text) == folded(str(option)),
            lambda option: numeric and is_number(option) and self(cell) == option,
            lambda option: numeric and is_number(option) and nearly(option, self(cell)),
            # A spreadsheet program turns the text "01" into the number 1.
            lambda option: is_number(cell) and _readings(str(option)).get(".") == cell,
        ]
        for test in tests:
            matches = [option for option in options if test(option)]
            if len(matches) > 1:
                raise ValueError(f"{text!r} may be any of {matches}")
            if matches:
                return matches[0]
        problem = f"{text!r} is not known" if folded(cell) else "it is empty"
        raise ValueError(f"{problem}. {suggestion(text, options)}")
