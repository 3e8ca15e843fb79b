"""One step of a calibration. Descents in the best basin and in new ones take turns."""

from dataclasses import asdict, dataclass, field

import numpy as np
from numpy import ndarray

from mfbo.methods.calibration.descent import FIRST_RADIUS, Descent, DescentState, Run
from mfbo.methods.calibration.residuals import Residuals
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.models.tensors import on_host

# Shares of the misfit that are not worth a run: in a basin that may be the wrong one, and at last.
_ROUGH, _FINE = 0.03, 1e-8
_STRUCTURED = 3.0  # times what noise of their roughness would give: such residuals are no noise
_SEARCHES = 3  # of other basins, that come before a poor fit is refined
_SAME_BASIN, _RIVAL = 0.03, 2.0  # on the cube; and times the best basin's misfit at the guide
_SCATTERED = "scattered"  # the tag of runs from which a descent may start


@dataclass
class CalibrationState:
    best: dict = field(default_factory=dict)  # the `DescentState` in the best basin
    other: dict | None = None  # that in another, while one is under way
    to_scatter: int = 0
    starts: list[int] = field(default_factory=list)  # the rows where other descents began
    bottoms: list[int] = field(default_factory=list)  # and where they ended
    dropped: list[float] = field(default_factory=list)  # the places of fidelities that mislead


def suits(history: History) -> bool:
    """Return whether a study is a calibration that Gauss-Newton steps can serve."""
    is_plain = not history.domain.discrete and history.learned == [0]
    return history.misfit is not None and is_plain and history.fixed_level is None


def looks_like_noise(residuals: ndarray) -> bool:
    """Return whether neighbours among `N` residuals differ as much as independent errors would."""
    return bool(np.square(residuals).sum() <= _STRUCTURED * np.square(np.diff(residuals)).sum() / 2)


def guide_of(history: History, worthwhile: list[Fidelity], dropped: list[float]) -> Fidelity:
    """Return the cheapest fidelity whose runs help, and note in `dropped` those that do not."""
    for fidelity in (own for own in worthwhile[:-1] if own.place not in dropped):
        if not _misleads(Residuals(history, fidelity.place), history):
            return fidelity
        dropped.append(fidelity.place)
    return worthwhile[-1]


def _misleads(data: Residuals, history: History) -> bool:
    """Return whether the difference between the levels changes more than the top level does."""
    if not data.has_levels or len(data.top) < 3:
        return False
    best = data.top[data.misfits[data.top].argmin()]
    rows = data.nearest(data.top, data.X[best])
    own, differences = data.values[rows], data.differences(rows)
    changes = [np.linalg.norm(values[1:] - values[0], axis=-1) for values in (differences, own)]
    return bool(np.mean(changes[0] > 0.7 * changes[1]) > 0.5)


