"""Optuna's constraints as numbers that a model can learn from."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from optuna.trial import FrozenTrial, TrialState
from scipy.spatial.distance import cdist

from mfbo.integrations._optuna_runs import Runs, is_cut_short, plan_of
from mfbo.integrations._optuna_space import SearchSpace


def constraint_values(runs: Runs, space: SearchSpace) -> dict[int, dict[str, float]]:
    """Return the values of the constraints in each trial that has ended, by its number.

    Optuna takes a trial for feasible if it leaves a constraint out. Such a trial gets an estimate
    below 0. So does a 0, as from `max(0, g)`, if no trial has a value below 0.
    """
    ended = [t for t in runs.trials if t.state in (TrialState.COMPLETE, TrialState.PRUNED)]
    given = {trial.number: trial.constraints for trial in ended}
    values: dict[int, dict[str, float]] = {number: {} for number in given}
    for name in sorted({name for own in given.values() for name in own}):
        known = _finite({number: own[name] for number, own in given.items() if name in own})
        # A cheap or pruned trial may end before the line that sets the constraint.
        stages = {_stage(trial, runs) for trial in ended if trial.number in known}
        stages.add((runs.fidelities.top, False))
        if min(known.values()) == 0:
            known = {number: value for number, value in known.items() if value}
        silent = [t for t in ended if t.number not in known and _stage(t, runs) in stages]
        broken = [t for t in ended if known.get(t.number, 0) > 0]
        margins = _margins(silent, broken, known, space)
        for number, value in (known | margins).items():
            values[number][name] = value
    return values


def _stage(trial: FrozenTrial, runs: Runs) -> tuple:
    return runs.fidelity(trial), is_cut_short(trial)


def _finite(values: Mapping[int, float]) -> dict[int, float]:
    """Replace each infinity by the largest size among the other values."""
    size = max((abs(value) for value in values.values() if math.isfinite(value)), default=0) or 1.0
    return {number: min(max(value, -size), size) for number, value in values.items()}


def _margins(
    feasible: Sequence[FrozenTrial],
    broken: Sequence[FrozenTrial],
    known: Mapping[int, float],
    space: SearchSpace,
) -> dict[int, float]:
    """Return a value below 0 for each feasible trial. A constant would be a cliff for the model."""
    if not feasible or not broken:
        usual = float(np.median(list(known.values()) or [-1.0]))
        return dict.fromkeys((t.number for t in feasible), min(usual, 0.0) or -1.0)
    inside, outside = (
        np.array([space.point({**plan_of(t).get("params", {}), **t.params}) for t in group])
        for group in (feasible, broken)
    )
    excess = np.array([known[t.number] for t in broken])
    distance = cdist(inside, outside).clip(min=1e-9)
    # A usual slope, times the way to the nearest trial that breaks the constraint.
    margins = np.median(excess / distance.min(0)) * distance.min(1)
    return {t.number: -float(margin) for t, margin in zip(feasible, margins, strict=True)}
