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
# A name must start its line or follow a separator: "max stress" is not "stress".
_BEFORE_NAME = r"(?:^|[,;|\t\]:>*#]|\d[ ]|[ ]{2})[ ]*"
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def parse_outputs(text: str, needed: Sequence[str]) -> dict[str, Any]:
    """From JSON objects and `name = value` lines, of which the last counts; or else a lone number.

    The first of `needed` is the objective, and the only output that a lone number can be.
    """
    text = _COLOUR.sub("", text).replace("\u2212", "-")
    spelling = {name.casefold(): name for name in needed}
    found: list[tuple[int, str, Any]] = [
        (start, key if key in needed else spelling.get(key.casefold(), key), value)
        for start, fields in _json_objects(text)
        for key, value in fields.items()
    ]
    for name in needed:
        matches = _assignments(text, name, any_case=len(spelling) == len(needed))
        found += [(match.start(), name, _number(match[1])) for match in matches]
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


def _assignments(text: str, name: str, *, any_case: bool) -> list[re.Match[str]]:
    """Each `name = word`, or if there is none, each `name: number`."""
    flags = re.MULTILINE | (re.IGNORECASE if any_case else 0)

    def lines(sign: str) -> list[re.Match[str]]:
        pattern = rf"{_BEFORE_NAME}{re.escape(name)}[ \t]*{sign}[ \t]*(?=(\S*))"
        return list(re.finditer(pattern, text, flags))

    # "mass: converged" is chatter, but "mass = *****" is a result that overflowed.
    return lines("=") or [match for match in lines(":") if _VALUE.match(match[1])]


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
