"""Write a table as CSV, TSV or xlsx, and keep any output from replacing what must not be lost."""

import csv
import io
import os
import sys
import zipfile
from contextlib import suppress
from datetime import date, time
from pathlib import Path
from typing import Any

from mfbo.extras import require
from mfbo.spec.values import is_finite
from mfbo.tables.cells import Numeral, escaped, text_of

TABLES, PAGES = (".csv", ".tsv", ".txt", ".xlsx"), (".html", ".htm")
_OTHER_FORMATS = (".xlsx", ".xls", ".xlsm", ".xlsb", ".ods", ".parquet", ".pdf", ".db", ".toml")
_SQLITE, _ZIP = b"SQLite format 3\0", b"PK\x03\x04"
_SQLITE_PARTS = ("-wal", "-shm", "-journal")
_AUTHOR = "mfbo"
_EXCEL_COLUMNS, _EXCEL_CHARACTERS = 16_384, 32_767


def check_output(path: Path, suffixes: tuple[str, ...]) -> None:
    """Refuse a path at which a file with one of these suffixes would destroy or mislead."""
    real, suffix = Path(os.path.realpath(path)), path.suffix.lower()
    start = _start_of(real)
    database = real.with_name(real.name.rpartition("-")[0] or "-")
    is_part = real.name.endswith(_SQLITE_PARTS) and _start_of(database) == _SQLITE
    in_trial = start and any(folder.suffix == ".trials" for folder in real.parents)
    if start == _SQLITE or is_part or in_trial:
        raise ValueError(f"{path} holds a study or another database. Name another file.")
    if suffix in _OTHER_FORMATS and suffix not in suffixes:
        raise ValueError(
            f"{path} would not be a {suffix} file. End its name with {' or '.join(suffixes)}."
        )
    if (start.startswith(_ZIP) and suffix != ".fmu") or suffix == ".xlsx":
        is_replaceable = suffix == ".xlsx" and _is_own_workbook(real)
    else:
        is_replaceable = real.suffix.lower() in suffixes
    if start and not is_replaceable:
        raise ValueError(
            f"{path} exists, and may hold other work. Name another file, or delete it first."
        )
    if suffix == ".xlsx":
        require("openpyxl", "excel")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it first.")


def write_table(header: list[str], rows: list[list[Any]], path: Path | None) -> None:
    """Write a table in the format that the path's suffix names. Without a path, print CSV."""
    if path is None:
        sys.stdout.write(_text([header, *rows], ","))
        return
    if path.suffix.lower() == ".xlsx":
        data = _workbook([header, *rows], path)
    else:
        text = _text([header, *rows], "\t" if path.suffix.lower() == ".tsv" else ",")
        # Excel needs the mark to know UTF-8.
        data = text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")
    check_output(path, TABLES)
    path.write_bytes(data)


def _start_of(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(len(_SQLITE))


def _is_own_workbook(path: Path) -> bool:
    """Return whether mfbo wrote a workbook, and nobody has added to it or saved it since."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment == _AUTHOR.encode()
    return False


def _text(rows: list[list[Any]], delimiter: str) -> str:
    def line(row: list[Any]) -> str:
        # The writer quotes only the line breaks that its own line ending has.
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=delimiter, lineterminator="\r\n").writerow(map(escaped, row))
        return buffer.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, rows))


def _workbook(rows: list[list[Any]], path: Path) -> bytes:
    openpyxl = require("openpyxl", "excel")
    values = [list(map(_cell_value, row)) for row in rows]
    longest = max(len(value) for row in values for value in row if isinstance(value, str))
    if len(rows[0]) > _EXCEL_COLUMNS or longest > _EXCEL_CHARACTERS:
        raise ValueError(
            f"{path} cannot hold this table: a workbook has at most {_EXCEL_COLUMNS:,} columns, "
            f"and {_EXCEL_CHARACTERS:,} characters in a cell. End the name with .csv."
        )
    book = openpyxl.Workbook()
    for row in values:
        cells = [openpyxl.cell.Cell(book.active, value=value) for value in row]
        for cell in cells:
            if cell.data_type in ("f", "e"):  # openpyxl takes "=1+1" for a formula
                cell.data_type, cell.quotePrefix = "s", True
        book.active.append(cells)
    buffer = io.BytesIO()
    book.save(buffer)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = _AUTHOR.encode()  # a program that saves the workbook drops this
    return buffer.getvalue()


def _cell_value(value: Any) -> Any:
    if isinstance(value, Numeral):
        return float(value)
    if value is None or is_finite(value) or isinstance(value, bool | date | time):
        return value
    # XML has no place for most control characters, or for half of a surrogate pair.
    return "".join(c if _is_xml(c) else "\ufffd" for c in text_of(value))


def _is_xml(c: str) -> bool:
    return c in "\t\n\r" or " " <= c <= "\ud7ff" or "\ue000" <= c <= "\ufffd" or c > "\uffff"
