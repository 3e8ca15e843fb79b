"""Find a run's outputs amid whatever else a solver prints: the right value, or an error.

`docs/solver-output.md` has the grammar. Every step takes time in proportion to the text.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mfbo.cli.printed_objects import Printed, nested_fields, printed_objects
from mfbo.cli.printed_values import leading_value, read_value

# In characters: what counts before a name and after it, and what is quoted of a line.
_LEAD, _NEAR, _SHOWN = 40, 400, 120
_MOST_OTHERS, _OTHERS_WITHIN = 200, 1_000_000  # outputs beyond those needed; characters at the end

_ESCAPES = re.compile(r"\x1b\[[0-9;?]*+[A-Za-z]|\0")
_LINE_ENDS = re.compile(r"\r\n?|\x08++|[\v\f\x85\u2028\u2029]")
# A name must begin its line, or follow a separator or another value: "max stress" is not "stress".
_BEFORE = re.compile(r"(?:^|[,;|\t\]:>*#\ufffd]|\d |  |(?:^|\s)- |[=:] ?[\d.+-]\S*+ ) *$")
_SIGN = re.compile(r"[ \t]*+([=:])[ \t]*+")
# Not an assignment, but it may give the output all the same: "mass (kg) = 2", "mass -> 2".
_LOOSE_SIGN = re.compile(
    r"""["']?(?:\ ?[(\[][^()\[\]\n]*+[)\]])?+
    (?:[ \t]*+(?:=>|->|:=|[=:\u2248\u2192~]|(?:is|was)\b)[ \t]*+
    | [ \t]++(?=\S++[ \t]*+(?:\n|$)))""",
    re.VERBOSE,
)
_MEANT_AS_NUMBER = re.compile(r"[^\w\n]*+\d|\*\*|[\w.]++\(")
_STARTS_AS_NUMBER = re.compile(r"[+-]?\.?\d")
_OTHER_QUANTITY = re.compile(
    r"\b(?:total|max|min|maximum|minimum|mean|average|avg|rms|peak|initial|previous|target|delta"
    r"|relative|train|val|test)[ .]$"
)
_NOT_GIVEN = re.compile(r"(?i)(?:none|null|nil|n/?a)\b")
_FAILURE = re.compile(r"(?i)(?:fail\w*|error|diverged|undefined|invalid)\b")
_WORDED_VALUE = re.compile(r"[\w.]++[( \[]++[+-]?\.?\d")  # "about 1.5", "Value(1.5)"
_ERROR = re.compile(
    r"""^[^\w\n]*+(?:
        (?:(?i:fatal\ error|fatal|error)|[\w.]++(?<=Error))[ \t]*+(?:[:!*]|$)
            (?![ \t]*+(?:[+-]?\.?\d[\d.eE+-]*+|(?i:none))[ \t%]*+$)  # "Error: 1e-5" is a residual
        | (?:FATAL|ERROR)\ (?![^\n]*[=:][ \t]*+[+-]?\.?\d)           # and so is "ERROR norm = 3"
        | (?<=\*)ERROR\b | Traceback\ \(most | Segmentation\ fault
    )""",
    re.MULTILINE | re.VERBOSE,
)
_TROUBLE = re.compile(
    r"(?i)(?<!\b0 )(?<!non-|not )\b(?:failed|aborted|diverged|singular|not converged?)\b(?!: 0\b)"
)
# A line that is one number, or is meant to be: "3.2k" must not let an earlier one pass as the last.
_LONE = re.compile(
    r"""^[ \t\ufffd]*+(
        (?:[+-]?\.?\d | [+-]?(?i:nan|inf)(?=inity|\W|$) | (?:tensor|array|np\.\w++)\()
        \S*+(?:(?<=,)\ \w++=\S++ | (?<=\d)[^\S\n]\d{3}\S*+)*+
    )[ \t]*+$""",
    re.MULTILINE | re.VERBOSE,
)
_CLOCK = re.compile(r"\d++(?:\.\d++)?%|\d\d?:\d\d.*|\d{4}-\d\d-\d\d.*")
_RESULT_LABEL = re.compile(r"(?i)\b(?:result|objective|answer|value|output|score|loss)\b")
_NAME = re.compile(
    r"(?<![\w./()])([^\W\d][\w./()]*+(?: [^\W\d]\w*+)?+) ?+[ \t]*+[=:][ \t]*+[^\s=:]"
)


_UNREADABLE = object()


class _Reading(NamedTuple):
    at: int
    value: Any  # None where the solver says that it has none; or `_UNREADABLE`
    sure: bool = True  # that it is this output's


def parse_outputs(text: str, needed: Sequence[str]) -> dict[str, Any]:
    """Return the `needed` outputs that a text gives, and all other named values in it.

    The first of `needed` is the objective, and the only output that a lone number can be.
    Raises `ValueError`, with the line, where a needed output's value is in doubt.
    """
    log = _Log(text, needed)
    outputs = {name: value for name in needed if (value := log.value_of(name)) is not None}
    if needed and not outputs and (lone := log.lone_number(needed[0])) is not None:
        outputs[needed[0]] = lone
    return outputs | log.others()


class _Log:
    """A text's objects, and in `lines` all the rest, with each character in its place."""

    def __init__(self, text: str, needed: Sequence[str]) -> None:
        text = _LINE_ENDS.sub("\n", _ESCAPES.sub("", text)).replace("\u2212", "-")
        self.text = re.sub(r"[ \t]{3,}", "  ", text)
        self.needed = needed
        self.fields: dict[str, list[tuple[str, _Reading]]] = {}  # by the key in lower case
        self._printed_exactly: dict[str, bool] = {}
        pieces, end = [], 0
        for found in printed_objects(self.text):
            pieces += [self.text[end : found.start], "\n" * (found.end - found.start)]
            pieces[-1] = "{" + pieces[-1][1:]
            end = found.end
            for key, value in (nested_fields(found) | found.fields).items():
                reading = _Reading(found.start, value, found.stands_alone and key in found.fields)
                self.fields.setdefault(_lower(key), []).append((key, reading))
        self.lines = "".join([*pieces, self.text[end:]])
        self.lower = _lower(self.lines)
        self.last_error = max((error.start() for error in _ERROR.finditer(self.lines)), default=-1)

    def value_of(self, name: str) -> float | None:
        """Return an output's last value, unless a later line casts doubt on it."""
        readings = self._readings(name)
        sure = [index for index, reading in enumerate(readings) if reading.sure]
        if not sure:
            return None
        at, value, _ = readings[sure[-1]]
        if value is _UNREADABLE:
            raise self._refusal(at, f"gives {name} as what is not a number, or not plainly one")
        for later in reversed(readings[sure[-1] + 1 :]):
            if not _repeats(later.value, value):
                raise self._refusal(later.at, f"may give {name} anew. Print '{name} = ...' last")
        if at < self.last_error:
            raise self._refusal(self.last_error, f"reports an error after the last value of {name}")
        return value

    def lone_number(self, name: str) -> float | None:
        """Return the last line that holds a number alone, if nothing says that it is another."""
        lines = [line for line in _LONE.finditer(self.lines) if not _CLOCK.fullmatch(line[1])]
        value = read_value(lines[-1][1]) if lines else None
        if (readings := self._readings(name)) and not _repeats(readings[-1].value, value):
            raise self._refusal(readings[-1].at, f"names {name}, but is not like '{name} = 1.5'")
        if not lines:
            return None
        at = lines[-1].start(1)
        label = self._line_above(lines[-1].start())
        if value is None:
            raise self._refusal(at, "is not a number, or not plainly one")
        if (trouble := _TROUBLE.search(self.lines, at)) or self.last_error >= 0:
            where = trouble.start() if trouble else self.last_error
            raise self._refusal(where, f"reports an error, so the lone {value:g} is not {name}")
        ours = _RESULT_LABEL.search(label) or _lower(name) in re.findall(r"\w+", _lower(label))
        if label.endswith((":", "=")) and not ours:
            raise self._refusal(at, f"belongs to {label[-_SHOWN:]!r}. Print '{name} = ...'")
        return value

    def others(self) -> dict[str, Any]:
        """Return the named values that are not needed yet. One that is in doubt is left out."""
        start = max(len(self.lines) - _OTHERS_WITHIN, 0)
        taken = set(map(_lower, self.needed))
        last: dict[str, _Reading] = {
            key: reading for pairs in self.fields.values() for key, reading in pairs if reading.sure
        }
        names = {}
        for match in _NAME.finditer(self.lines, start):
            names[match[1]] = names[match[1].rpartition(" ")[2]] = match.start()
        latest = sorted(names, key=names.__getitem__)[-_MOST_OTHERS:]
        for name in (name for name in latest if len(name) < _SHOWN):
            reading = next(self._in_lines(name, start), None)
            if reading and reading.sure and reading.at > last.get(name, (-1,))[0]:
                last[name] = reading
        outputs = {}
        for name, (_, value, _) in sorted(last.items(), key=lambda item: item[1].at):
            value = _number(value) if isinstance(value, Printed) else value
            if value is not None and value is not _UNREADABLE and _lower(name) not in taken:
                outputs[name] = value
        return outputs

    def _readings(self, name: str) -> list[_Reading]:
        return sorted([*self._in_objects(name), *self._in_lines(name, 0)], key=lambda r: r.at)

    def _in_objects(self, name: str) -> list[_Reading]:
        fields = [(k, r) for k, r in self.fields.get(_lower(name), []) if self._may_be(k, name)]
        return [
            _Reading(at, _number(value), sure and self._is_spelt_as(key, name))
            for key, (at, value, sure) in fields
        ]

    def _in_lines(self, name: str, start: int) -> Iterator[_Reading]:
        """Yield what the lines say of a name, from the last back to its last plain assignment."""
        word = re.escape(_lower(name))
        whole = re.compile(rf"{word}(?<!\w{word})(?<!\w[./-]{word})(?!\w)")
        for at in reversed([match.start() for match in whole.finditer(self.lower, start)]):
            if reading := self._mention(name, at):
                yield reading
                if reading.sure:
                    return

    def _mention(self, name: str, at: int) -> _Reading | None:
        """Return what the name's occurrence at this place says of its value, if anything."""
        end = at + len(name)
        spelling, after = self.lines[at:end], self.lines[end : end + _NEAR]
        longer = (other for other in self.needed if len(other) > len(name))
        if not self._may_be(spelling, name) or any(self._ends_at(n, end) for n in longer):
            return None
        before = self.lines[max(at - _LEAD, 0) : at].rpartition("\n")[2]
        if (sign := _SIGN.match(after)) and _BEFORE.search(before):
            rest = after[sign.end() :]
            value = _value(rest.partition("\n")[0]) if rest[:1].strip() else _below(rest)
            # "mass: converged" is chatter, but "mass = *****" is a result that overflowed.
            rest = rest.lstrip()
            wordy = not rest or (rest[0].isalpha() and not _FAILURE.match(rest))
            if value is _UNREADABLE and sign[1] == ":" and wordy:
                return _Reading(at, value, False) if _WORDED_VALUE.match(rest) else None
            return _Reading(at, value, self._is_spelt_as(spelling, name))
        if (loose := _LOOSE_SIGN.match(after)) and not _OTHER_QUANTITY.search(_lower(before)):
            rest = after[loose.end() :].partition("\n")[0]
            if read_value(rest) is not None or _MEANT_AS_NUMBER.match(rest):
                return _Reading(at, _value(rest), False)
        return None

    def _ends_at(self, name: str, end: int) -> bool:
        return self.lower.endswith(_lower(name), 0, end)

    def _may_be(self, spelling: str, name: str) -> bool:
        """Return whether a spelling may be this name.

        In a needed one, letter case counts only if it tells two apart.
        """
        return spelling == name or (name in self.needed and spelling not in self.needed)

    def _is_spelt_as(self, spelling: str, name: str) -> bool:
        """Return whether a spelling is surely this name: beside `f = 1`, `F = 2` may be another."""
        if spelling == name:
            return True
        if name not in self._printed_exactly:
            exact = re.search(rf"(?<!\w){re.escape(name)}[\"']?[ \t]*+[=:]", self.text)
            self._printed_exactly[name] = bool(exact)
        return not self._printed_exactly[name]

    def _line_above(self, at: int) -> str:
        return self.lines[max(at - _NEAR, 0) : at].rstrip().rpartition("\n")[2].strip()

    def _refusal(self, at: int, fault: str) -> ValueError:
        start = max(self.text.rfind("\n", 0, at) + 1, at - _SHOWN // 2)
        line = self.text[start : start + _SHOWN].partition("\n")[0].strip()
        return ValueError(f"the line {line!r} {fault}")


def _value(text: str) -> Any:
    if (value := read_value(text)) is not None:
        return value
    return None if _NOT_GIVEN.match(text) else _UNREADABLE


def _below(rest: str) -> Any:
    """Return the number that stands alone below a name, as MATLAB prints it, unless more do."""
    lines = [*filter(None, map(str.strip, rest.split("\n"))), "", ""]
    found = leading_value(lines[0])
    alone = found and not found[1] and not _STARTS_AS_NUMBER.match(lines[1])
    return found[0] if found and alone else _UNREADABLE


def _number(field: Any) -> Any:
    """Return a field's value as a number. A flag counts as 0 or 1, as it does in Python."""
    while isinstance(field, list) and len(field) == 1:
        field = field[0]
    if isinstance(field, str):
        return {"True": 1.0, "False": 0.0}.get(field, _value(field.strip()))
    with suppress(TypeError, OverflowError):
        return None if field is None else float(field)
    return _UNREADABLE


def _repeats(other: Any, value: float | None) -> bool:
    """Return whether `other` is `value` again, perhaps rounded to three digits or more."""
    return value is not None and any(float(f"{value:.{k}e}") == other for k in range(2, 17))


def _lower(text: str) -> str:
    """Return lower case of the same length, which a dotted capital I would not keep."""
    return text.replace("\u0130", "i").lower()
