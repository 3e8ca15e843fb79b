"""Let one host at a time write to a study's file, since SQLite's locks may not reach another."""

import os
import socket
import sqlite3
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mfbo.errors import StorageError
from mfbo.storage.sqlite_file import SqliteFile

_HEARTBEAT, _LEASE = 10.0, 60.0  # seconds between signs of life, and until a silent host is gone


class HostLease:
    """One writer's row in the table `writers`."""

    def __init__(self, file: SqliteFile) -> None:
        self._file = file
        self._id = uuid.uuid4().hex
        self._pid = os.getpid()
        self._host = socket.gethostname()  # once, as a laptop's changes with its network
        self._signed_at = 0.0

    def check(self) -> None:
        """Refuse if another host is writing. This reads a copy, as opening the file would harm."""
        if not self._is_held():
            with self._file.reading() as db:
                self._refuse_others(db)

    def sign(self, db: sqlite3.Connection) -> None:
        """Within a transaction, note that this host is writing."""
        self._refuse_others(db)
        now = time.time()
        db.execute("DELETE FROM writers WHERE seen_at < ?", [now - _LEASE])
        db.execute("REPLACE INTO writers VALUES (?, ?, ?)", [self._id, self._host, now])
        self._signed_at = now

    @contextmanager
    def renewing(self) -> Iterator[None]:
        """Hold the lease through runs that take longer than it lasts, then give it up."""
        over = threading.Event()
        heart = threading.Thread(target=self._beat, args=[over], daemon=True)
        heart.start()
        try:
            yield
        finally:
            over.set()
            heart.join()
            self.release()

    def release(self) -> None:
        if self._is_held() and os.getpid() == self._pid:  # a forked child has no say
            self._signed_at = 0.0
            with suppress(OSError), self._file.writing(wait=False) as db:
                db.execute("DELETE FROM writers WHERE id = ?", [self._id])

    def _is_held(self) -> bool:
        return abs(time.time() - self._signed_at) < _LEASE - _HEARTBEAT

    def _refuse_others(self, db: sqlite3.Connection) -> None:
        query = "SELECT host FROM writers WHERE host != ? AND seen_at >= ?"
        if other := db.execute(query, [self._host, time.time() - _LEASE]).fetchone():
            raise StorageError(
                f"{self._file.path} is in use from the host {other[0]!r}, and SQLite is not safe "
                "across hosts. Run the study on one host, and reach the others with executor=, "
                "such as a Dask client. To read it, use Study.load or mfbo status. If that "
                f"process has ended, try again in {_LEASE:g} seconds."
            )

    def _beat(self, over: threading.Event) -> None:
        while not over.wait(_HEARTBEAT):
            with suppress(OSError):
                self.check()
                with self._file.writing(wait=False) as db:
                    self.sign(db)
