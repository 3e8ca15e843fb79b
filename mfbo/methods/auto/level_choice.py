"""At which level to run a design, and whether one that has had a cheaper run goes in its place."""

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from mfbo.methods.auto import first_design
from mfbo.methods.auto.basins import CONSIDERED
from mfbo.methods.auto.trust_region import TrustRegion
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import TRIED, Batch
from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.search import Found
from mfbo.same_design import RESOLUTION

_MOST_LEAD = 10  # cheap runs for each input, which find a smooth optimum however little they cost
_IN_A_ROW = 1.5  # top runs' worth of cheaper ones, after which the cheap model is due a correction
_GROWTH = 0.5  # of all spent before. On a range the dearer runs correct, and top runs only confirm
# In nats of expected gain, how far a design that has had a cheaper run may trail a new one. On a
# ladder of levels that is far: the new one owes part of its promise to the surrogate's errors.
_TIE, _ON_A_LADDER = 0.03, 1.0
_HALVING = 3  # one design in so many may climb a ladder: the usual rate of successive halving
_TO_MODEL = 2  # runs of a level, with fewer of which its factor and its offset are both unknown


class LevelChoice:
    """Chooses a run's level. `counts` holds the descent's runs at each level."""

    def __init__(self, batch: Batch, region: TrustRegion, gains: Gains, levels: list[int]) -> None:
        self.levels = levels
        self.batch, self.region, self.gains = batch, region, gains
        self.history = batch.history
        self.so_far = region.levels_so_far(batch)
        self.counts = [self.so_far.count(level) for level in range(self.history.top + 1)]
        # A range's model relates its fidelities well enough to choose a design for the top alone.
        self.has_ladder = (
            not self.history.inner_costs
            and len({self.history.costs[level] for level in levels[:-1]}) > 1
        )

    def level(self, x: ndarray, *, stalled: bool) -> int:
        """Return the level at which to run a `d` design."""
        history, top, head = self.history, self.history.top, self.region.head
        usable = usable_levels(self.batch, self.levels, x)
        if len(usable) == 1 or (head is not None and history.runs.level[head] == top):
            return usable[-1]
        if not self.counts[-1]:  # descend on the cheapest level, then climb through the others
            made = int(self.region.own.sum()) + len(self.batch.proposals)
            if history.inner_costs and self.counts[1]:  # the error's slope costs less there
                learning = not stalled and self.counts[1] <= history.domain.dim
                return 1 if learning and 1 in usable else top
            if not stalled and made < self._lead():
                return usable[0]
            return next(k for k in usable if not self.counts[k] or k == top)
        if scarce := [level for level in usable[:-1] if self.counts[level] < _TO_MODEL]:
            return scarce[0]
        if top_is_due(history, self.levels[0], self.so_far):
            return top
        return self.gains.best_level(x, usable)

    def run_for(self, found: Found, level: int) -> ndarray:
        """Return the design to run at a level, for which a search has `found` a new one."""
        history = self.history
        X = self.history.runs.X[self._promotable(level)]
        if self.has_ladder and not self.counts[level] and len(X):
            merit = self.gains.surrogates.merit(history.tensor(history.domain.host_features(X)))
            return X[int(merit.argmax())]
        if len(X):
            scores = self.gains.at(X)
            on_a_ladder = self.has_ladder and not self.batch.last_top_run()
            if scores.max() > found.score - (_ON_A_LADDER if on_a_ladder else _TIE):
                return X[scores.argmax()]
        return found.point

    def place(self, x: ndarray, level: int) -> float | None:
        """Return where within a range to run a `d` design. Until top runs can say, the middle."""
        return place_for(self.batch, self.gains, x, level) if self.counts[-1] else None

    def _lead(self) -> int:
        """Return the runs that a descent makes before it leaves the cheapest level.

        Beyond any first design, they are worth what a slope would cost at the top.
        """
        history = self.history
        dim = self.history.domain.dim
        guide = self.levels[0]
        lead = history.runs_worth(guide, dim / history.top, _MOST_LEAD * dim)
        return lead + first_design.size(history, guide) * (self.region.head is None)

    def _promotable(self, level: int) -> ndarray:
        """Return the rows of the descent's designs whose highest run is the next below `level`."""
        batch, runs = self.batch, self.history.runs
        rows = self.region.contenders & (runs.level < level)
        if batch.levels()[-1] != self.history.top or not rows.any():
            return runs.level[:0]
        rows &= runs.level == runs.level[rows].max()
        if self.has_ladder:  # as in successive halving: a poor run's doubt is no reason to go on
            values = np.sort(runs.objective[rows])
            rows &= runs.objective <= values[len(values) // _HALVING]
        if (box := self.region.box()) is not None:
            rows &= ((box[0] <= runs.X) & (box[1] >= runs.X)).all(-1)
        rows = np.flatnonzero(rows)[-CONSIDERED:]
        higher = batch.levels_of(*TRIED) > runs.level[rows, None]
        return rows[~((cdist(runs.X[rows], batch.designs(*TRIED)) < RESOLUTION) & higher).any(-1)]


def place_for(batch: Batch, gains: Gains, x: ndarray, level: int) -> float | None:
    """Return the best place for a `d` design, if its level is the inside of a range and is free."""
    history = batch.history
    is_free = history.inner_costs and level == 1 and history.fixed_level is None
    return gains.best_place(x, batch.left) if is_free else None


def top_is_due(history: History, guide: int, so_far: list[int]) -> bool:
    """Return whether the runs at these levels, some at the top, end in enough cheaper ones."""
    since = so_far[::-1].index(history.top)
    size = first_design.size(history, guide)
    if history.inner_costs:  # most runs on a range cost too little to be counted
        spent = sum(history.costs[level] for level in so_far[len(so_far) - since :])
        before = sum(history.costs[level] for level in so_far) - spent
        enough = max(_IN_A_ROW * history.costs[-1], _GROWTH * before)
        return spent >= enough or since >= _MOST_LEAD * history.domain.dim
    return since >= history.runs_worth(guide, _IN_A_ROW, size)


def usable_levels(batch: Batch, levels: list[int], x: ndarray) -> list[int]:
    """Return the affordable levels, but for cheap ones that have had a `d` design or would fail."""
    *cheaper, highest = batch.levels()
    fresh = [level for level in cheaper if level in levels and batch.is_new(x, level)]
    return [level for level in fresh if _works(batch.history, x, level)] + [highest]


def _works(history: History, x: ndarray, level: int) -> bool:
    """Return whether the run of a level that is nearest to a `d` design did not fail."""
    runs = history.runs
    if not (failed := (runs.level == level) & runs.among(Status.FAILED)).any():
        return True
    gaps = np.linalg.norm(runs.X - x, axis=-1)
    return gaps[failed].min() >= gaps[(runs.level == level) & runs.done].min(initial=np.inf)
