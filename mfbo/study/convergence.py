"""End a study once further runs promise less than its `min_gain`."""

import numpy as np

from mfbo.spec.trial import Trial
from mfbo.study.expected_gain import expected_gain
from mfbo.study.surrogates import OutputModels

# Top runs beyond the number of inputs. With fewer, a model cannot know the slope of the cheap
# level's error, and may expect nothing where much is left.
_SPARE_RUNS = 3
_RECENT = 3  # top runs, whose real gain would prove a model wrong that expects none


def why_converged(models: OutputModels, best: Trial | None) -> str | None:
    """Return the reason to stop, if the latest top runs gained little and the next one should too.

    `best` is the study's answer so far.
    """
    settings, history = models.trial_set.settings, models.planner.history()
    runs, name = history.runs, settings.objectives.name
    top = runs.done & (runs.level == history.top)
    if best is None or settings.min_gain is None or top.sum() < history.domain.dim + _SPARE_RUNS:
        return None
    values = np.where(runs.feasible(), runs.objective, np.inf)[top]
    if values[:-_RECENT].min() - values.min() >= settings.min_gain:
        return None
    gain = expected_gain(models, models.planner.row_of(best))
    if gain >= settings.min_gain:
        return None
    return (
        f"the study has converged. The most promising further run is expected to improve {name} by "
        f"{gain:.2g}, which is less than min_gain={settings.min_gain:g}. That cannot rule out a "
        "better region that no run has touched"
    )
