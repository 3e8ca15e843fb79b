"""What a run is expected to cost: its list price, or the mean of what such runs really cost."""

import math
from statistics import fmean, geometric_mean
from typing import NamedTuple

import numpy as np

from mfbo.spec.settings import Settings

_GUESSED_RATIO = 10.0  # between neighbouring levels, until their run times have been measured
_STRETCHES = 6  # of a range, within each of which measured costs are averaged


class Step(NamedTuple):
    level: int
    below: int | None  # the level of the run that it could go on from
    place: float | None = None  # on a range


class Costs:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._measured: dict[Step, tuple[float, int]] = {}  # the sum, and the number of runs

    def count(self, step: Step, cost: float, sign: int) -> None:
        """Take in a measured cost, or with a `sign` of -1 take it back."""
        total, runs = self._measured.get(step, (0.0, 0))
        self._measured[step] = total + sign * cost, runs + sign

    def by_level(self) -> list[float]:
        """Return the expected cost of a whole run at each level."""
        if self._settings.fidelities.by_steps:
            return self._settings.fidelities.prices or []
        return self._completed(self._means(self._measured, continues=self.continues()))

    def expected(self, step: Step) -> float:
        return _of_step(step, self.by_level(), continues=self.continues())

    def price(self, step: Step) -> float:
        """Return what a run is charged if nothing was measured."""
        prices = self._settings.fidelities.prices or self.by_level()
        return _of_step(step, prices, continues=self._settings.fidelities.continues)

    def continues(self) -> bool:
        """Return whether promoting a design costs only the difference, as declared or charged."""
        if self._settings.fidelities.continues or not self._settings.fidelities.prices:
            return self._settings.fidelities.continues
        fresh = {step: sums for step, sums in self._measured.items() if step.below is None}
        whole = self._completed(self._means(fresh, continues=False))
        saved = 0.0
        hoped = 0.0
        for (level, below, _), (total, runs) in self._measured.items():
            if below is not None:
                saved += runs * whole[level] - total
                hoped += runs * whole[below]
        return hoped > 0 and 0.5 * hoped < saved < 1.5 * hoped

    def _means(
        self, measured: dict[Step, tuple[float, int]], *, continues: bool
    ) -> dict[int, float]:
        """Return a whole run's mean cost, at each level that has one."""
        prices = dict(enumerate(self._settings.fidelities.prices or []))
        means = dict[int, float]()
        for level in sorted({step.level for step in measured}):
            total, count = 0.0, 0
            for (at, below, _), (part, runs) in measured.items():
                if at == level:
                    total, count = total + part, count + runs
                    if continues and below is not None:
                        total += runs * means.get(below, prices.get(below, 0.0))
            if count:
                means[level] = max(total / count, 1e-9)
        return means

    def _completed(self, means: dict[int, float]) -> list[float]:
        """Return each level's mean, or else its price, or else a guess from its neighbour's."""
        settings = self._settings
        levels = range(len(self._settings.fidelities))
        if settings.fidelities.prices:
            return [means.get(level, settings.fidelities.prices[level]) for level in levels]
        most = self._dearest_guess()
        known = means or {levels[-1]: min(1.0, most)}

        def guess(level: int) -> float:
            nearest = min(known, key=lambda other: abs(other - level))
            return min(known[nearest] * _GUESSED_RATIO ** (level - nearest), most)

        return [known.get(level) or guess(level) for level in levels]

    def _dearest_guess(self) -> float:
        """Return what an unmeasured level may be taken to cost: more, and it would never be run."""
        return (self._settings.budget or math.inf) / 20


class RangeCosts(Costs):
    """Costs that grow by equal factors between the places where they are known."""

    def by_level(self) -> list[float]:
        fidelities = self._settings.fidelities
        return self.at([fidelities.place(key) for key in fidelities])

    def expected(self, step: Step) -> float:
        return self.at([step.place or 0.0])[0]

    def price(self, step: Step) -> float:
        if not (prices := self._settings.fidelities.prices):
            return self.expected(step)
        return _between({0.0: prices[0], 1.0: prices[-1]}, [step.place or 0.0])[0]

    def continues(self) -> bool:
        return False

    def at(self, places: list[float]) -> list[float]:
        """Return the expected cost of a run at each place."""
        stretches: dict[tuple[int, int], list[tuple[float, float]]] = {}
        for (level, _, place), (total, runs) in self._measured.items():
            if runs and place is not None:
                key = level, int(place * _STRETCHES)
                stretches.setdefault(key, []).append((place, max(total / runs, 1e-9)))
        known = {
            fmean(place for place, _ in own): _mean_cost([cost for _, cost in own])
            for own in stretches.values()
        }
        return _between(self._ends(known) | known, places)

    def _ends(self, known: dict[float, float]) -> dict[float, float]:
        """Return the ends' prices, or else guesses from the places whose cost is `known`."""
        if prices := self._settings.fidelities.prices:
            return {0.0: prices[0], 1.0: prices[-1]}
        most = self._dearest_guess()
        known = known or {1.0: min(1.0, most)}
        first = min(known)
        last = max(known)
        growth = _GUESSED_RATIO**2
        if last - first > 1 / _STRETCHES:
            growth = max(known[last] / known[first], 1.0) ** (1 / (last - first))
        top = max(min(known[last] * growth ** (1 - last), most), known[last])
        return {0.0: known[first] / growth**first, 1.0: top}


def _mean_cost(costs: list[float]) -> float:
    return costs[0] if len(costs) == 1 else geometric_mean(costs)


def _between(known: dict[float, float], places: list[float]) -> list[float]:
    """Interpolate geometrically. A known place keeps its cost to the last digit."""
    knots = sorted(known)
    costs = np.exp(np.interp(places, knots, np.log([known[knot] for knot in knots])))
    return [known.get(place, cost) for place, cost in zip(places, costs.tolist(), strict=True)]


def _of_step(step: Step, whole: list[float], *, continues: bool) -> float:
    saved = whole[step.below] if continues and step.below is not None else 0.0
    return max(whole[step.level] - saved, 0.0)
