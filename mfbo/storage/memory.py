"""Where a study's trials and notes are kept: this is the interface, and its in-memory form.

Notes are plain data under a few keys, which `docs/reference/file-format.md` lists.
"""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mfbo.spec.trial import Report, Trial


class InMemoryStorage:
    uid: str | None = None  # of a study that outlives its process

    def __init__(self) -> None:
        self._trials: list[Trial] = []
        self._notes: dict[str, Any] = {}
        self._reports: list[Report] = []
        self._kept: set[str] = set()
        self._owners: set[str] = set()
        self._folders: Path | None = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keep other writers out. The writes within take effect together, or not at all."""
        yield

    def write(
        self, trials: list[Trial], notes: dict[str, Any], reports: Sequence[Report] = ()
    ) -> None:
        """Write new or changed trials and notes, and new reports of those trials."""
        self._trials += trials
        self._reports += reports
        self._notes.update(notes)

    def changes(self) -> tuple[list[Trial], dict[str, Any], list[Report]]:
        """Return what was written since the last call, by anyone."""
        changes = self._trials, self._notes, self._reports
        self._trials, self._notes, self._reports = [], {}, []
        return changes

    @contextmanager
    def owning(self) -> Iterator[str]:
        """Give a name to one `run`, which is alive until that ends, or its process does."""
        owner = uuid.uuid4().hex
        self._owners.add(owner)
        try:
            yield owner
        finally:
            self._owners.discard(owner)

    def is_alive(self, owner: str) -> bool:
        return owner in self._owners

    def is_running(self) -> bool:
        """Return whether any `run` is alive."""
        return bool(self._owners)

    @property
    def folders(self) -> Path:
        """The parent of the trials' folders. A temporary one goes with the study."""
        if self._folders is None:
            self._folders = Path(tempfile.gettempdir()) / f"mfbo-{uuid.uuid4().hex}"
            weakref.finalize(self, _remove, self._folders, self._kept, os.getpid())
        if self.uid is None:  # all users can look into the place for temporary files
            with suppress(OSError):
                self._folders.mkdir(mode=0o700, exist_ok=True)
        return self._folders

    def folder(self, trial_id: int) -> Path:
        """Return a trial's folder, which is only created when it is used."""
        return self.folders / str(trial_id)

    def keep_folder(self, trial_id: int) -> None:
        """Let a trial's folder outlast the study."""
        self._kept.add(str(trial_id))


def _remove(folders: Path, kept: set[str], pid: int) -> None:
    if os.getpid() == pid:  # and not in a forked child, such as a data loader's
        for folder in folders.glob("*") if kept else [folders]:
            if folder.name not in kept:
                shutil.rmtree(folder, ignore_errors=True)
