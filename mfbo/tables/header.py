"""Find the header of a user's table, and in it the column of each name that a study needs."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from mfbo.spec.objectives import UNNAMED
from mfbo.spec.values import nearest
from mfbo.tables.cells import folded, unescaped
from mfbo.tables.sheets import OpenQuote, Sheet

_TITLE_ROWS = 100  # how far down the header may be
_LONGEST_UNIT = 200
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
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
        at = 0
        self.missing = list(needed)
        for index, titles in enumerate(map(self._titles, top)):
            missing = [name for name in needed if not self._places(titles, name)]
            if len(missing) < len(self.missing):
                at, self.missing = index, missing
            if not missing:
                break
        self.cells = top[at] if top else []
        self.rows = enumerate(itertools.chain(top[at + 1 :], sheet.rows), start=at + 2)

    def columns(self, optional: Sequence[str]) -> dict[str, int]:
        """Return the index of each needed name, and of each `optional` one that is there."""
        if self.cells and isinstance(self.cells[0], OpenQuote):
            raise ValueError(f"{self.sheet.name}: {self.cells[0]}.")
        if self.missing:
            raise ValueError(self._lack(self.missing[0]))
        columns: dict[str, int] = {}
        titles = self._titles(self.cells)
        for name in dict.fromkeys([*self.needed, *optional]):
            match self._places(titles, name):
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
        return columns

    def _titles(self, row: list[Any]) -> _Titles:
        titles: _Titles = [{}, {}, {}]
        for place, cell in enumerate(row):
            title = "" if cell is None else unescaped(str(cell)).strip()
            if 0 < len(title) <= self._longest:
                for index, spelling in zip(titles, self._spellings(title), strict=True):
                    index.setdefault(spelling, []).append((place, title))
        return titles

    def _places(self, titles: _Titles, name: str) -> list[int]:
        """Return the columns of this name: exactly, apart from case and spaces, or with a unit."""
        for index, spelling in zip(titles, self._spellings(name), strict=True):
            found = index.get(spelling, [])
            if places := [i for i, title in found if title == name or not self._is_taken(title)]:
                return places
        return []

    def _is_taken(self, title: str) -> bool:
        """Return whether a column is another name's, or an output that echoes a name."""
        return title in self._names or title.endswith(" (output)")

    def _spellings(self, title: str) -> list[str]:
        if title not in self._spelt:
            self._spelt[title] = [title, folded(title), _bare(title)]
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


def _bare(title: str) -> str:
    """Return a title without its unit, its separators or a leading comment sign."""
    return re.sub(r"[ _-]|^# ?", "", _UNIT.sub("", folded(title)))
