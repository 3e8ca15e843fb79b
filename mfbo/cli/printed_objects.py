"""Find the JSON objects and Python dicts in a solver's output. Only those asked for are parsed."""

import json
import re
from bisect import bisect_left
from contextlib import suppress
from itertools import accumulate
from typing import Any

MARK = "\0\n"  # stands for an object in the rest of the text
_DEEPEST = 32  # an object that is nested more deeply counts as cut off

_STRING = r""""[^"\\\n]*+(?:\\.[^"\\\n]*+)*+"?|'[^'\\\n]*+(?:\\.[^'\\\n]*+)*+'?"""
# A line that begins like no part of an object shows that the object was cut off.
_NEXT_LINE = (
    r"""\n(?=[^\S\n]*+(?:[\n"'\[\]{}(),:\d.+-]|\Z"""
    r"|(?:true|false|null|True|False|None|NaN|nan|Infinity|inf)\b|[\w.]++\(|dtype=))"
)
_IN_A_LIST = re.compile(r"""\s*+(?:[\]}]|,\s*+[\0"'])""")


def _content(depth: int, stop: str = "") -> str:
    """Return the pattern of what stands between two brackets, with the brackets nested in it."""
    plain = rf"""[^"'\[\]{{}}()\n{stop}]*+"""
    nested = rf"{_content(depth - 1)}[\]}})]?+" if depth else ".*+"
    return rf"{plain}(?:(?:{_STRING}|[\[{{(]{nested}|{_NEXT_LINE}){plain})*+"


_OBJECT = re.compile(rf"""(\{{(?=\s*+["']){_content(_DEEPEST)})([\]}})]?+)""")
_PART = re.compile(rf"[{{,]({_content(_DEEPEST, ',')})")
_FIELD = re.compile(r"""\s*+(["'])((?:(?!\1).)*+)\1\s*+:(.*)""", re.DOTALL)


class Printed(str):
    """A field's value as it was printed, since it is no JSON."""


class PrintedObjects:
    """A text's objects by their number, and in `rest` the text with a `MARK` in place of each."""

    def __init__(self, text: str) -> None:
        parts = _OBJECT.split(text)
        between = parts[::3]
        self.texts: list[str] = parts[1::3]  # without the closing bracket
        self._closings = parts[2::3]
        self.rest = MARK.join(between)
        lengths = (len(piece) + len(MARK) for piece in between[:-1])
        self.places = list(accumulate(lengths, initial=-len(MARK)))[1:]

    def fields(self, index: int) -> dict[str, Any]:
        """Return an object's own fields, and none of the objects within it."""
        return _fields_in(self.texts[index])

    def stands_alone(self, index: int) -> bool:
        """Return False if an object is cut off, or one of a list."""
        at = self.places[index]
        member = _IN_A_LIST.match(self.rest, at + len(MARK))
        opens_list = self.rest[max(at - 20, 0) : at].rstrip().endswith("[")
        is_only_member = member and member[0].endswith("]") and opens_list
        return bool(self._closings[index] and (is_only_member or not member))

    def original(self, start: int, size: int) -> str:
        """Return some characters from a place in `rest`, with the objects put back."""
        index = bisect_left(self.places, start)
        text, *pieces = self.rest[start : start + size].split(MARK)
        for own, piece in enumerate(pieces, index):
            text += self.texts[own][:size] + self._closings[own] + piece
        return text[:size].replace("\0", "")


def inner_fields(value: Any) -> dict[str, Any]:
    """Return the fields of a value that is itself an object."""
    if isinstance(value, Printed) and (inner := _OBJECT.match(value)):
        return _fields_in(inner[1])
    return value if isinstance(value, dict) else {}


def _fields_in(text: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        return dict(json.loads(text + "}"))
    return dict(filter(None, map(_field, _PART.findall(text))))


def _field(part: str) -> tuple[str, Any] | None:
    with suppress(ValueError, RecursionError):
        return next(iter(json.loads(f"{{{part}}}").items()), None)
    if not (field := _FIELD.match(part)):
        return None
    value = field[3].strip()
    return field[2], value[1:-1] if re.fullmatch(r"'[^'\\]*+'", value) else Printed(value)
