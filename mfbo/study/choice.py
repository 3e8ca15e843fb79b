"""The best design of a noisy study: the models judge the limits, and their means choose."""

import numpy as np
import torch
from scipy import stats

from mfbo.spec.estimate import Estimate, estimate_from
from mfbo.spec.trial import Trial
from mfbo.study.surrogates import OutputModels


def best_under_noise(models: OutputModels) -> Estimate:
    """Return the top run whose mean is best, or the front by such means, of those sure to hold.

    If none is, return the one that comes nearest, with an empty front.
    """
    trial_set, objectives = models.trial_set, models.trial_set.settings.objectives
    runs = list(filter(trial_set.is_feasible, trial_set.trials))
    margins = _least_margins(models, runs)
    # To the end of a 95% interval, by Student's t, since the top runs also gave the noise's size.
    count = sum(trial_set.rank(trial) is not None for trial in trial_set.trials)
    enough = stats.t.ppf(0.975, max(count - 1, 1))
    sure = [run for run, margin in zip(runs, margins, strict=True) if margin >= enough]
    runs = sure or [runs[int(margins.argmax())]]
    X = _points(models, runs)
    moments = {name: models.moments(name, X) for name in objectives.directions}
    means = torch.stack([sign * moments[name][0] for name, sign in objectives.signs.items()], -1)
    stds = moments[objectives.name][1].sqrt()
    ids = [run.id for run in runs]
    by_id = (dict(zip(ids, part.tolist(), strict=True)) for part in (means, stds))
    estimate = estimate_from(trial_set, *by_id)
    return estimate if sure else estimate._replace(front=[])


def _least_margins(models: OutputModels, runs: list[Trial]) -> np.ndarray:
    """Return for each run how many deviations its means lie within the nearest limit."""
    trial_set, derived = models.trial_set, models.space.derived
    margins = np.full(len(runs), np.inf)
    for limit in trial_set.settings.objectives.limits:
        # Where no source of an output has noise, the run itself has shown that it holds.
        if all(map(trial_set.repeats.is_exact, derived.sources([limit.output]))):
            continue
        mean, variance = models.moments(limit.output, _points(models, runs))
        own = -limit.excess(mean) / variance.sqrt()  # type: ignore[arg-type]
        margins = np.minimum(margins, own.nan_to_num(np.inf).tolist())
    return margins


def _points(models: OutputModels, runs: list[Trial]) -> torch.Tensor:
    history = models.planner.history()
    return history.X[[models.planner.row_of(run) for run in runs]]
