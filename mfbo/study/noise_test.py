"""Find out whether a study is noisy, for the methods that do not: by one repeat of a run."""

from itertools import pairwise

from mfbo.methods.parts.noise import GROWTH, REPLICATE, seems_noisy
from mfbo.spec.trial import Trial, notes_of
from mfbo.spec.trial_set import TrialSet
from mfbo.spec.values import number
from mfbo.study.planner import Planner

_SPARE_RUNS = 3  # beyond the number of inputs. A plane passes through fewer, whatever their noise
_ENDING = 3  # top runs left: one for the repeat, and one for the method to end with


def run_to_repeat(planner: Planner, tested: int) -> tuple[Trial | None, int]:
    """Return a run to repeat if the runs seem noisy, and how many runs have been looked at.

    `tested` is that number from the last call.
    """
    trial_set, settings = planner.trial_set, planner.trial_set.settings
    has_curves = settings.fidelities.by_steps or settings.fidelities.continues
    tests_itself = settings.method.name == "auto" and not (
        has_curves or trial_set.costs.continues() or settings.tolerances
    )
    is_ending = trial_set.top_runs_left() < _ENDING and trial_set.done > tested
    if tests_itself or not (trial_set.done >= GROWTH * tested or is_ending):
        return None, tested
    own = [t for t in trial_set.trials if trial_set.worked(t) and not notes_of(t).added]
    levels = [settings.fidelities.level(trial.fidelity) for trial in own]
    # The first steps of a training show its noise for the least cost.
    level = min(levels, default=0) if has_curves else settings.fidelities.top_level
    runs = [t for t, at in zip(own, levels, strict=True) if at == level and trial_set.allowed(t)]
    costs = trial_set.costs.by_level()
    if not runs or trial_set.left() < costs[level] + costs[-1] or _has_repeated(trial_set):
        return None, trial_set.done
    history = planner.history()
    row = planner.row_of(runs[-1])
    count = (history.runs.done & (history.runs.level == level)).sum()
    can_fit = history.learned and count >= len(settings.space) + _SPARE_RUNS
    if any(_zigzags(trial_set, t) for t in own) or (can_fit and seems_noisy(history, row)):
        return runs[-1] if has_curves else trial_set.leader or runs[-1], trial_set.done
    return None, trial_set.done


def _has_repeated(trial_set: TrialSet) -> bool:
    return any(
        notes_of(trial).tag == REPLICATE and trial.state != "failed" for trial in trial_set.trials
    )


def _zigzags(trial_set: TrialSet, trial: Trial) -> bool:
    """Return whether a training's curve turns more than once, as overfitting alone would not."""
    reports = trial_set.reports_along(trial).values()
    for name in trial_set.settings.objectives.sources:
        changes = [number(b, name) - number(a, name) for a, b in pairwise(reports)]
        if sum(first * second < 0 for first, second in pairwise(changes)) > 1:
            return True
    return False
