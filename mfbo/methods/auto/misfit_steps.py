"""The loop's steps for a calibration: Gauss-Newton steps on a model of the residuals."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torch import Tensor

from mfbo.methods.auto.design_search import FEW
from mfbo.methods.auto.restarts import Restarts, RestartState
from mfbo.methods.calibration.descent import FIRST_RADIUS, Descent, DescentState
from mfbo.methods.calibration.residuals import Residuals, guide_of, looks_like_noise
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch, Run
from mfbo.models.tensors import on_host

# Shares of the misfit that are not worth a run: in a basin that may be the wrong one, and at last.
_ROUGH, _FINE = 0.03, 1e-8
_CYCLES = 6  # of restarts, that come before a poor fit is refined. Half of them try other basins
_RIVAL = 2.0  # times the best basin's misfit at the guide: a basin below that gets a top run
_SCATTERED = "scattered"  # the tag of runs for which no descent waits


@dataclass
class MisfitState:
    restarts: RestartState
    best: DescentState  # of the descent in the best basin
    other: DescentState  # of the last one in another
    dropped: list[float] = field(default_factory=list)  # the places of fidelities that mislead


def suits(history: History) -> bool:
    """Return whether a study is a calibration that Gauss-Newton steps can serve."""
    is_plain = not history.domain.discrete and history.learned == [0]
    return history.misfit is not None and is_plain and history.fixed_level is None


class MisfitSteps:
    """Serves one call, given the fidelities that are worth running. See `Steps` for its methods."""

    def __init__(self, batch: Batch, state: MisfitState, fidelities: list[Fidelity]) -> None:
        self.batch, self.history, self.state = batch, batch.history, state
        self.guide = guide_of(self.history, fidelities, state.dropped)
        self.data = Residuals(self.history, self.guide.place)
        self.has_begun = bool(self.history.runs.allowed[self.data.guides].any())

    @cached_property
    def restarts(self) -> Restarts:
        state, rows = self.state, np.zeros(len(self.history), bool)
        rows[self.data.guides] = rows[self.data.top] = True
        return Restarts(self.batch, state.restarts, rows, self.guide, narrows=False)

    def prepare(self) -> None:
        """Propose the first run, or one beside a step that is under way, or one of the last."""
        if not self.has_begun:
            run = self._first_run()
        elif self._is_waiting():
            run = self._descent(self._present()).beside()
        elif self.batch.left < (self.history.domain.dim + 2) * self.history.costs[-1]:
            run = self._descent(self._in_best_basin()).next_run(_FINE)
        else:
            return
        if run := self._affordable(run):
            self.batch.add_run(run)

    def can_descend(self) -> bool:
        return self.has_begun and not self._is_waiting()

    def next_run(self) -> Run | None:
        descent, best = self._descent(self._present()), self.history.best_row(self.history.top)
        if descent.state.start is None:
            fits_well = best is not None and looks_like_noise(self.data.values[best])
            is_final = fits_well or self.state.restarts.cycles >= _CYCLES
            return self._affordable(descent.next_run(_FINE if is_final else _ROUGH))
        run = self._affordable(descent.next_run(_ROUGH))
        if run is None or run.fidelity == self.guide or best is None:
            return run
        to_beat = self.data.misfits[best]
        if descent.best_top is None:  # the cheap level's error there is not known yet
            twin = self.data.nearest(self.data.guides, self.data.X[best])[0]
            to_beat = _RIVAL * max(to_beat, self.data.misfits[twin])
        return run if descent.misfit < to_beat else None

    def explore(self, X: Tensor) -> Run | None:
        affordable = self.history.fidelities.affordable(self.batch.left)
        fidelity = self.guide if self.guide in affordable else affordable[-1]
        x = self.batch.farthest(fidelity.level, X[: FEW // 2])
        return None if x is None else Run(on_host(x), fidelity, _SCATTERED)

    def complete(self, scattered: bool) -> None:
        """Leave a batch to the single steps, which fit no model for a run beside another."""

    def far_from_all(self) -> Run | None:
        return self.explore(self.batch.candidates(FEW))

    def _present(self) -> DescentState:
        """Return the state of the descent that `restarts` holds."""
        if self.restarts.region.descent.start not in [None, *self.data.guides]:
            self.restarts.end_descent()  # the guide has changed
        first, start, _ = self.restarts.region.descent
        if start is None:
            return self._in_best_basin()
        if self.state.other.start != start:
            self.state.other = DescentState(start, first)
        return self.state.other

    def _in_best_basin(self) -> DescentState:
        """Return that descent's state, which is another's if that one has found a better fit."""
        state, best = self.state, self.history.best_row(self.history.top)
        if state.other.start is not None and best is not None and best >= state.other.first:
            state.best = DescentState(radius=min(state.other.radius, FIRST_RADIUS))
        state.other = DescentState()
        return state.best

    def _descent(self, state: DescentState) -> Descent:
        return Descent(self.batch, state, self.data, self.guide)

    def _affordable(self, run: Run | None) -> Run | None:
        affordable = self.history.fidelities.affordable(self.batch.left)
        return run if run and run.fidelity in affordable else None

    def _first_run(self) -> Run | None:
        """Return one at the guide: of the best design so far, or else of the middle one."""
        history, runs = self.history, self.history.runs
        known = runs.best_among(runs.highest(runs.has() & runs.allowed))
        starts = on_host(history.domain.centre(history.X)) if known is None else runs.X[[known]]
        return next(
            (Run(x, self.guide) for x in starts if self.batch.is_new(x, self.guide.level)), None
        )

    def _is_waiting(self) -> bool:
        """Return whether a run is under way that a descent has asked for."""
        tags, runs = self.history.tags, self.history.runs
        pending = [tags[row] for row in np.flatnonzero(runs.among(Status.PENDING))]
        return any(
            tag != _SCATTERED for tag in [*pending, *(own.tag for own in self.batch.proposals)]
        )
