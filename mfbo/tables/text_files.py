"""Users' text files, in whichever encoding their editor or spreadsheet program chose."""

from pathlib import Path

import chardet

MOST_BYTES = 50_000_000
# Latin-1 has a letter for every byte, so a template in any other encoding keeps its bytes.
_ENCODINGS = [
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "latin-1"),
]


def read_bytes(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        data = file.read(most + 1)
    if len(data) > most:
        raise ValueError(f"{path} is larger than the limit of {most / 1e6:g} MB.")
    return data


def encoding_of(data: bytes) -> str:
    found = chardet.detect(
        data, include_encodings=_ENCODINGS, prefer_superset=True, max_bytes=MOST_BYTES
    )
    if found["encoding"] is None:
        raise ValueError("it is not text")
    return found["encoding"]


def decode(data: bytes) -> str:
    """Return a file's text, without its byte-order mark."""
    return data.decode(encoding_of(data))
