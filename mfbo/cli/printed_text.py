"""What a solver's text says of a name, in statements, in objects and in columns."""

import heapq
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mfbo.cli.printed_columns import Column, Table, split_label, table_under
from mfbo.cli.printed_errors import lower_case
from mfbo.cli.printed_objects import MARK, PrintedObjects, inner_fields
from mfbo.cli.printed_units import converts, unit_of_label
from mfbo.cli.printed_values import Quantity, leading_number, read_value
from mfbo.spec.units import same_unit, unit_key

NEAR, SHOWN = 400, 120  # characters that count after a name, and that are quoted of a line
NOT_A_NUMBER = "is not a number, or not plainly one"
_LEAD = 40  # characters that count before a name

_COLOUR = re.compile(r"\x1b\[[0-9;?]*+[A-Za-z]")
_PLAIN = {"\0": "", "\x1a": "", "\ufeff": "", "\u2212": "-", "\r\n": "\n"}
_PLAIN |= dict.fromkeys("\r\x08\v\f\x85\u2028\u2029", "\n")
# A name must begin its line, or follow a separator or another value: "max stress" is not "stress".
_BEFORE = re.compile(r"(?:^|[,;|\t\]:>*#\ufffd]|\d |  |(?:^|\s)- |[=:] ?[\d.+-]\S*+ ) *$")
_SIGN = re.compile(r"( ?\[[^\[\]\n]*+\]| \([^()\n]*+\))?[ \t]*+([=:])[ \t]*+")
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


class Reading(NamedTuple):
    at: int
    value: Quantity | None  # None where the solver says that it has none, or with a `fault`
    sure: bool = True  # that it is this output's
    fault: str = ""


