"""Submit each run as a job, and watch for its end. Jobs outlive the pool."""

import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from mfbo.errors import StudyWarning
from mfbo.execution.folder import TrialFolder
from mfbo.execution.job import Job, Outcome, left_outcome
from mfbo.execution.pools import Pool
from mfbo.execution.queue.dialects import State
from mfbo.execution.queue.ending import failure
from mfbo.execution.queue.scheduler import Resources, Scheduler
from mfbo.execution.queue.script import EXITED, RUNNING, Note, forbid_start, write_script
from mfbo.execution.queue.submission import Submitter
from mfbo.execution.queue.ticket import Ticket, look_up
from mfbo.spec.context import TrialContext
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.values import plain

_GLANCE = 0.25  # seconds between looks at the folders
_SOONEST, _LATEST = 2.0, 30.0  # and between questions to the scheduler, which all its users share
_GRACE = 30.0  # for a note to cross a network file system, once its job has left the queue


class Program(Protocol):
    """A solver whose runs are commands. It raises `RuntimeError` for one that has failed."""

    logs: tuple[str, str]
    results: list[str]  # the files that a run must write anew

    def prepare(self, x: Any, fidelity: Fidelity, trial: TrialContext) -> list[list[str]]: ...
    def collect(self, folder: Path, fidelity: Fidelity, step: int, code: int) -> dict[str, Any]: ...


@dataclass
class _Watched:
    ticket: Ticket
    folder: TrialFolder
    fidelity: Fidelity
    state: State = State.ACTIVE
    left_at: float | None = None  # when the scheduler first said that it had left the queue
    gone_for: float = 0.0  # the seconds from that answer to the latest, which said the same

    def hear(self, state: State | None, now: float) -> None:
        """Take in an answer of the scheduler, which is None if it does not know the job."""
        if state is None:
            state = State.FINISHED if self.state.is_queued else self.state
        self.state = state
        self.left_at = None if state.is_queued else self.left_at or now
        self.gone_for = now - (self.left_at or now)

    def has_ended(self, note: Note | None) -> bool:
        """Return whether it is over. While a job is in the queue, it may be started again."""
        if note and note.state == EXITED:
            return True
        expects_no_note = note and (note.state != RUNNING or self.state is not State.FINISHED)
        return self.gone_for > (0.0 if expects_no_note else _GRACE)


class QueuePool(Pool):
    """`resources` gives those of a fidelity, and `setup` the lines that come before the solver."""

    remote = True

    def __init__(
        self,
        scheduler: Scheduler,
        program: Program,
        resources: Callable[[Fidelity], Resources],
        setup: Sequence[str] = (),
    ) -> None:
        self._submitter, self._program = Submitter(scheduler), program
        self._resources, self._setup = resources, setup
        self._watched: dict[Future[Outcome], _Watched] = {}
        self._closed, self._watcher = threading.Event(), threading.Thread(target=self._watch)
        self._watcher.daemon = True
        self._listed_at = 0.0
        self._changed_at = time.monotonic()

    def submit(self, job: Job) -> Future[Outcome]:
        x, fidelity = [*job.arguments, None][:2]
        program = self._program

        def script(name: str) -> Path:
            return write_script(
                job.context.folder,
                name,
                program.prepare(x, fidelity, job.context),
                logs=program.logs,
                stale=program.results,
                setup=self._setup,
                timeout=job.timeout,
            )

        earlier = None if job.attempt else Ticket.of(job.folder)
        resources = self._resources(fidelity)
        ticket = self._submitter.ensure_job(job.folder, earlier, resources, job.timeout, script)
        future: Future[Outcome] = Future()
        self._changed_at = time.monotonic()
        self._watched[future] = _Watched(ticket, job.folder, fidelity)
        if self._watcher.ident is None:
            self._watcher.start()
        return future

    def left_outcome(self, folder: TrialFolder) -> Outcome | None:
        ticket = Ticket.of(folder)
        if ticket is None or folder.receipt is None or not ticket.has_exited(folder):
            return left_outcome(folder)
        ended = _Watched(ticket, folder, folder.receipt["fidelity"], State.FINISHED)
        return self._outcome(ended, ticket.note(folder))

    def close(self) -> None:
        self._closed.set()

    def _watch(self) -> None:
        while not self._closed.wait(_GLANCE):
            self._ask_the_scheduler()
            for future, own in self._watched.copy().items():
                note = own.ticket.note(own.folder)
                if own.has_ended(note):
                    del self._watched[future]
                    with suppress(InvalidStateError):  # the study has stopped
                        future.set_result(self._outcome(own, note))

    def _ask_the_scheduler(self) -> None:
        now = time.monotonic()
        watched = list(self._watched.copy().values())
        pause = min(max((now - self._changed_at) / 10, _SOONEST), _LATEST)
        if not watched or now < self._listed_at + pause:
            return
        try:
            jobs = look_up([own.ticket for own in watched])
        except OSError as error:  # its jobs go on meanwhile
            warnings.warn(f"{error} The study waits, and asks again.", StudyWarning, stacklevel=1)
            return
        finally:
            self._listed_at = time.monotonic()
        for own in watched:
            job = jobs.get(own.ticket)
            own.hear(job.state if job else None, now)

    def _outcome(self, own: _Watched, note: Note | None) -> Outcome:
        if note is None:  # should it turn up after all, its folder may be another job's by then
            with suppress(OSError):
                forbid_start(own.folder.path, own.ticket.name)
        if failed := failure(own.ticket, own.folder.path, note, own.state):
            return failed
        assert note is not None
        try:
            outputs = self._program.collect(own.folder.path, own.fidelity, note.step, note.code)
        except Exception as error:
            return Outcome(error=f"{type(error).__name__}: {error}", seconds=note.seconds)
        return Outcome(plain(outputs), seconds=note.seconds)
