"""A study in one SQLite file. `docs/storage.md` describes the format."""

import json
import os
import socket
import sqlite3
import threading
import time
import uuid
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mfbo.study.store import Store
from mfbo.study.trial import Trial

FORMAT = 1
_APPLICATION = 0x4D46424F  # "MFBO"
_PATIENCE = 3600.0  # seconds to wait for another writer
_HEARTBEAT, _LEASE = 10.0, 60.0  # seconds between signs of life, and until a silent host is gone

_SCHEMA = [
    "CREATE TABLE notes (key TEXT PRIMARY KEY, revision INTEGER NOT NULL, value TEXT NOT NULL)",
    """CREATE TABLE trials (
        id INTEGER PRIMARY KEY, revision INTEGER NOT NULL, state TEXT NOT NULL,
        x TEXT NOT NULL, fidelity TEXT NOT NULL, value REAL, outputs TEXT NOT NULL,
        cost REAL NOT NULL, error TEXT, tag TEXT NOT NULL, added INTEGER NOT NULL,
        void INTEGER NOT NULL, previous INTEGER, measured REAL, owner TEXT,
        asked_at REAL NOT NULL)""",
    "CREATE INDEX trials_by_revision ON trials (revision)",
    "CREATE TABLE writers (id TEXT PRIMARY KEY, host TEXT NOT NULL, seen_at REAL NOT NULL)",
]
_NEXT_REVISION = """SELECT 1 + max(
    coalesce((SELECT max(revision) FROM trials), 0), (SELECT max(revision) FROM notes))"""
_FIELDS = ["id", "state", "x", "fidelity", "value", "outputs", "cost", "error"]
_FIELDS += ["_tag", "_added", "_void", "_previous", "_measured", "_owner", "_asked_at"]
_COLUMNS = ", ".join(name.lstrip("_") for name in _FIELDS)
_JSON = ("x", "fidelity", "outputs", "_tag")


class StorageError(OSError, ValueError):
    """A study's file cannot be read or written. What it held before is unharmed."""


