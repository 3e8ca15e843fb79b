"""Plan a trial from Optuna's others, whose system attributes hold all that the method knows."""

import hashlib
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from mfbo.integrations._optuna_constraints import constraint_values
from mfbo.integrations._optuna_losses import Cause
from mfbo.integrations._optuna_runs import FIDELITY, Runs, plan_of, scores_of
from mfbo.integrations._optuna_space import SearchSpace
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial, noted
from mfbo.spec.trial_set import TrialSet


def score_name(index: int) -> str:
    """Return what an objective is called among a run's outputs."""
    return f"score {index}" if index else "score"


def settings_for(runs: Runs, space: SearchSpace, options: dict[str, Any]) -> Settings:
    limits = sorted({name for trial in runs.trials for name in trial.constraints})
    constraints = {f"g:{name}": "<= 0" for name in limits}
    return Settings(space.variables, constraints=constraints, **options)


def digest_of(runs: Runs, space: SearchSpace, settings: Settings) -> str:
    """Return a name for the problem. A method's state holds only while that stays the same."""
    plain = {**settings.to_plain(), "budget": None}
    given_up = [*runs.lost.items(), *sorted(runs.overdue)]
    return hashlib.sha1(repr([space.names, plain, given_up]).encode()).hexdigest()


def asks_for_fidelity(runs: Runs) -> bool:
    """Return False once a trial has shown that the objective never calls `suggest_fidelity`."""
    any_complete = any(trial.state == TrialState.COMPLETE for trial in runs.trials)
    return not any_complete or any(FIDELITY in trial.system_attrs for trial in runs.trials)


def is_known(trial: FrozenTrial) -> bool:
    """Return whether a trial's design is known."""
    return trial.state.is_finished() or bool(plan_of(trial).get("params"))


def enter(
    trial_set: TrialSet,
    row: int,
    trial: FrozenTrial,
    runs: Runs,
    space: SearchSpace,
    constraints: dict[str, float],
    **fields: Any,
) -> Trial:
    """Enter one of Optuna's trials as one of mfbo's, with some `fields` replaced."""
    plan, cause = plan_of(trial), runs.lost.get(trial.number)
    scores = fields.pop("scores", scores_of(trial))
    state: Any = "failed" if scores is None else "done"
    # An overdue trial may still be running. As a failure, it is neither awaited nor repeated.
    if not (trial.state.is_finished() or cause or trial.number in runs.overdue):
        state = "pending"
    outputs = {f"g:{name}": value for name, value in constraints.items()}
    run = Trial(
        id=row,
        x=space.design({**plan.get("params", {}), **trial.params}),
        state=state,
        value=scores[0] if scores else None,
        outputs=outputs | {score_name(k): score for k, score in enumerate(scores or [])},
        error=(cause or Cause.RAISED).value if state == "failed" else None,
        **{"fidelity": runs.fidelity(trial), "cost": runs.cost(trial), **fields},
    )
    # As in a study, a second killed process near one design is held against it.
    is_blamed = cause is None or (cause == Cause.KILLED and trial_set.lost_near(run))
    run = noted(run, tag=plan.get("tag"), void=not is_blamed)
    trial_set.apply(run)
    return run


def next_plan(
    runs: Runs, space: SearchSpace, number: int, options: dict[str, Any], device: Any
) -> dict[str, Any]:
    """Return a trial's plan.

    The method's state speaks of rows, so it lists the trials in order too.
    """
    from mfbo.study.planner import Planner

    settings = settings_for(runs, space, options)
    digest = digest_of(runs, space, settings)
    chosen = {trial.number: trial for trial in runs.trials if is_known(trial)}
    # A trial that was copied from another study has a plan whose rows are that study's.
    plans = [
        plan
        for trial in runs.trials
        if (plan := plan_of(trial)).get("problem") == digest
        and plan["rows"][-1][1] == trial.number + 1
        and chosen.keys() >= set(_numbers(plan["rows"]))
    ]
    last: dict[str, Any] = max(plans, key=lambda plan: len(_numbers(plan["rows"])), default={})

    order = list(dict.fromkeys([*_numbers(last.get("rows", [])), *chosen]))
    trial_set, constraints = TrialSet(settings), constraint_values(runs, space)
    for row, own in enumerate(order):
        enter(trial_set, row, chosen[own], runs, space, constraints.get(own, {}))
    if trial_set.is_spent():  # Optuna asks all the same
        settings.budget = None
    fixed = None if asks_for_fidelity(runs) else settings.fidelities.top
    planner = Planner(trial_set, device)
    found = planner.plan(settings.method.build(), last.get("state", {}), 1, fixed)
    if not found.designs:  # every design has been tried, or the method awaits a result
        return {} if found.exhausted else {"waited": True}
    x, fidelity, tag = found.designs[0]
    return {
        "fidelity": fidelity,
        "params": space.params(x),
        "tag": tag,
        "state": found.state,
        "problem": digest,
        "rows": _ranges([*order, number]),
    }


def _ranges(numbers: list[int]) -> list[list[int]]:
    """Return runs of consecutive numbers, as `[start, stop]` pairs."""
    ranges: list[list[int]] = []
    for number in numbers:
        if ranges and ranges[-1][1] == number:
            ranges[-1][1] += 1
        else:
            ranges.append([number, number + 1])
    return ranges


def _numbers(ranges: list[list[int]]) -> list[int]:
    return [number for start, stop in ranges for number in range(start, stop)]