class CalibrationSteps:
    """Makes the proposals of one call, given the fidelities that are worth running."""

    def __init__(self, batch: Batch, state: CalibrationState, fidelities: list[Fidelity]) -> None:
        self.batch, self.history, self.state = batch, batch.history, state
        self.guide = guide_of(self.history, fidelities, state.dropped)
        self.data = Residuals(self.history, self.guide.place)

    def step(self) -> bool:
        """Propose one run. Return False if none was found that may be run."""
        affordable = self.history.fidelities.affordable(self.batch.left)
        run, tag = self._next_run(), None
        if run is None or run.fidelity not in affordable:
            fidelity = self.guide if self.guide in affordable else affordable[-1]
            if (x := self.batch.farthest(fidelity.level, self.batch.candidates(8))) is None:
                return False
            run, tag = Run(on_host(x), fidelity), _SCATTERED
        self.batch.add(
            run.x, run.fidelity.level, tag, cost=run.fidelity.cost, place=run.fidelity.place
        )
        return True

    def _next_run(self) -> Run | None:
        """Return a descent's next run, or None if a random one is due."""
        state, runs = self.state, self.history.runs
        if not runs.allowed[self.data.guides].any():
            return self._first_run()
        if self._is_waiting():
            memory = DescentState(**state.best)
            if state.other is not None and state.other["start"] in self.data.guides:
                memory = DescentState(**state.other)
            return Descent(self.batch, memory, self.data, self.guide).beside()
        is_ending = self.batch.left < (self.history.domain.dim + 2) * self.history.costs[-1]
        if is_ending and (run := self._in_best_basin(_FINE)):
            return run
        if state.other is not None and (run := self._in_other_basin()):
            return run
        if not state.to_scatter:
            may_be_wrong = len(state.starts) < _SEARCHES and not self._fits_well()
            if run := self._in_best_basin(_ROUGH if may_be_wrong else _FINE):
                return run
            state.to_scatter = self.history.domain.dim + 2
        state.to_scatter -= 1
        if not state.to_scatter and (start := self._new_start()) is not None:
            state.other = asdict(DescentState(start, len(self.history) + len(self.batch.proposals)))
            state.starts.append(start)
            return self._in_other_basin()
        return None

    def _first_run(self) -> Run | None:
        """Return one at the guide: of the best design so far, or else of the middle one."""
        history, runs = self.history, self.history.runs
        known = runs.best_among(runs.highest(runs.has() & runs.allowed))
        starts = on_host(history.domain.centre(history.X)) if known is None else runs.X[[known]]
        return next(
            (Run(x, self.guide) for x in starts if self.batch.is_new(x, self.guide.level)), None
        )

    def _in_best_basin(self, tolerance: float) -> Run | None:
        memory = DescentState(**self.state.best)
        run = Descent(self.batch, memory, self.data, self.guide).next_run(tolerance)
        self.state.best = asdict(memory)
        return run

    def _in_other_basin(self) -> Run | None:
        """Return a run of the other descent. It ends in a known basin, or once it is judged."""
        state, runs, data = self.state, self.history.runs, self.data
        memory = DescentState(**state.other or {})
        state.other = None
        if memory.start not in data.guides:  # the guide has changed
            return None
        descent, best = Descent(self.batch, memory, data, self.guide), runs.best_row(runs.top)
        if best is not None and best == descent.best_top:
            state.best = asdict(DescentState(radius=min(memory.radius, FIRST_RADIUS)))
            state.bottoms.append(descent.centre)
            return None
        known = [*state.bottoms, *([] if best is None else [best])]
        is_known = (np.abs(data.X[known] - descent.x).max(-1) < _SAME_BASIN).any()
        run = None if is_known else descent.next_run(_ROUGH)
        if run and run.fidelity != self.guide and best is not None:
            to_beat = data.misfits[best]
            if descent.best_top is None:  # the cheap level's error there is not known yet
                twin = data.nearest(data.guides, data.X[best])[0]
                to_beat = _RIVAL * max(to_beat, data.misfits[twin])
            run = run if descent.misfit < to_beat else None
        if run is None:
            state.bottoms.append(descent.centre)
        else:
            state.other = asdict(memory)
        return run

    def _new_start(self) -> int | None:
        """Return the best random run from which no descent has started."""
        tags = self.history.tags
        rows = [k for k in self.data.guides if tags[k] == _SCATTERED and k not in self.state.starts]
        return int(min(rows, key=self.data.misfits.__getitem__)) if rows else None

    def _fits_well(self) -> bool:
        best = self.history.best_row(self.history.top)
        return best is not None and looks_like_noise(self.data.values[best])

    def _is_waiting(self) -> bool:
        """Return whether a run is under way that a descent has asked for."""
        tags, runs = self.history.tags, self.history.runs
        pending = [tags[row] for row in np.flatnonzero(runs.among(Status.PENDING))]
        return any(
            tag != _SCATTERED for tag in [*pending, *(own.tag for own in self.batch.proposals)]
        )
