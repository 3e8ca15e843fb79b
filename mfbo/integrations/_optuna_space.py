"""Optuna's distributions as mfbo's variables."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from mfbo.spec.space import Space
from mfbo.spec.variables import Choice, Integer, Real, Variable


def union_space(trials: Iterable[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Return every parameter that any trial has had, over its widest range."""
    space: dict[str, Any] = {}
    for trial in trials:
        for name, distribution in trial.distributions.items():
            seen: Any = distribution
            if name not in space:
                space[name] = copy(seen)
            elif hasattr(seen, "low") and hasattr(space[name], "low"):
                space[name].low = min(space[name].low, seen.low)
                space[name].high = max(space[name].high, seen.high)
    return {name: space[name] for name in sorted(space) if not space[name].single()}


class SearchSpace:
    """Parameters as variables. With `trials`, each gets the condition that those have shown."""

    def __init__(
        self, distributions: Mapping[str, BaseDistribution], trials: Iterable[FrozenTrial] = ()
    ) -> None:
        self._distributions = distributions
        self.names = {name: f"x{index}" for index, name in enumerate(distributions)}
        # One that failed may not have come to all its parameters.
        seen = [t.params for t in trials if t.state == TrialState.COMPLETE or _is_pruned_late(t)]
        self.variables = {
            own: replace(_variable(distributions[name]), when=self._condition(name, seen))
            for name, own in self.names.items()
        }

    def design(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return a trial's design. An active variable that it lacks is put at its centre."""
        had = {name: kind for name, kind in self._distributions.items() if name in params}
        return self._space.filled({self.names[n]: _counted(had[n], params[n]) for n in had})

    def point(self, params: Mapping[str, Any]) -> list[float]:
        """Return a trial's design on the unit cube."""
        return self._space.encode(self._space.numbers(self.design(params)))

    def params(self, x: Mapping[str, Any]) -> dict[str, Any]:
        active = {name: own for name, own in self.names.items() if own in x}
        return {name: to_param(self._distributions[name], x[own]) for name, own in active.items()}

    @cached_property
    def _space(self) -> Space:
        return Space(self.variables)

    def _condition(self, name: str, seen: list[dict[str, Any]]) -> str | None:
        """Return a condition on another parameter that holds in just the trials with this one.

        It holds for all that has not been tried. The other must occur in more trials, so that no
        conditions go in a circle.
        """
        having = [p for p in seen if name in p]
        lacking = [p for p in seen if name not in p]
        kinds = self._distributions.items() if having and lacking else ()
        for other, kind in sorted(kinds, key=lambda pair: hasattr(pair[1], "low")):
            if isinstance(kind, FloatDistribution) or not all(other in p for p in having):
                continue
            own = self.names[other]
            on, off = (
                {_counted(kind, p[other]) for p in group if other in p}
                for group in (having, lacking)
            )
            if not off or on & off:
                continue
            if isinstance(kind, CategoricalDistribution):
                return " or ".join(
                    f"{own} == {i}" for i in range(len(kind.choices)) if i not in off
                )
            if max(off) < min(on) or max(on) < min(off):
                return f"{own} > {max(off)}" if max(off) < min(on) else f"{own} < {min(off)}"
        return None


def _is_pruned_late(trial: FrozenTrial) -> bool:
    return trial.state == TrialState.PRUNED and bool(trial.intermediate_values)


def _variable(distribution: Any) -> Variable:
    """Return a distribution as a variable.

    Choices and steps are counted, since their values may be anything.
    """
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    if isinstance(distribution, IntDistribution) and distribution.log:
        return Integer(distribution.low, distribution.high, log=True)
    if distribution.step is not None:
        return Integer(0, max(_counted(distribution, distribution.high), 1))
    return Real(distribution.low, distribution.high, log=distribution.log)


def centre(distribution: Any) -> Any:
    """Return the parameter's value in the middle of its range."""
    return to_param(distribution, Space({"x": _variable(distribution)}).filled({})["x"])


def to_param(distribution: Any, value: Any) -> Any:
    """Return the parameter's value for a variable's, within its range."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[value]
    if distribution.step is not None and not distribution.log:
        value = distribution.low + value * distribution.step
    return min(max(value, distribution.low), distribution.high)


def nearest(distribution: Any, param: Any) -> Any:
    """Return the parameter's value that is closest to `param`."""
    return to_param(distribution, _counted(distribution, param))


def _counted(distribution: Any, param: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return int(distribution.to_internal_repr(param))
    if distribution.step is None or distribution.log:
        return param
    return round((param - distribution.low) / distribution.step)
