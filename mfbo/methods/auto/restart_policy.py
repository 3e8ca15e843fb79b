"""When a descent ends, and which comes next: an excursion to another basin, or back to the best."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from mfbo.methods.auto import basins, first_design
from mfbo.methods.auto.design_search import DesignSearch
from mfbo.methods.auto.models import Models
from mfbo.methods.auto.trust_region import EXCURSION_RADIUS, TrustRegion
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Found
from mfbo.methods.parts.surrogates import Surrogates

# Expected gains that are not worth a run, as shares of the objective's depth. A cheap level's
# optimum is not the true one, so it is found more roughly.
_TOLERANCE, _CHEAP_TOLERANCE = 6e-4, 3e-3
_FINER = 0.3  # each time that the search comes back to the best basin
_LAG = 0.02  # a basin must promise this share of what it lags, or it would never catch up
_CALM = 10  # tolerances. A real gain above that proves a surrogate wrong that expects none
_ENDING = 3  # top runs. Fewer cannot both judge another basin and finish in the best
_SEEN = 0.02  # for each input: a top run this near has judged the basin already


@dataclass
class RestartState:
    """Rows of the history, and where the cycle stands."""

    first: int = 0  # of the present descent
    head: int | None = None  # from which it started, if it is an excursion
    to_scatter: int | None = None  # cheap runs before the next excursion
    bottoms: list[int] = field(default_factory=list)  # of the known basins
    spent: list[int] = field(default_factory=list)  # of past excursions


class RestartPolicy:
    """Begins and ends descents. `guide` is the cheapest level that is worth running."""

    def __init__(
        self, batch: Batch, designs: DesignSearch, models: Models, state: RestartState, guide: int
    ) -> None:
        self.batch, self.designs, self.models, self.state = batch, designs, models, state
        self.history, self.guide = batch.history, guide
        self.region = TrustRegion(self.history, models.rows, state.first, state.head, models.noisy)

    def get_under_way(self) -> None:
        """Leave an excursion that is pointless, or propose a run that must come before the next."""
        region, history = self.region, self.history
        if region.head is not None:
            if region.best == history.best_row(history.top) or self.is_ending():
                self._begin()
            elif region.best != region.head and not self._in_new_basin():
                self._leave_excursion()
        elif self.state.to_scatter is not None:
            self._scatter()

    def is_ending(self) -> bool:
        return self.batch.left < _ENDING * self.history.costs[-1]

    def promises_little(self, surrogates: Surrogates, found: Found | None) -> bool:
        if found is None or self.region.best is None or surrogates.incumbent is None:
            return found is None
        return found.score + surrogates.log_size < math.log(self._enough(self.region.best))

    def is_calm(self) -> bool:
        """Return whether the descent's latest runs gained little, whatever the surrogate says."""
        region, history = self.region, self.history
        if region.best is None:
            return True
        level = history.runs.level[region.best]
        values = history.runs.objective[
            region.own & region.contenders & (history.runs.level == level)
        ]
        scouting = region.head is not None and bool(level < history.top)
        recent = 1 if level == history.top else history.domain.dim + 1
        if len(values) <= recent:
            return not scouting
        return bool(values[:-recent].min() - values.min() <= _CALM * self._enough(region.best))

    def restart(self) -> bool:
        """Begin the next descent, unless this one has yet to be tried at the top.

        Return whether it did.
        """
        state, region, history = self.state, self.region, self.history
        tried = region.own_levels(self.batch).count(history.top)
        if region.best is None or tried <= (not state.first) or self.is_ending():
            return False
        if region.best not in state.bottoms:
            state.bottoms.append(region.best)
        if region.head is not None:
            self._leave_excursion()
            return True
        # With no state, the runs since the last one near the best show how far the cycle has got.
        away = 0 if state.first else len(history) - 1 - int(np.flatnonzero(self._near_best()).max())
        cheap = self.guide < history.top
        count = history.runs_worth(self.guide, 1, first_design.size(history, self.guide))
        state.to_scatter = max(count - away, 0) if cheap else 0
        if away >= count:
            state.spent = list(range(len(history) - away))
        self._begin(first=len(history) - away if away else None)
        return True

    def leave_if_seen(self, x: ndarray) -> bool:
        """End an excursion whose `d` bottom has had a top run already. Return whether it did."""
        clearance = self.batch.gap(x, self.history.top)
        best = self.region.best
        if self.region.head is None or best is None or clearance >= _SEEN * math.sqrt(len(x)):
            return False
        self.state.bottoms.append(best)
        self._leave_excursion()
        return True

    def _enough(self, best: int) -> float:
        """Return the least gain on the run in this row that is worth another."""
        history = self.history
        depth = self.models.depth()
        level = int(history.runs.level[best])
        if self.region.head is None and level == history.top:
            return depth * max(_TOLERANCE * _FINER ** self._returns(), math.ulp(1.0))
        behind = float(history.runs.objective[best]) - (history.runs.best_value(level) or 0.0)
        tolerance = _TOLERANCE if level == history.top else _CHEAP_TOLERANCE
        return max(depth * tolerance, _LAG * behind)

    def _near_best(self) -> ndarray:
        """Return the `n` mask of the runs about the present descent's best one."""
        X = self.history.runs.X
        return np.abs(X - X[self.region.best]).max(-1) <= EXCURSION_RADIUS

    def _returns(self) -> int:
        """Return how often the search has come back to the best run since it was all but found."""
        history, best = self.history, self.region.best
        top = self.region.contenders & (history.runs.level == history.top)
        behind = history.runs.objective - history.runs.objective[best]
        found = top & (behind <= _CALM * _TOLERANCE * self.models.depth())
        near = self._near_best()[found.argmax() :]
        return int((near[1:] & ~near[:-1]).sum())

    def _scatter(self) -> None:
        """Scatter cheap runs, then start from the best run that lies in no known basin."""
        state, history, batch, level = self.state, self.history, self.batch, self.guide
        level = level if level in batch.levels() else history.top
        if state.to_scatter and level < history.top:
            state.to_scatter -= 1
            candidates = history.domain.sample(batch.generator, 1)
            if found := self.designs.search.farthest(level, candidates):
                batch.add(found.point, level)
            return
        state.to_scatter = None
        head = basins.next_head(self.models.whole(), level, state.bottoms, state.spent)
        if head is not None:
            self._begin(head=head)
            return
        if level == batch.levels()[-1] and (
            design := self.designs.explore(self.models.whole().gains)
        ):
            batch.add(design.found.point, level)
        self._begin()

    def _in_new_basin(self) -> bool:
        level = int(self.history.runs.level[self.region.head])
        best = np.array([self.region.best])
        return bool(basins.separated(self.models.whole(), best, self.state.bottoms, level)[0])

    def _leave_excursion(self) -> None:
        own = np.flatnonzero(self.region.own & self.region.contenders).tolist()
        self.state.spent = [*self.state.spent, *own][-basins.CONSIDERED :]
        self._begin()

    def _begin(self, *, head: int | None = None, first: int | None = None) -> None:
        state, models = self.state, self.models
        state.first = len(self.history) + len(self.batch.proposals) if first is None else first
        state.head = head
        self.region = TrustRegion(self.history, models.rows, state.first, head, models.noisy)
