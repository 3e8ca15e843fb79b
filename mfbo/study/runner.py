"""Keep workers busy with a study's trials until it ends."""

from __future__ import annotations

import inspect
import math
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mfbo.study.asking import hand_out
from mfbo.study.context import PreviousRun, TrialContext
from mfbo.study.goal import OutputError
from mfbo.study.job import Job, Outcome, Portable, left_outcome
from mfbo.study.pools import BorrowedPool, Pool, ProcessPool
from mfbo.study.progress import Progress
from mfbo.study.settings import Settings
from mfbo.study.signals import Signals
from mfbo.study.trial import Trial
from mfbo.study.values import positive, whole

if TYPE_CHECKING:
    from mfbo.study.study import Study

INTERRUPTED = "interrupted"
_HOPELESS = 6  # this many failures before any success mean a broken set-up, not a bad region


class SimulatorError(RuntimeError):
    """The simulator seems broken, so the study has stopped. Its `study` holds the trials."""


class _Attempt(NamedTuple):
    trial: Trial
    job: Job
    earlier: tuple[Outcome, ...]


class Runner:
    """The arguments are those of `Study.run`, and are checked before anything is stored or run."""

    def __init__(
        self,
        settings: Settings,
        simulate: Callable[..., Any],
        *,
        workers: int = 1,
        executor: Any = None,
        timeout: float | Mapping[Any, float] | None = None,
        retries: int = 0,
        time_limit: float | None = None,
        progress: bool,
        callback: Callable[[Study, Trial], Any] | None,
    ) -> None:
        self.workers, self.retries = whole("workers", workers, 1), whole("retries", retries, 0)
        self.time_limit = math.inf if time_limit is None else positive("time_limit", time_limit)
        if (settings.budget, settings.target, time_limit, callback) == (None,) * 4:
            raise ValueError("Nothing would end this study: give a budget, target or time_limit.")
        names = ["x"] if settings.top is None else ["x", "fidelity"]
        self.wants_context = _check_call("simulate", simulate, names)
        if callback is not None:
            _check_call("callback", callback, ["study", "trial"], optional=None)
        self.timeouts = _timeouts_by_level(settings, timeout)
        self.simulate, self.callback, self.shown = Portable(simulate), callback, progress
        # A command's leftover processes end with its worker, so each of its runs gets a new one.
        isolated = getattr(simulate, "_isolated", False)
        self.pool = Pool()
        if executor is not None:
            self.pool = BorrowedPool(executor)
        elif workers > 1 or self.timeouts or isolated:
            self.pool = ProcessPool(workers, reuse=not isolated)
        if self.timeouts or isinstance(self.pool, ProcessPool):
            _ = self.simulate.pickled
        self.flying: dict[Future[Outcome], _Attempt] = {}
        self.failures: list[Outcome] = []
        self.stop: str | None = None
        self.signals = Signals()

    def run(self, study: Study) -> str | None:
        """Returns why it stopped, unless the study itself has ended."""
        self.study, self.deadline = study, time.monotonic() + self.time_limit
        self.progress = Progress(study._book.ledger, shown=self.shown)
        with self.signals, study._book.store.owning() as self.owner:
            try:
                self._loop()
            except KeyboardInterrupt:
                self.stop = INTERRUPTED
            except Exception as error:
                error.study = study  # type: ignore[attr-defined]
                error.add_note("The trials so far are in this error's `study` attribute.")
                raise
            finally:
                self._wind_down()
        if self.stop == INTERRUPTED:
            warnings.warn(
                f"Interrupted. The result holds the {study._book.ledger.done} runs that finished.",
                stacklevel=4,
            )
        return self.stop

    def _loop(self) -> None:
        backlog = self._adopt_orphans()
        while not self.stop:
            if time.monotonic() >= self.deadline:
                self.stop = "the time limit is reached"
                return
            free = self.workers - len(self.flying)
            if free and not self.study._book.target_reached():
                backlog = backlog or self._ask(free)
                for trial in backlog[:free]:
                    self._launch(trial, ())
                backlog = backlog[free:]
            if self.flying:
                self._collect()
            elif not (backlog := self._await_others()):
                break
        if self.failures and not self.study._book.ledger.done:
            raise self._hopeless()

    def _ask(self, n: int) -> list[Trial]:
        book, planner = self.study._book, self.study._planner
        return hand_out(book, planner, n, owner=self.owner, thinking=self.signals.interruptible)

    def _adopt_orphans(self) -> list[Trial]:
        """Take over the runs of a process that is gone. Those with a result left are done."""
        backlog = []
        for trial in self.study._book.adopt(self.owner):
            left = left_outcome(self.study._book.store.folder(trial.id), self._receipt(trial))
            if left is None:
                backlog.append(trial)
            else:
                self._settle(trial, (left,), may_retry=False)
        return backlog

    def _await_others(self) -> list[Trial]:
        """With nothing to run, wait for as long as another process has runs that may unblock us."""
        study = self.study
        while study.stop_reason is None and time.monotonic() < self.deadline:
            if backlog := self._adopt_orphans():
                return backlog
            others_at_work = any(trial._owner for trial in study._book.ledger.pending.values())
            if backlog := self._ask(1):
                return backlog
            pending = study._book.ledger.pending
            if others_at_work or any(trial._owner for trial in pending.values()):
                with self.signals.interruptible():
                    time.sleep(0.1)
            elif study.stop_reason is None:
                self.stop = f"the results of trials {sorted(pending)} are awaited"
                break
        return []

    def _launch(self, trial: Trial, earlier: tuple[Outcome, ...]) -> None:
        settings = self.study._settings
        arguments = (dict(trial.x),) if settings.top is None else (dict(trial.x), trial.fidelity)
        job = Job(
            simulate=self.simulate,
            arguments=arguments,
            context=self._context(trial),
            wants_context=self.wants_context,
            timeout=self.timeouts.get(settings.level(trial.fidelity)),
            attempt=len(earlier),
            receipt=self._receipt(trial) if self.pool.remote else None,
        )
        # In this process, to submit a job is to run it.
        with nullcontext() if self.pool.remote else self.signals.interruptible():
            future = self.pool.submit(job)
        self.flying[future] = _Attempt(trial, job, earlier)

    def _context(self, trial: Trial) -> TrialContext:
        study, settings = self.study, self.study._settings
        busy = {attempt.job.context.slot for attempt in self.flying.values()}
        previous = None
        if trial._previous is not None:
            before = study._book.ledger.trials[trial._previous]
            folder = study._book.store.folder(before.id)
            previous = PreviousRun(before.id, before.fidelity, before.value, before.outputs, folder)
        return TrialContext(
            id=trial.id,
            seed=int(np.random.SeedSequence([settings.seed, trial.id]).generate_state(1)[0] >> 1),
            slot=min(set(range(self.workers)) - busy),
            previous=previous,
            _folder=study._book.store.folder(trial.id),
        )

    def _collect(self) -> None:
        if self.pool.remote:
            with self.signals.interruptible():
                wait(self.flying, min(1.0, self.deadline - time.monotonic()), FIRST_COMPLETED)
        for future in [future for future in self.flying if future.done()]:
            trial, _, earlier = self.flying.pop(future)
            if future.cancelled():
                self.stop = "the executor cancelled a run"
            else:
                self._settle(trial, (*earlier, _outcome(future)), may_retry=True)
        self.progress.show(self.study._book.ledger, self.study._book.best_value(), len(self.flying))

    def _settle(self, trial: Trial, outcomes: tuple[Outcome, ...], *, may_retry: bool) -> None:
        study, settings, last = self.study, self.study._settings, outcomes[-1]
        outputs: dict[str, Any] = {}
        error, misformed, at_top = last.error, False, trial.fidelity == settings.top
        if error is None:
            try:
                outputs, error = settings.goal.read(last.result, complete=at_top)
            except OutputError as problem:
                outputs = last.result if isinstance(last.result, dict) else {"result": last.result}
                error, misformed = str(problem), True
        if error and may_retry and len(outcomes) <= self.retries:
            self._launch(trial, outcomes)
            return
        measured = [
            o.seconds if o.charged is None and not settings.prices else o.charged for o in outcomes
        ]
        known = [cost for cost in measured if cost is not None]
        lost = last.lost and not study._book.ledger.lost_near(trial)
        cost = sum(known) if known else None
        trial = study._book.finish(trial.id, outputs, error, cost, void=lost)
        study._keep_choice_current(trial)
        if self.callback is not None and not self.stop and _is_true(self.callback(study, trial)):
            self.stop = "the callback asked to stop"
        if trial.error:
            self.failures.append(replace(last, error=error))
            if misformed and at_top and study._book.ledger.leader is None:
                raise SimulatorError(f"Trial {trial.id} cannot be used. {error}")
            if may_retry and len(self.failures) >= _HOPELESS and not study._book.ledger.done:
                raise self._hopeless()

    def _wind_down(self) -> None:
        """Store what has finished and end the rest, which stay pending for the next `run`."""
        try:
            finished = [
                future for future in self.flying if future.done() and not future.cancelled()
            ]
            for future in self.flying:
                future.cancel()
            self.pool.close()
            self.callback = None
            for future in finished:
                trial, _, earlier = self.flying.pop(future)
                if _outcome(future).error is None:  # a failure now may be the signal's doing
                    self._settle(trial, (*earlier, future.result()), may_retry=False)
            self.progress.show(self.study._book.ledger, self.study._book.best_value())
        finally:
            self.progress.close()

    def _receipt(self, trial: Trial) -> str | None:
        uid = self.study._book.store.uid
        return uid and f"{uid}/{trial.id}"

    def _hopeless(self) -> SimulatorError:
        first = self.failures[0]
        self.study._book.excuse_failures()
        return SimulatorError(
            f"All {len(self.failures)} runs so far have failed. "
            f"The first:\n{first.details or first.error}"
        )


