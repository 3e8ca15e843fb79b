"""The cells of a CSV, TSV or xlsx file, however it was saved."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.extras import require
from mfbo.spec.values import is_number
from mfbo.tables.text_files import MOST_BYTES, decode, read_bytes

MOST_ROWS, MOST_CELLS = 200_000, 10_000_000
_MOST_UNPACKED = 300_000_000
_END = "\0"  # a line that no text has, and that only an open quotation mark can swallow


class Sheet(NamedTuple):
    """One way to read a file. Its rows are numbered as a spreadsheet program shows them."""

    name: str
    rows: Iterator[list[Any]]
    delimiter: str | None = None  # None where cells have types of their own


class Unreadable(str):
    """Stands in place of a cell, and says why it has no value."""


class OpenQuote(Unreadable):
    """Stands in place of a row, and says why it has no end."""


class Percentage(float):
    """A number that a workbook shows in per cent: 0.05 for 5%."""


def sheets(path: Path) -> list[Sheet]:
    """Return a workbook's sheets, or a text file split by each delimiter.

    The header tells which.
    """
    data = read_bytes(path, MOST_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data)
    try:
        text = decode(data)
    except ValueError:
        raise ValueError(
            f"{path} is damaged, or is neither text nor an xlsx workbook. Save it as CSV or xlsx."
        ) from None
    if _END in text:
        raise ValueError(f"{path} has zero bytes in its text, so part of it may be lost.")
    if max(text.count("\n"), text.count("\r")) > 2 * MOST_ROWS:
        raise ValueError(f"{path} has more than the limit of {MOST_ROWS:,} rows.")
    csv.field_size_limit(max(csv.field_size_limit(), len(text) + 9))  # an output may be a history
    return [Sheet(str(path), _limited(path, _split(text, d)), d) for d in ",;\t| "]


def _split(text: str, delimiter: str) -> Iterator[list[Any]]:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip(" ") for line in lines)
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        if row == [_END]:
            return
        if row and row[-1].endswith(_END):
            yield [OpenQuote(f"a quotation mark on line {line} is never closed")]
        else:
            yield row
        line = reader.line_num + 1


def _workbook(path: Path, data: bytes) -> list[Sheet]:
    openpyxl = require("openpyxl", "excel")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise ValueError(f"it unpacks to more than the limit of {_MOST_UNPACKED / 1e6:g} MB")
        # Read here, since openpyxl takes every workbook to ask for a recalculation.
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        settings = b"".join(map(archive.read, parts))
        if b"purl.oclc.org/ooxml" in settings:
            raise ValueError("it is Strict Open XML. Save it as a plain Excel Workbook")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        )
        shown = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
        if not shown:
            raise ValueError("it has no visible worksheet")
    except Exception as error:  # a damaged workbook can fail in any of its parsers
        raise ValueError(f"{path} cannot be read as an xlsx workbook: {error}.") from None
    uncalculated = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings))

    def rows(title: str) -> Iterator[list[Any]]:
        for book in (values, formulas):
            book[title].reset_dimensions()  # some programs state a wrong size
        try:
            for pair in zip(values[title].rows, formulas[title].rows, strict=True):
                yield [_stored(*cells, uncalculated) for cells in zip(*pair, strict=True)]
        except Exception as error:
            raise ValueError(f"{path}, sheet {title!r} is damaged: {error}.") from None

    return [Sheet(f"{path}, sheet {title!r}", _limited(path, rows(title))) for title in shown]


def _stored(cell: Any, written: Any, uncalculated: bool) -> Any:
    """Return a cell's value. For a formula, a program that cannot calculate stores none, or 0."""
    is_empty_text = cell.value is None and cell.data_type == "str"
    missing = (cell.value is None and not is_empty_text) or (uncalculated and cell.value == 0)
    if written.data_type == "f" and missing:
        return Unreadable(
            f"the formula {getattr(written.value, 'text', written.value)} has no saved value. "
            "Open the workbook, recalculate it and save it again"
        )
    is_percentage = is_number(cell.value) and re.search(r"[0#] ?%", cell.number_format or "")
    return Percentage(cell.value) if is_percentage else cell.value


def _limited(path: Path, rows: Iterator[list[Any]]) -> Iterator[list[Any]]:
    filled = cells = 0
    for row in rows:
        while row and row[-1] in (None, ""):
            row.pop()
        filled, cells = filled + bool(row), cells + len(row)
        if filled > MOST_ROWS or cells > MOST_CELLS:
            raise ValueError(
                f"{path} is beyond the limits of {MOST_ROWS:,} rows and {MOST_CELLS:,} cells."
            )
        yield row
