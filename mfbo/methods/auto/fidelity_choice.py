"""At which fidelity a descent makes its next run."""

import numpy as np
from numpy import ndarray

from mfbo.methods.auto import first_design
from mfbo.methods.auto.region import Region
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Gains
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Found

_MOST_LEAD = 10  # cheap runs for each input, which find a smooth optimum however little they cost
IN_A_ROW = 1.5  # top runs' worth of cheaper ones, after which the cheap model is due a correction
_TO_MODEL = 2  # runs of a level, with fewer of which its factor and its offset are both unknown


class FidelityChoice:
    """A descent begins at the cheapest level and climbs. Then the criterion chooses.

    Attributes:
        cheap: The fidelities below the highest that are worth running and can be paid for.
        highest: The target, unless the user has fixed another.
        has_climbed: Whether the descent has a run there, finished or not.
    """

    def __init__(self, batch: Batch, region: Region, worthwhile: list[Fidelity]) -> None:
        self.batch, self.history, self.region = batch, batch.history, region
        fidelities, start = self.history.fidelities, region.descent.start
        *cheap, self.highest = fidelities.affordable(batch.left)
        lowest = 0 if start is None else self.history.runs.level[start]
        self.cheap = [own for own in cheap if own in worthwhile and own.level >= lowest]
        self.so_far = [fidelities.candidates[k] for k in fidelities.nearest(region.places(batch))]
        self.levels = [fidelity.level for fidelity in self.so_far]
        self.reached = max(self.levels, default=0)
        self.has_climbed = self.reached >= self.highest.level

    def allowed(self) -> list[Fidelity]:
        """Return the fidelities that the next run may have. If none is cheap, it must go higher."""
        if not self.cheap or self._is_higher_due():
            return [self.highest]
        reached = max(self.reached, self.cheap[0].level)
        return [own for own in self.cheap if self.has_climbed or own.level <= reached] + [
            self.highest
        ]

    def for_design(self, design: Found, gains: Gains) -> Fidelity:
        """Return the fidelity at which a design tells most for its cost."""
        usable = [own for own in self.allowed()[:-1] if self._is_usable(design.point, own.level)]
        if not usable:
            return self.next_up()
        if not self.has_climbed:
            return first_level(usable[::-1] if self.reached > usable[0].level else usable)
        if scarce := [own for own in usable if self.levels.count(own.level) < _TO_MODEL]:
            return first_level(scarce)
        return gains.best_fidelity(design, [*usable, self.highest])

    def next_up(self) -> Fidelity:
        """Return the cheapest level above all that the descent has run, or else the highest."""
        above = [own for own in self.cheap if own.level > self.reached]
        return first_level(above) if above else self.highest

    def _is_higher_due(self) -> bool:
        history, dim, cheapest = self.history, self.history.domain.dim, self.cheap[0]
        first_runs = first_design.size(history, cheapest)
        if self.has_climbed:
            since = self.so_far[len(self.levels) - self.levels[::-1].index(self.reached) :]
            # A count too, or runs that cost next to nothing would take all the time to choose.
            most = _MOST_LEAD * dim if history.fidelities.is_range else first_runs
            spent = sum(fidelity.cost for fidelity in since) + 1e-9 * self.highest.cost
            return spent >= IN_A_ROW * self.highest.cost or len(since) >= most
        if self.reached > cheapest.level:  # d + 1 runs show the slope of a middle level's error
            return self.levels.count(self.reached) > dim
        # The cheapest level may spend what a slope would cost at the top.
        worth = dim / history.top if history.objectives == 1 else IN_A_ROW
        lead = history.runs_worth(cheapest.level, worth, _MOST_LEAD * dim)
        return len(self.levels) >= lead + first_runs * (self.region.descent.start is None)

    def _is_usable(self, x: ndarray, level: int) -> bool:
        """Return whether a `d` design is new at a level, and its nearest run there did not fail."""
        runs = self.history.runs
        rows = np.flatnonzero((runs.level == level) & runs.among(Status.DONE, Status.FAILED))
        nearest = rows[np.linalg.norm(runs.X[rows] - x, axis=-1).argsort()[:1]]
        return self.batch.is_new(x, level) and bool(runs.done[nearest].all())


def first_level(fidelities: list[Fidelity]) -> Fidelity:
    """Return the first of these. On a range, take the middle of those that share its level."""
    same = [own for own in fidelities if own.level == fidelities[0].level]
    return min(same, key=lambda own: abs(own.place - 0.5))
