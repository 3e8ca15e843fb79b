"""Put a run's values into a command's arguments and into input files. They stay text."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.tables.text_files import MOST_BYTES, encoding_of, read_bytes

_PLACEHOLDER = re.compile(
    r"\{\{(?P<kept>[^{}]*)\}\}|\{(?P<name>[^{}:\n]+)(?::(?P<format>[^{}\n]*))?\}"
)
INACTIVE = object()  # a variable's value where its condition does not hold. It is filled in as ""


class Template(NamedTuple):
    """A user's file with placeholders. Its other bytes are kept, whatever their encoding."""

    name: str
    text: str
    encoding: str
    is_executable: bool

    @classmethod
    def read(cls, name: str, source: Path) -> Template:
        data = read_bytes(source, MOST_BYTES)
        encoding = encoding_of(data)
        return cls(name, data.decode(encoding), encoding, os.access(source, os.X_OK))

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        path = folder / self.name
        path.unlink(missing_ok=True)  # an earlier attempt may have left a link to a user's file
        path.write_bytes(fill(self.text, values).encode(self.encoding))
        if self.is_executable:
            path.chmod(path.stat().st_mode | stat.S_IXUSR)


def names_in(text: str) -> list[str]:
    return [match["name"] for match in _PLACEHOLDER.finditer(text) if match["name"]]


def fill(text: str, values: Mapping[str, Any]) -> str:
    """Replace `{name}` and `{name:format}` in one pass. `{{name}}` gives `{name}`."""

    def filled(match: re.Match[str]) -> str:
        if match["kept"] is not None and match["kept"].partition(":")[0] in values:
            return match[0][1:-1]
        if match["name"] not in values:
            return match[0]
        value = values[match["name"]]
        if value is INACTIVE:
            return ""
        try:
            return format(value, match["format"]) if match["format"] else str(value)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"The placeholder {match[0]} cannot show {value!r}: {error}."
            ) from None

    return _PLACEHOLDER.sub(filled, text)
