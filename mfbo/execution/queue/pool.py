"""Submit each run as a job, and watch for its end. Jobs outlive the pool."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from mfbo.errors import StudyWarning
from mfbo.execution.folder import TrialFolder
from mfbo.execution.job import Job, Outcome, left_outcome
from mfbo.execution.pools import Pool
from mfbo.execution.queue.scheduler import LOG, Resources, Scheduler
from mfbo.execution.queue.script import ENDED, EXITED, Note, write_script
from mfbo.execution.queue.ticket import Ticket
from mfbo.spec.context import TrialContext
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.trial import BY_SCHEDULER
from mfbo.spec.values import plain

_GLANCE = 0.25  # seconds between looks at the folders
_SOONEST, _LATEST = 2.0, 30.0  # and between questions to the scheduler, which all its users share
_GRACE = 30.0  # for a note to cross a network file system, once its job has left the queue
_OUT_OF_TIME, _KILLED = 124, 137  # the exit codes of `timeout`, and of SIGKILL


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
    since: float  # when it was submitted or found again, or else was first missed
    is_missed: bool = False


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
        self._scheduler, self._program = scheduler, program
        self._resources, self._setup = resources, setup
        self._watched: dict[Future[Outcome], _Watched] = {}
        self._closed, self._watcher = threading.Event(), threading.Thread(target=self._watch)
        self._watcher.daemon = True
        self._listed_at = 0.0
        self._changed_at = time.monotonic()

    def submit(self, job: Job) -> Future[Outcome]:
        x, fidelity = [*job.arguments, None][:2]
        ticket = None if job.attempt else self._earlier(job.folder)
        if ticket is None:
            ticket = self._submitted(job, x, fidelity)
        future: Future[Outcome] = Future()
        self._changed_at = time.monotonic()
        self._watched[future] = _Watched(ticket, job.folder, fidelity, self._changed_at)
        if self._watcher.ident is None:
            self._watcher.start()
        return future

    def left_outcome(self, folder: TrialFolder) -> Outcome | None:
        ticket = Ticket.of(folder)
        if ticket is None or folder.receipt is None or not ticket.has_exited(folder):
            return left_outcome(folder)
        return self._outcome(ticket, folder, folder.receipt["fidelity"], ticket.note(folder))

    def close(self) -> None:
        self._closed.set()

    def _earlier(self, folder: TrialFolder) -> Ticket | None:
        """Return the ticket of the job that an earlier driver has submitted for this trial."""
        ticket = Ticket.of(folder)
        if ticket is None or ticket.id is not None:
            return ticket
        # That driver ended before it had the id. The queue is asked first: a job leaves it last.
        if found := ticket.among(self._scheduler.jobs()):
            found.store(folder)
        return found or (ticket if ticket.note(folder) else None)

    def _submitted(self, job: Job, x: Any, fidelity: Fidelity) -> Ticket:
        program = self._program
        resources = self._resources(fidelity)
        ticket = Ticket(self._scheduler.name, job.timeout, resources.time)
        script = write_script(
            job.context.folder,
            ticket.name,
            program.prepare(x, fidelity, job.context),
            logs=program.logs,
            stale=program.results,
            setup=self._setup,
            timeout=job.timeout,
        )
        ticket.store(job.folder)
        ticket = replace(ticket, id=self._scheduler.submit(script, ticket.name, resources))
        ticket.store(job.folder)
        return ticket

    def _watch(self) -> None:
        while not self._closed.wait(_GLANCE):
            self._ask_the_scheduler()
            for future, own in self._watched.copy().items():
                note = own.ticket.note(own.folder)
                waited = time.monotonic() - own.since
                state = note and note.state
                # A job that was ended may be started again, for as long as it is in the queue.
                if state == EXITED or (own.is_missed and (state == ENDED or waited > _GRACE)):
                    del self._watched[future]
                    with suppress(InvalidStateError):  # the study has stopped
                        future.set_result(self._outcome(own.ticket, own.folder, own.fidelity, note))

    def _ask_the_scheduler(self) -> None:
        now = time.monotonic()
        watched = list(self._watched.copy().values())
        pause = min(max((now - self._changed_at) / 10, _SOONEST), _LATEST)
        if not watched or now < self._listed_at + pause:
            return
        try:
            jobs = self._scheduler.jobs()
        except OSError as error:  # its jobs go on meanwhile
            warnings.warn(f"{error} The study waits, and asks again.", StudyWarning, stacklevel=1)
            return
        finally:
            self._listed_at = time.monotonic()
        for own in watched:
            if (is_missed := own.ticket.among(jobs) is None) != own.is_missed:
                own.is_missed, own.since = is_missed, now

    def _outcome(
        self, ticket: Ticket, folder: TrialFolder, fidelity: Fidelity, note: Note | None
    ) -> Outcome:
        job = f"job {ticket.id or ticket.name}"
        if note is None:
            error = f"{BY_SCHEDULER}{job} left the queue unrun. Do the nodes see {folder.path}?"
            return Outcome(error=error, lost=True, charged=0.0)
        if (
            note.code in (_OUT_OF_TIME, _KILLED)
            and note.seconds >= (ticket.timeout or math.inf) - 1
        ):
            return Outcome(error=f"timed out after {ticket.timeout:g} s", seconds=note.seconds)
        if note.state != EXITED:
            error = f"{BY_SCHEDULER}{job} was cancelled, preempted or killed. See its {LOG}"
            # These two are the design's fault if they come again near it.
            if ticket.time and note.seconds >= 0.9 * ticket.time:
                error = f"{job} exceeded the {ticket.time} s that it had asked the scheduler for"
            elif note.code == _KILLED:
                error = f"the solver of {job} was killed, perhaps for its memory"
            return Outcome(error=error, lost=True, seconds=note.seconds)
        try:
            outputs = self._program.collect(folder.path, fidelity, note.step, note.code)
        except Exception as failure:
            return Outcome(error=f"{type(failure).__name__}: {failure}", seconds=note.seconds)
        return Outcome(plain(outputs), seconds=note.seconds)
