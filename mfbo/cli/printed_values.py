"""Read one printed value. `docs/solver-output.md` has the grammar."""

import re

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
# Attached to a number, these letters may scale it (3.2k, 20meg), or be part of it (1e, 2j, 0xff).
_UNIT = re.compile(r"(?:kg|mm|[kMG]?Pa|psi|dB|deg|Nm|(?i:(?![abdefgijkmnpqtuxµμ])[a-zΩ°%]++))")
_ENDING = re.compile(r"$|\s|[,;|)\]}!\"'.]++(?![\w'])|[,;|](?=[^\W\d])|[(\[/](?=[^\W\d])")
# After a number, these show that it is only a part of something longer.
_MORE = re.compile(
    r"""\s++[+-]?\.?\d                         # 12 500.0, or a row of numbers
    | \s*+[,;]\s*+[+-]?[\d.][\d.EeDd+-]*+\s*+(?:$|[,;)\]])  # 1, 2, 3
    | \s++(?:[*+^\u00d7\u00b7\u22c5]|\*\*)\s*+[\w(.]     # 1.5 * 2, 1 + 2j
    | \s++\*$
    | \s++(?:x|/|=|->|=>|\u2192|to|[EeDd])\s*+[+-]?\.?\d  # 1.5 x 10^3, 9 -> 1.5, 1.5 E+03
    | \s++-\s++[\d.]++(?:[EeDd][+-]?\d++)?+[ij]?+(?!\w|/\d)  # but not Keras's "- 2s/epoch"
    | \s++(?:[kMGTunpµμ]|(?i:meg|thousand|[mb]illion))(?![\w/]|\s*+[=:])
    """,
    re.VERBOSE,
)


def read_value(text: str) -> float | None:
    """Return the number that a line's rest starts with, or None if it could mean anything else."""
    return found[0] if (found := leading_value(text)) else None


def leading_value(text: str) -> tuple[float, str] | None:
    """Return that number, and what follows it."""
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
    after_unit = rest[unit.end() :] if (unit := _UNIT.match(rest)) else rest
    if not _ENDING.match(after_unit) or _MORE.match(after_unit):
        return None
    return _parsed(number[0]), rest


def _parsed(number: str) -> float:
    plain = number.lower().partition("(")[0].replace("d", "e")
    return float(re.sub(r"(?<=\d)(?=[+-])", "e", plain))
