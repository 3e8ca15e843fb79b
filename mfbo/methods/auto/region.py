"""One descent's trust region: which runs its models see, and where it may look."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mfbo.methods.history import Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.subsets import Window, gaps_from
from mfbo.same_design import RESOLUTION

_NEIGHBOURS = 2  # times d + 1: the runs that fix a slope and a curvature along each input
_LARGEST = 0.25  # radius of a descent in another basin, which must not fall back into the best


class Descent(NamedTuple):
    """Where a descent began: the length of the history then, and the run that it started from.

    The descent in the best basin has no `start`, and owns all runs.
    """

    first: int = 0
    start: int | None = None
    least_radius: float = 0.0


class Region:
    """The box about a descent's best runs that just holds their nearest neighbours.

    It narrows as runs gather, and widens when the best run moves away from the others.

    Attributes:
        rows: The `n` mask of the runs that its models may see.
        own: The `n` mask of those that belong to the descent.
        leaders: Its best rows at its highest level. While none is feasible, the nearest miss.
        centre: The leader that lies amid the others.
    """

    def __init__(self, batch: Batch, rows: ndarray, descent: Descent, *, narrows: bool) -> None:
        history, runs = batch.history, batch.history.runs
        self.history, self.descent = history, descent
        # A large batch always has close neighbours, however far it is from the optimum.
        self._least_runs = int(batch.n) if batch.is_large else 0
        self.rows, self.own = rows, rows & runs.allowed
        if (start := descent.start) is not None:
            self.own = self.own & (np.arange(len(history)) >= descent.first)
            self.own[start] = True
            # Whatever is better than the start lies in a known basin, and would draw it there.
            is_worse = ~runs.feasible() | (runs.objective >= runs.objective[start])
            self.rows = self.own | (rows & is_worse & (runs.level == runs.level[start]))
        highest = runs.highest(self.own)
        self.leaders = runs.leaders(highest & runs.feasible())
        if not len(self.leaders):
            self.leaders = np.array([runs.nearest_miss(highest if highest.any() else rows)])
        X = runs.X[self.leaders]
        self.centre = int(self.leaders[np.abs(X - (X.min(0) + X.max(0)) / 2).max(-1).argmin()])
        radius = 1.0 if start is None else _LARGEST
        if narrows:
            radius = min(radius, max(self._reach(), descent.least_radius))
        self.window = Window(runs.X[self.centre], radius) if radius < 1 else None

    def _reach(self) -> float:
        """Return the radius that holds the leaders, and the centre's neighbours at its level."""
        runs = self.history.runs
        gaps = gaps_from(self.history, runs.X[self.centre]).max(-1)
        peers = np.sort(gaps[self.rows & (runs.level == runs.level[self.centre])])
        count = max(_NEIGHBOURS * (self.history.domain.dim + 1), self._least_runs)
        if len(peers) <= count:
            return np.inf
        return max(peers[count] + gaps[self.leaders].max(), RESOLUTION)

    def box(self) -> ndarray | None:
        """Return the `2 x d` trust region, if it is smaller than the domain."""
        if self.window is None:
            return None
        history, (centre, radius) = self.history, self.window
        box = history.domain.box_around(centre, radius)
        if discrete := list(history.domain.discrete):  # the next value must stay within reach
            gaps = np.abs(history.runs.X - centre)[:, discrete]
            step = np.where(gaps > 0, gaps, 1.0).min(0)
            box[0, discrete] = np.minimum(box[0, discrete], centre[discrete] - step)
            box[1, discrete] = np.maximum(box[1, discrete], centre[discrete] + step)
        return box.clip(0, 1)

    def places(self, batch: Batch) -> ndarray:
        """Return the fidelity of each run that the descent has made or waits for, in order."""
        runs, first = self.history.runs, self.descent.first
        pending = runs.among(Status.PENDING) & (np.arange(len(self.history)) >= first)
        proposed = batch.places()[max(first - len(self.history), 0) :]
        return np.append(runs.place[self.own | pending], proposed)
