"""Search a trust region for the design that promises most."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfbo.methods.auto.region import Region
from mfbo.methods.goals.base import Gains
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Found, Score, Search
from mfbo.optim.sampling import uniform

FEW = 16  # random candidates. The best or farthest of very many would always lie in a corner
_DOUBT = 4.0  # on the deviation, where a run is to explore
_AROUND = 32  # points about the best runs and the last, where late peaks are too narrow to hit
# In a batch, the designs that follow one search over those chosen before. Candidates that were
# drawn around one peak go stale, but the later a design, the less its exact place matters.
_GROWTH = 2
_FOR_EACH, _ON_A_GPU = 16, 64  # candidates for each design, whose joint covariance is needed
_MOST_COUNTED = 20  # designs. Up to twice as many make do with the same candidates


def best_in(search: Search, region: Region, score: Score) -> Found | None:
    """Return the design in a region with the highest score, among those that may be run."""
    history, generator, box = search.history, search.batch.generator, region.box()
    near = history.domain.near(generator, _good_designs(search.batch, region), _AROUND)
    last = history.domain.around(generator, history.X[-1], _AROUND)
    return search.best(
        score,
        search.batch.levels()[-1:],  # the user may have fixed a cheaper level
        box=None if box is None else history.tensor(box),
        initial=torch.cat([near, last]),
        repeats=bool(history.noisy),
    )


def best_to_explore(search: Search, gains: Gains, level: int, X: Tensor) -> Found | None:
    """Return the best of `n x d` random designs, were the models far less sure than they are.

    The quarter that lies nearest to other runs is left out, since it would not explore.
    """
    farthest = search.batch.clearance(X, level).argsort(descending=True, stable=True)
    return search.among(gains.score(_DOUBT), level, X[farthest[: len(X) - len(X) // 4]])


def _good_designs(batch: Batch, region: Region) -> Tensor:
    """Return the `n x d` leaders. A front's are joined by those of cheap runs, and pending runs."""
    history, runs = batch.history, batch.history.runs
    X = [runs.X[region.leaders]]
    if history.objectives > 1:
        cheap = region.own & runs.feasible() & (runs.level < runs.level[region.centre])
        X += [runs.X[runs.leaders(cheap)], batch.designs(Status.PENDING)]
    return history.tensor(np.concatenate(X))


class DesignQueue:
    """The designs of one batch that serve the same purpose, several of which share each search."""

    gains: Gains  # by which those that wait were chosen

    def __init__(self, search: Search) -> None:
        self.search, self.batch, self.taken = search, search.batch, 0
        self._region: Region | None = None
        self._waiting: list[Found] = []
        self._alone: list[Found | None] = []

    def pop(self, region: Region) -> Found | None:
        """Return the next design that waits, if it was chosen for this region."""
        while self._waiting and region is self._region:
            found = self._waiting.pop(0)
            if self.batch.history.noisy or self.batch.is_new(found.point, found.level):
                self.taken += 1
                return found
        return None

    def refill(self, region: Region, gains: Gains, doubt: float) -> Found | None:
        """Search for the best design and return it. Choose others in turn, which then wait."""
        batch, self.gains = self.batch, gains
        self._region, self._alone = region, self._alone if region is self._region else []
        found = best_in(self.search, region, gains.score(doubt))
        self._waiting = [found] if found else []
        count = int(
            min(batch.n - len(batch.proposals), 1 + _GROWTH * self.taken, 2 * _MOST_COUNTED)
        )
        if found and count > 1 and doubt == 1 and gains.chooses_in_turn:
            each = _ON_A_GPU if batch.history.on_gpu else _FOR_EACH
            X = self._candidates(region, found, min(count + _GROWTH, _MOST_COUNTED) * each)
            X = torch.cat([found.x.unsqueeze(0), self.search.allowed(X, found.level)])
            self._waiting = gains.in_turn(X, min(count, len(X)), found.level)
        return self.pop(region)

    def alone(self, gains: Callable[[], Gains]) -> Found | None:
        """Return the region's best design by the `gains` that know of no pending run."""
        assert self._region is not None
        self._alone = self._alone or [best_in(self.search, self._region, gains().score())]
        return self._alone[0]

    def _candidates(self, region: Region, found: Found, count: int) -> Tensor:
        """Return `count x d` designs in a region, at all distances from the good ones."""
        history, generator, box = self.batch.history, self.batch.generator, region.box()
        good = torch.cat([_good_designs(self.batch, region), found.x.unsqueeze(0)])
        low, high = history.tensor(np.array([[0.0], [1.0]]) if box is None else box)
        if history.objectives > 1:
            X = history.domain.near(generator, good, count // 8)
            return history.domain.within(None, X.clamp(low, high))
        starts = good.repeat(count // 2, 1)
        anywhere = torch.lerp(low, high, uniform(generator, *starts.shape))
        shares = 2 * uniform(generator, len(starts), 1) ** 2
        return history.domain.within(None, starts.lerp(anywhere, shares).clamp(low, high))
