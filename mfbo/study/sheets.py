"""The cells of a CSV, TSV or xlsx file, however it was saved."""

import codecs
import csv
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.study.extras import require

MOST_BYTES, MOST_ROWS, MOST_COLUMNS = 50_000_000, 200_000, 2_000
_MOST_UNPACKED, _MOST_CELLS = 300_000_000, 10_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Sheet(NamedTuple):
    """One way to read a file. Its rows are numbered as a spreadsheet program shows them."""

    name: str
    rows: Iterator[list[Any]]
    delimiter: str | None = None  # None where cells have types of their own


class Unsaved(str):
    """A formula whose value the file does not hold."""


def read_bytes(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        data = file.read(most + 1)
    if len(data) > most:
        raise ValueError(f"{path} is larger than the limit of {most / 1e6:g} MB.")
    return data


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    return text.rstrip("\x1a\0")


def sheets(path: Path) -> list[Sheet]:
    """A workbook's sheets, or a text file split by each delimiter. The header tells which."""
    data = read_bytes(path, MOST_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data)
    text = decode(data)
    if data.startswith(b"\xd0\xcf\x11\xe0") or "\0" in text:
        raise ValueError(f"{path} is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    if max(text.count("\n"), text.count("\r")) > 2 * MOST_ROWS:
        raise ValueError(f"{path} has more than the limit of {MOST_ROWS:,} rows.")
    return [Sheet(str(path), _limited(path, _split(path, text, d)), d) for d in ",;\t| "]


def _split(path: Path, text: str, delimiter: str) -> Iterator[list[Any]]:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip(" ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?"
        ) from None


def _workbook(path: Path, data: bytes) -> list[Sheet]:
    openpyxl = require("openpyxl", "excel")
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(member.file_size for member in members) > _MOST_UNPACKED:
            raise ValueError(f"it unpacks to more than the limit of {_MOST_UNPACKED / 1e6:g} MB")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        )
    except Exception as error:  # a damaged workbook can fail in any of its parsers
        raise ValueError(f"{path} cannot be read as an xlsx workbook: {error}.") from None

    def rows(title: str) -> Iterator[list[Any]]:
        for book in (values, formulas):
            book[title].reset_dimensions()  # some programs state a wrong size
        try:
            for row, written in zip(values[title].values, formulas[title].values, strict=True):
                yield [
                    Unsaved(w) if v is None and w is not None else v
                    for v, w in zip(row, written, strict=True)
                ]
        except Exception as error:
            raise ValueError(f"{path}, sheet {title!r} is damaged: {error}.") from None

    shown = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [Sheet(f"{path}, sheet {title!r}", _limited(path, rows(title))) for title in shown]


def _limited(path: Path, rows: Iterator[list[Any]]) -> Iterator[list[Any]]:
    filled = cells = 0
    for row in rows:
        while row and row[-1] in (None, ""):
            row.pop()
        filled, cells = filled + bool(row), cells + len(row)
        if filled > MOST_ROWS or len(row) > MOST_COLUMNS or cells > _MOST_CELLS:
            raise ValueError(
                f"{path} is beyond the limits of {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns and "
                f"{_MOST_CELLS:,} cells."
            )
        yield row
