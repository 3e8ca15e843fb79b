"""What Optuna's trials say as runs: their fidelity, how far they trained, and what they cost."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from mfbo.integrations._optuna_losses import Cause, earlier_attempts, lost_trials
from mfbo.spec.fidelities import Fidelities, Fidelity

# A trial's system attributes: the chosen point, the fidelity that it was given, a cheap run's
# score, and the mark of one that the budget turned away.
PLAN, FIDELITY, SCORE, UNPAID = "mfbo:plan", "mfbo:fidelity", "mfbo:score", "mfbo:unpaid"


def plan_of(trial: FrozenTrial) -> dict[str, Any]:
    return trial.system_attrs.get(PLAN, {})


def with_earlier_reports(trial: FrozenTrial, trials: Sequence[FrozenTrial]) -> FrozenTrial:
    """Return a retry that went on from a checkpoint, with the reports that came before it."""
    if not (earlier_attempts(trial) and trial.intermediate_values):
        return trial
    first = min(trial.intermediate_values)
    attempts = (t.intermediate_values for t in trials if t.number in earlier_attempts(trial))
    before = {step: value for own in attempts for step, value in own.items() if step < first}
    whole = copy(trial)
    whole.intermediate_values = before | trial.intermediate_values
    return whole


def scores_of(trial: FrozenTrial) -> list[float] | None:
    """Return each objective's score in a run that has reached its fidelity, if all are numbers."""
    given = trial.values if trial.state == TrialState.COMPLETE else trial.system_attrs.get(SCORE)
    if given is None or not trial.state.is_finished():
        return None
    scores = given if isinstance(given, list) else [given]
    return scores if all(map(math.isfinite, scores)) else None


def is_cut_short(trial: FrozenTrial) -> bool:
    """Return whether a trial ended before its fidelity, pruned or failed."""
    return trial.state in (TrialState.PRUNED, TrialState.FAIL) and SCORE not in trial.system_attrs


class Runs:
    """The trials that have begun. `steps` is how often a full training reports, once one has."""

    def __init__(self, trials: Sequence[FrozenTrial], fidelities: Fidelities) -> None:
        self.fidelities = fidelities
        self.prices = fidelities.prices or []
        self.trials = [
            with_earlier_reports(t, trials)
            for t in trials
            if t.state != TrialState.WAITING and UNPAID not in t.system_attrs
        ]
        complete = [t for t in self.trials if t.state == TrialState.COMPLETE]
        self.steps = max((len(t.intermediate_values) for t in complete), default=0)
        self.lost = lost_trials(trials)
        self.overdue = self._overdue()
        longest = dict.fromkeys(fidelities, 1)
        for trial in self.trials:
            key = self.fidelity(trial)
            longest[key] = max(longest.get(key, 1), len(trial.intermediate_values))
        # A cheap run is a full one's first steps, or has as many steps that each cost less.
        self.pace = {key: min(1.0, self.step_at(key) / longest[key]) for key in fidelities}
        self.pace[fidelities.top] = 1.0

    def fidelity(self, trial: FrozenTrial) -> Fidelity:
        """Return a trial's fidelity: the top one if its objective never asked."""
        running = not trial.state.is_finished()
        planned = plan_of(trial).get("fidelity") if running else None
        return trial.system_attrs.get(FIDELITY, self.fidelities.top if planned is None else planned)

    def step_at(self, fidelity: Fidelity) -> int:
        """Return the step of a full training that costs as much as a run at this fidelity."""
        share = self.prices[self.fidelities.level(fidelity)] / self.prices[-1]
        return max(round(share * self.steps), 1)

    def curve(self, trial: FrozenTrial) -> dict[int, float]:
        """Return a trial's reports, by the steps of a full training, whatever their own numbers."""
        pace = self.pace[self.fidelity(trial)]
        values = sorted(trial.intermediate_values.items())
        steps = (min(max(round(pace * n), 1), self.steps) for n in range(1, len(values) + 1))
        return {step: value for step, (_, value) in zip(steps, values, strict=True)}

    def cost(self, trial: FrozenTrial) -> float:
        """Return what a trial has trained, or while it runs, what it may."""
        price = self.prices[self.fidelities.level(self.fidelity(trial))]
        if self.lost.get(trial.number) == Cause.UNSTARTED:
            return 0.0
        ended = is_cut_short(trial) or trial.number in self.lost
        granted = 1 if ended else plan_of(trial).get("until")
        if self.steps < 2 or granted is None or scores_of(trial) is not None:
            return price
        return min(price, self.prices[-1] * max([granted, *self.curve(trial)]) / self.steps)

    def can_pay(self, budget: float | None) -> bool:
        """Return whether a budget has room for one more run at the top fidelity."""
        return not budget or sum(map(self.cost, self.trials)) + self.prices[-1] <= budget * (
            1 + 1e-12
        )

    def _overdue(self) -> set[int]:
        """Return the numbers of running trials for which the method has waited a whole run."""
        waits = [t.number for t in self.trials if t.state.is_finished() and "waited" in plan_of(t)]
        running = (t.number for t in self.trials if t.state == TrialState.RUNNING)
        return {number for number in running if number < max(waits, default=0)}
