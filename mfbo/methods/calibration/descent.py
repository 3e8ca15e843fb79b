"""Gauss-Newton steps in a trust region, on the fidelity that guides, with top runs at its ends."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from mfbo.methods.calibration.residuals import Residuals, SumOfSquares
from mfbo.methods.domain import MIN_SEPARATION
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import TRIED, Batch


def E(n,d): return float(os.environ.get(n,d))

FIRST_RADIUS, _LARGEST, _SMALLEST = 0.1, 0.5, 4 * MIN_SEPARATION  # on the cube
_SETTLED = 1e-3  # a radius within which a model that promises nothing is believed to the last digit
_NEAR, _SPREAD = E("NEAR",10.0), 0.1  # in radii: runs so near must spread so far along every direction
_POOR, _GOOD = 0.1, 0.7  # shares of its promise that a step has kept
_BEFORE_A_TOP_RUN = E("BT",0.03)  # of what cheap runs have gained since the last one: more is worth another


@dataclass
class DescentState:
    """One descent. It owns the run `start`, and all from the row `first` on. Without a start, all."""

    start: int | None = None
    first: int = 0
    radius: float = FIRST_RADIUS
    step: list[float] | None = None  # its row, the misfits before and as promised, and its length
    misses: int = 0  # steps in a row that kept too little of their promise


class Run(NamedTuple):
    x: ndarray  # d
    fidelity: Fidelity


class Descent:
    """Its `centre` is its best run at the guide, by the misfit that the top should have there."""

    def __init__(self, batch: Batch, state: DescentState, data: Residuals, guide: Fidelity) -> None:
        self.batch, self.history, self.state, self.data = batch, batch.history, state, data
        self.guide, self.target = guide, batch.history.fidelities.target
        runs = self.history.runs
        own, tops = self._own(data.guides), self._own(data.top)
        self.best_top = runs.best_among(np.isin(np.arange(len(runs.X)), tops))
        anchor = own[runs.objective[own].argmin()] if self.best_top is None else self.best_top
        self.correction = data.correction(runs.X[anchor]) if self.best_top is not None else None
        rows = np.union1d(data.nearest(own, runs.X[anchor]), own[-4 * self.history.domain.dim :])
        self.centre = int(rows[self._misfits(rows).argmin()])
        self.x, self.misfit = runs.X[self.centre], float(self._misfits(np.array([self.centre]))[0])
        self._judge_last_step()

    def next_run(self, tolerance: float) -> Run | None:
        """Return the next run, or None once none promises that share of the misfit."""
        if self.guide == self.target:
            return self._step(tolerance * self.misfit, tolerance)
        data, best = self.data, self.best_top
        if best is not None and self.batch.is_new(data.X[best], self.guide.level):
            return Run(data.X[best], self.guide)  # a top run from elsewhere needs its cheap twin
        before = self.misfit if best is None else self.history.runs.objective[best]
        gained = before - self.misfit
        least = max(tolerance, _BEFORE_A_TOP_RUN * min(gained / self.misfit if best is not None and self.misfit else 1.0, 1.0))
        if self.guide in self.history.fidelities.affordable(self.batch.left):
            if run := self._step(least * self.misfit, least):
                return run
        self.state.radius = max(self.state.radius, _SETTLED)
        if (best is None or gained > tolerance * before) and self._is_new(self.x, self.target):
            return Run(self.x, self.target)
        return self._top_run_aside(tolerance)

    def beside(self) -> Run | None:
        """Return a run that improves the model while a step is under way, if one would."""
        return self._aside(self.guide, self.x, self.state.radius)

    def _step(self, least_gain: float, share: float) -> Run | None:
        """Return a run at the guide: a step, or one that lets the model promise a better step."""
        state, domain = self.state, self.history.domain
        model = SumOfSquares(self.data.model(self.data.guides, self.x), self.correction)
        while state.radius >= _SMALLEST:
            is_blind = len(self.data.guides) <= domain.dim or (state.start is not None and len(self._own(self.data.guides)) <= domain.dim)
            if (is_blind or state.misses >= E("MISS",2)) and (run := self.beside()):
                state.misses = 0
                return run
            x = model.minimum(self.x, state.radius, domain)
            promised, length = model(x), float(np.abs(x - self.x).max())
            # A gain is small if the region cut the step short, however much lies beyond.
            is_cut = length > 0.9 * state.radius and self.misfit - promised > 1e-3 * least_gain
            if (self.misfit - promised > least_gain or is_cut) and self._is_new(x, self.guide):
                row = len(self.history) + len(self.batch.proposals)
                state.step = [row, self.misfit, promised, length]
                return Run(x, self.guide)
            # The smaller the gain that counts, the nearer the runs must lie that rule it out.
            if state.radius > (enough := max(np.sqrt(share) / E("EN",3), _SETTLED / _NEAR)):
                state.radius = max(state.radius / 10, enough * 0.999)
            if run := self.beside():
                return run
            if state.radius <= enough:
                break
        return None

    def _top_run_aside(self, tolerance: float) -> Run | None:
        """Return a run that shows the slope of the difference between the levels, if one is due."""
        if self.best_top is None:
            return None
        radius = max(np.sqrt(tolerance) / 3, _SETTLED)
        if (run := self._aside(self.target, self.data.X[self.best_top], radius)) is None:
            return None
        can_pay = self.guide in self.history.fidelities.affordable(self.batch.left)
        twins = self.data.X[self.data.guides[-1]]
        if self.state.step is None and self._is_new(twins, self.target) and np.abs(np.linalg.norm(twins - self.data.X[self.best_top]) / radius - 1) < 1e-6:
            return Run(twins, self.target)
        return Run(run.x, self.guide) if can_pay and self._is_new(run.x, self.guide) else run

    def _aside(self, fidelity: Fidelity, x: ndarray, radius: float) -> Run | None:
        """Return a run along the direction in which those near a `d` point spread too little."""
        batch, domain = self.batch, self.history.domain
        statuses = Status.DONE, Status.PENDING
        gaps = batch.designs(*statuses)[np.isclose(batch.places(*statuses), fidelity.place)] - x
        lengths = np.linalg.norm(gaps, axis=-1, keepdims=True)
        near = (gaps / np.maximum(lengths, radius))[lengths[:, 0] <= _NEAR * radius]
        spreads, directions = np.linalg.eigh(near.T @ near)
        tried = batch.designs(*TRIED)[np.isclose(batch.places(*TRIED), fidelity.place)]
        for direction in directions.T[spreads < _SPREAD**2]:
            ends = torch.from_numpy(np.clip(x + radius * np.outer([1, -1], direction), 0, 1))
            points = domain.pull_inside(domain.snap(ends), torch.from_numpy(x)).numpy()
            # A bound or a rule may block one side, and a failed run may lie there.
            room = np.linalg.norm(points[:, None] - tried, axis=-1).min(-1, initial=np.inf)
            reach = np.minimum(np.abs((points - x) @ direction), room)
            if reach.max() > 2 * _SPREAD * radius and self._is_new(points[reach.argmax()], fidelity):
                return Run(points[reach.argmax()], fidelity)
        return None

    def _judge_last_step(self) -> None:
        """Widen or narrow the trust region, by how much of its promise the last step has kept."""
        state, runs = self.state, self.history.runs
        if state.step is None or state.step[0] >= len(runs.X):
            return
        row, (before, promised, length) = int(state.step[0]), state.step[1:]
        if runs.status[row] == Status.PENDING:
            return
        after = self._misfits(np.array([row]))[0] if row in self.data.guides else np.inf
        kept = (before - after) / max(before - promised, 1e-300)
        if kept >= _GOOD:
            state.radius = min(max(state.radius, E("GR",2) * length), _LARGEST)
        else:
            state.radius = max(state.radius / 2, length) if kept >= _POOR else max(min(state.radius/2, length), state.radius / E("SR",4))
        state.step, state.misses = None, 0 if kept >= _POOR else state.misses + 1

    def _misfits(self, rows: ndarray) -> ndarray:
        values = self.data.values[rows]
        if self.correction is not None:
            values = values + self.correction(self.data.X[rows])
        return np.square(values).sum(-1)

    def _own(self, rows: ndarray) -> ndarray:
        is_own = (rows >= self.state.first) | (rows == self.state.start)
        allowed = rows[is_own & self.history.runs.allowed[rows]]
        return allowed

    def _is_new(self, x: ndarray, fidelity: Fidelity) -> bool:
        return self.batch.is_new(x, fidelity.level)
