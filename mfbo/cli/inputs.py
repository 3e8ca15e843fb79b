"""The files that each run gets in its folder: copies, and templates with its values."""

import glob
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from mfbo.cli.placeholders import Template, names_in

MOST_SEARCHED = 1_000_000  # bytes of a file, for the names that the solver's own language defines


class Inputs:
    """`copies` maps each file's place in a run's folder to its source."""

    def __init__(self, home: Path, files: Sequence[str], templates: Sequence[Template]) -> None:
        self.templates = templates
        self.copies = dict[Path, Path]()
        for name in files:
            found = [home / name] if (home / name).exists() else None
            found = found or sorted(home / own for own in glob.glob(name, root_dir=home))
            if not found:
                raise ValueError(f"files names {name!r}, which is not beside the study file.")
            for source in found:
                self._add(home, source)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        for place, source in self.copies.items():
            (folder / place).unlink(missing_ok=True)  # it may be read-only
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, folder / place)
        for template in self.templates:
            (folder / template.name).parent.mkdir(parents=True, exist_ok=True)
            template.write(folder, values)

    def check_spelling(self, known: Collection[str], texts: Mapping[str, str]) -> None:
        """Refuse braces around nearly a placeholder's name, unless the input files define that.

        Others are left as they are, since many solvers have braces of their own.
        """
        own = [template.text for template in self.templates]
        own += [start_of(path, MOST_SEARCHED).decode("latin-1") for path in self.copies.values()]
        words = {word for text in own for word in re.findall(r"(?<![{\w])\w+", text)}
        spelt = {name.lower(): name for name in known}
        for where, text in texts.items():
            for name in dict.fromkeys(names_in(text)):
                is_plain = re.fullmatch(r"[\w ]+", name) and f"${{{name}" not in text
                if is_plain and name not in known and name not in words:
                    for alike in get_close_matches(name.strip().lower(), spelt, n=1, cutoff=0.75):
                        raise ValueError(
                            f"{where} has the unknown placeholder {{{name}}}. Did you mean "
                            f"{{{spelt[alike]}}}? If the braces are the solver's own, name "
                            f"{name} in a comment there."
                        )

    def _add(self, home: Path, source: Path) -> None:
        """Take in a file or a folder. One from outside the study's folder keeps only its name."""
        root = home if source.is_relative_to(home) and ".." not in source.parts else source.parent
        if source.is_dir() and home.is_relative_to(source.resolve()):
            raise ValueError(f"files cannot name {source}, which holds the study itself.")
        for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
            if path.is_file() and self.copies.setdefault(path.relative_to(root), path) != path:
                raise ValueError(f"Two of the files would both be {path.relative_to(root)}.")


def start_of(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)
