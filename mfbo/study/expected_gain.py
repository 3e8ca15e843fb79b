"""What one more run at the top fidelity should gain, by the models that `predict` uses."""

import math

import torch
from torch import Tensor

from mfbo.acquisitions.tails import log_cdf, log_improvement
from mfbo.acquisitions.view import OutputView
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import brief_search
from mfbo.models.learning_curve import LearningCurveGP
from mfbo.study.surrogates import OutputModels

_NEAR_THE_BEST = 512  # candidates


def expected_gain(models: OutputModels, row: int) -> float:
    """Return the largest expected improvement on the feasible top run in this row of the history.

    It is in the objective's units, and is weighed by the chance to keep the limits.
    """
    history, objectives = models.planner.history(), models.trial_set.settings.objectives
    name, sign = objectives.name, objectives.sign
    best = history.objective[row] * sign
    if history.noisy:
        best = models.moments(name, history.X[row, None])[0][0]

    def score(features: Tensor, _: Tensor) -> Tensor:
        X = history.domain.designs(features)
        total = _log_improvement(models, name, X, best, maximize=sign < 0)
        for limit in objectives.limits:
            total = total + _log_chance(models, limit.output, X, limit.bound, above=not limit.upper)
        return total

    batch = Batch(history, 1)
    initial = history.domain.around(batch.generator, history.X[row], _NEAR_THE_BEST)
    with torch.no_grad():
        found = brief_search(batch, {}).best(score, [history.top], initial=initial)
    return math.exp(found.score) if found else 0.0


def _view(models: OutputModels, name: str, maximize: bool) -> OutputView | None:
    """Return a view of an output's model, if that is warped. Else its moments say all."""
    if name in models.space.derived.exact or isinstance(model := models.of(name), LearningCurveGP):
        return None
    view = OutputView(model, maximize=maximize)
    return view if view.warp else None


def _log_improvement(
    models: OutputModels, name: str, X: Tensor, best: Tensor, *, maximize: bool
) -> Tensor:
    sign = 1 if maximize else -1
    if view := _view(models, name, maximize):
        return view.log_improvement(*view.top_normal(models.inputs(X)), view.to_normal(sign * best))
    mean, variance = models.moments(name, X)
    return log_improvement(
        sign * (mean - best), variance.clamp_min(1e-30 * best**2 + 1e-300).sqrt()
    )


def _log_chance(models: OutputModels, name: str, X: Tensor, bound: float, *, above: bool) -> Tensor:
    sign = 1 if above else -1
    if view := _view(models, name, above):
        mean, sigma = view.top_normal(models.inputs(X))
        return log_cdf((mean - view.to_normal(X.new_tensor(sign * bound))) / sigma)
    mean, variance = models.moments(name, X)
    return log_cdf(sign * (mean - bound) / variance.clamp_min(1e-30 * bound**2 + 1e-100).sqrt())
