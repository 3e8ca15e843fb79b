"""What runs promise by the default's criteria: at the top level, and at each cheaper fidelity."""

import math
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy import ndarray
from torch import Tensor

from mfbo.acquisitions.in_turn import choose_in_turn
from mfbo.acquisitions.multi_fidelity import Costs, MultiFidelityCriterion
from mfbo.methods.catalog import DEAREST
from mfbo.methods.history import History
from mfbo.methods.parts.kriging import levels_of
from mfbo.methods.parts.search import Found, Score
from mfbo.models.formula import FormulaModel
from mfbo.models.levels import Range
from mfbo.models.output import Output, Surrogate
from mfbo.models.tensors import on_host

# On the deviation. Excursions do the exploring, so a descent may hurry, unless there is noise.
_GREED = 0.5


Own = TypeVar("Own", bound="Scored")


class Scored(Protocol):
    """The surrogates of one objective, or of several."""

    history: History
    models: list[Surrogate | FormulaModel]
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
        usual = _GREED if surrogates.hurries else 1.0
        self.greed = options.setdefault("exploration", usual)
        self.criterion = surrogates.criterion(X_pending=pending, **options)
        self._together: dict[bytes, list[ndarray]] = {}
        self._scores: dict[bytes, dict[float, float]] = {}

    def score(self, doubt: float = 1.0) -> Score:
        """Return the top level's score, as if the deviation were `doubt` times as large."""

        def score(features: Tensor, _: Any = None) -> Tensor:
            X = self.history.inputs(features, self.history.top)
            return (
                self.criterion.top_scores(X, exploration=doubt * self.greed)
                - self.surrogates.offset
            )

        return score

    def at(self, X: ndarray) -> ndarray:
        """Return the top level's `n` scores at `n x d` designs."""
        features = self.history.tensor(self.history.domain.host_features(X))
        return on_host(self.score()(features, features))

    def in_turn(self, X: Tensor, count: int, level: int, doubt: float) -> list[Found]:
        """Return the best of `n x d` designs for the top, each as if those before were pending."""
        history = self.history
        features = history.domain.features(X)
        inputs = history.inputs(features, history.top)
        exploration = doubt * self.greed
        rows, scores = choose_in_turn(self.criterion, inputs, count, exploration=exploration)
        found = Found.each(X[rows], [level] * count, scores - self.surrogates.offset)
        points = [own.point for own in found]
        self._together |= {point.tobytes(): points for point in points}
        return found

    def best_level(self, x: ndarray, levels: list[int]) -> int:
        """Return the level with the best score at a `d` design. The higher wins a tie."""
        history = self.history
        scores = self._along(x)
        places = {level: level / max(history.top, 1) for level in levels}
        if history.inner_costs and 1 in levels[:-1]:
            places[1] = self.best_place(x)
        known = [level for level in levels[:-1] if level in self._levels]
        return max([*known, levels[-1]], key=lambda k: (scores.get(places[k], -math.inf), k))

    def best_place(self, x: ndarray, left: float = math.inf) -> float:
        """Return the place within a range that has the best score at a `d` design.

        Its run must leave enough of the budget that is `left` for a top run.
        """
        scores = self._along(x)
        return max(self._inner(left), key=lambda place: (scores[place], place))

    def _inner(self, left: float = math.inf) -> list[float]:
        costs = self.history.inner_costs
        top = self.history.costs[-1]
        most = max(min(DEAREST * top, left - top), min(costs.values(), default=0.0))
        return [place for place, cost in costs.items() if cost <= most]

    @cached_property
    def _levels(self) -> set[int]:
        return {k for model in self.surrogates.models for k in levels_of(self.history, model)}

    def _along(self, x: ndarray) -> dict[float, float]:
        """Return a `d` design's score at each place. Those chosen with it are scored at once."""
        if x.tobytes() not in self._scores:
            history = self.history
            top = max(self.history.top, 1)
            X = np.stack(self._together.get(x.tobytes(), [x]))
            places = sorted({*(k / top for k in range(history.top + 1)), *self._inner()})
            features = history.tensor(history.domain.host_features(X)).expand(len(places), -1, -1)
            inputs = history.inputs_at(features, history.tensor(np.array(places)[:, None]))
            if history.objectives > 1:  # that criterion scores single points
                inputs = inputs.unsqueeze(-2)
            scores = self.criterion.scores(inputs).view(len(places), -1).T.tolist()
            for design, own in zip(X, scores, strict=True):
                self._scores[design.tobytes()] = dict(zip(places, own, strict=True))
        return self._scores[x.tobytes()]


def costs_for(history: History, models: list[Surrogate | FormulaModel]) -> Costs:
    """Return the costs as a criterion on these models takes them."""
    if not isinstance(Output(models[0]).levels, Range):
        widest = max((levels_of(history, model) for model in models), key=len)
        return [history.costs[level] for level in widest]
    known = {0.0: history.costs[0], **history.inner_costs, 1.0: history.costs[-1]}
    places, costs = history.tensor(np.array(list(known.items()))).T
    return lambda X: costs[(X[..., -1:] - places).abs().argmin(-1)]
