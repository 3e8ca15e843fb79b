"""When a descent ends, and which comes next: an excursion to another basin, or back to the best."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from mfbo.methods.auto import basins, first_design
from mfbo.methods.auto.models import Models
from mfbo.methods.auto.trust_region import EXCURSION_RADIUS, TrustRegion
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.search import Found, Search
from mfbo.methods.parts.surrogates import Surrogates

# Expected gains that are not worth a run, as shares of the objective's depth. A cheap level's
# optimum is not the true one, so it is found more roughly.
_TOLERANCE, _CHEAP_TOLERANCE = 6e-4, 3e-3
_FINER = 0.3  # each time that the search comes back to the best basin
_LAG = 0.02  # a basin must promise this share of what it lags, or it would never catch up
_CALM = 10  # tolerances. A real gain above that proves a surrogate wrong that expects none
_ENDING = 3  # top runs. Fewer cannot both judge another basin and finish in the best
_SEEN = 0.02  # for each input: a top run this near has judged the basin already
FEW = 16  # random candidates. The best or farthest of very many would always lie in a corner
_DOUBT = 4.0  # on the deviation, where a run is to explore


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
        self, batch: Batch, search: Search, models: Models, state: RestartState, guide: int
    ) -> None:
        self.batch, self.search, self.models, self.state = batch, search, models, state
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
        level = history.level[region.best]
        values = history.objective[region.own & region.contenders & (history.level == level)]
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
        away = 0 if state.first else len(history) - 1 - int(self._near_best().nonzero().max())
        cheap = self.guide < history.top
        count = history.runs_worth(self.guide, 1, first_design.size(history, self.guide))
        state.to_scatter = max(count - away, 0) if cheap else 0
        if away >= count:
            state.spent = list(range(len(history) - away))
        self._begin(first=len(history) - away if away else None)
        return True

    def leave_if_seen(self, x: Tensor) -> bool:
        """End an excursion whose `d` bottom has had a top run already. Return whether it did."""
        clearance = self.batch.clearance(x.unsqueeze(0), self.history.top)
        best = self.region.best
        if self.region.head is None or best is None or clearance >= _SEEN * math.sqrt(len(x)):
            return False
        self.state.bottoms.append(best)
        self._leave_excursion()
        return True

    def explore(self, gains: Gains) -> Found | None:
        """Return the design where most would be gained if the surrogate were far less sure."""
        X = self.history.domain.sample(self.batch.generator, FEW)
        return self.search.among(gains.score(doubt=_DOUBT), self.batch.levels()[-1], X)

    def _enough(self, best: int) -> float:
        """Return the least gain on the run in this row that is worth another."""
        history, depth = self.history, self.models.depth()
        level = int(history.level[best])
        if self.region.head is None and level == history.top:
            return depth * max(_TOLERANCE * _FINER ** self._returns(), math.ulp(1.0))
        behind = float(history.objective[best]) - (history.best_value(level) or 0.0)
        tolerance = _TOLERANCE if level == history.top else _CHEAP_TOLERANCE
        return max(depth * tolerance, _LAG * behind)

    def _near_best(self) -> Tensor:
        """Return the `n` mask of the runs about the present descent's best one."""
        X = self.history.X
        return (X - X[self.region.best]).abs().amax(-1) <= EXCURSION_RADIUS

    def _returns(self) -> int:
        """Return how often the search has come back to the best run since it was all but found."""
        history, best = self.history, self.region.best
        top = self.region.contenders & (history.level == history.top)
        behind = history.objective - history.objective[best]
        found = top & (behind <= _CALM * _TOLERANCE * self.models.depth())
        near = self._near_best()[int(found.nonzero().min()) :]
        return int((near[1:] & ~near[:-1]).sum())

    def _scatter(self) -> None:
        """Scatter cheap runs, then start from the best run that lies in no known basin."""
        state, history, batch, level = self.state, self.history, self.batch, self.guide
        level = level if level in batch.levels() else history.top
        if state.to_scatter and level < history.top:
            state.to_scatter -= 1
            candidates = history.domain.sample(batch.generator, 1)
            if found := self.search.farthest(level, candidates):
                batch.add(found.x, level)
            return
        state.to_scatter = None
        head = basins.next_head(self.models.whole(), level, state.bottoms, state.spent)
        if head is not None:
            self._begin(head=head)
            return
        if level == batch.levels()[-1] and (found := self.explore(self.models.whole().gains)):
            batch.add(found.x, level)
        self._begin()

    def _in_new_basin(self) -> bool:
        X, level = self.history.X, int(self.history.level[self.region.head])
        best, bottoms = X[self.region.best].unsqueeze(0), X[self.state.bottoms]
        return bool(basins.separated(self.models.whole(), best, bottoms, level))

    def _leave_excursion(self) -> None:
        own = (self.region.own & self.region.contenders).nonzero().flatten().tolist()
        self.state.spent = [*self.state.spent, *own][-basins.CONSIDERED :]
        self._begin()

    def _begin(self, *, head: int | None = None, first: int | None = None) -> None:
        state, models = self.state, self.models
        state.first = len(self.history) + len(self.batch.proposals) if first is None else first
        state.head = head
        self.region = TrustRegion(self.history, models.rows, state.first, head, models.noisy)
