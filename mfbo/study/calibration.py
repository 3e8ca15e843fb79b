"""The intervals of a calibration, in the user's names and units."""

import math

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from mfbo.methods.calibration.covariance import Covariance, covariance_at
from mfbo.methods.calibration.residuals import looks_like_noise
from mfbo.spec.calibration import Calibration
from mfbo.spec.measurements import Measurements
from mfbo.spec.trial import Trial
from mfbo.spec.variables import Axis
from mfbo.study.planner import Planner

_INVOLVED = 0.01  # of a direction's squared length, from which a variable takes part in it
_RESOLVED = 1e-4  # of a range. A fit without noise has no error that a step could be compared with
_LEAST_FOR_A_PATTERN = 10  # residuals


def calibration_of(planner: Planner, best: Trial) -> Calibration:
    """Return how well the measurement determines the variables, at the best run."""
    settings, history, row = planner.trial_set.settings, planner.history(), planner.row_of(best)
    measured = settings.derived.measurements
    assert measured is not None
    found = covariance_at(history, row, measured.sizes, has_sigma=measured.has_sigma)
    axes = {name: Axis(v) for name, v in settings.space.free.items()}
    point = dict(zip(axes, history.runs.X[row], strict=True))
    names = [name for name, axis in axes.items() if axis.count == math.inf]
    active = [k for k, name in enumerate(names) if name in best.x]

    errors = np.sqrt(found.matrix.diagonal()).clip(1e-300)
    reach = stats.t.ppf(0.975, min(max(found.freedom, 1), 1e9)) * errors
    groups = _groups(found.free, active)
    intervals, deviations = {}, {}
    for k in active:
        axis, u = axes[names[k]], point[names[k]]
        # The interval also holds the optimum that the search has not quite reached.
        ends = u + min(found.remaining[k], 0) - reach[k], u + max(found.remaining[k], 0) + reach[k]
        low, high = (float(axis.from_unit(np.clip(end, 0, 1), np)) for end in ends)
        intervals[names[k]] = low, high
        slope = (axis.unrounded(u + 1e-5) - axis.unrounded(u - 1e-5)) / 2e-5
        is_flat = np.square(found.flat[:, k]).sum() > _INVOLVED
        deviations[names[k]] = math.inf if is_flat else float(slope * errors[k])
    goal = np.array([point[name] for name in names]) + found.remaining
    is_far = (np.abs(found.remaining) > np.maximum(errors, _RESOLVED)).any()
    is_unfinished = bool(is_far and ((goal > 0) & (goal < 1)).all())
    unfinished = ["The fit has not converged, unless a rule or a limit holds it back."]
    correlations = found.matrix / errors / errors[:, None]
    undetermined = [[names[k] for k in group] for group in groups]
    scales = (own.scale[own.known] for own in measured.curves.values())
    sigma = [
        float(s * np.sqrt(np.mean(own**2))) for s, own in zip(found.scatter, scales, strict=True)
    ]
    return Calibration(
        intervals=intervals,
        deviations=deviations,
        correlations={
            names[i]: {names[j]: float(correlations[i, j]) if i != j else 1.0 for j in active}
            for i in active
        },
        undetermined=undetermined,
        sigma=dict(zip(measured.curves, sigma, strict=True)),
        caveats=[
            *unfinished * is_unfinished,
            *_on_freedom(found, undetermined),
            *_on_residuals(found, measured, best),
        ],
    )


def _groups(free: np.ndarray, active: list[int]) -> list[list[int]]:
    """Return the `active` variables that `f x p` directions join, whichever basis those are."""
    projection = np.abs(free.T @ free)
    involved = [k for k in active if projection[k, k] > _INVOLVED]
    count, labels = connected_components(projection[np.ix_(involved, involved)] > 5 * _INVOLVED)
    return [[k for k, own in zip(involved, labels, strict=True) if own == g] for g in range(count)]


def _on_freedom(found: Covariance, groups: list[list[str]]) -> list[str]:
    if found.freedom < 1:
        return ["There are no more measured values than variables, so give sigma to get intervals."]
    if found.lacks_runs and groups:
        names = ", ".join(name for group in groups for name in group)
        return [f"Too few runs lie near the best fit to say how well it determines {names}."]
    return [
        f"The measurement does not determine {group[0]}, which hardly changes the fit."
        if len(group) == 1
        else f"The measurement does not determine {', '.join(group[:-1])} and {group[-1]} "
        "separately: they can change together, and the fit stays as good."
        for group in groups
    ]


def _on_residuals(found: Covariance, measured: Measurements, best: Trial) -> list[str]:
    sentences = []
    if measured.has_sigma and found.freedom < math.inf:
        sentences.append(
            f"The residuals are {found.scatter.max():.3g} times as large as sigma, so the "
            "intervals rest on their own scatter."
        )
    curves = np.split(measured.residuals(best.outputs), np.cumsum(measured.sizes[:-1], dtype=int))
    for (name, own), residuals in zip(measured.curves.items(), curves, strict=True):
        size = np.abs(own.curve.values / own.scale)[own.known].max()
        is_visible = np.abs(residuals).max() > (0.3 if measured.has_sigma else 1e-4 * size)
        if (
            len(residuals) >= _LEAST_FOR_A_PATTERN
            and is_visible
            and not looks_like_noise(residuals)
        ):
            sentences.append(
                f"The residuals of {name} follow a pattern. The simulator may lack an effect, or a "
                "better fit may lie elsewhere, and then the intervals are too narrow."
            )
    return sentences
