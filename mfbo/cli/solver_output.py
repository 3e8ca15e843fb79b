"""Find a run's outputs amid whatever else a solver prints: the right value, or an error.

`docs/reference/solver-output.md` has the grammar. Every step takes time in proportion to the text.
"""

import json
import re
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from mfbo.cli.printed_columns import lines_backward, split_label
from mfbo.cli.printed_errors import Errors, lower_case
from mfbo.cli.printed_objects import Printed
from mfbo.cli.printed_text import NEAR, NOT_A_NUMBER, SHOWN, PrintedText, Reading, squeezed
from mfbo.cli.printed_units import converts, in_unit
from mfbo.cli.printed_values import Quantity
from mfbo.spec.units import unit_key

# Of the outputs beyond those needed: how many, from how many last characters, and how long each.
_MOST_OTHERS, _OTHERS_WITHIN, _LONGEST_OTHER = 200, 1_000_000, 1000

# A line that is one number, or is meant to be: "3.2k" must not let an earlier one pass as the last.
_LONE = re.compile(
    r"""^[ \t\ufffd]*+(
        (?:[+-]?\.?\d | [+-]?(?i:nan|inf)(?=inity|\W|$) | (?:tensor|array|np\.\w++)\()
        \S*+(?:(?<=,)\ \w++=\S++ | (?<=\d)[^\S\n]\d{3}\S*+)*+
    )[ \t]*+$""",
    re.VERBOSE,
)
_NUMBER_AND_WORD = re.compile(r"\s*+[+-]?\.?\d\S*+\s++\S++\s*+")
_CLOCK = re.compile(r"\d++(?:\.\d++)?%|\d\d?:\d\d.*|\d{4}-\d\d-\d\d.*")
_RESULT_LABEL = re.compile(r"(?i)\b(?:result|objective|answer|value|output|score|loss)\b")
_NAME = re.compile(
    r"(?<![\w./()])([^\W\d][\w./()]*+(?: [^\W\d]\w*+)?+) ?+[ \t]*+[=:][ \t]*+[^\s=:]"
)
_IF_HARMLESS = ". If it does not, list a part of it under harmless in the study file"


def parse_outputs(
    text: str,
    needed: Sequence[str],
    units: Mapping[str, str] | None = None,
    *,
    harmless: Sequence[str] = (),
    is_file: bool = False,
    is_whole: bool = True,
) -> dict[str, Any]:
    """Return the `needed` outputs that a text gives, and other named values in it.

    Values are converted to their `units`. Where none is declared, a printed one is returned too.
    The first of `needed` is the objective, and the only output that a lone number can be, if the
    text `is_whole`. Raises `ValueError`, with the line, where a needed output's value is in doubt.
    """
    log = _Log(text, needed, units or {}, harmless, is_file=is_file)
    found = {name: reading for name in needed if (reading := log.last_reading(name))}
    if found:
        name = min(found, key=lambda name: found[name].at)
        log.refuse_errors(found[name].at, f"reports an error after the last value of {name}")
    elif needed and is_whole and (lone := log.lone_number(needed[0])):
        found[needed[0]] = lone
    outputs: dict[str, Any] = {}
    for name, reading in found.items():
        outputs |= log.outputs_of(name, reading)
    return outputs | log.others()


def check_log(text: str, needed: Sequence[str], harmless: Sequence[str]) -> None:
    """Raise `ValueError` if a log that does not hold the results reports an error."""
    log = _Log(text, needed, {}, harmless)
    at = log.errors.lasting_in(log.lines)
    if at is None and log.objects.texts:  # of many, the earlier ones belong to single steps
        at = log.errors.first_among(log.objects, len(log.objects.texts) - 1)
    if at is not None:
        raise log.refusal(at, f"reports an error{_IF_HARMLESS}")


