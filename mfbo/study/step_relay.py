"""The runner's side of training by steps: from a run's loop to the study, and back."""

import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.errors import OutputError, SimulatorError, StudyWarning
from mfbo.execution.folder import TrialFolder
from mfbo.execution.job import Outcome
from mfbo.execution.step_log import StepLog, pause_after
from mfbo.signals import interruptible
from mfbo.spec.checkpoints import checkpoints, delete_copies, is_unchanged
from mfbo.spec.step_loop import USAGE, StepLoop, Training
from mfbo.spec.trial import CUT_OFF, TIMED_OUT, Trial, notes_of
from mfbo.spec.values import is_finite, number
from mfbo.study.core import StudyCore
from mfbo.study.steps import end_training, take_step

_FAILED_RESUMES = 3  # with none that has worked, after which loading a checkpoint is at fault
ReadSteps = Callable[[Path], list[tuple[float, dict[str, Any]]]]


class Ending(NamedTuple):
    outputs: dict[str, Any]
    error: str | None
    step: int
    stopped: bool = False
    misuse: bool = False  # the function is at fault, whatever its design
    lost: int | None = None  # the steps to pay for beyond a checkpoint, if it fell back to one


class StepRelay:
    """`read_steps` finds in its folder the steps that a command has printed."""

    def __init__(self, core: StudyCore, read_steps: ReadSteps | None = None) -> None:
        self.core, self._read_steps = core, read_steps
        self._logs = dict[int, StepLog]()
        self._last_news = time.monotonic()
        self._has_warned = False

    def loop(self, trial: Trial, folder: TrialFolder, *, remote: bool) -> StepLoop | None:
        """Return the loop of a run that is about to start. A command needs none."""
        if self._read_steps:
            return None
        settings = self.core.settings
        granted = int(trial.fidelity or 0)
        log = self._logs[trial.id] = StepLog(folder, granted, len(settings.fidelities))
        if remote:
            log.answer(0, granted)
        send = StepLog(folder, granted, log.last).send if remote else partial(self._take, trial.id)
        training = Training(self.core.trial_set.start_of(trial))
        return StepLoop(training, granted, log.last, settings.objectives, send)

    def poll(self, *, may_go_on: bool = True) -> float:
        """Store and answer what workers have logged. Return the seconds until the next look."""
        for index, log in self._logs.items():
            if news := log.news():
                grants = [take_step(self.core, index, *new, may_go_on=may_go_on) for new in news]
                log.answer(news[-1][0], grants[-1])
                self._last_news = time.monotonic()
        return pause_after(time.monotonic() - self._last_news)

    def ending(self, trial: Trial, folder: TrialFolder, outcome: Outcome) -> Ending:
        """Store a run's remaining steps, and return how it ended."""
        training = Training(**outcome.training) if outcome.training else None
        if self._read_steps:
            training = self._printed(trial, folder, outcome)
        logged = self._logs.pop(trial.id, StepLog(folder, 0, 0)).news()
        for step, outputs in [*logged, *(training.reports if training else ())]:
            if step > self.core.trial_set.reached(trial):
                take_step(self.core, trial.id, step, outputs, may_go_on=False)
        if fallback := self._at_checkpoint(trial, folder, outcome, training):
            return fallback
        if training is None:
            return self._without_an_end(trial, outcome.error)
        if error := training.misuse or outcome.error or training.error:
            return Ending({}, error, training.step, misuse=bool(training.misuse))
        if not training.reports:
            # Where other runs have worked, the function has only turned this design down.
            refused = self.core.trial_set.done or _is_nan(outcome.result)
            return Ending({}, f"No step was reported. {USAGE}", training.step, misuse=not refused)
        if training.stopped and (unsaved := self._why_unsaved(folder, training.step)):
            return Ending({}, unsaved, training.step, misuse=True)
        try:
            outputs = self._outputs(training.reports[-1][1], outcome.result)
            read = self.core.settings.objectives.read(outputs, complete=not training.stopped)
        except OutputError as problem:
            return Ending({}, str(problem), training.step, misuse=not self.core.trial_set.leader)
        return Ending(*read, training.step, training.stopped)

    def _printed(self, trial: Trial, folder: TrialFolder, outcome: Outcome) -> Training:
        """Return a command's steps, as if it had reported them."""
        assert self._read_steps is not None
        settings, granted = self.core.settings, int(trial.fidelity or 0)
        start = self.core.trial_set.start_of(trial)
        training = Training(start)
        try:
            printed = self._read_steps(folder.path)
        except ValueError as doubt:
            return replace(training, error=outcome.error or str(doubt))
        for step, result in printed or ([] if outcome.error else [(granted, outcome.result)]):
            if step % 1 or not training.step < step <= granted:
                misuse = (
                    f"The script printed step {step:g} after step {training.step}. This run was to "
                    f"train the steps from {start + 1} to {granted}, and to print each once."
                )
                return replace(training, misuse=misuse)
            outputs, training.error = settings.objectives.read(result, complete=False)
            training.step = int(step)
            training.reports.append((training.step, outputs))
            if training.error:
                break
        return replace(training, stopped=granted == training.step < len(settings.fidelities))

    def _at_checkpoint(
        self, trial: Trial, folder: TrialFolder, outcome: Outcome, training: Training | None
    ) -> Ending | None:
        """Return the end of an interrupted run at its last checkpoint, as if it had paused there.

        A run that has diverged, or has exceeded the user's `timeout`, is no such run.
        """
        is_at_fault = training is not None and (training.misuse or training.error)
        if outcome.error is None or outcome.error.startswith(TIMED_OUT) or is_at_fault:
            return None
        settings, trial_set = self.core.settings, self.core.trial_set
        reports = trial_set.reports.get(trial.id, {})
        if not (step := max(reports.keys() & checkpoints(folder.path).keys(), default=0)):
            return None
        trained = training.step if training else trial_set.reached(trial)
        lost = 0 if outcome.error == CUT_OFF else trained - step
        reported = settings.derived.taken_from(reports[step])
        with suppress(OutputError):  # the function would have returned further outputs
            read = settings.objectives.read(reported, complete=step == settings.fidelities.top)
            return Ending(*read, step, stopped=True, lost=None if read[1] else lost)
        return None

    def _why_unsaved(self, folder: TrialFolder, step: int) -> str | None:
        """Return why a stopped run cannot be resumed, if its state is older than its last step."""
        saved = checkpoints(folder.path)
        if not (saved and self.core.settings.fidelities.continues) or step in saved:
            return None
        if not is_unchanged(folder.path, saved[max(saved)]):
            return None
        return (
            f"It was stopped after step {step}, but its folder still holds the state of step "
            f"{max(saved)}. Save the state after the loop too."
        )

    def _without_an_end(self, trial: Trial, error: str | None) -> Ending:
        """Return the end of a run whose function never returned. A finished curve counts."""
        settings, reached = self.core.settings, self.core.trial_set.reached(trial)
        if reached == settings.fidelities.top:
            reported = settings.derived.taken_from(self.core.trial_set.reports[trial.id][reached])
            with suppress(OutputError):  # the function would have returned further outputs
                return Ending(*settings.objectives.read(reported, complete=True), reached)
        return Ending({}, error, reached)

    def finish(self, trial: Trial, folder: TrialFolder, ending: Ending, *, void: bool) -> Trial:
        """Store a run's end, and delete the copies of its state that are no longer needed."""
        outputs, error, step, stopped, _, lost = ending
        ended = end_training(
            self.core, trial, outputs, error, step=step, stopped=stopped, void=void, lost=lost or 0
        )
        delete_copies(folder.path, but=None if lost is None else step)
        return ended

    def has_attempts_left(self, trial: Trial, attempts: int, retries: int, calm: bool) -> bool:
        """Return whether a training that has crashed in this trial's `attempts` is tried again.

        A lone crash always is while the study is `calm`, with no failure unexplained: blaming it on
        a good design would mislead the whole search.
        """
        near = self.core.trial_set.failures_near(trial)
        stretch = trial.x, notes_of(trial).previous
        attempts += sum((other.x, notes_of(other).previous) == stretch for other in near)
        return attempts <= max(retries, calm and not near)

    def check_resumes(self, trial: Trial, details: str | None) -> None:
        """Stop if resumed runs only fail, since each would cost one of the best designs."""
        trial_set = self.core.trial_set
        if trial.error is None or notes_of(trial).previous is None:
            return
        resumed = [t for t in trial_set.trials if notes_of(t).previous is not None]
        failed = [t.id for t in resumed if t.error and not notes_of(t).void]
        if len(failed) >= _FAILED_RESUMES and not any(t.id in trial_set.reports for t in resumed):
            self.core.records.excuse(failed)
            raise SimulatorError(
                f"All {len(failed)} runs that went on from `trial.previous` have failed before "
                "their first report. They cost nothing. Fix the cause, then run again. "
                f"The cause, in trial {trial.id}:\n{details or trial.error}"
            )

    def _take(self, index: int, step: int, outputs: dict[str, Any]) -> int:
        with interruptible(allowed=False):
            granted = take_step(self.core, index, step, outputs)
        with interruptible():
            return granted

    def _outputs(self, reported: dict[str, Any], returned: Any) -> dict[str, Any]:
        """Return the last report, with any further outputs that the function returned."""
        name = self.core.settings.objectives.name
        more = returned if isinstance(returned, Mapping) else {name: returned}
        differs = is_finite(more.get(name)) and more[name] != number(reported, name)
        if differs and name in reported and not self._has_warned:
            self._has_warned = True
            message = (
                f"The function returned {more[name]:g}, but a run's result is its last report, "
                f"{number(reported, name):g}. Report the value that should count."
            )
            warnings.warn(message, StudyWarning, stacklevel=2)
        return {**more, **reported} if isinstance(returned, Mapping) else reported


def _is_nan(result: Any) -> bool:
    return isinstance(result, float) and not is_finite(result)
