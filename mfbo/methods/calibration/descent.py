"""Gauss-Newton steps in a trust region, on the fidelity that guides, with top runs at its ends.

As in DFO-LS (Cartis et al. 2019), the slopes come from the runs that the steps have made anyway. A
run is only spent on them when those runs do not spread in all directions.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from mfbo.methods.calibration.residuals import Residuals, SumOfSquares
from mfbo.methods.domain import MIN_SEPARATION
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import TRIED, Batch, Run

FIRST_RADIUS, _LARGEST, _SMALLEST = 0.1, 0.5, 4 * MIN_SEPARATION  # on the cube
_NEAR, _SPREAD = 10.0, 0.1  # in radii: runs so near must spread so far along every direction
_POOR, _GOOD = 0.1, 0.7  # shares of its promise that a step has kept
_MISSES = 2  # poor steps in a row, after which the slopes are in doubt
_WORTH_A_CHEAP_RUN = 0.03  # of the gain that the next top run is already promised


@dataclass
class DescentState:
    """One descent. It owns the run `start`, and all from the row `first` on."""

    start: int | None = None
    first: int = 0
    radius: float = FIRST_RADIUS
    row: int | None = None  # of its last run at the guide, until that has been judged
    promise: list[float] | None = (
        None  # if that was a step: the misfits before and after, its length
    )
    misses: int = 0


def _radius_for(tolerance: float) -> float:
    """Return how near the runs must lie, to rule out a gain of this share of the misfit."""
    return max(math.sqrt(tolerance) / 3, 1e-4)


class Descent:
    """Its `centre` is its best run at the guide, by the misfit that the top should have there."""

    def __init__(self, batch: Batch, state: DescentState, data: Residuals, guide: Fidelity) -> None:
        self.batch, self.history, self.state, self.data = batch, batch.history, state, data
        self.guide, self.target = guide, batch.history.fidelities.target
        own, tops = self._own(data.guides), self._own(data.top)
        self.best_top = int(tops[data.misfits[tops].argmin()]) if len(tops) else None
        anchor = own[data.misfits[own].argmin()] if self.best_top is None else self.best_top
        self.correction = None if self.best_top is None else data.correction(data.X[anchor])
        rows = np.union1d(data.nearest(own, data.X[anchor]), own[-4 * self.history.domain.dim :])
        misfits = self._misfits(rows)
        self.centre, self.misfit = int(rows[misfits.argmin()]), float(misfits.min())
        self.x = data.X[self.centre]
        self._judge_last_run()

    def next_run(self, tolerance: float) -> Run | None:
        """Return the next run, or None once none promises that share of the misfit."""
        if self.guide == self.target:
            return self._at_guide(tolerance)
        data, best = self.data, self.best_top
        promised = 1.0 if best is None else 1 - self.misfit / (data.misfits[best] or 1.0)
        if self.guide in self.history.fidelities.affordable(self.batch.left):
            # Only a cheap run of the same design shows the difference between the levels exactly.
            tops = data.nearest(self._own(data.top), self.x)
            if lone := [x for x in data.X[tops] if self._is_new(x, self.guide)]:
                return Run(lone[0], self.guide)
            if run := self._at_guide(max(tolerance, _WORTH_A_CHEAP_RUN * promised)):
                return run
        self.state.radius = max(self.state.radius, _radius_for(max(promised, tolerance)) / 3)
        if promised > tolerance and self._is_new(self.x, self.target):
            return Run(self.x, self.target)
        if best is None:
            return None
        # Before it ends, top runs must show the slope of that difference.
        return self._aside(self.target, data.X[best], max(_radius_for(tolerance), 1e-3))

    def beside(self) -> Run | None:
        """Return a run that tells the slopes at the guide better, if one would."""
        return self._aside(self.guide, self.x, self.state.radius)

    def _at_guide(self, tolerance: float) -> Run | None:
        """Return a step that gains this share of the misfit, or a run that may reveal one."""
        state, dim = self.state, self.history.domain.dim
        state.row, state.promise = len(self.history) + len(self.batch.proposals), None
        if len(self._own(self.data.guides)) <= dim or state.misses >= _MISSES:
            state.misses = 0
            if run := self.beside():
                return run
        model = SumOfSquares(self.data.model(self.data.guides, self.x), self.correction)
        least, enough = tolerance * self.misfit, _radius_for(tolerance)
        while state.radius >= _SMALLEST:
            x = model.minimum(self.x, state.radius, self.history.domain)
            after, length = model(x), float(np.abs(x - self.x).max())
            # A step that the region has cut short gains little, however much lies beyond.
            is_cut = length > 0.9 * state.radius
            if self.misfit - after > least / (1000 if is_cut else 1) and self._is_new(
                x, self.guide
            ):
                state.promise = [self.misfit, after, length]
                return Run(x, self.guide)
            if state.radius > enough:
                state.radius = max(state.radius / 10, enough)
            if run := self.beside():
                return run
            if state.radius <= enough:
                break
        state.row = None
        return None

    def _aside(self, fidelity: Fidelity, x: ndarray, radius: float) -> Run | None:
        """Return a run along a direction in which those near a `d` point spread too little."""
        batch, domain, data = self.batch, self.history.domain, self.data
        pending = batch.designs(Status.PENDING)[batch.places(Status.PENDING) == fidelity.place]
        gaps = (
            np.vstack([data.X[data.top if fidelity == self.target else data.guides], pending]) - x
        )
        lengths = np.linalg.norm(gaps, axis=-1, keepdims=True)
        near = (gaps / np.maximum(lengths, radius))[lengths[:, 0] <= _NEAR * radius]
        spreads, directions = np.linalg.eigh(near.T @ near)
        tried = batch.designs(*TRIED)[batch.levels_of(*TRIED) == fidelity.level]
        for direction in directions.T[spreads < _SPREAD**2]:
            ends = torch.from_numpy(np.clip(x + radius * np.outer([1, -1], direction), 0, 1))
            points = domain.pull_inside(domain.snap(ends), torch.from_numpy(x)).numpy()
            # A bound or a rule may block one side, and a failed run may lie there.
            room = np.linalg.norm(points[:, None] - tried, axis=-1).min(-1, initial=np.inf)
            reach = np.minimum(np.abs((points - x) @ direction), room)
            if reach.max() > max(2 * _SPREAD * radius, MIN_SEPARATION):
                return Run(points[reach.argmax()], fidelity)
        return None

    def _judge_last_run(self) -> None:
        """Widen or narrow the trust region, by how much of its promise the last step has kept."""
        state, runs, row = self.state, self.history.runs, self.state.row
        if row is None or row >= len(runs.X) or runs.status[row] == Status.PENDING:
            return
        state.row = None
        if row not in self.data.guides:  # it has failed, or is wildly off
            state.radius = max(state.radius / 4, _SMALLEST)
        elif state.promise:
            before, after, length = state.promise
            kept = (before - self._misfits(np.array([row]))[0]) / (before - after)
            state.misses = 0 if kept >= _POOR else state.misses + 1
            if kept >= _GOOD:
                state.radius = min(max(state.radius, 2 * length), _LARGEST)
            elif kept >= _POOR:
                state.radius = max(state.radius / 2, length)
            else:
                state.radius = float(np.clip(length, state.radius / 4, state.radius / 2))

    def _misfits(self, rows: ndarray) -> ndarray:
        values = self.data.values[rows]
        if self.correction is not None:
            values = values + self.correction(self.data.X[rows])
        return np.square(values).sum(-1)

    def _own(self, rows: ndarray) -> ndarray:
        is_own = (rows >= self.state.first) | (rows == self.state.start)
        return rows[is_own & self.history.runs.allowed[rows]]

    def _is_new(self, x: ndarray, fidelity: Fidelity) -> bool:
        return self.batch.is_new(x, fidelity.level)
