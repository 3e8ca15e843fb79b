"""What Optuna's trials say as runs: their fidelity, how far they trained, and what they cost."""

import math
import os
import socket
from collections.abc import Sequence
from typing import Any

import psutil
from optuna.trial import FrozenTrial, TrialState

from mfbo.spec.fidelities import Fidelities, Fidelity

# A trial's system attributes: the chosen point, the fidelity that it was given, a cheap run's
# score, and the mark of one that the budget turned away.
PLAN, FIDELITY, SCORE, UNPAID = "mfbo:plan", "mfbo:fidelity", "mfbo:score", "mfbo:unpaid"


def plan_of(trial: FrozenTrial) -> dict[str, Any]:
    return trial.system_attrs.get(PLAN, {})


def this_process() -> list[Any]:
    return [socket.gethostname(), os.getpid()]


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
            t for t in trials if t.state != TrialState.WAITING and UNPAID not in t.system_attrs
        ]
        complete = [t for t in self.trials if t.state == TrialState.COMPLETE]
        self.steps = max((len(t.intermediate_values) for t in complete), default=0)
        self.abandoned = self._abandoned()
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
        ended = is_cut_short(trial) or trial.number in self.abandoned
        granted = 1 if ended else plan_of(trial).get("until")
        if self.steps < 2 or granted is None or scores_of(trial) is not None:
            return price
        return min(price, self.prices[-1] * max([granted, *self.curve(trial)]) / self.steps)

    def can_pay(self, budget: float | None) -> bool:
        """Return whether a budget has room for one more run at the top fidelity."""
        return not budget or sum(map(self.cost, self.trials)) + self.prices[-1] <= budget * (
            1 + 1e-12
        )

    def _abandoned(self) -> set[int]:
        """Return the numbers of running trials that will never end.

        Their process has gone, or a whole run has passed in which the method waited for them.
        """
        waits = [t.number for t in self.trials if t.state.is_finished() and "waited" in plan_of(t)]
        host = this_process()[0]
        found = set()
        for trial in self.trials:
            if trial.state == TrialState.RUNNING:
                where, pid = plan_of(trial).get("process", (None, 0))
                if (where == host and not psutil.pid_exists(pid)) or trial.number < max(
                    [0, *waits]
                ):
                    found.add(trial.number)
        return found
