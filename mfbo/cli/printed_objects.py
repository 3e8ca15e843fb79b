"""Find the JSON objects and Python dicts in a solver's output, in one pass."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

_START = re.compile(r"""\{\s*+(?=["'])""")
_STRING = r""""(?:[^"\\\n]|\\.)*+"?|'(?:[^'\\\n]|\\.)*+'?"""
# A line that begins like no part of an object shows that the object was cut off.
_OTHER_LINE = (
    r"""\n(?=[^\S\n]*+(?![\n"'\[\]{}(),:\d.+-]|$"""
    r"|(?:true|false|null|True|False|None|NaN|nan|Infinity|inf)\b|[\w.]++\(|dtype=))"
)
_TOKEN = re.compile(rf"{_STRING}|[\[\]{{}}(),]|{_OTHER_LINE}")
_FIELD = re.compile(r"""\s*+(["'])((?:(?!\1).)*+)\1\s*+:(.*)""", re.DOTALL)
_IN_A_LIST = re.compile(r"""\s*+(?:[\]}]|,\s*+[{"'])""")


class Printed(str):
    """A field's value as it was printed, since it is no JSON."""


class PrintedObject(NamedTuple):
    start: int
    end: int
    fields: dict[str, Any]  # its own, and none of the objects within it
    stands_alone: bool  # False if it is cut off, or one of a list


def printed_objects(text: str) -> Iterator[PrintedObject]:
    end = 0
    while opening := _START.search(text, end):
        start = opening.start()
        depth = 0
        cuts = [opening.start()]
        end = len(text)
        for token in _TOKEN.finditer(text, start):
            depth += (token[0] in "[{(") - (token[0] in "]})")
            if depth == 1 and token[0] == ",":
                cuts.append(token.start())
            elif depth == 0 or token[0] == "\n":
                end = token.end()
                break
        parts = [text[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], end - 1], strict=True)]
        member = _IN_A_LIST.match(text, end)
        only_member = member and member[0].endswith("]") and _follows_bracket(text, start)
        alone = depth == 0 and bool(only_member or not member)
        yield PrintedObject(start, end, dict(filter(None, map(_field, parts))), alone)


def nested_fields(found: PrintedObject) -> dict[str, Any]:
    """Return the fields of the objects directly within one, as in `{"result": {"mass": 2}}`."""
    fields: dict[str, Any] = {}
    for value in found.fields.values():
        if isinstance(value, Printed) and value.startswith("{"):
            value = next((inner.fields for inner in printed_objects(value)), {})
        fields |= value if isinstance(value, dict) else {}
    return {key: value for key, value in fields.items() if key not in found.fields}


def _follows_bracket(text: str, start: int) -> bool:
    return text[max(start - 20, 0) : start].rstrip().endswith("[")


def _field(part: str) -> tuple[str, Any] | None:
    with suppress(ValueError, RecursionError):
        return next(iter(json.loads(f"{{{part}}}").items()), None)
    field = _FIELD.match(part)
    return (field[2], Printed(field[3].strip())) if field else None
