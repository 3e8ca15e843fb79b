"""The fidelities that a study may run: the target, the cheaper candidates and their costs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray


class Fidelity(NamedTuple):
    """One way to run a design."""

    level: int  # 0 for the cheapest. On a range, 1 stands for all places between the ends
    place: float  # how far it is from the cheapest, at 0, to the target, at 1
    cost: float


@dataclass(frozen=True)
class Fidelities:
    """A list of levels, or the ends of a range and some places between them.

    Attributes:
        candidates: What a method may choose from. The last one is the target.
        level_costs: What a run at each level is expected to cost.
        fixed: The only fidelity that may be run now, if the user has asked for one.
    """

    candidates: list[Fidelity]
    level_costs: list[float]
    is_range: bool = False
    fixed: Fidelity | None = None

    @classmethod
    def of(cls, level_costs: Sequence[float], between: Mapping[float, float] | None = None) -> Self:
        """Return those of levels with these costs. `between` maps a range's places to theirs."""
        top = len(level_costs) - 1
        levels = [Fidelity(k, k / top if top else 1.0, cost) for k, cost in enumerate(level_costs)]
        if between:
            levels[1:-1] = [Fidelity(1, place, cost) for place, cost in between.items()]
        return cls(levels, list(level_costs), is_range=bool(between))

    def fixed_at(self, fidelity: Fidelity) -> Self:
        costs = list(self.level_costs)
        costs[fidelity.level] = fidelity.cost
        return replace(self, level_costs=costs, fixed=fidelity)

    @property
    def target(self) -> Fidelity:
        return self.candidates[-1]

    def affordable(self, budget: float) -> list[Fidelity]:
        """Return those that a budget can pay for. A cheap run must leave enough for a top run."""
        if self.fixed is not None:
            return [self.fixed] if self.fixed.cost <= budget else []
        *cheap, target = self.candidates
        cheap = [fidelity for fidelity in cheap if fidelity.cost + target.cost <= budget]
        return [*cheap, target] if target.cost <= budget else []

    def nearest(self, places: ndarray) -> ndarray:
        """Return the index of the candidate that is nearest to each of `n` places."""
        own = np.array([fidelity.place for fidelity in self.candidates])
        return np.abs(places[:, None] - own).argmin(-1)

    def costs_at(self, places: ndarray) -> ndarray:
        """Return about what runs at `n` places cost."""
        return np.array([fidelity.cost for fidelity in self.candidates])[self.nearest(places)]