class _Log(PrintedText):
    """Decides which of a text's readings is an output's value."""

    def __init__(
        self,
        text: str,
        needed: Sequence[str],
        units: Mapping[str, str],
        harmless: Sequence[str],
        *,
        is_file: bool = False,
    ) -> None:
        super().__init__(text, needed, units, is_file=is_file)
        self.errors = Errors(needed, [squeezed(own) for own in harmless])

    def last_reading(self, name: str) -> Reading | None:
        """Return an output's last value, unless a later line casts doubt on it."""
        stated, later = _last_sure(self.readings(name))
        if (row := self.in_table(name, stated.at if stated else 0)) and stated:
            later.append(row)
        elif row:
            stated, later = row, [reading for reading in later if reading.at > row.at]
        if not stated:
            return None
        if stated.fault:
            raise self.refusal(stated.at, stated.fault)
        for other in later:
            if not self._repeats(name, other.value, stated.value):
                raise self.refusal(other.at, f"may give {name} anew. Print '{name} = ...' last")
        return stated if stated.value else None

    def lone_number(self, name: str) -> Reading | None:
        """Return the last line that holds a number alone, if nothing says that it is another."""
        at, number = self._last_lone(name)
        value = self.value_in(name, number)
        named = next(self.readings(name), None)
        if named and not self._repeats(name, named.value, value):
            raise self.refusal(named.at, f"names {name}, but is not like '{name} = 1.5'")
        if not number:
            return None
        if value is None:
            raise self.refusal(at, NOT_A_NUMBER)
        self.refuse_errors(at, fault := f"reports an error, so the lone {number} is not {name}")
        if (error := self.errors.lasting_in(self.lines)) is not None:
            raise self.refusal(error, fault + _IF_HARMLESS)
        label = self.lines[max(at - NEAR, 0) : at].rstrip().rpartition("\n")[2].strip()
        words = re.findall(r"\w+", lower_case(label))
        is_ours = _RESULT_LABEL.search(label) or lower_case(name) in words
        if is_ours and (bracket := split_label(label.rstrip(":= "))[1]):
            value = self.labelled(name, value, bracket)
        if value is None or (label.endswith((":", "=")) and not is_ours):
            raise self.refusal(at, f"belongs to {label[-SHOWN:]!r}. Print '{name} = ...'")
        return Reading(at, value)

    def outputs_of(self, name: str, reading: Reading) -> dict[str, Any]:
        """Return a value in its declared unit, or else as it was printed and with its unit."""
        assert reading.value
        value, unit = reading.value
        if not (declared := self.units.get(name)):
            return {name: value, unit_key(name): unit} if unit else {name: value}
        try:
            return {name: in_unit(value, unit, declared)}
        except ValueError as error:
            raise self.refusal(reading.at, f"does not give {name} in {declared}. {error}") from None

    def refuse_errors(self, at: int, fault: str) -> None:
        """Raise `ValueError` if the line at this place, or a later one, reports an error."""
        start = self.lines.rfind("\n", 0, at) + 1
        if (error := self.errors.last_in(self.lines, start)) is None:
            error = self.errors.first_among(self.objects, bisect_left(self.objects.places, start))
        if error is not None:
            raise self.refusal(error, fault + _IF_HARMLESS)

    def others(self) -> dict[str, Any]:
        """Return the named values that are not needed yet. One that is in doubt is left out."""
        start, fields = self._last_fields()
        places = {key: at for key, (at, _) in fields.items()}
        columns = {c.name: (table.at, c) for table in self.tables for c in table.columns if c.name}
        places |= {name: at for name, (at, _) in columns.items()}
        for match in _NAME.finditer(self.lines, start):
            for name in (match[1], match[1].rpartition(" ")[2]):
                places[name] = max(match.start(), places.get(name, 0))
        taken = {lower_case(key) for name in self.needed for key in (name, unit_key(name))}
        names = [name for name in places if len(name) < SHOWN and lower_case(name) not in taken]
        outputs: dict[str, Any] = {}
        for name in sorted(names, key=places.__getitem__)[-_MOST_OTHERS:]:
            reading = next(self.in_lines(name, start), None)
            if name in columns and (not reading or reading.at < columns[name][0]):
                reading = self.of_column(name, *columns[name])
            if name in fields and (not reading or reading.at < fields[name][0]):
                at, own = fields[name]
                reading = self.of_field(name, name, own, at)
                is_text = isinstance(own[name], str) and name not in self.units
                has_unit = reading.value and reading.value.unit and not is_text
                if not has_unit and _is_kept_whole(own[name]):
                    outputs[name] = own[name]
                    continue
            if reading and reading.sure and reading.value:
                with suppress(ValueError):
                    outputs |= self.outputs_of(name, reading)
        return outputs

    def _last_fields(self) -> tuple[int, dict[str, tuple[int, dict[str, Any]]]]:
        """Return where the text's last part starts, and each key's last object in that part."""
        fields: dict[str, tuple[int, dict[str, Any]]] = {}
        size = 0
        for index in reversed(range(len(self.objects.texts))):
            at = self.objects.places[index]
            if size + len(self.lines) - at > _OTHERS_WITHIN:
                return max(at, len(self.lines) - _OTHERS_WITHIN), fields
            size += len(self.objects.texts[index])
            if self.objects.stands_alone(index):
                own = self.objects.fields(index)
                fields.update({key: (at, own) for key in own if key not in fields})
        return max(len(self.lines) - _OTHERS_WITHIN, 0), fields

    def _last_lone(self, name: str) -> tuple[int, str]:
        declared = self.units.get(name)
        for at, line in lines_backward(self.lines):
            if (lone := _LONE.match(line)) and not _CLOCK.fullmatch(lone[1]):
                return at + lone.start(1), lone[1]
            if declared and _NUMBER_AND_WORD.fullmatch(line):
                value = self.value_in(name, line.strip())
                if value and value.unit and converts(value.unit, declared):
                    raise self.refusal(at, f"may give {name}. Print '{name} = ...'")
        return 0, ""

    def _repeats(self, name: str, other: Quantity | None, value: Quantity | None) -> bool:
        """Return whether `other` is `value` again, perhaps rounded to three digits or more."""
        if not (other and value):
            return False
        unit = self.units.get(name) or value.unit
        if other.unit and not (unit and converts(other.unit, unit) and converts(value.unit, unit)):
            return not unit and other.value == value.value
        exact = in_unit(*value, unit) if converts(value.unit, unit) else value.value
        return any(float(f"{exact:.{k}e}") == in_unit(*other, unit) for k in range(2, 17))


def _last_sure(readings: Iterator[Reading]) -> tuple[Reading | None, list[Reading]]:
    """Return the first sure one of readings that run backward, and those that came before it."""
    later: list[Reading] = []
    for reading in readings:
        if reading.sure:
            return reading, later
        later.append(reading)
    return None, later


def _is_kept_whole(field: Any) -> bool:
    """Return whether a field is JSON that is short enough to be stored with every trial."""
    if isinstance(field, Printed | None):
        return False
    with suppress(RecursionError):
        pieces = islice(json.JSONEncoder().iterencode(field), _LONGEST_OTHER + 1)
        return sum(map(len, pieces)) <= _LONGEST_OTHER
    return False
