"""A SQLite file that others may read from anywhere, without write access and without harm.

SQLite's own readers create files beside the database, and the last to leave folds the log into it
and deletes the log. Where locks do not cross hosts, that destroys a live writer's work. So a reader
works on a private copy, and a writer has the file open for one transaction at a time.
"""

import os
import sqlite3
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path, PurePath
from typing import Any

from mfbo.errors import StorageError, StudyWarning
from mfbo.signals import interruptible

_PARTS = ("", "-wal", "-journal")
_MAGIC = b"SQLite format 3\0"
# In seconds: one try at a lock, the time until the wait is announced, and until it is given up.
_TRY, _QUIET, _PATIENCE = 0.1, 3.0, 3600.0
_COPY_PATIENCE = 60.0
# Closing any handle of a file drops all of the process's POSIX locks on it, SQLite's too.
_ONE_HANDLE = threading.RLock()


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def writing(self, *, create: bool = False, wait: bool = True) -> Iterator[sqlite3.Connection]:
        """Give a connection that alone may write. On leaving, its writes are on the disk."""
        self._check_access(create)
        mode = "mode=rwc" if create else "mode=rw"
        start = time.monotonic()
        announced = False
        while True:
            with self._errors(), _ONE_HANDLE, closing(_connect(self.path, mode)) as db:
                if _begin(db):
                    yield db
                    db.execute("COMMIT")
                    return
            waited = time.monotonic() - start
            if waited > (_PATIENCE if wait else _QUIET / 3):
                raise StorageError(f"{self.path} is locked by another program. Close it there.")
            if waited > _QUIET and not announced:
                announced = True
                message = f"Waiting for another program that is writing to {self.path}."
                warnings.warn(message, StudyWarning, stacklevel=2)
            with interruptible() if announced else nullcontext():
                time.sleep(_TRY / 10)

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """Give a connection to a copy of the file and its log, as they were at one moment."""
        parts = self._parts()
        deadline = time.monotonic() + _COPY_PATIENCE
        while (again := self._parts()) != parts:
            if time.monotonic() > deadline:
                raise StorageError(f"{self.path} changes too fast to be read. Try again later.")
            parts = again
        with self._errors(), tempfile.TemporaryDirectory() as folder:
            for suffix, data in parts.items():
                Path(folder, f"copy{suffix}").write_bytes(data)
            with closing(sqlite3.connect(Path(folder, "copy"))) as db:
                db.execute("PRAGMA synchronous = OFF")
                yield db

    def peek(self, query: str) -> Any:
        """Return a query's first row with no copy, or None. A writer may make it inconsistent."""
        if not os.path.exists(f"{self.path}-wal"):
            with suppress(sqlite3.Error), closing(_connect(self.path, "mode=ro&immutable=1")) as db:
                return db.execute(query).fetchone()
        return None

    def _parts(self) -> dict[str, bytes]:
        parts = {}
        with _ONE_HANDLE:
            try:
                with self.path.open("rb") as file:
                    if file.read(len(_MAGIC)) not in (_MAGIC, b""):
                        raise StorageError(f"{self.path} is not an mfbo study, or is damaged.")
            except FileNotFoundError:
                raise StorageError(f"{self.path} has been moved or deleted.") from None
            for suffix in _PARTS:
                with suppress(FileNotFoundError):
                    parts[suffix] = Path(f"{self.path}{suffix}").read_bytes()
        return parts

    def _check_access(self, create: bool) -> None:
        """Refuse at once, since SQLite would leave files that lock the study's owner out."""
        if not create and not self.path.exists():
            raise StorageError(f"{self.path} has been moved or deleted.")
        for path in (self.path, self.path.parent):
            if path.exists() and not os.access(path, os.W_OK):
                raise StorageError(
                    f"{path} is read-only, so the study can be read but not changed. "
                    "To go on with it, copy it to a folder of your own."
                )

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StorageError(
                f"{self.path} cannot be used: {error}. Nothing told before is lost."
            ) from error
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise StorageError(
                f"{self.path} is not an mfbo study, or is damaged: {error}."
            ) from error


def uri_of(path: PurePath) -> str:
    """Return a path as SQLite's URI, in which the server of a Windows share is no authority."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{rest}" if rest.startswith("/") else f"file:////{rest}"


def _connect(path: Path, option: str) -> sqlite3.Connection:
    uri = f"{uri_of(path)}?{option}"
    return sqlite3.connect(uri, timeout=_TRY, isolation_level=None, uri=True)


def _begin(db: sqlite3.Connection) -> bool:
    """Start a transaction, and return False if another connection is in the way."""
    try:
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA journal_mode = WAL")  # so that no other program's reading blocks us
        # Up to SQLite 3.51.2, a checkpoint beside another connection's write can lose a commit.
        # This leaves only the one on closing, for which SQLite locks all others out.
        db.execute("PRAGMA wal_autocheckpoint = 0")
        db.execute("BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        if not error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_PROTOCOL")):
            raise
        return False
    return True
