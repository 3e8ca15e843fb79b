"""What only the user can decide. While a question is open, the study stops.

The runs that it concerns are kept, but are withheld from the search and from the result.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

from mfbo.spec.far_values import FarValues
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.spec.units import same_unit, unit_key
from mfbo.spec.values import number, same_result


class SolverChange(NamedTuple):
    """The solver has changed since the first `runs` trials, of which one was to be repeated."""

    what: str
    runs: int
    original: int
    repeat: int | None  # None if a repeat could not tell, or could not be paid for

    def concerns(self, trial: Trial) -> bool:
        """Return whether the old solver gave a trial's result."""
        return trial.id < self.runs and trial.state == "done" and not trial._added


class Questions:
    """Follows a study's `trials`. `withheld` maps the id of each run in doubt to its question."""

    def __init__(self, settings: Settings, trials: list[Trial]) -> None:
        self.withheld: dict[int, str] = {}
        self.accepted: list[float] = []  # far values that the user has called real
        self.change: SolverChange | None = None
        self._objectives, self._trials = settings.objectives, trials
        sources = settings.objectives.sources
        has_no_marks = settings.objectives.failure_values == ()
        self._values = {name: FarValues() for name in sources if not has_no_marks}
        self._units = {name: Counter[str]() for name in sources}
        self._far: dict[str, dict[float, float]] = {}
        self._mixed: dict[str, list[str]] = {}
        self._about_solver: str | None = None

    def first(self) -> str | None:
        """Return an open question, as the reason why the study has stopped."""
        return self.withheld[min(self.withheld)] if self.withheld else None

    @property
    def open_change(self) -> SolverChange | None:
        """The solver's change, unless a repeat has shown that it does not matter."""
        return self.change if self._about_solver else None

    def count(self, trial: Trial, sign: int) -> None:
        """Take in a trial, or with a `sign` of -1 take it back."""
        if trial.state != "done" or trial._void:
            return
        for name, values in self._values.items():
            if not math.isnan(value := number(trial.outputs, name)):
                values.count(value, sign)
        for name, units in self._units.items():
            if isinstance(unit := trial.outputs.get(unit_key(name)), str):
                units[unit] += sign

    def update(self, changed: list[Trial]) -> set[int]:
        """Judge these trials, or all if the grounds have changed. Return the ids that moved."""
        before = self._grounds()
        self._far = {name: values.found() for name, values in self._values.items()}
        named = {name: list(+units) for name, units in self._units.items()}
        self._mixed = {
            name: units
            for name, units in named.items()
            if not all(same_unit(unit, units[0]) for unit in units)
        }
        self._about_solver = self._solver_question()
        moved = set()
        for trial in changed if before == self._grounds() else self._trials:
            was_withheld = self.withheld.pop(trial.id, None) is not None
            if question := self._about(trial):
                self.withheld[trial.id] = question
            if was_withheld != bool(question):
                moved.add(trial.id)
        return moved

    def far_values(self, trial: Trial) -> dict[str, float]:
        """Return a run's outputs that are round, far beyond all others, and in its favour."""
        return {
            name: value
            for name, far in self._far.items()
            if (value := number(trial.outputs, name)) in far
            and value not in self.accepted
            and self._gains_by(trial, name, far[value])
        }

    def _grounds(self) -> tuple[Any, ...]:
        far = {name: list(values) for name, values in self._far.items()}
        return far, self._mixed, self._about_solver

    def _about(self, trial: Trial) -> str | None:
        if trial.state != "done" or trial._void:
            return None
        if self.change and self._about_solver and self.change.concerns(trial):
            return self._about_solver
        for name, units in self._mixed.items():
            if unit_key(name) in trial.outputs:
                return (
                    f"the runs give {name} in {' and in '.join(units)}. Which unit do you mean? "
                    f"Name it in `units`, as in {name} = {units[0]!r}, and all are converted"
                )
        for name, value in self.far_values(trial).items():
            return (
                f"trial {trial.id} gave {name} = {value:g}, a round value far beyond all others. "
                f"Does it mean that there was no result? Then give failure_values=[{value!r}]. "
                f"If it is real, call study.accept({trial.id}) or `mfbo accept`, or give "
                "failure_values=[]"
            )
        return None

    def _gains_by(self, trial: Trial, name: str, usual: float) -> bool:
        """Return whether an output betters an objective or meets a limit, beside a usual value."""
        objectives, derived = self._objectives, self._objectives.derived
        other = derived.added_to(trial.x, {**derived.taken_from(trial.outputs), name: usual})
        values = zip(objectives.signed(trial.outputs), objectives.signed(other), strict=True)
        limits = list(
            zip(objectives.excesses(trial.outputs), objectives.excesses(other), strict=True)
        )
        moved = [(own, usual) for own, usual in limits if own < usual or own > usual]
        meets = bool(moved) and all(own <= 0 for own, _ in moved)
        return meets or any(own < usual for own, usual in values)

    def _solver_question(self) -> str | None:
        change = self.change
        if change is None or max(change.original, change.repeat or 0) >= len(self._trials):
            return None
        finding = "no repeat of an old run can show whether that matters"
        if change.repeat is not None:
            old, new = self._trials[change.original], self._trials[change.repeat]
            pairs = {
                name: (number(old.outputs, name), number(new.outputs, name))
                for name in self._objectives.sources
                if not math.isnan(number(old.outputs, name))
            }
            differences = [
                f"{name} = {now:.9g} in place of {before:.9g}"
                for name, (before, now) in pairs.items()
                if not same_result(before, now)
            ]
            if new.state == "done" and not differences:
                return None
            ending = {"pending": "has not finished", "failed": "failed"}.get(new.state)
            finding = f"the repeat of trial {old.id} {ending or f'gave {differences[0]}'}"
        return (
            f"{change.what} changed after the first {change.runs} runs, and {finding}. Do the old "
            "runs still count? Say so with `mfbo run --old-runs keep` or `--old-runs discard`"
        )
