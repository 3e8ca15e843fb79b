"""A training's state after some step, from which it goes on if it is interrupted.

Each state is a folder within the trial's, which gets its name only once it is complete.
"""

import os
import re
import shutil
from pathlib import Path

BY_COMMAND = "mfbo-checkpoint-"  # and then the step. A training script writes these itself
_COPY, _DRAFT = f".{BY_COMMAND}", ".mfbo-draft"
_NAME = re.compile(rf"\.?{BY_COMMAND}([0-9]+)")


def checkpoints(folder: Path) -> dict[int, Path]:
    """Return the complete states in a trial's folder, by their steps."""
    matches = ((_NAME.fullmatch(path.name), path) for path in folder.glob(f"*{BY_COMMAND}*"))
    return {int(match[1]): path for match, path in matches if match}


def state_folder(folder: Path, step: object) -> Path:
    """Return where a run that ended at this step has left its state."""
    return checkpoints(folder).get(step, folder)  # type: ignore[call-overload]


def copy_state(folder: Path, step: int) -> None:
    """Copy a trial's files, so that a kill in the middle of the next save cannot spoil them."""
    draft, copy = folder / _DRAFT, folder / f"{_COPY}{step}"
    if copy.exists():
        return
    shutil.rmtree(draft, ignore_errors=True)
    ours = shutil.ignore_patterns(".mfbo-*")
    shutil.copytree(folder, draft, symlinks=True, ignore=ours, copy_function=_durable_copy)
    draft.rename(copy)
    delete_copies(folder, but=step)


def delete_copies(folder: Path, *, but: int | None = None) -> None:
    """Delete what `copy_state` has written."""
    for path in [folder / _DRAFT, *folder.glob(f"{_COPY}*")]:
        if path.name != f"{_COPY}{but}":
            shutil.rmtree(path, ignore_errors=True)


def is_unchanged(folder: Path, copy: Path) -> bool:
    """Return whether nothing has been saved in a trial's folder since this copy was made."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return all(
        (copy / path).is_file()
        and (copy / path).stat().st_mtime_ns == (folder / path).stat().st_mtime_ns
        and (copy / path).read_bytes() == (folder / path).read_bytes()
        for path in paths
        if not path.parts[0].startswith(".mfbo-")
    )


def _durable_copy(source: str, target: str) -> None:
    with open(source, "rb") as original, open(target, "wb") as copy:
        shutil.copyfileobj(original, copy)
        copy.flush()
        os.fsync(copy.fileno())
    shutil.copystat(source, target)
