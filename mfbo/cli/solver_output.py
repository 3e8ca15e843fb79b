"""Find a run's outputs amid whatever else a solver prints."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[EeDd][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
_BARE_EXPONENT = r"[+-]?\d*\.\d+[+-]\d{3}"  # Fortran drops the letter before three digits
_VALUE = re.compile(
    rf"({_BARE_EXPONENT}|{_NUMBER})(?![\d.+-]|,\d|[EeDd](?![A-Za-z])|(?<=[A-Za-z])\w)"
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def parse_outputs(text: str, needed: Sequence[str]) -> dict[str, Any]:
    """From JSON objects and `name = value` lines, of which the last counts; or else a lone number.

    The first of `needed` is the objective, and the only output that a lone number can be.
    """
    text = _COLOUR.sub("", text).replace("\u2212", "-")
    found: list[tuple[int, str, Any]] = []
    spelling = {name.casefold(): name for name in needed}
    for start, fields in _json_objects(text):
        found += [
            (start, key if key in needed else spelling.get(key.casefold(), key), v)
            for key, v in fields.items()
        ]
    for name in needed:
        # A name must start its line or follow a separator: "max stress" is not "stress".
        before = r"(?:^|[,;|\t\]:>*#]|\d[ ]|[ ]{2})[ ]*"
        flags = re.MULTILINE | (re.IGNORECASE if len(spelling) == len(needed) else 0)
        for sign in "=:":
            matches = list(
                re.finditer(rf"{before}{re.escape(name)}[ \t]*{sign}[ \t]*(?=(\S*))", text, flags)
            )
            # "mass: converged" is chatter, but "mass = *****" is a result that overflowed.
            matches = [m for m in matches if sign == "=" or _VALUE.match(m[1])]
            found += [(match.start(), name, _number(match[1])) for match in matches]
            if matches:
                break
    outputs = {name: value for _, name, value in sorted(found, key=lambda item: item[0])}
    for name in set(needed) & set(outputs):
        if isinstance(outputs[name], str):
            outputs[name] = _number(outputs[name])
            if isinstance(outputs[name], str):
                raise ValueError(
                    f"the solver gave {name} as {outputs[name]!r}, which is not a number"
                )
    if not any(name in outputs for name in needed):
        lone = re.findall(rf"^[ \t]*({_BARE_EXPONENT}|{_NUMBER})[ \t\r]*$", text, re.MULTILINE)
        return {needed[0]: _number(lone[-1])} if lone else {}
    return outputs


def _number(word: str) -> float | str:
    """The number that a word starts with, which a unit may follow; else the word itself."""
    match = _VALUE.match(word.rstrip("."))
    if match is None:
        return word
    return float(re.sub(r"(?<=\d)(?=[+-])", "e", match[1].lower().replace("d", "e")))


def _json_objects(text: str) -> list[tuple[int, dict[str, Any]]]:
    objects, end, decoder = [], 0, json.JSONDecoder()
    for match in re.finditer(r'\{\s*"', text):
        if match.start() >= end:
            with suppress(ValueError, RecursionError):
                fields, length = decoder.raw_decode(text[match.start() : match.start() + 100_000])
                objects.append((match.start(), fields))
                end = match.start() + length
    return objects
