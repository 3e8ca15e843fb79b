"""A study in one SQLite file. `docs/reference/file-format.md` describes the format."""

import json
import os
import sqlite3
import uuid
import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mfbo.errors import StorageError
from mfbo.spec.rows import Rows
from mfbo.spec.trial import Notes, Report, Trial, noted, notes_of
from mfbo.storage import packing
from mfbo.storage.host_lease import HostLease
from mfbo.storage.memory import InMemoryStorage
from mfbo.storage.sqlite_file import SqliteFile

FORMAT = 3
_APPLICATION = 0x4D46424F  # "MFBO"

_FORMAT_1 = [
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
# What leads from each format to the next.
_MIGRATIONS = {
    1: [
        """CREATE TABLE steps (
            trial INTEGER NOT NULL, step INTEGER NOT NULL, revision INTEGER NOT NULL,
            outputs TEXT NOT NULL, PRIMARY KEY (trial, step))""",
        "CREATE INDEX steps_by_revision ON steps (revision)",
    ],
    2: [f"ALTER TABLE {table} ADD COLUMN checksum" for table in ("notes", "trials", "steps")],
}
_VERSION = """SELECT (SELECT value FROM notes WHERE key = 'uid'), max(
    coalesce((SELECT max(revision) FROM trials), 0), (SELECT max(revision) FROM notes))"""
_FIELDS = ["id", "state", "x", "fidelity", "value", "outputs", "cost", "error"]
_COLUMNS = ", ".join([*_FIELDS, *Notes._fields])
# What each table's checksums cover. SQLite itself checks a file's structure, but not its values.
_SUMMED = {
    "notes": "key, revision, value",
    "trials": f"{_COLUMNS}, revision",
    "steps": "trial, step, revision, outputs",
}
_JSON = ("x", "fidelity", "outputs", "tag")
_News = tuple[list[Trial], dict[str, Any], list[Report], int]  # the last is the file's revision


class SqliteStorage(InMemoryStorage):
    def __init__(self, path: str | os.PathLike[str], *, create: bool) -> None:
        super().__init__()
        self.path = Path(path).expanduser().resolve()
        self._folders = self.path.with_name(f"{self.path.name}.trials")
        self._file = SqliteFile(self.path)
        self._revision = -1
        self._db: sqlite3.Connection | None = None  # within a transaction
        if not create and not self.path.exists():
            raise FileNotFoundError(f"There is no study at {self.path}.")
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise StorageError(f"{self.path} must name a file in a folder that exists.")
        if not self._load():
            if not create:
                raise StorageError(f"{self.path} is empty: it holds no study.")
            self._create()
            self._load()
        self._lease = HostLease(self._file)
        weakref.finalize(self, self._lease.release)

    def refuse_other_hosts(self) -> None:
        """Raise if another host is writing."""
        self._lease.check()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._lease.check()
        with self._file.writing() as db:
            self._take_in(self._news(db))
            _migrate(db)
            self._lease.sign(db)
            self._db = db
            try:
                yield
            finally:
                self._db = None
            written = self._news(db)
        self._take_in(written)  # only now is it durable

    def write(
        self, trials: list[Trial], notes: dict[str, Any], reports: Sequence[Report] = ()
    ) -> None:
        db = self._db
        revision = self._revision + 1
        assert db is not None, "a write belongs in a transaction"
        rows = [[revision, *_row(trial)] for trial in trials]
        marks = ", ".join("?" * (1 + len(_FIELDS) + len(Notes._fields)))
        db.executemany(f"REPLACE INTO trials (revision, {_COLUMNS}) VALUES ({marks})", rows)
        db.executemany(
            "REPLACE INTO notes (key, revision, value) VALUES (?, ?, ?)",
            [(k, revision, json.dumps(v, default=Rows.to_plain)) for k, v in notes.items()],
        )
        db.executemany(
            "INSERT INTO steps (trial, step, revision, outputs) VALUES (?, ?, ?, ?)",
            [(trial, step, revision, json.dumps(outputs)) for trial, step, outputs in reports],
        )
        _add_checksums(db, since=revision)

    def changes(self) -> tuple[list[Trial], dict[str, Any], list[Report]]:
        current = (json.dumps(self.uid), self._revision)
        # What was read of a file that has gone since stays readable.
        if self._db is None and self._file.peek(_VERSION) != current and self.path.exists():
            with self._file.reading() as db:
                self._take_in(self._news(db))
        return super().changes()

    @contextmanager
    def owning(self) -> Iterator[str]:
        # The system frees a file's lock however its process ends, and no reused pid can fool it.
        owner = uuid.uuid4().hex
        with self.transaction():  # refuses a study that cannot be written, before any file is made
            pass
        try:
            with self._lease.renewing(), self._owner_lock(owner):
                yield owner
        finally:
            with suppress(OSError):
                self._owner_file(owner).unlink()

    def is_alive(self, owner: str) -> bool:
        try:
            if self._owner_file(owner).exists():
                with self._owner_lock(owner).acquire(timeout=0):
                    pass
        except Timeout:
            return True
        with suppress(OSError):
            self._owner_file(owner).unlink()
        return False

    def is_running(self) -> bool:
        owners = (path.name.removeprefix(".run-") for path in self.folders.glob(".run-*"))
        return any(map(self.is_alive, owners))

    def _owner_file(self, owner: str) -> Path:
        return self.folder(0).parent / f".run-{Path(owner).name}"

    def _owner_lock(self, owner: str) -> FileLock:
        return FileLock(self._owner_file(owner), mode=0o666)  # a colleague may be the one to resume

    def _news(self, db: sqlite3.Connection) -> _News:
        """Return what is new to this store, and the file's revision."""
        uid, revision = db.execute(_VERSION).fetchone()
        if uid != json.dumps(self.uid) or revision < self._revision:
            raise StorageError(f"{self.path} has been replaced since it was opened. Open it again.")
        self._verify(db)
        rows, notes = (
            db.execute(f"SELECT {columns} WHERE revision > ?", [self._revision]).fetchall()
            for columns in (f"{_COLUMNS} FROM trials", "key, value FROM notes")
        )
        query = "SELECT trial, step, outputs FROM steps WHERE revision > ? ORDER BY revision, step"
        steps = db.execute(query, [self._revision]).fetchall() if _format(db) > 1 else []
        try:
            trials = sorted(map(_trial, rows), key=lambda trial: trial.id)
            reports = [(trial, step, json.loads(outputs)) for trial, step, outputs in steps]
            return trials, {key: json.loads(value) for key, value in notes}, reports, revision
        except (ValueError, TypeError, zlib.error) as error:
            raise StorageError(f"{self.path} is damaged: {error}") from None

    def _verify(self, db: sqlite3.Connection) -> None:
        """Refuse a new row that is not as it was written."""
        # By the columns and not by the format's number, which may be what was damaged.
        columns = [row[1] for row in db.execute("PRAGMA table_info(trials)")]
        if ("checksum" in columns) != (_format(db) > 2):
            raise StorageError(f"{self.path} is damaged: its tables do not match its format.")
        for table, summed in _SUMMED.items() if "checksum" in columns else ():
            query = f"SELECT checksum, {summed} FROM {table} WHERE revision > ?"
            for stored, *row in db.execute(query, [self._revision]):
                if stored not in (_checksum(*row), "checked"):
                    raise StorageError(
                        f"{self.path} is damaged: in its table {table}, the row of {row[0]!r} is "
                        "not as it was written. Put back a copy of the file. Or check that row in "
                        "an SQLite editor, and set its checksum to the text 'checked'."
                    )

    def _take_in(self, news: _News) -> None:
        trials, notes, reports, self._revision = news
        super().write(trials, notes, reports)

    def _load(self) -> bool:
        """Read the study, or return False if the file is yet to be made. Refuse any other file."""
        if not self.path.exists():
            return False
        with self._file.reading() as db:
            application, version, tables = db.execute(
                "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, "
                "pragma_user_version"
            ).fetchone()
            if not (application or tables):
                return False
            if application != _APPLICATION:
                raise StorageError(f"{self.path} is a database, but not an mfbo study.")
            if version > FORMAT:
                raise StorageError(
                    f"{self.path} has format {version}, and this mfbo reads up to {FORMAT}. "
                    "Upgrade mfbo."
                )
            if (verdict := db.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
                raise StorageError(f"{self.path} is damaged: {verdict}")
            self.uid = str(db.execute(_VERSION).fetchone()[0]).strip('"')
            self._take_in(self._news(db))
        return True

    def _create(self) -> None:
        with self._file.writing(create=True) as db:
            if not db.execute("PRAGMA application_id").fetchone()[0]:  # else another has won
                for statement in _FORMAT_1:
                    db.execute(statement)
                db.execute("INSERT INTO notes VALUES ('uid', 0, ?)", [json.dumps(uuid.uuid4().hex)])
                db.execute(f"PRAGMA application_id = {_APPLICATION}")
                db.execute("PRAGMA user_version = 1")
                _migrate(db)


def _format(db: sqlite3.Connection) -> int:
    return db.execute("PRAGMA user_version").fetchone()[0]


def _migrate(db: sqlite3.Connection) -> None:
    """Bring a file up to the present format, within its writer's transaction."""
    for version in range(_format(db), FORMAT):
        for statement in _MIGRATIONS[version]:
            db.execute(statement)
        db.execute(f"PRAGMA user_version = {version + 1}")
        if version == 2:
            _add_checksums(db, since=0)


def _add_checksums(db: sqlite3.Connection, *, since: int) -> None:
    """Sum the rows from a revision on, in the form in which SQLite will give them back."""
    db.create_function("crc32", -1, _checksum)
    for table, summed in _SUMMED.items():
        db.execute(f"UPDATE {table} SET checksum = crc32({summed}) WHERE revision >= ?", [since])


def _checksum(*values: Any) -> int:
    return zlib.crc32(ascii(values).encode())


def _row(trial: Trial) -> list[Any]:
    values = {name: getattr(trial, name) for name in _FIELDS} | notes_of(trial)._asdict()
    return [
        packing.dumps(v) if name == "outputs" else json.dumps(v) if name in _JSON else _storable(v)
        for name, v in values.items()
    ]


def _storable(value: Any) -> Any:
    """Return a value that SQLite takes: an error may hold any bytes that a solver printed."""
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _trial(row: tuple[Any, ...]) -> Trial:
    pairs = zip([*_FIELDS, *Notes._fields], row, strict=True)
    values: dict[str, Any] = {
        name: packing.loads(v) if name == "outputs" else json.loads(v) if name in _JSON else v
        for name, v in pairs
    }
    values.update(added=bool(values["added"]), void=bool(values["void"]))
    return noted(Trial(**{name: values.pop(name) for name in _FIELDS}), **values)
