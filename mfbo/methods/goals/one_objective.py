"""One objective under limits, by expected improvement."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from botorch.utils.safe_math import log_fatplus, logmeanexp
from numpy import ndarray
from torch import Tensor

from mfbo.acquisitions.multi_fidelity_ei import LogMultiFidelityEI
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Gains, Goal
from mfbo.methods.parts.search import Score
from mfbo.models.composite import CompositeModel
from mfbo.models.tensors import download

_GREED = 0.5  # on the deviation. Restarts explore, so a descent may hurry unless there is noise
_SURE = 2.0  # deviations within every limit. Under noise, a run may have met a limit by luck


class SampledGains(Gains):
    """Takes the improvement of a formula of outputs from samples, since it is not normal."""

    def score(self, doubt: float = 1.0) -> Score:
        criterion: Any = self.criterion
        latent, history = criterion.view.latent, self.history
        if not criterion.has_best:
            return super().score(doubt)

        def score(features: Tensor, _: Tensor) -> Tensor:
            samples = latent.samples(features, -1, doubt * criterion.exploration)
            gains = (-samples - criterion.best) / math.exp(self.log_depth)
            log_gain = logmeanexp(log_fatplus(gains, tau=1e-7), dim=0)
            return log_gain + _log_chance(criterion, history.inputs(features, history.top))

        return score


class OneObjective(Goal):
    """Within this class the objective is signed so that larger is better."""

    tolerance = 6e-4

    def depth(self) -> float:
        values, best = self._predicted(self._first_rows())[0], self._best(of_any_fidelity=False)
        best = values.max() if best is None else max(values.max(), best)
        return float(max(best - np.quantile(values, 0.4), 1e-12 * np.abs(values).max(), 1e-300))

    def gains(self, depth: float, pending: Tensor | None, fidelities: list[Fidelity]) -> Gains:
        # On a range, the costlier runs find the optimum and top runs only confirm it. Measured
        # against the best top run, a gain that is known already would draw run after run.
        is_learning = self.history.fidelities.is_range and len(fidelities) > 1
        best = self._best(of_any_fidelity=is_learning)
        options = self._restoration() if best is None else {"best_f": self._unsigned(best)}
        has_top = self.history.top in self.history.runs.level[self.contenders]
        # A range's model takes its error for small until runs far apart show otherwise.
        hurries = not (self.noisy or (self.history.fidelities.is_range and has_top))
        options |= {"exploration": _GREED if hurries else 1.0, "X_pending": pending}
        criterion = LogMultiFidelityEI(**self._options() | options)
        if best is None:  # any gain in feasibility is worth a run, whatever its units
            return Gains(self.history, criterion, 1e-300)
        is_composite = isinstance(self.models[0], CompositeModel)
        return (SampledGains if is_composite else Gains)(self.history, criterion, depth)

    def answer_score(self, depth: float) -> Score:
        """Return the predicted objective in depths, plus ln of the chance to keep the limits.

        Under noise the study only returns a run that is sure to keep them, so one must be made.
        """
        history, plain = self.history, self._plain

        def score(features: Tensor, _: Tensor) -> Tensor:
            X = history.inputs(features, history.top)
            value = plain.view.from_normal(plain.view.top_normal_mean(X)) / depth
            return value + _log_chance(plain, X, doubt=_SURE if self.noisy else 1.0)

        return score

    @cached_property
    def _plain(self) -> LogMultiFidelityEI:
        """A criterion with nothing to beat, which only serves to read the models."""
        return LogMultiFidelityEI(**self._options(), best_f=self._unsigned(-math.inf))

    def _unsigned(self, value: float) -> float:
        return value if self.maximize else -value

    def _predicted(self, rows: ndarray) -> list[ndarray]:
        """Return the top level's objective at `n` rows, and its least margin to a limit."""
        plain, X = self._plain, self._inputs(rows)
        if plain.constraints is None:
            (values,) = download(plain.view.from_normal(plain.view.top_normal_mean(X)))
            return [values, np.full(len(X), np.inf)]
        mean, sigma = plain.outputs.top_normal(X)
        margins = (plain.constraints.upper - mean[:, 1:]) / sigma[:, 1:]
        return download(plain.view.from_normal(mean[:, 0]), margins.amin(-1))

    @cached_property
    def _standings(self) -> list[ndarray]:
        return self._predicted(self.contenders)

    def _best(self, *, of_any_fidelity: bool) -> float | None:
        """Return the best prediction for the contenders that keep the limits, if any does.

        That is preferred to the best value, which noise has made too good.
        """
        runs = self.history.runs
        if not self.contenders.any():
            return None
        values, margins = self._standings
        top = (runs.level == self.history.top)[self.contenders]
        feasible = runs.feasible()[self.contenders]
        holds = np.where(top, feasible, margins >= 0 if top.any() else feasible)
        if top.any() and not (of_any_fidelity and (top & feasible).any()):
            holds &= top
        if self.noisy and (holds & (margins >= _SURE)).any():
            holds &= margins >= _SURE
        return float(values[holds].max()) if holds.any() else None

    def _restoration(self) -> dict[str, Any]:
        """While nothing is feasible, return the problem of improving on the nearest miss.

        Its worst constraint is the objective, and no other may get worse. The chance to be feasible
        would lead to where the models know least, and so never close in on a small set.
        """
        runs = self.history.runs
        rows = runs.highest(self.contenders & ~np.isnan(runs.excess).any(-1))
        shares = runs.violations()[row := runs.nearest_miss(rows)]
        if not (rows.any() and shares.any()):
            return {"best_f": self._unsigned(-math.inf)}
        limits = dict(enumerate(runs.excess[row].clip(min=0).tolist(), start=1))
        worst = 1 + int(shares.argmax())
        best = limits.pop(worst)
        others = {output: (None, limit) for output, limit in limits.items()}
        return {"objective_index": worst, "best_f": best, "constraints": others, "maximize": False}


def _log_chance(criterion: LogMultiFidelityEI, X: Tensor, doubt: float = 1.0) -> Tensor | float:
    """Return ln of the chance that `... x inputs` points keep the limits, with wider deviations."""
    if (limits := criterion.constraints) is None:
        return 0.0
    mean, sigma = (part[..., 1:] for part in criterion.outputs.top_normal(X))
    return limits.log_chances(mean, doubt * sigma).sum(-1)