def _outcome(future: Future[Outcome]) -> Outcome:
    error = future.exception()
    if isinstance(error, KeyboardInterrupt):
        raise error
    if error is not None:
        return Outcome(error=f"the worker was lost: {error!r}", lost=True)
    return future.result()


def _is_true(answer: Any) -> bool:
    """Only a boolean counts, numpy's and torch's too: a callback may return anything in passing."""
    return (answer.item() if getattr(answer, "shape", None) == () else answer) is True


def _timeouts_by_level(settings: Settings, timeout: Any) -> dict[int, float]:
    if not isinstance(timeout, Mapping):
        timeout = dict.fromkeys(settings.fidelities, timeout)
    return {settings.level(k): positive("timeout", v) for k, v in timeout.items() if v is not None}


def _check_call(role: str, function: Any, names: list[str], optional: str | None = "trial") -> bool:
    """Refuse a function that cannot take these arguments. Returns whether it takes `optional`."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {function!r}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in that does not say
        return False
    options = {optional: None} if optional and optional in signature.parameters else {}
    try:
        signature.bind(*names, **options)
    except TypeError as error:
        raise TypeError(
            f"{role} is called as {role}({', '.join(names)}), but its parameters are {signature}: "
            f"{error}."
        ) from None
    return bool(options)
