"""Find the unit that a solver prints with a number. `docs/reference/solver-output.md` has the rule.

Pint takes a second to load, so it is asked only where its answer can change a result.
"""

import re

from mfbo.spec.units import convert, is_unit

_SYMBOL = r"(?:[^\W\d_]|[°%‰$€£¥\ufffd])"
_WORD = re.compile(
    rf"""\s*+((?:1?/)?{_SYMBOL}(?:
        {_SYMBOL} | [\d_·⋅⁻] | [.-](?={_SYMBOL}) | (?:\^|\*\*)?-?(?=\d)\d
        | \ ?[/*·]\ ?(?:{_SYMBOL}|\([^()]{{1,20}}\))
    )*+)""",
    re.VERBOSE,
)
_MOST_WORDS = 4  # as in "kg m^2 s^-2 K^-1"
_GOES_ON = re.compile(rf"[^\s,;|.)\]}}\"']|\.\w| [/*·]? ?{_SYMBOL}")
_NEXT_NAME = re.compile(r"\s++[\w./()]++(?: ?\[[^\]]*+\]| \([^)]*+\))?\s*+(?:=|:\s*+[+-]?\.?\d)")
_REMARK = re.compile(
    r"""(?i)(?:after|and|at(?=\ )|for|from|of|on|with|is|was|not|best|final|total|max|mean|approx
    |iter|iteration|step|epoch|converged|done|ok|success|passed|(?:in)?feasible)\b""",
    re.VERBOSE,
)
_PLAIN_WORD = re.compile(r"[A-Za-z][a-z]{4,}")
_SPREAD = re.compile(r"\s*+(?:±|\+/?-)\s*+[\d.]++(?:[EeDd][+-]?\d++)?+")
_BRACKET = re.compile(r"\s*+[(\[] ?(?:in )?((?:[^()\[\]]|\([^()]*+\))*+)[)\]]")
_FACTOR = re.compile(r"[kMGTunpµμ]|(?i:meg|bn|mio|(?:thousand|[mb]illion)s?)")
# Joined to a number, one of these letters may scale it (5m, 2K) or be part of it (1e, 2j).
_JOINED_FACTOR = re.compile(r"[KBmfaeEdDij]|x.*")
_NUMBER_FOLLOWS = re.compile(r"\s++[+-]?\.?\d")
_SECOND_PART = re.compile(r"(?:,|,? and) ++\d[\d.]*+(?:(:\d)| ?([^\W\d]++))")


def unit_after(text: str, declared: str, *, verify: bool) -> tuple[str, str] | None:
    """Return the unit, or "", at the start of the text after a number, and the text that remains.

    Return None if that text may change the number, as in `3.2k`. Only `verify` lets Pint be loaded.
    """
    if spread := _SPREAD.match(text):
        text = text[spread.end() :]
        if text.lstrip().startswith("%"):  # which may be the spread's alone
            return "", ""
    bare = text.lstrip()
    if declared and bare.startswith(declared) and not _GOES_ON.match(bare, len(declared)):
        found: tuple[str, str] | None = declared, bare[len(declared) :]
    elif bracket := _BRACKET.match(text):
        return _in_brackets(bracket[1].strip(), text, declared, verify)
    else:
        found = _in_words(text, declared, verify)
    second = _SECOND_PART.match(found[1]) if found and found[0] else None  # "1 min, 30 s"
    if found and second and (second[1] or not verify or converts(second[2], found[0])):
        return None
    return found


def in_unit(value: float, unit: str, declared: str) -> float:
    """Return a value in the declared unit, if there is one, or raise `ValueError`."""
    is_same = not unit or not declared or _is_spelling_of(unit, declared)
    return value if is_same else convert(value, unit, declared)


def converts(unit: str, to: str) -> bool:
    try:
        in_unit(1.0, unit, to)
    except ValueError:
        return False
    return True


def unit_of_label(bracket: str, declared: str) -> str | None:
    """Return the unit in a name's brackets, or None if they hold anything else, such as "std"."""
    unit = bracket.strip()[1:-1].strip()
    if unit in ("", "-"):
        return ""
    return unit if _is_spelling_of(unit, declared) or is_unit(unit) else None


def _is_spelling_of(unit: str, declared: str) -> bool:
    """Return whether a unit is the declared text. A log in a Windows code page has lost its µ."""
    return unit in (declared, declared.encode("cp1252", "replace").decode(errors="replace"))


def _in_brackets(inner: str, text: str, declared: str, verify: bool) -> tuple[str, str] | None:
    """Brackets hold a unit, unless they hold a remark such as "(limit 250)"."""
    if declared and inner == declared:
        return inner, text
    if " " in inner:
        return (inner if verify and is_unit(inner) else ""), text
    found = _in_words(f" {inner}", declared, verify)
    return found and (found[0], text)


def _in_words(text: str, declared: str, verify: bool) -> tuple[str, str] | None:
    ends = _ends_of_words(text)
    if not ends:
        return "", text
    first, rest = text[: ends[0]].strip(), text[ends[0] :]
    is_joined = not text[0].isspace()
    if first == "in" and not is_joined and re.match(r" \w", rest):  # inches, or "in 12 steps"?
        return None if declared and converts("in", declared) else ("", text)
    if is_joined and (_FACTOR.fullmatch(first) or _JOINED_FACTOR.fullmatch(first)):
        return None
    if _FACTOR.fullmatch(first) and not declared:
        return None
    for end in reversed(ends[1:]):
        phrase = text[:end].strip()
        if re.search(r" (?:in|as?)$", phrase) and re.match(r" \w", text[end:]):  # "kg in 3 steps"
            continue
        if phrase == declared or (is_unit(phrase) if verify else len(phrase) < 8):
            return phrase, text[end:]
    unit = f"1{first}" if first.startswith("/") else first
    if declared:
        return unit, rest
    if is_joined:
        is_plain = is_unit(unit) if verify and len(unit) > 1 else not re.search(r"\d", first)
        return (unit, rest) if is_plain else None
    may_be_prose = _PLAIN_WORD.fullmatch(first) or _NUMBER_FOLLOWS.match(rest)
    if may_be_prose and verify and not (is_unit(unit) or is_unit(unit.lower())):
        return "", text
    return unit, rest


def _ends_of_words(text: str) -> list[int]:
    """Return where each word that may belong to the unit ends."""
    ends = [0]
    while len(ends) <= _MOST_WORDS and (word := _WORD.match(text, ends[-1])):
        remark = _REMARK.match(text, word.start(1))
        is_remark = remark and remark.end() == word.end() and word.start(1) > 0
        is_far = len(ends) > 1 and text[ends[-1] : word.start(1)] != " "
        if is_remark or is_far or _NEXT_NAME.match(text, ends[-1]):
            break
        ends.append(word.end())
    return ends[1:]
