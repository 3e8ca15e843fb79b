"""Keep workers busy with a study's trials until it ends."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

from mfbo.errors import FallbackWarning, MethodError, OutputError, SimulatorError, StudyWarning
from mfbo.execution.folder import TrialFolder
from mfbo.execution.job import Job, Outcome, leave_outcome, left_outcome
from mfbo.execution.run_options import RunOptions
from mfbo.execution.streams import tolerant_streams
from mfbo.signals import Signals, interruptible
from mfbo.spec.context import TrialContext
from mfbo.spec.trial import BY_SCHEDULER, CUT_OFF, Trial, awaits_result, notes_of
from mfbo.spec.values import copied
from mfbo.study.core import StudyCore
from mfbo.study.folders import context_of, folder_of
from mfbo.study.outage import OutageDetector
from mfbo.study.progress import ProgressBar
from mfbo.study.step_relay import StepRelay

INTERRUPTED = "interrupted"
# Where a worker's folders are hidden from the study, every lost run looks as if it never began.
_MOST_REQUEUES = 3


class _Attempt(NamedTuple):
    trial: Trial
    job: Job
    earlier: tuple[Outcome, ...]
    requeues: int


class Runner:
    """One call of `Study.run`."""

    def __init__(
        self, core: StudyCore, options: RunOptions, callback: Callable[[Trial], Any] | None
    ) -> None:
        self.core, self.records = core, core.records
        self.options, self.pool = options, options.pool
        self.callback = callback
        self.deadline = time.monotonic() + options.time_limit
        self.flying: dict[Future[Outcome], _Attempt] = {}
        self.backlog: list[Trial] = []
        self.outages = OutageDetector(self.records, options.workers)
        by_steps = core.settings.fidelities.by_steps
        self.relay = StepRelay(core, options.read_steps) if by_steps else None
        self.stop: str | None = None
        self.fault: str | None = None  # no run starts, but those under way may end

    def run(self) -> str | None:
        """Return why it stopped, unless the study itself has ended."""
        with tolerant_streams(), Signals(), self.records.store.owning() as self.owner:
            self.progress = ProgressBar(self.records, shown=self.options.progress)
            try:
                self._loop()
            except KeyboardInterrupt:
                self.stop = INTERRUPTED
            finally:
                self._wind_down()
        if self.stop == INTERRUPTED:
            done = self.records.trial_set.done
            message = f"Interrupted. The result holds the {done} runs that finished."
            warnings.warn(message, StudyWarning, stacklevel=5)
        return self.stop or self.fault

    def _loop(self) -> None:
        self.records.sync()
        self.core.refuse_other_settings()  # from now on, others cannot change them
        self._collect_withdrawn()
        self._adopt_orphans()
        while not self.stop:
            if time.monotonic() >= self.deadline:
                self.stop = "the time limit is reached"
                return
            if not self.fault and not self.records.target_reached():
                self._launch_next()
            if self.flying:
                self._collect()
            elif self.fault or not (self._await_others() or self._check(last_chance=True)):
                break
        if question := self.records.trial_set.questions.first():
            self._give_up(question, StudyWarning)
        if not self.fault and self.outages.is_broken(study_ends=True):
            raise SimulatorError(self.outages.excuse())

    def _launch_next(self) -> None:
        if not self.flying and self._check():
            return
        under_way = len(self.flying)
        if free := int(min(self.options.workers - under_way, self.outages.room(under_way))):
            self.backlog = self.backlog or self._ask(free)
            starting, self.backlog = self.backlog[:free], self.backlog[free:]
            for trial in starting:
                # Another process may have ended it meanwhile.
                if self.records.find(trial.id).state == "pending":
                    self._launch(trial)

    def _check(self, *, last_chance: bool = False) -> bool:
        """Stop if the set-up is broken, or start a run that tests it. Return whether one began."""
        if self.stop or self.fault or self.records.target_reached():
            return False
        if self.records.trial_set.questions.first():
            return False
        if self.outages.is_broken():
            raise SimulatorError(self.outages.excuse())
        if (check := self.outages.due_check(last_chance=last_chance)) is None:
            return False
        untried = (
            []
            if check.x
            else self.core.planner().fill_space(self.core.settings.fidelities[check.level]).designs
        )
        if (x := check.x or next((design[0] for design in untried), None)) is None:
            return False
        self._launch(self._fresh(self.core.ask_check(x, check.level, self.owner)))
        return True

    def _ask(self, n: int) -> list[Trial]:
        try:
            trials = self.core.ask(n, owner=self.owner, thinking=interruptible)
        except MethodError as error:
            self._give_up(str(error), FallbackWarning)
            return []
        return list(map(self._fresh, trials))

    def _fresh(self, trial: Trial) -> Trial:
        with suppress(OSError):  # the run will show a folder that cannot be used
            self._folder(trial).set_aside_stale()
        return trial

    def _give_up(self, fault: str, category: type[Warning]) -> None:
        if not self.fault:
            self.fault = fault
            warnings.warn(f"The study stops, since {fault}.", category, stacklevel=2)

    def _collect_withdrawn(self) -> None:
        """Store what workers finished before new settings withdrew it: those runs were paid for."""
        for trial in [t for t in self.records.trial_set.trials if t.error and awaits_result(t)]:
            if left := self.pool.left_outcome(self._folder(trial)):
                self._settle(trial, (left,), may_retry=False)

    def _adopt_orphans(self) -> None:
        """Take over the runs of a process that is gone. Those with a result left are done."""
        for trial in self.records.adopt(self.owner):
            if left := self.pool.left_outcome(self._folder(trial)):
                self._settle(trial, (left,), may_retry=False)
            else:
                self.backlog.append(trial)

    def _await_others(self) -> bool:
        """Wait while another process has runs that may unblock us. Return whether there is work."""
        core, records = self.core, self.records
        while core.stop_reason() is None and time.monotonic() < self.deadline:
            self._adopt_orphans()
            others_at_work = any(
                notes_of(trial).owner for trial in records.trial_set.pending.values()
            )
            self.backlog = self.backlog or self._ask(1)
            if self.backlog or self.fault:
                return True
            if others_at_work or any(
                notes_of(trial).owner for trial in records.trial_set.pending.values()
            ):
                with interruptible():
                    time.sleep(0.1)
            elif core.stop_reason() is None:
                self.stop = f"the results of trials {sorted(records.trial_set.pending)} are awaited"
                break
        return False

    def _launch(self, trial: Trial, earlier: tuple[Outcome, ...] = (), requeues: int = 0) -> None:
        options = self.options
        x = copied(trial.x)
        folder = self._folder(trial)
        remote = self.pool.remote
        job = Job(
            simulate=options.simulate,
            arguments=(x, trial.fidelity) if options.wants_fidelity else (x,),
            context=self._context(trial),
            wants_context=options.wants_context,
            timeout=options.timeout_at(trial.fidelity),
            attempt=len(earlier),
            folder=folder,
            remote=remote,
            isolated=options.isolated,
            loop=self.relay.loop(trial, folder, remote=remote) if self.relay else None,
            has_reported=trial.id in self.core.trial_set.reports,
        )
        self.outages.started(trial)
        try:
            # In this process, to submit a job is to run it.
            with nullcontext() if remote else interruptible():
                self.flying[self.pool.submit(job)] = _Attempt(trial, job, earlier, requeues)
        except BrokenExecutor as error:
            self._lose_executor(error)

    def _lose_executor(self, error: BaseException) -> None:
        self._give_up(
            f"the executor is broken ({type(error).__name__}: {error}). Its runs stay pending: "
            "run again with a new one, or with workers= alone, which outlive a crash",
            StudyWarning,
        )

    def _context(self, trial: Trial) -> TrialContext:
        busy = {attempt.job.context.slot for attempt in self.flying.values()}
        return context_of(
            self.core.settings.seed,
            self.core.handed_out(trial),
            self.records.store.folder(trial.id),
            slot=min(set(range(self.options.workers)) - busy),
        )

    def _folder(self, trial: Trial) -> TrialFolder:
        return folder_of(self.records, trial)

    def _collect(self) -> None:
        if self.pool.remote:
            patience = self.relay.poll() if self.relay else 1.0
            with interruptible():
                wait(self.flying, min(patience, self.deadline - time.monotonic()), FIRST_COMPLETED)
        for future in [future for future in self.flying if future.done()]:
            attempt = self.flying.pop(future)
            if future.cancelled():
                self.stop = "the executor cancelled a run"
            elif (error := future.exception()) is not None:
                self._recover(attempt, error)
            else:
                self._settle(attempt.trial, (*attempt.earlier, future.result()), may_retry=True)
        self.progress.show(len(self.flying))

    def _recover(self, attempt: _Attempt, error: BaseException) -> None:
        """Deal with a job that its executor lost. Only one that was under way has cost anything."""
        trial, job, earlier, requeues = attempt
        if isinstance(error, KeyboardInterrupt):
            raise error
        seconds = job.folder.seconds_since_start(job.token)
        # A broken pool ends all its runs, so it is only known whose fault that was if there is one.
        shared = isinstance(error, BrokenExecutor) and bool(self.flying or self.fault)
        if isinstance(error, BrokenExecutor):
            self._lose_executor(error)
        if not earlier and (left := left_outcome(job.folder)):
            self._settle(trial, (left,), may_retry=False)
        elif seconds is None and requeues < _MOST_REQUEUES:
            self._launch(trial, earlier, requeues + 1)
        elif not shared:
            lost = Outcome(error=f"the worker was lost: {error!r}", lost=True, seconds=seconds or 0)
            self._settle(trial, (*earlier, lost), may_retry=True)

    def _settle(self, trial: Trial, outcomes: tuple[Outcome, ...], *, may_retry: bool) -> None:
        settings = self.core.settings
        last = outcomes[-1]
        self.records.sync()
        if not awaits_result(self.records.find(trial.id)):  # retracted or told while it ran
            self.outages.dropped(trial)
            return
        if self.relay:
            self._settle_training(self.relay, trial, outcomes, may_retry=may_retry)
            return
        outputs: dict[str, Any] = {}
        error = last.error
        misformed = False
        at_top = trial.fidelity == settings.fidelities.top
        if error is None:
            try:
                outputs, error = settings.objectives.read(last.result, complete=at_top)
            except OutputError as problem:
                outputs = last.result if isinstance(last.result, dict) else {"result": last.result}
                error = str(problem)
                misformed = True
        if error and may_retry and len(outcomes) <= self.options.retries:
            self._launch(trial, outcomes)
            return
        trial = self._store(trial, outcomes, outputs, error)
        self.outages.ended(trial, last.details)
        trial_set = self.core.trial_set
        is_telling = at_top or bool(settings.derived.measurements)
        misformed = misformed and is_telling and not trial_set.top_runs()
        self._announce(trial, unusable=misformed or trial_set.cannot_match(trial))

    def _settle_training(
        self, relay: StepRelay, trial: Trial, outcomes: tuple[Outcome, ...], *, may_retry: bool
    ) -> None:
        last, trial_set, folder = outcomes[-1], self.core.trial_set, self._folder(trial)
        ending = relay.ending(trial, folder, last)
        error, fell_back = ending.error, ending.lost is not None
        trial = self.records.find(trial.id)  # it may have been granted more steps
        reports = trial_set.reports.get(trial.id, {})
        has_crashed = bool(error and last.error) and not ending.misuse
        limits = self.options.retries, not self.outages.has_suspects
        tries_again = error == CUT_OFF or (
            has_crashed and may_retry and relay.has_attempts_left(trial, len(outcomes), *limits)
        )
        if tries_again and not reports and error != CUT_OFF:
            self._launch(trial, outcomes)
            return
        void = tries_again or (bool(error) and last.lost and not trial_set.lost_near(trial))
        ended = relay.finish(trial, folder, ending, void=void)
        if fell_back:
            kept = f"mfbo: trial {trial.id} keeps its checkpoint of step {ending.step}"
            print(f"{kept}, after which it was interrupted ({last.error}).", file=sys.stderr)
        # A trial reports each step once, so another goes on from the last checkpoint.
        goes_on = fell_back or (tries_again and ended.error)
        if goes_on and (again := self.core.ask_again(trial, self.owner)):
            self.backlog.insert(0, self._fresh(again))
        if error == CUT_OFF or (error and not last.error and len(reports) > 1):  # it diverged
            self.outages.dropped(ended)
        else:
            self.outages.ended(ended, last.details)
        self._announce(ended, unusable=ending.misuse)
        relay.check_resumes(ended, last.details)

    def _announce(self, trial: Trial, *, unusable: bool) -> None:
        """Pass on a run's end. If no design could make the simulator's answer usable, stop."""
        self.core.follow_result(trial)
        callback = None if self.stop else self.callback
        if callback is not None and _is_true(callback(self.core.handed_out(trial))):
            self.stop = "the callback asked to stop"
        if unusable:
            self.records.excuse([trial.id])
            raise SimulatorError(f"Trial {trial.id} cannot be used. {trial.error}")

    def _store(
        self,
        trial: Trial,
        outcomes: tuple[Outcome, ...],
        outputs: dict[str, Any],
        error: str | None,
    ) -> Trial:
        timed = not self.core.settings.fidelities.prices
        measured = [o.seconds if o.charged is None and timed else o.charged for o in outcomes]
        known = [cost for cost in measured if cost is not None]
        by_chance = (error or "").startswith(BY_SCHEDULER)
        lost = outcomes[-1].lost and (by_chance or not self.records.trial_set.lost_near(trial))
        try:
            return self.records.finish(
                trial.id, outputs, error, sum(known) if known else None, void=lost
            )
        except BaseException:  # the study's file is locked or full: the next `run` will collect it
            leave_outcome(self._folder(trial), outcomes[-1])
            raise

    def _wind_down(self) -> None:
        """Store what has finished and end the rest, which stay pending for the next `run`."""
        try:
            finished = [f for f in self.flying if f.done() and not (f.cancelled() or f.exception())]
            for future in self.flying:
                future.cancel()
            self.pool.close()
            self.callback = None
            with suppress(KeyboardInterrupt):  # while the file is locked; the folders have the rest
                if self.relay:
                    self.relay.poll(may_go_on=False)
                for future in finished:
                    trial, _, earlier, _ = self.flying.pop(future)
                    if future.result().error is None:  # a failure now may be the signal's doing
                        self._settle(trial, (*earlier, future.result()), may_retry=False)
            self.progress.show()
        finally:
            self.progress.close()


def _is_true(answer: Any) -> bool:
    """Return whether an answer is a true boolean, numpy's and torch's too: a callback may return
    anything in passing.
    """
    return (answer.item() if getattr(answer, "shape", None) == () else answer) is True
