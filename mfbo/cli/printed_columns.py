"""Read the last row of a solver's columns, as `docs/reference/solver-output.md` describes."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

_LONGEST = 100_000  # characters of a header
_SEPARATORS = (";", ",", "|", "\t", "  ", " ")
_BY_SPACES = re.compile(r""""[^"]*+"|\S++(?: ++[(\[][^\s()\[\]]*+[)\]](?!\S))?""")
_COMMENT = re.compile(r"^[\s\ufffd]*+(?:[#%!]++|//)")
_LINE = re.compile(r"^(?:[=+|:#;,\"-]|[^\S\n])*+.++", re.MULTILINE)  # no rule, nor empty cells
_WORDY_LINE = re.compile(r"^[^\w\n]*+[^\W\d].*+", re.MULTILINE)
_NUMERIC = re.compile(r"(?i)\(?[+\u2212-]?(?:[.,]?\d|(?:nan|inf|infinity)\b|\*\*)")
# "1,500" may have a decimal comma or a separator of thousands, and is left to be refused.
_DECIMAL_COMMA = re.compile(r"[+-]?(?![1-9]\d{0,2},\d{3}$)\d++,\d++(?:[EeDd][+-]?\d++)?")
_LABEL = re.compile(r"(.+?)( ?\[[^\[\]]*+\]| \([^\[\]]*\))?")


class Column(NamedTuple):
    name: str
    bracket: str  # what follows the name or stands below it, in brackets; or ""
    cell: str  # of the last row


class Table(NamedTuple):
    at: int  # the place of the last row, or of the line that is at fault
    columns: list[Column]
    fault: str = ""


def split_label(label: str) -> tuple[str, str]:
    """Return the name in a label such as "stress [GPa]", and its brackets."""
    found = _LABEL.fullmatch(label) if label.endswith((")", "]")) and len(label) < 200 else None
    return (found[1].strip(), found[2] or "") if found else (label, "")


def table_under(text: str, start: int, end: int, name: str, *, is_file: bool) -> Table | None:
    """Return the table whose header is the line `text[start:end]`, if that has this column.

    Words between spaces could be prose, so outside a result file they must follow a comment sign.
    """
    line = text[start:end]
    if len(line) > _LONGEST:
        return None
    spaces_count = is_file or _COMMENT.match(line)
    for separator in _SEPARATORS if spaces_count else _SEPARATORS[:-2]:
        if separator != " " and separator not in line:
            continue
        header = _cells(line, separator)
        has_name = any(name.lower() in (c.lower(), split_label(c.lower())[0]) for c in header)
        is_header = has_name and not any(_NUMERIC.match(cell) or "=" in cell for cell in header)
        if is_header and (table := _table(text, end, header, separator)):
            return table
    return None


def _table(text: str, start: int, header: list[str], separator: str) -> Table | None:
    below = list(islice(_LINE.finditer(text, start), 2))
    first = next((line for line in below if _has_numbers(line[0], separator)), None)
    if not first:
        return None
    first_row = _cells(first[0], separator)
    if first_row[-1] == "" != header[-1] and len(first_row) == len(header) + 1:
        header = [*header, ""]  # the rows end with a separator
    if header[-1] == "" and len(first_row) == len(header) - 1:
        header = header[:-1]
    if len(first_row) != len(header):
        return None
    labels = [split_label(cell) for cell in header]
    columns = [Column(name, bracket, "") for name, bracket in labels]
    units = [""] * len(header)
    if first is not below[0]:
        units = _cells(below[0][0], separator, join=False)
        if len(units) != len(header):
            return Table(below[0].start(), columns, "has not one unit for each column")
    is_numbered = bool(_NUMERIC.match(first_row[0]))
    at, row = _last_row(text, first.start(), separator, len(header), is_numbered)
    if len(row) != len(header) or is_numbered != bool(_NUMERIC.match(row[0])):
        return Table(at, columns, f"is not a row of the {len(header)} columns above it")
    for line in _WORDY_LINE.finditer(text, first.end(), at):
        cells = _cells(line[0], separator)
        if len(cells) == len(header) > 1 and not any(map(_NUMERIC.match, cells)):
            return Table(line.start(), columns, "may be the header of another table")
    brackets = [
        bracket + (f" [{unit.strip('[]')}]" if unit[:1] not in ("", "(") else unit)
        for (_, bracket), unit in zip(labels, units, strict=True)
    ]
    row = [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in row]
    return Table(at, list(map(Column, (name for name, _ in labels), brackets, row)))


def _last_row(
    text: str, start: int, separator: str, width: int, is_numbered: bool
) -> tuple[int, list[str]]:
    """Return the last line that is meant as a row. Comments and closing words are not."""
    for at, line in lines_backward(text, start):
        if _has_numbers(line, separator):
            cells = _cells(line, separator)
            is_prose = is_numbered and not _NUMERIC.match(cells[0]) and len(cells) != width
            if not is_prose or not cells[0]:
                return at, cells
    return start, []


def lines_backward(text: str, start: int = 0) -> Iterator[tuple[int, str]]:
    """Yield each line that is not empty and its place, from the last back to the one at `start`."""
    end = len(text)
    while end > start:
        at = max(text.rfind("\n", start, end) + 1, start)
        if at < end:
            yield at, text[at:end]
        end = at - 1


def _has_numbers(line: str, separator: str) -> bool:
    if _COMMENT.match(line) or "=" in line or len(line) > 10 * _LONGEST:
        return False
    cells = _cells(line, separator)
    return any(_NUMERIC.match(cell) and not cell.startswith("1/") for cell in cells)


def _cells(line: str, separator: str, *, join: bool = True) -> list[str]:
    """Return a line's cells. With `join`, brackets between spaces belong to the cell before."""
    line = _COMMENT.sub("", line, count=1).strip(" \ufffd")
    if line.startswith('("') and line.endswith('")'):  # as Fluent writes its header
        line = line[1:-1]
    if separator == " ":
        cells = _BY_SPACES.findall(line) if join else line.split()
    elif separator == "  ":
        cells = re.split(r"\s{2,}|\t", line.strip())
    else:
        line = line.strip("|") if separator == "|" else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:  # a huge cell
            return []
    return [cell.strip().strip('"').strip() for cell in cells]
