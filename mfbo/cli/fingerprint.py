"""Digests of all that feeds a solver, each under a name for the user.

Studies store them, so a name and its digest must never change for the same set-up. No digest holds
the study folder's path, so that folder may move.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from mfbo.cli.inputs import MOST_SEARCHED, start_of

_FIRST_PART = 50_000_000  # bytes of a file that its first digest covers
_CODE = (".py", ".sh", ".bash", ".pl", ".rb", ".jl", ".R", ".m", ".lua", ".tcl", ".js", ".awk")
_IMPORT = re.compile(r"(?m)(?:^|[;:])[ \t]*+(?:from|import)[ \t]++(\([^)]*+\)|[^\n;#]++)")


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def of_file(name: str, path: Path) -> dict[str, str]:
    """Return the digests of a file, or none if it cannot be read."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return {}
    with path.open("rb") as file:
        found = {name: f"{digest(file.read(_FIRST_PART))} {path.stat().st_size}"}
        if file.peek(1):
            found[f"the end of {name}"] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def of_files(home: Path, names: Iterable[str]) -> dict[str, str]:
    """Return the digests of these files and folders, and of the code that the files take in."""
    found: dict[str, str] = {}
    for name in sorted(filter(None, names)):
        path = home / name
        if os.path.isdir(path) and not home.is_relative_to(path.resolve()):
            found[f"the folder {name}"] = _of_folder(path)
        elif own := of_file(f"the file {name}", path):
            found |= own
            for module in _code_beside(path):
                found |= of_file(f"the file {Path(name).parent / module}", path.parent / module)
    return found


def of_formulas(formulas: Mapping[str, str], used: Iterable[str]) -> dict[str, str]:
    """Return the `used` formulas, and those that they are made of."""
    found: dict[str, str] = {}
    waiting = list(used)
    while waiting:
        if (name := waiting.pop()) in formulas and f"the formula of {name}" not in found:
            parts = re.findall(r"`[^`]*`|\w+|\S", formulas[name])
            found[f"the formula of {name}"] = " ".join(parts)
            waiting += [part.strip("`") for part in parts]
    return found


def _of_folder(folder: Path) -> str:
    files = (path for path in sorted(folder.rglob("*")) if "__pycache__" not in path.parts)
    return digest(repr([of_file(str(path.relative_to(folder)), path) for path in files]).encode())


def _code_beside(script: Path) -> set[Path]:
    """Return the modules and scripts in a script's folder that it names, directly or not."""
    folder, found, waiting = script.parent, {script}, [script]
    while waiting:
        for path in _named_in(waiting.pop(), folder):
            if path not in found and os.path.isfile(path) and os.access(path, os.R_OK):
                found.add(path)
                waiting.append(path)
    return {path.relative_to(folder) for path in found - {script}}


def _named_in(script: Path, folder: Path) -> Iterator[Path]:
    data = start_of(script, MOST_SEARCHED)
    if script.suffix not in _CODE and not data.startswith(b"#!"):
        return
    text = data.decode(errors="replace")
    for word in set(re.findall(r"[\w./-]++", text)):
        if word.endswith(_CODE) and ".." not in word:
            parts = word.strip("/").split("/")  # "$here/lib/mesh.sh" may start with a variable
            yield from (folder.joinpath(*parts[first:]) for first in range(min(len(parts), 2)))
    for module in set(re.findall(r"\w++", " ".join(_IMPORT.findall(text)))):
        yield folder / f"{module}.py"
        if os.path.isdir(folder / module):
            yield from (folder / module).rglob("*.py")
