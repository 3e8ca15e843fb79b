"""The loop of one run that trains by steps, wherever it runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

from mfbo.errors import OutputError
from mfbo.spec.objectives import Objectives

USAGE = "Train within `for step in trial.steps():`, and call `trial.report(score)` once in each."


@dataclass
class Training:
    """What a run's loop has done so far, as plain data."""

    step: int  # the last that was begun
    reports: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    stopped: bool = False  # by the study, and not by the last step or the function's own `break`
    error: str | None = None  # why the last report fails the run
    misuse: str | None = None


@dataclass
class StepLoop:
    """Hands out steps up to `last`, while the study grants them.

    `send` stores a step's outputs, and returns the step up to which the run may go.
    """

    training: Training
    granted: int
    last: int
    objectives: Objectives
    send: Callable[[int, dict[str, Any]], int]
    _entered: bool = False
    _within: bool = False

    def steps(self) -> Iterator[int]:
        if self._entered:
            self.refuse(f"trial.steps() was called twice, but a run has one curve. {USAGE}")
        self._entered = True
        return self._counted()

    def report(self, result: Any) -> None:
        training = self.training
        if not self._within:
            self.refuse(f"trial.report was called outside the loop. {USAGE}")
        if training.reports and training.reports[-1][0] == training.step:
            self.refuse(
                f"Step {training.step} was reported twice. Give all its outputs in one dict."
            )
        try:
            outputs, training.error = self.objectives.read(result, complete=False)
        except OutputError as problem:
            self.refuse(f"The report of step {training.step} cannot be used. {problem}")
        training.reports.append((training.step, outputs))
        self.granted = self.send(training.step, outputs)
        training.stopped = self.granted <= training.step < self.last

    def reported_step(self) -> int:
        """Return the step whose state a checkpoint holds, which must have been reported."""
        reports, step = self.training.reports, self.training.step
        if not reports or reports[-1][0] != step:
            self.refuse(
                "trial.checkpoint() was called before its step was reported. Within a step, first "
                "report and save, and then call it."
            )
        return step

    def refuse(self, misuse: str) -> NoReturn:
        """Raise, and keep the cause in case the function catches that."""
        self.training.misuse = self.training.misuse or misuse
        raise OutputError(misuse)

    def _counted(self) -> Iterator[int]:
        training, self._within = self.training, True
        while training.step < self.last and not (training.stopped or training.error):
            training.step += 1
            yield training.step
        self._within = False
