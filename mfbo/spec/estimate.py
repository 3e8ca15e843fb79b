"""The best designs of a noisy study, with an estimate of their true values."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from mfbo.spec.front import Points, compromise, front_of
from mfbo.spec.trial import Trial
from mfbo.spec.trial_set import TrialSet


class Estimate(NamedTuple):
    """The best design, or a compromise, with the mean of its first objective."""

    id: int  # of one run of the design
    mean: float
    std: float | None  # the error of that mean, if anything shows it
    front: Sequence[
        int
    ]  # one run of each design that no other beats; none, if none is sure to hold


def estimate_from(trial_set: TrialSet, means: Points, stds: dict[int, float | None]) -> Estimate:
    """Return the choice among runs, given their designs' `means` of the objectives to minimize.

    A design is shown by the most typical of its runs, whatever their order.
    """
    objectives = trial_set.settings.objectives

    def typical(index: int) -> int:
        runs = filter(trial_set.is_feasible, trial_set.runs_of(trial_set.trials[index].x))
        return min(
            runs,
            key=lambda run: (math.dist(objectives.signed(run.outputs), means[index]), run.value),
        ).id

    front = front_of(means)
    best = compromise(means, front)
    shown = list(dict.fromkeys(map(typical, front)))
    return Estimate(typical(best), objectives.sign * means[best][0], stds[best], shown)


def estimate_by_repeats(trial_set: TrialSet, chosen: Trial | None) -> Estimate:
    """Return the mean of the runs of the `chosen` design, or else the choice by such means.

    This needs no surrogate, and so no torch. The scatter is pooled over all repeated designs.
    """
    key, signed = trial_set.settings.space.key, trial_set.settings.objectives.signed
    values: dict[tuple, list[list[float]]] = {}
    for trial in filter(trial_set.rank, trial_set.trials):
        values.setdefault(key(trial.x), []).append(signed(trial.outputs))
    means = {design: list(map(fmean, zip(*runs, strict=True))) for design, runs in values.items()}
    residuals = [run[0] - means[design][0] for design, runs in values.items() for run in runs]
    freedom = len(residuals) - len(values)
    scatter = math.hypot(*residuals)
    runs = [chosen] if chosen else filter(trial_set.is_feasible, trial_set.trials)
    designs = {trial.id: key(trial.x) for trial in runs}
    stds = {
        index: scatter / math.sqrt(freedom * len(values[design])) if freedom else None
        for index, design in designs.items()
    }
    return estimate_from(trial_set, {i: means[design] for i, design in designs.items()}, stds)
