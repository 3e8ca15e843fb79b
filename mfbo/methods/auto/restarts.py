"""When a descent ends, and where the next one begins.

After the best basin, cycles of two kinds take turns. One scatters runs over the whole box, and
descends from the best of them that lies in no known basin. The other scatters runs around the best
design, and searches that neighbourhood at a larger scale, where the next ripple may lie.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist
from torch import Tensor

from mfbo.methods.auto import basins, first_design
from mfbo.methods.auto.region import Descent, Region
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.parts.batch import TRIED, Batch
from mfbo.methods.parts.search import Found
from mfbo.optim.sampling import uniform

ROUGHER = 5  # on the tolerance. A cheap level's optimum is not the true one, so less is asked
_FINER = 1.0, 0.3, 0.1  # on the tolerance, as the search comes back to the best basin
_LAG = 0.02  # a basin must promise this share of what it lags, or it would never catch up
_CALM = 10  # tolerances. A real gain above that proves a model wrong that expects none
_CLOSE = 0.1  # of the depth. A basin that lags less on the cheap level gets a top run at once
_SAME, _MOST_ON_SAME = 1e-3, 0.05  # top runs this near an earlier one get this share of the cost
_RADII = 0.12, 0.25, 0.06  # of the neighbourhoods that are searched in turn
_DUE_COST, _DUE_RUNS = 3, 40  # in top runs, and for each input: cheap runs that a top run follows
ENDING = 3  # top runs. Fewer cannot both judge another basin and finish in the best


@dataclass
class RestartState:
    descent: tuple[int, int | None, float] = Descent()
    cycles: int = 0  # how often the descent in the best basin has ended
    to_scatter: int | None = None  # the random runs that come before the next descent
    tried: list[int] = field(default_factory=list)  # the rows of descents that have ended
    waiting: list[int] = field(default_factory=list)  # of those, bottoms that lack a top run


class Restarts:
    """Holds the present `region`. Its models may see the runs in the `n` mask `rows`.

    New basins are looked for at the fidelity `guide`.
    """

    def __init__(
        self, batch: Batch, state: RestartState, rows: ndarray, guide: Fidelity, *, narrows: bool
    ) -> None:
        self.batch, self.history, self.state = batch, batch.history, state
        self.rows, self.guide, self.narrows = rows, guide, narrows
        self._begin(Descent(*state.descent))
        start, centre = self.region.descent.start, self.region.centre
        if start is None:
            return
        if centre == self.history.best_row(self.history.top) or batch.last_top_run():
            self._begin(Descent())
        elif basins.has_merged(self.history, start, centre):
            self.end_descent()

    def may_end(self) -> bool:
        """Return whether the descent may end. The best basin gets two top runs, and the last."""
        batch = self.batch
        tried = (batch.levels_of(*TRIED) == batch.levels()[-1]).sum()
        has_time = batch.left >= ENDING * self.history.costs[-1]
        return self.region.descent.start is not None or bool(tried > 1 and has_time)

    def is_solved(self, design: Found, tolerance: float, depth: float) -> bool:
        """Return whether the best design promises little, and the latest runs gained little."""
        history, region, runs = self.history, self.region, self.history.runs
        level, is_best_basin = runs.level[region.centre], region.descent.start is None
        if level < history.top:
            tolerance *= ROUGHER
        elif design.score < math.log(tolerance) and (share := self._repeated_share(design.point)):
            return share > _MOST_ON_SAME or not is_best_basin
        elif is_best_basin:
            tolerance *= _FINER[min(self.state.cycles, len(_FINER) - 1)]
        gained = 0.0
        values = runs.objective[region.own & runs.feasible() & (runs.level == level)] / depth
        if history.objectives == 1 and len(values):
            tolerance = max(tolerance, _LAG * self._lag(depth))
            recent = 1 if level == history.top else history.domain.dim + 1
            if len(values) > recent:
                gained = values[:-recent].min() - values.min()
            elif level < history.top and not is_best_basin:
                return False
        return design.score < math.log(tolerance) and gained <= _CALM * tolerance

    def deserves_top_run(self, x: ndarray, depth: float) -> bool:
        """Return whether the `d` bottom that a descent has found on a cheap level is worth one.

        If it is not worth one yet, it waits.
        """
        if self.region.descent.start is None:
            return True
        if self._is_judged(x):
            return False
        if not (is_its_turn := self._lag(depth) < _CLOSE or self.overdue() >= 1):
            self.state.waiting.append(self.region.centre)
        return is_its_turn

    def overdue(self) -> float:
        """Return the cheap runs since the last top run, as a share of those that make one due."""
        history, since = self.history, self.batch.since_top()
        spent = history.fidelities.costs_at(since).sum() / history.costs[-1]
        return float(max(spent / _DUE_COST, len(since) / (_DUE_RUNS * history.domain.dim)))

    def end_descent(self) -> None:
        """Go back to the best basin. If the descent was there, begin a cycle."""
        state, region, history, runs = self.state, self.region, self.history, self.history.runs
        own = region.own
        if region.descent.start is None:
            gaps = np.abs(runs.X - runs.X[region.centre]).max(-1)
            own = runs.highest(own) & (gaps <= _RADII[0] * (self.guide.level < history.top))
            state.cycles += 1
            most = first_design.size(history, self.guide)
            state.to_scatter = max(history.runs_worth(self.guide.level, 1, most), 1)
        state.tried = sorted({*state.tried, *np.flatnonzero(own).tolist()})
        self._begin(Descent())

    def scattered(self, count: int) -> Tensor | None:
        """Return `count x d` candidates for a cycle's next random run, or begin its descent."""
        state = self.state
        if state.to_scatter is None or not self.may_end():
            return None
        if not state.to_scatter:
            radius = self._radius()
            state.to_scatter = None
            self._begin(Descent(least_radius=radius) if radius else self._descent_elsewhere())
            return None
        state.to_scatter -= 1
        return self._random(count)

    def all_scattered(self, count: int) -> Tensor:
        """Return `count x d` designs that end the random runs of a cycle, if one is under way."""
        if self.state.to_scatter is None:
            return self.batch.candidates(count)
        self.state.to_scatter = 0
        return self._random(count)

    def _radius(self) -> float | None:
        """Return the radius of the present cycle, or None if it covers the whole box."""
        cycles = self.state.cycles
        return None if cycles % 2 else _RADII[(cycles // 2 - 1) % len(_RADII)]

    def _random(self, count: int) -> Tensor:
        history, domain = self.history, self.history.domain
        if (radius := self._radius()) is None:
            return domain.sample(self.batch.generator, count)
        box = history.tensor(domain.box_around(history.runs.X[self.region.centre], radius))
        return domain.within(box, uniform(self.batch.generator, count, domain.dim))

    def _descent_elsewhere(self) -> Descent:
        """Return one from the best local optimum of the runs that is new, or the best basin's."""
        history, runs = self.history, self.history.runs
        eligible = self.rows & runs.feasible() & (runs.level == self.guide.level)
        # A basin that was too poor for a top run at the time gets one once that is due.
        due = self.state.waiting if self.overdue() >= 1 else []
        eligible[[row for row in self.state.tried if row not in due]] = False
        rows = np.flatnonzero(eligible & (history.objectives == 1))
        rows = rows[runs.objective[rows].argsort(kind="stable")[: basins.CONSIDERED]]
        for row in basins.local_optima(history, rows).tolist():
            if not self._is_judged(runs.X[row]):
                self.state.waiting = [other for other in self.state.waiting if other != row]
                return Descent(len(history) + len(self.batch.proposals), row)
        return Descent()

    def _is_judged(self, x: ndarray) -> bool:
        """Return whether a descent that has ended made a top run near a `d` design."""
        runs, tried = self.history.runs, self.state.tried
        return basins.is_near(x, runs.X[tried][runs.level[tried] == self.history.top])

    def _lag(self, depth: float) -> float:
        """Return how far the descent is behind the best run at its level, in depths."""
        runs, row = self.history.runs, self.region.centre
        return float(runs.objective[row] - (runs.best_value(runs.level[row]) or 0.0)) / depth

    def _repeated_share(self, x: ndarray) -> float:
        """Return the share of the cost that all but repeats top runs, if a `d` design does too."""
        history, runs = self.history, self.history.runs
        X = np.vstack([runs.X[runs.level == history.top][-basins.CONSIDERED :], x])
        repeats = np.tril(cdist(X, X, "chebyshev") < _SAME, -1).any(-1)
        spent = min(
            history.fidelities.costs_at(runs.place).sum() / history.costs[-1], basins.CONSIDERED
        )
        return float(repeats.sum() / spent) if repeats[-1] and self.narrows else 0.0

    def _begin(self, descent: Descent) -> None:
        self.state.descent = descent
        self.region = Region(self.batch, self.rows, descent, narrows=self.narrows)
