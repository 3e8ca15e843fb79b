"""The runner's side of training by steps: from a run's loop to the study, and back."""

import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from mfbo.errors import OutputError, SimulatorError, StudyWarning
from mfbo.execution.folder import TrialFolder
from mfbo.execution.job import Outcome
from mfbo.execution.step_log import StepLog, pause_after
from mfbo.signals import interruptible
from mfbo.spec.step_loop import USAGE, StepLoop, Training
from mfbo.spec.trial import Trial, notes_of
from mfbo.spec.values import is_finite, number
from mfbo.study.core import StudyCore
from mfbo.study.steps import take_step

_FAILED_RESUMES = 3  # with none that has worked, after which loading a checkpoint is at fault


class Ending(NamedTuple):
    outputs: dict[str, Any]
    error: str | None
    step: int
    stopped: bool = False
    misuse: bool = False  # the function is at fault, whatever its design


class StepRelay:
    def __init__(self, core: StudyCore) -> None:
        self.core = core
        self._logs = dict[int, StepLog]()
        self._last_news = time.monotonic()
        self._has_warned = False

    def loop(self, trial: Trial, folder: TrialFolder, *, remote: bool) -> StepLoop:
        """Return the loop of a run that is about to start."""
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
        logged = self._logs.pop(trial.id, StepLog(folder, 0, 0)).news()
        for step, outputs in [*logged, *(training.reports if training else ())]:
            if step > self.core.trial_set.reached(trial):
                take_step(self.core, trial.id, step, outputs, may_go_on=False)
        if training is None:
            return self._without_an_end(trial, outcome.error)
        if error := training.misuse or outcome.error or training.error:
            return Ending({}, error, training.step, misuse=bool(training.misuse))
        if not training.reports:
            # Where other runs have worked, the function has only turned this design down.
            refused = self.core.trial_set.done or _is_nan(outcome.result)
            return Ending({}, f"No step was reported. {USAGE}", training.step, misuse=not refused)
        try:
            outputs = self._outputs(training.reports[-1][1], outcome.result)
            read = self.core.settings.objectives.read(outputs, complete=not training.stopped)
        except OutputError as problem:
            return Ending({}, str(problem), training.step, misuse=not self.core.trial_set.leader)
        return Ending(*read, training.step, training.stopped)

    def _without_an_end(self, trial: Trial, error: str | None) -> Ending:
        """Return the end of a run whose function never returned. A finished curve counts."""
        settings, reached = self.core.settings, self.core.trial_set.reached(trial)
        if reached == settings.fidelities.top:
            reported = settings.derived.taken_from(self.core.trial_set.reports[trial.id][reached])
            with suppress(OutputError):  # the function would have returned further outputs
                return Ending(*settings.objectives.read(reported, complete=True), reached)
        return Ending({}, error, reached)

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
                "their first report. They cost nothing: mend that, then run again. "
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
