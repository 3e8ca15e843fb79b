"""What runs promise by the default's criteria: at the top level, and at each cheaper fidelity."""

import math
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from mfbo.acquisitions.multi_fidelity import Costs, MultiFidelityCriterion
from mfbo.methods.history import History
from mfbo.methods.parts.kriging import levels_of
from mfbo.methods.parts.search import Score
from mfbo.models.fidelity_range import FidelityRangeGP
from mfbo.models.output import Surrogate

# On the deviation. Excursions do the exploring, so a descent may hurry. Under noise it may not, nor
# beside a pending run, which is the hurried one already.
_GREED = 0.5
# Of the top's cost. A cheap level must be learned, and its error too: a dearer one saves nothing.
DEAREST = 0.35


Own = TypeVar("Own", bound="Scored")


class Scored(Protocol):
    """The surrogates of one objective, or of several."""

    history: History
    models: list[Surrogate]
    hurries: bool

    @property
    def offset(self) -> float: ...
    def criterion(self, **options: Any) -> MultiFidelityCriterion: ...


class Gains(Generic[Own]):
    """What runs promise by the surrogates' criterion, with any `pending` inputs believed.

    Its scores are relative to the objective's size, so that a search is the same in any units.
    `options` go to the criterion.
    """

    def __init__(self, surrogates: Own, pending: Tensor | None = None, **options: Any) -> None:
        self.surrogates, self.history = surrogates, surrogates.history
        usual = _GREED if surrogates.hurries and pending is None else 1.0
        self.greed = options.setdefault("exploration", usual)
        self.criterion = surrogates.criterion(X_pending=pending, **options)

    def score(self, doubt: float = 1.0) -> Score:
        """Return the top level's score, as if the deviation were `doubt` times as large."""

        def score(features: Tensor, _: Any = None) -> Tensor:
            X = self.history.inputs(features, self.history.top)
            return (
                self.criterion.top_scores(X, exploration=doubt * self.greed)
                - self.surrogates.offset
            )

        return score

    def at(self, X: Tensor) -> Tensor:
        """Return the top level's `n` scores at `n x d` designs."""
        return self.score()(self.history.domain.features(X), self.history.level[:0])

    def best_level(self, x: Tensor, levels: list[int]) -> int:
        """Return the level with the best score at a `d` design. The higher wins a tie."""
        history = self.history
        known = {k for model in self.surrogates.models for k in levels_of(history, model)}
        levels = [level for level in levels[:-1] if level in known] + levels[-1:]
        places = [level / max(history.top, 1) for level in levels]
        if history.inner_costs and 1 in levels[:-1]:
            places[levels.index(1)] = self.best_place(x)
        return max(zip(self._along(x, places), levels, strict=True))[1]

    def best_place(self, x: Tensor, left: float = math.inf) -> float:
        """Return the place within a range that has the best score at a `d` design.

        Its run must leave enough of the budget that is `left` for a top run.
        """
        costs, top = self.history.inner_costs, self.history.costs[-1]
        most = max(min(DEAREST * top, left - top), min(costs.values()))
        places = [place for place, cost in costs.items() if cost <= most]
        return max(zip(self._along(x, places), places, strict=True))[1]

    def _along(self, x: Tensor, places: list[float]) -> list[float]:
        features = self.history.domain.features(x).expand(len(places), -1)
        X = self.history.inputs_at(features, x.new_tensor(places))
        return self.criterion(X.unsqueeze(-2)).tolist()


def costs_for(history: History, models: list[Surrogate]) -> Costs:
    """Return the costs as a criterion on these models takes them."""
    if not isinstance(models[0], FidelityRangeGP):
        widest = max((levels_of(history, model) for model in models), key=len)
        return [history.costs[level] for level in widest]
    known = {0.0: history.costs[0], **history.inner_costs, 1.0: history.costs[-1]}
    places, costs = history.X.new_tensor(list(known.items())).T
    return lambda X: costs[(X[..., -1:] - places).abs().argmin(-1)]
