"""The formats of an exported model, and the check of its path."""

import hashlib
import json
import subprocess
import sys
import tempfile
import zipfile
from collections import Counter
from importlib import resources
from pathlib import Path
from typing import Any

from mfbo.extras import require
from mfbo.spec.settings import Settings
from mfbo.surrogate.onnx_graph import to_onnx
from mfbo.tables.writing import check_output

_MARKS = b"It was made by mfbo.", b"\x12\x04mfbo"  # near the start of a file, or an archive's end


def check_export(path: Path, settings: Settings) -> None:
    """Refuse an export that could not be right, or would replace other work."""
    if path.suffix.lower() not in WRITERS:
        raise ValueError(f"{path} must end with one of {', '.join(WRITERS)}.")
    for name in settings.space.conditions:
        raise ValueError(
            f"An exported model cannot tell when {name!r} is inactive. Fit one for each case."
        )
    for name, variable in settings.space.free.items():
        if not all(
            isinstance(own, str | int | float | None) for own in getattr(variable, "options", ())
        ):
            raise ValueError(f"An exported model holds plain data, but {name!r} has other options.")
    check_output(path, tuple(WRITERS))
    if path.is_file() and path.stat().st_size:
        content = path.read_bytes()
        marked = content[-200:] if path.suffix.lower() == ".fmu" else content[:200]
        if not any(mark in marked for mark in _MARKS):
            raise ValueError(f"{path} exists, and is no model that mfbo wrote. Name another file.")


def to_python(model: dict[str, Any]) -> bytes:
    """Return `runtime.py` with the model in it. Users' names stand in it as literals alone."""
    source = _source("runtime.py").replace("from typing", "import json\nfrom typing", 1)
    return f"{source}\n\nMODEL.update(json.loads({json.dumps(model)!r}))\n".encode()


def to_fmu(model: dict[str, Any]) -> bytes:
    """Return a co-simulation unit of FMI 2, which runs that Python file."""
    require("pythonfmu", "fmu")
    names = [own["name"] for own in model["variables"]]
    names += [own["name"] + suffix for own in model["outputs"] for suffix in ("", "_std")]
    for name, count in Counter(names).items():
        if count > 1 or not (name.isascii() and name.isidentifier()):
            raise ValueError(
                f"An FMU cannot have the name {name!r}. Its names must differ, also from each "
                "output's name with _std, and consist of English letters, digits and underscores."
            )
    slave = _source("fmu_slave.py").replace("from mfbo.surrogate.runtime import MODEL, moments", "")
    source = to_python(model) + slave.encode()
    with tempfile.TemporaryDirectory() as folder:
        # The FMUs of one simulation share a Python, so each model's module needs its own name.
        script = Path(folder, f"mfbo_{hashlib.sha256(source).hexdigest()[:16]}.py")
        script.write_bytes(source)
        # The builder imports that module and changes `sys.path`, so it gets its own process.
        command = [sys.executable, "-m", "pythonfmu", "build", "-f", script.name]
        subprocess.run(command, cwd=folder, check=True)
        unit = Path(folder, "Surrogate.fmu")
        with zipfile.ZipFile(unit, "a") as archive:
            archive.comment = _MARKS[0]
        return unit.read_bytes()


def _source(name: str) -> str:
    return (resources.files("mfbo.surrogate") / name).read_text("utf-8")


WRITERS = {".py": to_python, ".onnx": to_onnx, ".fmu": to_fmu}
