"""A study's trials and their steps as the rows of a history."""

from itertools import islice
from typing import Any

from mfbo.methods.history import Observation, Status
from mfbo.spec.trial import EXCUSED, RETRACTED, Trial, notes_of
from mfbo.spec.trial_set import TrialSet

_DISOWNED = RETRACTED, EXCUSED  # a run that was only lost keeps its steps


class Observations:
    """Each trial has a row, and each step that it reported before its result has one more.

    Without steps, a trial's row is its id.
    """

    def __init__(self, trial_set: TrialSet) -> None:
        self.trial_set = trial_set
        self.outputs: list[dict[str, Any]] = []  # each row's
        self.designs: dict[tuple[float, ...], dict[str, Any]] = {}  # allowed ones, by their points
        self._rows: dict[tuple[int, int | None], int] = {}  # by trial and step
        self._steps_seen: dict[int, int] = {}  # of pending trials

    def row_of(self, trial: Trial) -> int:
        return self._rows[trial.id, None]

    def changed(self) -> dict[int, Observation]:
        """Return the rows that are new or have changed since the last call."""
        trial_set, rows = self.trial_set, {}
        for index in sorted(trial_set.unseen):
            trial = trial_set.trials[index]
            whole, has_place = self._whole(trial)
            rows[self._row(index, None, trial.outputs)] = whole
            reports = trial_set.reports.get(index, {})
            results = self._results(trial)
            seen = self._steps_seen.pop(index, 0)
            if trial.state == "pending":
                self._steps_seen[index] = len(reports)
            for step, report in islice(reports.items(), seen * (trial.state == "pending"), None):
                counts = has_place and self._counts(trial, step, report)
                outputs = results.get(step, report)
                rows[self._row(index, step, outputs)] = whole._replace(
                    level=step - 1,
                    place=trial_set.settings.fidelities.place(step),
                    y=trial_set.settings.objectives.vector(outputs if counts else {}),
                    parts=trial_set.settings.objectives.part_values(
                        trial.x, outputs if counts else {}
                    ),
                    status=Status.DONE if counts else Status.VOID,
                    resumable=False,
                )
        trial_set.unseen.clear()
        return rows

    def _results(self, trial: Trial) -> dict[int, dict[str, Any]]:
        """Return for each step the best report up to it, where that is a training's result."""
        settings = self.trial_set.settings
        if not settings.fidelities.by_best_step:
            return {}
        reports = self.trial_set.reports_along(trial)
        best = settings.objectives.best_so_far(reports)
        return {step: reports[best[step]] for step in best}

    def _row(self, index: int, step: int | None, outputs: dict[str, Any]) -> int:
        row = self._rows.setdefault((index, step), len(self._rows))
        self.outputs[row : row + 1] = [outputs]
        return row

    def _counts(self, trial: Trial, step: int, outputs: dict[str, Any]) -> bool:
        """Return whether a step says more than its trial's own row, and may be believed.

        The last step of all counts only as a result, that is, once its run has ended well.
        """
        settings = self.trial_set.settings
        # A step after a finished run's own was lost, when that fell back to its checkpoint.
        last = trial.fidelity if trial.state == "done" else settings.fidelities.top
        is_disowned = notes_of(trial).void and (trial.error or EXCUSED).startswith(_DISOWNED)
        diverged = settings.objectives.read(outputs, complete=False)[1] if trial.error else None
        return step < int(last or 0) and not (is_disowned or diverged)

    def _whole(self, trial: Trial) -> tuple[Observation, bool]:
        """Return a trial's own row, and whether the space has a place for its design."""
        trial_set, settings = self.trial_set, self.trial_set.settings
        status = Status.VOID if notes_of(trial).void else Status[trial.state.upper()]
        if trial.id in trial_set.questions.withheld:
            status = Status.VOID
        y = settings.objectives.vector(trial.outputs if status == Status.DONE else {})
        space, has_place = settings.space, True
        try:
            numbers = space.numbers(trial.x)
            x = space.encode(numbers)
            allowed = space.objection(numbers) is None
        except ValueError:  # the space has changed
            x = [0.5] * len(space)
            allowed = False
            status = Status.VOID
            has_place = False
        if allowed:
            self.designs[tuple(x)] = trial.x
        level = settings.fidelities.level(trial.fidelity)
        design = trial_set.design_of(trial)
        resumable = trial_set.is_resumable(trial)
        place = settings.fidelities.place(trial.fidelity)
        tag = notes_of(trial).tag
        parts = settings.objectives.part_values(
            trial.x, trial.outputs if status == Status.DONE else {}
        )
        return Observation(
            trial.id, x, level, y, status, allowed, design, resumable, place, parts, tag
        ), has_place