class PrintedText:
    """A text's objects, and in `lines` all the rest. `units` are those that the study declares."""

    def __init__(
        self, text: str, needed: Sequence[str], units: Mapping[str, str], *, is_file: bool = False
    ) -> None:
        self.needed, self.units, self.is_file = needed, units, is_file
        text = _COLOUR.sub("", text)
        for old, new in _PLAIN.items():
            text = text.replace(old, new)
        self.objects = PrintedObjects(squeezed(text))
        self.lines = self.objects.rest
        self.lower = lower_case(self.lines)
        self.tables: list[Table] = []  # those that have given a needed output
        self._printed_exactly: dict[str, bool] = {}

    def refusal(self, at: int, fault: str) -> ValueError:
        before = self.lines[max(at - SHOWN // 2, 0) : at].replace(MARK, "{}")
        start = at - len(before.rpartition("\n")[2])
        line = self.objects.original(start, SHOWN).partition("\n")[0].strip()
        return ValueError(f"the line {line!r} {fault}")

    def readings(self, name: str) -> Iterator[Reading]:
        """Yield what objects and lines say of a name, the last first."""
        return heapq.merge(self._in_objects(name), self.in_lines(name, 0), key=lambda r: -r.at)

    def _in_objects(self, name: str) -> Iterator[Reading]:
        word = lower_case(name)
        spellings = "|".join(map(re.escape, {word, json.dumps(name)[1:-1].lower()}))
        key_of_name = re.compile(rf"""(?:{spellings})(?:["']| ?[(\[])""")
        for index in reversed(range(len(self.objects.texts))):
            if not key_of_name.search(lower_case(self.objects.texts[index])):
                continue
            at, own = self.objects.places[index], self.objects.fields(index)
            if keys := self._keys_of(name, own):
                for key in keys:
                    reading = self.of_field(name, key, own, at)
                    yield reading._replace(sure=reading.sure and self.objects.stands_alone(index))
                continue
            for label, inner in own.items():
                for key in self._keys_of(name, inner := inner_fields(inner)):
                    if label not in ("unit", "units"):
                        yield self.of_field(name, key, inner, at)._replace(sure=False)

    def _keys_of(self, name: str, fields: Mapping[str, Any]) -> list[str]:
        """Return the keys that may be this name: itself, or else those with brackets after it."""
        if name in fields:
            return [name]
        word = lower_case(name)
        return [
            key
            for key in fields
            for own in {key, split_label(key)[0]}
            if lower_case(own) == word and self._may_be(own, name) and key != unit_key(own)
        ]

    def of_field(self, name: str, key: str, fields: Mapping[str, Any], at: int) -> Reading:
        field = fields[key]
        while isinstance(field, list) and len(field) == 1:
            field = field[0]
        if isinstance(field, str):
            field = {"True": "1", "False": "0"}.get(field, field.strip())  # as in Python
            reading = self._of_text(name, field[:NEAR], at)
        else:
            reading = Reading(at, None, fault="" if field is None else _no_number(name))
            with suppress(TypeError, OverflowError):
                reading = Reading(at, Quantity(float(field)))
        if reading.value and not reading.value.unit and (unit := _unit_field(key, fields)):
            reading = reading._replace(value=Quantity(reading.value.value, unit))
        spelling, bracket = (key, "") if len(key) == len(name) else split_label(key)
        return self._as_named(name, spelling, bracket, reading)

    def in_lines(self, name: str, start: int) -> Iterator[Reading]:
        """Yield what the lines say of a name, the last first."""
        for at in self._places(name, start):
            if reading := self._mention(name, at):
                yield reading

    def _places(self, name: str, start: int) -> Iterator[int]:
        """Yield where a name stands as a whole word, the last first."""
        word = lower_case(name)
        whole = re.compile(rf"(?<!\w)(?<!\w[./-]){re.escape(word)}(?!\w)")
        end = len(self.lower)
        while word and (at := self.lower.rfind(word, start, end)) >= 0:
            if whole.match(self.lower, at):
                yield at
            end = at + len(word) - 1

    def _mention(self, name: str, at: int) -> Reading | None:
        """Return what the name's occurrence at this place says of its value, if anything."""
        end = at + len(name)
        spelling, after = self.lines[at:end], self.lines[end : end + NEAR]
        longer = (other for other in self.needed if len(other) > len(name))
        if not self._may_be(spelling, name) or any(self._ends_at(n, end) for n in longer):
            return None
        before = self.lines[max(at - _LEAD, 0) : at].rpartition("\n")[2]
        if (sign := _SIGN.match(after)) and _BEFORE.search(before):
            rest = after[sign.end() :]
            line = rest.partition("\n")[0] if rest[:1].strip() else _below(rest)
            reading = self._of_text(name, line, at)
            # "mass: converged" is chatter, but "mass = *****" is a result that overflowed.
            rest = rest.lstrip()
            wordy = not rest or (rest[0].isalpha() and not _FAILURE.match(rest))
            if reading.fault and sign[2] == ":" and wordy:
                return reading._replace(sure=False) if _WORDED_VALUE.match(rest) else None
            return self._as_named(name, spelling, sign[1] or "", reading)
        if (loose := _LOOSE_SIGN.match(after)) and not _OTHER_QUANTITY.search(lower_case(before)):
            rest = after[loose.end() :].partition("\n")[0]
            reading = self._of_text(name, rest, at)
            if reading.value or _MEANT_AS_NUMBER.match(rest):
                bracket = re.search(r"[(\[].*[)\]]", loose[0])
                named = self._as_named(name, spelling, bracket[0] if bracket else "", reading)
                return named._replace(sure=False)
        return None

    def in_table(self, name: str, start: int) -> Reading | None:
        """Return the last row's value under the last header with this name."""
        line_start = len(self.lines) + 1
        for at in self._places(name, start):
            if at >= line_start:
                continue
            line_start = self.lines.rfind("\n", 0, at) + 1
            end = self.lines.find("\n", at) % (len(self.lines) + 1)
            table = table_under(self.lines, line_start, end, name, is_file=self.is_file)
            columns = _columns_of(name, table.columns) if table else []
            if not table or not (columns := [c for c in columns if self._may_be(c.name, name)]):
                continue
            if table.fault:
                return Reading(table.at, None, fault=table.fault)
            reading = self.of_column(name, table.at, columns[0])
            if len(columns) > 1 or not reading.sure:
                return Reading(at, None, fault=f"has no single column of {name} or of its unit")
            self.tables.append(table)
            return reading
        return None

    def of_column(self, name: str, at: int, column: Column) -> Reading:
        reading = self._of_text(name, column.cell, at) if column.cell else Reading(at, None)
        if reading.value and column.bracket:
            value = self.labelled(name, reading.value, column.bracket)
            return Reading(at, value, value is not None)
        return reading

    def _of_text(self, name: str, text: str, at: int) -> Reading:
        value = self.value_in(name, text)
        return Reading(at, value, fault="" if value or _NOT_GIVEN.match(text) else _no_number(name))

    def value_in(self, name: str, text: str) -> Quantity | None:
        declared = self.units.get(name, "")
        return read_value(text, declared, verify=bool(declared) or name in self.needed)

    def _as_named(self, name: str, spelling: str, bracket: str, reading: Reading) -> Reading:
        """Return a reading with the unit in its name's brackets, and unsure if they hold none."""
        sure = self._is_spelt_as(spelling, name)
        if not bracket:
            return reading._replace(sure=sure)
        value = reading.value and self.labelled(name, reading.value, bracket)
        # "f (min)" may be a least value. A declared unit tells, and so do square brackets.
        declared = self.units.get(name)
        is_unit = value and (converts(value.unit, declared) if declared else bracket[:2] == " [")
        return reading._replace(value=value, sure=sure and bool(is_unit))

    def labelled(self, name: str, value: Quantity, bracket: str) -> Quantity | None:
        """Return a value with the unit in its label's brackets, or None if they hold no unit."""
        if name in self.needed or name in self.units:
            unit = unit_of_label(bracket, self.units.get(name, ""))
        else:
            return None  # not worth loading Pint for
        if unit is None or (unit and value.unit and not same_unit(unit, value.unit)):
            return None
        return Quantity(value.value, unit or value.unit)

    def _ends_at(self, name: str, end: int) -> bool:
        return self.lower.endswith(lower_case(name), 0, end)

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
            word = re.escape(name)
            exact = re.compile(rf"{word}(?<!\w{word})[\"']?[ \t]*+[=:]")
            self._printed_exactly[name] = any(map(exact.search, [self.lines, *self.objects.texts]))
        return not self._printed_exactly[name]


def _columns_of(name: str, columns: Sequence[Column]) -> list[Column]:
    """Return the columns that fit a name best: `f` beside `F` or `f (std)` is the one."""
    whole = [Column(name, "", c.cell) for c in columns if c.bracket and c.name + c.bracket == name]
    alike = [c for c in columns if lower_case(c.name) == lower_case(name)]
    exact = [c for c in alike if c.name == name]
    return whole or [c for c in exact if not c.bracket] or exact or alike


def _unit_field(key: str, fields: Mapping[str, Any]) -> str:
    """Return the unit that another field of an object gives for this one."""
    labels = (f"{key}_unit", f"{key}_units", unit_key(key))
    given = [fields.get(label) for label in labels]
    for label in ("unit", "units"):
        if label in fields:
            is_only = sum(isinstance(value, int | float) for value in fields.values()) == 1
            given += [inner_fields(fields[label]).get(key), is_only and fields[label]]
    return next((own for own in given if type(own) is str and len(own) < _LEAD), "")


def _below(rest: str) -> str:
    """Return the number that stands alone below a name, as MATLAB prints it, unless more do."""
    lines = [*filter(None, map(str.strip, rest.split("\n"))), "", ""]
    found = leading_number(lines[0])
    return lines[0] if found and not found[1] and not _STARTS_AS_NUMBER.match(lines[1]) else ""


def _no_number(name: str) -> str:
    return f"gives {name} as what {NOT_A_NUMBER}"


def squeezed(text: str) -> str:
    return re.sub(r"   +", "  ", text)
