"""Optuna's trials as a study by steps, once their reports are needed: to prune, or as scores."""

import math
from typing import Any, cast

from optuna.trial import FrozenTrial, TrialState

from mfbo.integrations import _optuna_plan as plans
from mfbo.integrations._optuna_constraints import constraint_values
from mfbo.integrations._optuna_runs import Runs, is_cut_short, plan_of
from mfbo.integrations._optuna_space import SearchSpace
from mfbo.spec.fidelities import Steps
from mfbo.spec.trial import noted
from mfbo.spec.trial_set import TrialSet


class CurveStudy:
    """Keeps what it has read, since a study of many short trials is consulted at every rung.

    `prunes` says whether the study's pruner is the sampler's own.
    """

    def __init__(self, device: Any) -> None:
        self._device = device
        self._key: Any = None
        self._ended: dict[int, dict[str, float]] = {}  # each one's constraints, as they were read

    def plan(
        self, runs: Runs, space: SearchSpace, options: dict, *, prunes: bool
    ) -> dict[str, Any]:
        """Return a new trial's plan. Under the sampler's own pruner it names the first rung."""
        from mfbo.methods.curves import CurvePolicy

        state = self._read(runs, space, options, prunes)
        fidelities = runs.fidelities
        keys = list(fidelities) if plans.asks_for_fidelity(runs) else [fidelities.top]
        by_step = {runs.step_at(key): key for key in keys}
        policy = CurvePolicy(rungs=None if prunes else tuple(step - 1 for step in sorted(by_step)))
        if self._trial_set.is_spent():  # Optuna asks all the same
            self._trial_set.settings.budget = None
        found = self._planner.plan(policy, state, 1, None)
        if not found.designs:
            return {}
        x, step, tag = found.designs[0]
        reach = (
            {"until": step}
            if prunes
            else {"fidelity": by_step.get(cast(int, step), fidelities.top)}
        )
        plan = {"params": space.params(x), "tag": tag, "state": found.state}
        return {**plan, **reach, "problem": self._digest}

    def review(
        self, trial: FrozenTrial, runs: Runs, space: SearchSpace, options: dict
    ) -> dict[str, Any]:
        """Return the plan of a running trial, with a later rung if it is to go on."""
        state = self._read(runs, space, options, prunes=True)
        level, state = self._planner.review(state, self._trial_set.trials[self._ids[trial.number]])
        reach = {} if level is None else {"until": level + 1}
        return {**plan_of(trial), **reach, "state": state, "problem": self._digest}

    def _read(self, runs: Runs, space: SearchSpace, options: dict, prunes: bool) -> dict[str, Any]:
        """Bring the study up to date, and return the policy's latest state."""
        from mfbo.methods.curves.progress import PRUNED
        from mfbo.study.planner import Planner

        per_price = runs.steps / runs.prices[-1]
        budget = options["budget"] and max(options["budget"] * per_price, runs.steps)
        options = {**options, "fidelities": Steps(runs.steps), "budget": budget}
        settings = plans.settings_for(runs, space, options)
        self._digest = plans.digest_of(runs, space, settings)
        key = self._digest, runs.pace, runs.trials[0].datetime_start
        constraints = constraint_values(runs, space)
        # The estimate for a constraint that a trial left out moves with later trials.
        if self._key != key or any(constraints.get(n, {}) != g for n, g in self._ended.items()):
            self._key = key
            self._ids = dict[int, int]()
            self._ended = {}
            self._trial_set = TrialSet(settings)
            self._planner = Planner(self._trial_set, self._device)
        self._trial_set.settings.budget = budget
        for trial in runs.trials:
            if trial.number not in self._ended and plans.is_known(trial):
                index = self._ids.setdefault(trial.number, len(self._ids))
                curve = runs.curve(trial)
                fields = {"cost": runs.cost(trial) * per_price, **_ending(trial, runs, curve)}
                own = constraints.get(trial.number, {})
                run = plans.enter(self._trial_set, index, trial, runs, space, own, **fields)
                if trial.state == TrialState.PRUNED and is_cut_short(trial) and not prunes:
                    # Another pruner would only stop the same design again.
                    self._trial_set.apply(noted(run, tag=PRUNED))
                for step, score in curve.items():
                    if step > self._trial_set.reached(run) and math.isfinite(score):
                        self._trial_set.report(index, step, {"score": score})
                if trial.state.is_finished() or trial.number in runs.lost:
                    self._ended[trial.number] = own
        made = [plan for plan in map(plan_of, runs.trials) if plan.get("problem") == self._digest]
        return made[-1]["state"] if made else {}


def _ending(trial: FrozenTrial, runs: Runs, curve: dict[int, float]) -> dict[str, Any]:
    """Return the step at which a trial has ended or may, and a pruned one's last score."""
    if not is_cut_short(trial):
        until = None if trial.state.is_finished() else plan_of(trial).get("until")
        return {"fidelity": min(until or runs.step_at(runs.fidelity(trial)), runs.steps)}
    step = max(curve, default=1)
    scored = trial.state == TrialState.PRUNED and math.isfinite(curve.get(step, math.nan))
    return {"fidelity": step, "scores": [curve[step]] if scored else None}
