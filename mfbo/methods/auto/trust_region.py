"""One descent: which runs its surrogate sees, and where it may look."""

import numpy as np
from numpy import ndarray

from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.subsets import Window, gaps_from
from mfbo.same_design import RESOLUTION

_NEIGHBOURS = 2  # times d + 1: the runs that fix a slope and a curvature along each input
EXCURSION_RADIUS = 0.25  # at most, or it would fall back into the basin that it is to leave


class TrustRegion:
    """The box around a descent's best run that just holds its nearest neighbours.

    It narrows as runs gather there, and widens when the best run moves away from them. Masks over
    the history: `rows` may be modelled, `own` are this descent's, and `contenders` may be its best.
    """

    def __init__(
        self, history: History, rows: ndarray, first: int, head: int | None, noisy: bool | None
    ) -> None:
        self.history, self.first, self.head, runs = history, first, head, history.runs
        self.own = np.arange(len(history)) >= first
        self.rows = rows.copy()
        self.contenders = runs.feasible() & rows
        if head is not None:
            # Whatever was better than the head lies in a known basin, and would draw it there.
            better = self.contenders & (runs.objective < runs.objective[head])
            self.rows &= self.own | ((runs.level == runs.level[head]) & ~better)
            self.own[head] = True
            self.contenders &= self.own
        self.best: int | None = None  # the best run's row, at the highest level that has one
        if self.contenders.any():
            highest = self.contenders & (runs.level == runs.level[self.contenders].max())
            self.best = runs.best_among(highest)
        # Until a top run is feasible, the region closes in on the one that comes nearest.
        top = self.rows & runs.allowed & (runs.level == history.top)
        self.centre = self.best
        if head is None and top.any() and not (top & self.contenders).any():
            self.centre = int(np.where(top, runs.violations().sum(-1), np.inf).argmin())
        self.window = self._window(noisy=bool(noisy))

    def _window(self, *, noisy: bool) -> Window | None:
        history, runs = self.history, self.history.runs
        if self.centre is None:
            return None
        centre = runs.X[self.centre]
        radius = 1.0 if self.head is None else EXCURSION_RADIUS
        peers = self.rows & (runs.level == runs.level[self.centre])
        gaps = np.sort(gaps_from(history, centre)[peers].max(-1))
        inside = _NEIGHBOURS * (history.domain.dim + 1)
        if len(gaps) > inside and not noisy:  # under noise, runs gather without closing in
            radius = min(radius, max(float(gaps[inside]), RESOLUTION))
        return Window(centre, radius) if radius < 1 else None

    def box(self) -> ndarray | None:
        """Return the `2 x d` trust region, if it has one."""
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

    def levels_so_far(self, batch: Batch) -> list[int]:
        """Return the level of each run that it sees or waits for, in order."""
        return self._levels(batch, self.rows)

    def own_levels(self, batch: Batch) -> list[int]:
        """Return the level of each run that it has made or waits for, in order."""
        return self._levels(batch, self.rows & self.own)

    def _levels(self, batch: Batch, rows: ndarray) -> list[int]:
        runs = self.history.runs
        counted = rows | (self.own & runs.among(Status.PENDING))
        proposed = batch.proposals[max(self.first - len(self.history), 0) :]
        return runs.level[counted].tolist() + [proposal.level for proposal in proposed]
