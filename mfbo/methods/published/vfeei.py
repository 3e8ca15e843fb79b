"""Methods that maximize one criterion over all levels and run its best point: VFEEI and baselines.

With constraints, each criterion but the confidence bound is multiplied by the top level's
probability of feasibility, and improves on the best feasible run.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from mfbo import acquisitions
from mfbo.acquisitions.base import Criterion
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Search, as_score, near_best
from mfbo.methods.protocol import State
from mfbo.methods.published.loop import KrigingMethod
from mfbo.methods.published.models import Models


@dataclass(frozen=True, kw_only=True)
class _Infill(KrigingMethod):
    @abstractmethod
    def criterion(self, models: Models, **shared: Any) -> Criterion: ...

    def choose(self, batch: Batch, models: Models, search: Search, state: State) -> None:
        levels = self.open_levels(batch, models)
        history = batch.history
        if not levels:
            return
        if models.is_exact:  # these criteria choose a level by the objective's doubt
            levels = levels[-1:]
        criterion = self.criterion(models, maximize=False, X_pending=models.unsettled(batch))
        terms: list[Any] = [criterion]
        if models.constraints and criterion._log:
            terms.append(models.views.log_feasibility)
        found = search.best(
            as_score(history, *terms), levels, initial=near_best(batch, history.top)
        )
        if found:
            batch.add(found.x, found.level)


def incumbent(models: Models, level: int) -> float:
    """Return a level's best feasible value.

    Until it has one, any feasible design would beat its worst. A formula leaves no doubt, so what
    it puts beyond that mark would never be tried: the mark then lies further out.
    """
    history = models.history
    if (best := history.runs.best_value(level)) is not None:
        return best
    values = history.runs.Y[history.runs.has(0) & (history.runs.level == level), 0]
    return float(values.max() + models.is_exact * (values.max() - values.min()))


@dataclass(frozen=True, kw_only=True)
class VFEEI(_Infill):
    """ISMA-VFEEI (Guan, Zhi and Wang 2025). `distance=False` is the paper's VFEEI-D."""

    name = "vfeei"
    distance: bool = True

    def criterion(self, models: Models, **shared: Any) -> Criterion:
        best = [incumbent(models, level) for level in models.levels]
        return acquisitions.LogVFEEI(
            models.objective, costs=models.costs, best_f=best, distance=self.distance, **shared
        )


@dataclass(frozen=True, kw_only=True)
class VFEI(_Infill):
    """Variable-fidelity expected improvement (Zhang, Han and Zhang 2018)."""

    name = "vf-ei"

    def criterion(self, models: Models, **shared: Any) -> Criterion:
        best = incumbent(models, models.history.top)
        return acquisitions.LogVFEI(models.objective, best_f=best, **shared)


@dataclass(frozen=True, kw_only=True)
class VFPI(_Infill):
    """Variable-fidelity probability of improvement (Ruan et al. 2020)."""

    name = "vf-pi"

    def criterion(self, models: Models, **shared: Any) -> Criterion:
        best = incumbent(models, models.history.top)
        return acquisitions.LogVFPI(models.objective, costs=models.costs, best_f=best, **shared)


@dataclass(frozen=True, kw_only=True)
class AEI(_Infill):
    """Augmented expected improvement (Huang et al. 2006)."""

    name = "aei"

    def criterion(self, models: Models, **shared: Any) -> Criterion:
        best = incumbent(models, models.history.top) if models.constraints else None
        return acquisitions.LogAugmentedEI(
            models.objective, costs=models.costs, best_f=best, **shared
        )


@dataclass(frozen=True, kw_only=True)
class VFLCB(_Infill):
    """The variable-fidelity lower confidence bound (Jiang et al. 2019), `kappa` deviations wide."""

    name = "vf-lcb"
    kappa: float = 1.96

    def criterion(self, models: Models, **shared: Any) -> Criterion:
        return acquisitions.VFCLCB(models.as_list(), costs=models.costs, kappa=self.kappa, **shared)


@dataclass(frozen=True, kw_only=True)
class EGO(_Infill):
    """Efficient global optimization: expected improvement, on the top fidelity alone."""

    name = "ego"
    top_only = True

    def usual_top_points(self, dim: int) -> int:
        return 2 * (dim + 4)

    def criterion(self, models: Models, **shared: Any) -> Criterion:
        best = incumbent(models, models.history.top)
        return acquisitions.LogGeneralizedEI(models.objective, best_f=best, **shared)


@dataclass(frozen=True, kw_only=True)
class CEI(EGO):
    """Constrained expected improvement: EGO times the probability of feasibility."""

    name = "cei"

    def usual_top_points(self, dim: int) -> int:
        return 3 * dim
