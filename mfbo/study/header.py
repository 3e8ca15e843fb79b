"""Find the header of a user's table, and in it the column of each name that a study needs."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from mfbo.study.cells import folded, unescaped
from mfbo.study.goal import UNNAMED
from mfbo.study.sheets import Sheet
from mfbo.study.values import nearest

_TITLE_ROWS = 100  # how far down the header may be
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


class Header:
    """The row that names most of `needed`. `rows` are those below it, each with its number."""

    def __init__(self, sheet: Sheet, needed: Sequence[str]) -> None:
        self.sheet, self.needed = sheet, needed
        top = list(itertools.islice(sheet.rows, _TITLE_ROWS))
        self.sheet_has_text = any(folded(cell) for row in top for cell in row)
        found = [sum(bool(self._places(row, name)) for name in needed) for row in top]
        at = found.index(max(found)) if top else 0
        self.cells = top[at] if top else []
        self.missing = [name for name in needed if not self._places(self.cells, name)]
        self.rows = enumerate(itertools.chain(top[at + 1 :], sheet.rows), start=at + 2)

    def columns(self, optional: Sequence[str]) -> dict[str, int]:
        """The index of each needed name, and of each `optional` one that is there."""
        if self.missing:
            raise ValueError(self._lack(self.missing[0]))
        columns: dict[str, int] = {}
        for name in dict.fromkeys([*self.needed, *optional]):
            match self._places(self.cells, name):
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

    def _places(self, row: list[Any], name: str) -> list[int]:
        """The columns of this name: exactly, apart from case and spaces, or with a unit."""
        others = {"", *self.needed} - {name}
        titles = ["" if cell is None else unescaped(str(cell)).strip() for cell in row]
        free = {place: title for place, title in enumerate(titles) if title not in others}
        for spelling in (str, folded, _bare):
            if places := [i for i, title in free.items() if spelling(title) == spelling(name)]:
                return places
        return []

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
    """Without its unit, its separators or a leading comment sign."""
    return re.sub(r"[ _-]|^# ?", "", _UNIT.sub("", folded(title)))
