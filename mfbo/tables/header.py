"""Find the header of a user's table, and in it the column of each name that a study needs."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from mfbo.spec.objectives import UNNAMED
from mfbo.spec.units import unit_key
from mfbo.spec.values import nearest
from mfbo.tables.cells import folded, unescaped
from mfbo.tables.sheets import OpenQuote, Sheet
from mfbo.tables.units import split_title

_TITLE_ROWS = 100  # how far down the header may be
_LONGEST_UNIT = 200
_OF_UNITS = re.compile(r"(.*[^ _])[ _][(\[]?units?[)\]]?", re.IGNORECASE)
# For each way to spell, from a spelling to the columns that have it, each with its own title.
_Titles = list[dict[str, list[tuple[int, str]]]]


class Header:
    """The row that names most of `needed`. `rows` are those below it, each with its number."""

    def __init__(self, sheet: Sheet, needed: Sequence[str]) -> None:
        self.sheet, self.needed = sheet, needed
        self._names = {"", *needed}
        self._spelt: dict[str, list[str]] = {}
        self._longest = max(map(len, needed)) + _LONGEST_UNIT
        top = list(itertools.islice(sheet.rows, _TITLE_ROWS))
        self.sheet_has_text = any(folded(cell) for row in top for cell in row)
        if sheet.delimiter == " ":  # numpy writes a header as "# a b f"
            top = [row[1:] if row[:1] == ["#"] and self._has_all(row) else row for row in top]
        at = 0
        self.missing = list(needed)
        for index, titles in enumerate(map(self._titles, top)):
            missing = [name for name in needed if not self._places(titles, name)]
            if len(missing) < len(self.missing):
                at, self.missing = index, missing
            if not missing:
                break
        self.cells = top[at] if top else []
        self.titles = list(map(_title, self.cells))
        self.above = top[at - 1] if at else []
        self._index = self._titles(self.cells)
        self.rows = enumerate(itertools.chain(top[at + 1 :], sheet.rows), start=at + 2)

    def columns(self, optional: Sequence[str]) -> dict[str, int]:
        """Return the index of each needed name, and of each `optional` one that is there."""
        if self.cells and isinstance(self.cells[0], OpenQuote):
            raise ValueError(f"{self.sheet.name}: {self.cells[0]}.")
        if self.missing:
            raise ValueError(self._lack(self.missing[0]))
        columns: dict[str, int] = {}
        for name in dict.fromkeys([*self.needed, *optional]):
            match self._places(self._index, name):
                case [first, second, *_]:
                    raise ValueError(
                        f"{self.sheet.name}: columns {first + 1} and {second + 1} may both be "
                        f"{name!r}. Rename one."
                    )
                case [place] if place in columns.values():
                    raise ValueError(
                        f"{self.sheet.name}: column {place + 1} may be {name!r} or another name. "
                        "Spell it exactly."
                    )
                case [place]:
                    columns[name] = place
        return columns | self._unit_columns(columns)

    def has_column(self, name: str) -> bool:
        return bool(self._places(self._index, name))

    def bracket(self, name: str, place: int) -> str:
        """Return the text in the bracket that a column's title has after its name."""
        title = self.titles[place]
        return "" if _joined(title) == _joined(name) else split_title(title)[1]

    def _unit_columns(self, columns: dict[str, int]) -> dict[str, int]:
        """Return the columns that give each row's unit, as `f (unit)` or `f_unit` does for `f`."""
        names = {place: name for name, place in columns.items()}
        found: dict[str, int] = {}
        for place, title in enumerate(self.titles):
            if place not in names and (match := _OF_UNITS.fullmatch(title[: self._longest])):
                alike = [k for k, name in names.items() if _joined(name) == _joined(match[1])]
                for owner in names.keys() & (self._places(self._index, match[1]) or alike):
                    if found.setdefault(unit_key(names[owner]), place) != place:
                        raise ValueError(
                            f"{self.sheet.name}: two columns give the unit of {names[owner]!r}. "
                            "Take one out."
                        )
        return found

    def _has_all(self, row: list[Any]) -> bool:
        titles = self._titles(row)
        return all(self._places(titles, name) for name in self.needed)

    def _titles(self, row: list[Any]) -> _Titles:
        titles: _Titles = [{}, {}, {}, {}]
        for place, title in enumerate(map(_title, row)):
            if 0 < len(title) <= self._longest:
                spellings = [*self._spellings(title), self._spellings(split_title(title)[0])[-1]]
                for index, spelling in zip(titles, spellings, strict=True):
                    index.setdefault(spelling, []).append((place, title))
        return titles

    def _places(self, titles: _Titles, name: str) -> list[int]:
        """Return a name's columns: exactly, apart from case, from separators, or from a bracket."""
        spellings = self._spellings(name)
        for index, spelling in zip(titles, [*spellings, spellings[-1]], strict=True):
            found = index.get(spelling, [])
            if places := [i for i, own in found if own == name or not self._is_taken(own)]:
                return places
        return []

    def _is_taken(self, title: str) -> bool:
        """Return whether a column is another name's, echoes a name, or holds a name's units."""
        return title in self._names or title.lower().endswith((" (output)", " (unit)"))

    def _spellings(self, title: str) -> list[str]:
        if title not in self._spelt:
            self._spelt[title] = [title, folded(title), _joined(title)]
        return self._spelt[title]

    def _lack(self, name: str) -> str:
        message = f"{self.sheet.name} has no column {name!r}. It needs: {', '.join(self.needed)}."
        if name == UNNAMED:
            message += " Name the objective's column with objective=."
        taken = {"", *map(folded, self.needed)}
        spare = [str(cell) for cell in self.cells if folded(cell) not in taken]
        is_a_header = len(self.missing) < len(self.needed)
        if is_a_header and (guess := nearest(name, spare[:50])) is not None:
            message += f" Is it {guess!r}?"
        return message


def _title(cell: Any) -> str:
    return "" if cell is None else unescaped(str(cell)).strip()


def _joined(title: str) -> str:
    """Return a title without a leading comment sign, or separators between its words."""
    return re.sub(r"^# ?|(?<=\w)[ _-]+(?=\w)", "", folded(title))
