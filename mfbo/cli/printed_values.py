"""Read one printed value. `docs/reference/solver-output.md` has the grammar."""

import re
from typing import NamedTuple

from mfbo.cli.printed_units import unit_after

_DECIMAL = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)"
_NUMBER = re.compile(
    rf"""[+-]?(?:
        [0-9]*+\.[0-9]++[+-][0-9]{{3}}  # Fortran drops the letter before three digits
        | {_DECIMAL}(?:[EeDd][+-]?[0-9]++)?+
        | (?i:nan(?:\(\w*\))?|inf(?:inity)?)(?!\w)
    )""",
    re.VERBOSE,
)
# What Python's libraries print around one number, and what must then close it.
_OPENING = re.compile(
    r"""(?P<call>(?:(?:np|numpy|torch|tf|jnp)\.)?(?:[Tt]ensor|[Aa]rray|float\d*|u?int\d*|Decimal)\()?
    (?P<lists>\[*+)(?P<quote>["']?)\ *+""",
    re.VERBOSE,
)
_CALL_END = re.compile(r"\)|, ?(?:device|dtype|grad_fn|requires_grad|shape)=")
_ENDING = re.compile(r"$|\s|[,;|)\]}!\"'.]++(?![\w'])|[,;|](?=[^\W\d])|[(\[](?=[^\W\d]|[%°])|:\s")
# After a number, these show that it is only a part of something longer.
_MORE = re.compile(
    r"""\s++[+-]?\.?\d                         # 12 500.0, or a row of numbers
    | \s*+[,;]\s*+[+-]?[\d.][\d.EeDd+-]*+\s*+(?:$|[,;)\]])  # 1, 2, 3
    | \s++(?:[*+^\u00d7\u00b7\u22c5]|\*\*)\s*+[\w(.]     # 1.5 * 2, 1 + 2j
    | \s++\*$
    | \s++(?:x|/|=|->|=>|\u2192|to|[EeDd])\s*+[+-]?\.?\d  # 1.5 x 10^3, 9 -> 1.5, 1.5 E+03
    | \s++-\s++[\d.]++(?:[EeDd][+-]?\d++)?+[ij]?+(?!\w|/\d)  # but not Keras's "- 2s/epoch"
    | \s*+[(\[]\ ?(?:[x*/\u00d7]\ ?\d|10\ ?(?:\^|\*\*)|1[Ee][+-]?\d++\ [^\W\d]|10{3,}\ [^\W\d]
        | (?i:(?:in\ )?(?:thousand|[mb]illion)|(?:log\d*+|ln|std|sd|predicted)[)\]]))  # 3 (x1000)
    """,
    re.VERBOSE,
)


class Quantity(NamedTuple):
    value: float
    unit: str = ""  # as it was printed


def read_value(text: str, declared: str = "", *, verify: bool = False) -> Quantity | None:
    """Return the value that a line's rest starts with, or None if it could mean anything else.

    `declared` is the output's unit in the study. With `verify`, Pint is asked about unclear words.
    """
    if not (number := leading_number(text)):
        return None
    value, after_number = number
    if not (found := unit_after(after_number, declared, verify=verify)):
        return None
    unit, rest = found
    if not _ENDING.match(rest) or _MORE.match(rest):
        return None
    if _MORE.match(after_number) and not unit.startswith("1/"):
        return None
    return Quantity(value, unit)


def leading_number(text: str) -> tuple[float, str] | None:
    """Return the number that a text starts with, and what follows it."""
    opening = _OPENING.match(text)
    assert opening, "every part of it is optional"
    if not (number := _NUMBER.match(text, opening.end())):
        return None
    rest = text[number.end() :]
    closing = opening["quote"] + "]" * len(opening["lists"])
    if closing:
        if not rest.lstrip(" ").startswith(closing):
            return None
        rest = rest.lstrip(" ").removeprefix(closing)
    if opening["call"]:
        if not (end := _CALL_END.match(rest)):
            return None
        if end[0] != ")":
            return _parsed(number[0]), ""
        rest = rest[1:]
    return _parsed(number[0]), rest


def _parsed(number: str) -> float:
    plain = number.lower().partition("(")[0].replace("d", "e")
    return float(re.sub(r"(?<=\d)(?=[+-])", "e", plain))