class SqliteStore(Store):
    def __init__(self, path: str | os.PathLike[str], *, create: bool) -> None:
        self.path = Path(path).expanduser().resolve()
        self._folders = self.path.with_name(f"{self.path.name}.trials")
        self._writer, self._revision = uuid.uuid4().hex, 0
        if not create and not self.path.exists():
            raise FileNotFoundError(f"There is no study at {self.path}.")
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise StorageError(f"{self.path} must name a file in a folder that exists.")
        with self._errors():
            new = self._is_blank()
            if new and not create:
                raise StorageError(f"{self.path} is empty: it holds no study.")
            self._db = self._connect()
            weakref.finalize(self, _close, self._db, self._writer, os.getpid())
            if new:
                self._create()
            self.uid = json.loads(
                self._db.execute("SELECT value FROM notes WHERE key = 'uid'").fetchone()[0]
            )

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._errors():
            self._db.execute("BEGIN IMMEDIATE")
            try:
                self._sign(self._db)
                yield
                self._db.execute("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")

    def write(self, trials: list[Trial], notes: dict[str, Any]) -> None:
        (revision,) = self._db.execute(_NEXT_REVISION).fetchone()
        rows = [[revision, *_row(trial)] for trial in trials]
        marks = ", ".join("?" * (1 + len(_FIELDS)))
        self._db.executemany(f"REPLACE INTO trials (revision, {_COLUMNS}) VALUES ({marks})", rows)
        self._db.executemany(
            "REPLACE INTO notes VALUES (?, ?, ?)",
            [(k, revision, json.dumps(v)) for k, v in notes.items()],
        )

    def changes(self) -> tuple[list[Trial], dict[str, Any]]:
        with self._errors():
            self._db.execute("SAVEPOINT snapshot")  # both tables as of one moment
            try:
                rows = self._since_last_read(_COLUMNS, "trials")
                notes = self._since_last_read("key, value", "notes")
            finally:
                self._db.execute("RELEASE snapshot")
        try:
            trials = sorted((_trial(row[1:]) for row in rows), key=lambda trial: trial.id)
            changed = {key: json.loads(value) for _, key, value in notes}
        except (ValueError, TypeError) as error:
            raise StorageError(f"{self.path} is damaged: {error}") from None
        self._revision = max([self._revision, *(row[0] for row in rows + notes)])
        return trials, changed

    @contextmanager
    def owning(self) -> Iterator[str]:
        # The system frees a file's lock however its process ends, and no reused pid can fool it.
        owner, over = uuid.uuid4().hex, threading.Event()
        heart = threading.Thread(target=self._beat, args=[over], daemon=True)
        try:
            with FileLock(self._owner_file(owner)):
                heart.start()
                yield owner
        finally:
            over.set()
            with suppress(OSError, sqlite3.Error):
                self._owner_file(owner).unlink()
                self._db.execute("DELETE FROM writers WHERE id = ?", [self._writer])

    def is_alive(self, owner: str) -> bool:
        path = self._owner_file(owner)
        try:
            if path.exists():
                with FileLock(path, timeout=0):
                    pass
        except Timeout:
            return True
        with suppress(OSError):
            path.unlink()
        return False

    def _since_last_read(self, columns: str, table: str) -> list[Any]:
        """Rows, each led by its revision."""
        query = f"SELECT revision, {columns} FROM {table} WHERE revision > ?"
        return self._db.execute(query, [self._revision]).fetchall()

    def _owner_file(self, owner: str) -> Path:
        return self.folder(0).parent / f".run-{Path(owner).name}"

    def _connect(self, mode: str = "rwc") -> sqlite3.Connection:
        db = sqlite3.connect(
            f"{self.path.as_uri()}?mode={mode}",
            _PATIENCE,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA wal_autocheckpoint = 1")  # so that the main file alone is a whole copy
        return db

    def _is_blank(self) -> bool:
        """Whether the file is yet to be made. Refuses, without writing, any that is no study."""
        if not self.path.exists():
            return True
        if 0 < self.path.stat().st_size < 512:  # SQLite takes a file of one byte for an empty one
            raise StorageError(f"{self.path} is not an mfbo study, or is damaged.")
        with closing(self._connect("rw")) as db:
            application, version, tables = db.execute(
                "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, "
                "pragma_user_version"
            ).fetchone()
            if not (application or tables):
                return True
            if application != _APPLICATION:
                raise StorageError(f"{self.path} is a database, but not an mfbo study.")
            if version > FORMAT:
                raise StorageError(
                    f"{self.path} has format {version}, and this mfbo reads up to {FORMAT}. "
                    "Upgrade mfbo."
                )
            if (verdict := db.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise StorageError(f"{self.path} is damaged: {verdict}")
        return False

    def _create(self) -> None:
        # Readers never block a writer in this mode. Switching to it does not wait for a lock.
        for attempt in range(200, -1, -1):
            try:
                self._db.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                if not attempt or "locked" not in str(error):
                    raise
                time.sleep(0.05)
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            if not self._db.execute("PRAGMA application_id").fetchone()[0]:  # else another has won
                for statement in _SCHEMA:
                    self._db.execute(statement)
                self._db.execute(
                    "INSERT INTO notes VALUES ('uid', 0, ?)", [json.dumps(uuid.uuid4().hex)]
                )
                self._db.execute(f"PRAGMA application_id = {_APPLICATION}")
                self._db.execute(f"PRAGMA user_version = {FORMAT}")

    def _sign(self, db: sqlite3.Connection) -> None:
        """Note that this host is writing, unless another is: locks do not hold across hosts."""
        host, now = socket.gethostname(), time.time()
        db.execute("DELETE FROM writers WHERE seen_at < ?", [now - _LEASE])
        if other := db.execute("SELECT host FROM writers WHERE host != ?", [host]).fetchone():
            raise StorageError(
                f"{self.path} is in use from the host {other[0]!r}, and SQLite is not safe across "
                "hosts. Run the study on one host, and reach the others with executor=, such as a "
                f"Dask client. If that process has ended, try again in {_LEASE:g} seconds."
            )
        db.execute("REPLACE INTO writers VALUES (?, ?, ?)", [self._writer, host, now])

    def _beat(self, over: threading.Event) -> None:
        while not over.wait(_HEARTBEAT):
            with suppress(OSError, sqlite3.Error), closing(self._connect("rw")) as db:
                self._sign(db)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StorageError(
                f"{self.path} cannot be used: {error}. Nothing told before is lost."
            ) from error
        except sqlite3.DatabaseError as error:
            raise StorageError(
                f"{self.path} is not an mfbo study, or is damaged: {error}."
            ) from error


def _row(trial: Trial) -> list[Any]:
    values = {name: getattr(trial, name) for name in _FIELDS}
    return [json.dumps(v) if name in _JSON else _storable(v) for name, v in values.items()]


def _storable(value: Any) -> Any:
    """An error message may hold any bytes that a solver printed."""
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _trial(row: tuple[Any, ...]) -> Trial:
    fields: dict[str, Any] = {
        f: json.loads(v) if f in _JSON else v for f, v in zip(_FIELDS, row, strict=True)
    }
    return Trial(**{**fields, "_added": bool(fields["_added"]), "_void": bool(fields["_void"])})


def _close(db: sqlite3.Connection, writer: str, pid: int) -> None:
    if os.getpid() != pid:  # a forked child must leave its parent's connection alone
        return
    with suppress(sqlite3.Error), closing(db):
        if db.total_changes:
            db.execute("PRAGMA busy_timeout = 1000")
            db.execute("DELETE FROM writers WHERE id = ?", [writer])
