"""What is uncertain in a study, and how sure its design must be.

Such a study has two spaces. Its `designs` are what the user chooses. Its `runs` are what the
simulator gets: each variable as it was built, and a value for each condition.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mfbo.spec import distributions
from mfbo.spec.distributions import Cases, Distribution, LogNormal, Normal
from mfbo.spec.space import Space
from mfbo.spec.values import check_name, is_finite, is_number, suggestion
from mfbo.spec.variables import Choice, Real

USUAL_RELIABILITY = 0.99
_MOST_RELIABLE, _MOST_CASES = 1 - 1e-9, 256
# In deviations. Runs are made out to the rarest parts that decide a limit, and a little beyond.
_BEYOND, _LEAST_REACH = 1.0, 4.0


class RandomInput(NamedTuple):
    """A condition, or the error that is added to a variable: if `relative`, as a share of it."""

    distribution: Distribution
    relative: bool = False


def is_uncertain(spec: Any) -> bool:
    """Return whether an entry of a user's space has scatter, or is a condition."""
    return getattr(spec, "scatter", None) is not None or _condition(spec) is not None


class Tolerances:
    """The arguments are those of `Study`.

    Attributes:
        random: The scatters and the random conditions, in the order of `correlation`.
        cases: Every combination of the values of the `Cases`.
        reliability: What is required of each limited output.
        quantile: Of the objective: None for its mean, and 1 for its worst value.
    """

    def __init__(
        self,
        space: Mapping[str, Any],
        rules: Sequence[str] | None,
        derived: Mapping[str, str] | None,
        limited: Sequence[str],
        *,
        reliability: Any,
        risk: Any,
        correlations: Any,
    ) -> None:
        self.conditions = {n: own for n, spec in space.items() if (own := _condition(spec, n))}
        chosen = {name: spec for name, spec in space.items() if name not in self.conditions}
        if not chosen:
            raise ValueError("The space has only conditions. Add a variable that is to be chosen.")
        variables = Space(chosen).variables
        self.random = {
            name: random
            for name in space
            if (random := _random_input(self.conditions.get(name) or variables[name]))
        }
        listed = {name: own.values for name, own in self.conditions.items() if type(own) is Cases}
        if (count := math.prod(map(len, listed.values()))) > _MOST_CASES:
            raise ValueError(
                f"The cases of {list(listed)} make {count} combinations, and {_MOST_CASES} is the "
                "most. List those that matter in one Cases, or give some as mfbo.Uniform."
            )
        self.cases = [dict(zip(listed, own, strict=True)) for own in product(*listed.values())]
        self.reliability = _by_output(reliability, limited)
        self.quantile = self._quantile_of(risk)
        self.pairs = self._pairs(correlations)
        self.correlation = self._matrix()

        shares = [*self.reliability.values(), 0.5 if self.quantile in (None, 1) else self.quantile]
        self.reach = max(abs(NormalDist().inv_cdf(max(shares))) + _BEYOND, _LEAST_REACH)  # type: ignore[type-var, arg-type]
        built = {name: self._as_built(name, variables.get(name)) for name in space}
        self.runs = Space(built, rules, derived)
        self._refuse_uncertain(self.runs.conditions.values(), {*self.random, *self.conditions})
        self._refuse_uncertain(self.runs.rules, set(self.conditions))
        formulas = self.runs.derived.formulas
        of_designs = {
            name: own.text
            for name, own in formulas.items()
            if own.names.isdisjoint(self.conditions)
        }
        self.designs = Space(chosen, self.runs.stated_rules, of_designs)
        # A rule is about the design. A part as built may break one that names a scattered variable.
        exact = [rule.text for rule in self.runs.rules if rule.names.isdisjoint(self.random)]
        self.runs = Space(built, exact, derived)

    def is_exact(self, names: set[str]) -> bool:
        """Return whether these variables are the same in every part and case of a design."""
        return names.isdisjoint({*self.random, *self.conditions})

    def usual_run(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Return a design with each condition at its median, or in its middle case."""
        medians = {
            name: float(distributions.values_at(own.distribution, 0.0))
            for name, own in self.random.items()
            if name in self.conditions
        }
        return self.runs.clean({**medians, **self.cases[len(self.cases) // 2], **x})

    def stated_space(self) -> dict[str, Any]:
        """Return the user's space as plain data."""
        conditions = {name: distributions.to_plain(own) for name, own in self.conditions.items()}
        plain = self.designs.to_plain() | conditions
        return {name: plain[name] for name in self.runs.variables}

    def to_plain(self) -> dict[str, Any]:
        """Return the arguments of a `Study` that give these again."""
        return {
            "space": self.stated_space(),
            "rules": self.designs.stated_rules,
            "reliability": self.reliability or None,
            "risk": {None: "mean", 1: "worst"}.get(self.quantile, self.quantile),  # type: ignore[arg-type]
            "correlations": self.pairs,
        }

    def _quantile_of(self, risk: Any) -> float | None:
        if risk is None or (isinstance(risk, str) and risk == "mean"):
            return None
        if is_finite(risk) and 0 < risk <= _MOST_RELIABLE:
            return float(risk)
        if not (isinstance(risk, str) and risk == "worst"):
            raise ValueError(
                f"risk={risk!r} must be 'mean', 'worst', or a quantile between 0 and 1."
            )
        for name, own in self.random.items():
            if not distributions.is_bounded(own.distribution):
                raise ValueError(
                    f"risk='worst' has no answer, since {name!r} can lie arbitrarily far out. Give "
                    "it a bounded distribution such as mfbo.Uniform, or ask for a quantile: "
                    "risk=0.999."
                )
        return 1.0

    def _pairs(self, correlations: Any) -> list[list[Any]]:
        try:
            if isinstance(correlations, Mapping):
                correlations = [[*names, value] for names, value in correlations.items()]
            pairs = [[a, b, value] for a, b, value in correlations or []]
        except (TypeError, ValueError):
            raise ValueError(
                "correlations must give a number for pairs of names, as in {('a', 'b'): 0.5}, or "
                f'in a study file [["a", "b", 0.5]], not {correlations!r}.'
            ) from None
        for *names, value in pairs:
            for name in (name for name in names if name not in list(self.random)):
                raise ValueError(
                    f"correlations names {name!r}, which has no distribution. "
                    f"{suggestion(name, self.random)}"
                )
            if names[0] == names[1] or sum({a, b} == {*names} for a, b, _ in pairs) > 1:
                raise ValueError(
                    f"correlations must name each pair of two inputs once, but has {names}."
                )
            if not (is_finite(value) and -1 < value < 1):
                raise ValueError(
                    f"The correlation of {names} must lie between -1 and 1, not {value!r}."
                )
        return [[a, b, float(value)] for a, b, value in pairs]

    def _matrix(self) -> np.ndarray:
        names, matrix = list(self.random), np.eye(len(self.random))
        for a, b, value in self.pairs:
            matrix[names.index(a), names.index(b)] = matrix[names.index(b), names.index(a)] = value
        if self.pairs and np.linalg.eigvalsh(matrix)[0] < 1e-9:
            raise ValueError(
                f"The correlations {self.pairs} contradict each other: their matrix is not "
                "positive definite. Pairs that are not named count as 0."
            )
        return matrix

    def _as_built(self, name: str, variable: Any) -> Real | Choice:
        """Return the variable that holds all values which a run may have."""
        condition = self.conditions.get(name)
        if isinstance(condition, Cases):
            are_numbers = all(map(is_number, condition.values))
            values = sorted(condition.values) if are_numbers else condition.values
            return Choice(values, ordered=are_numbers, unit=condition.unit)
        if name not in self.random:
            return variable
        distribution, relative = self.random[name]
        errors = distributions.values_at(distribution, [-self.reach, self.reach])
        if distributions.is_bounded(distribution):
            errors = distributions.values_at(distribution, [-math.inf, math.inf])
        if condition:
            return Real(*errors, log=isinstance(condition, LogNormal), unit=condition.unit)
        ends = [variable.low, variable.high]
        built = [end + error * (abs(end) if relative else 1) for end in ends for error in errors]
        low, high = min(*built, *ends), max(*built, *ends)
        if variable.log and low <= 0:
            raise ValueError(
                f"{name!r} has a log scale, but as built it may be {low:.3g}. Raise its lower "
                "bound, or give it a smaller or a bounded scatter."
            )
        return replace(variable, low=low, high=high, step=None, scatter=None)

    def _refuse_uncertain(self, rules: Any, names: set[str]) -> None:
        for rule in rules:
            for name in sorted(rule.names & names):
                what = "The rule" if rule.of is None else f"The condition of {rule.of!r},"
                raise ValueError(
                    f"{what} {rule.text!r} names {name!r}, which scatters or is a condition. "
                    "To limit it, write a formula in derived, and name that in constraints."
                )


def _condition(spec: Any, name: str | None = None) -> Distribution | Cases | None:
    condition = spec if isinstance(spec, Cases) else distributions.as_distribution(spec)
    if condition and name is not None:
        check_name("a condition", name)
    return condition


def _random_input(entry: Any) -> RandomInput | None:
    if isinstance(entry, Distribution):
        return RandomInput(entry)
    scatter = getattr(entry, "scatter", None)
    if isinstance(scatter, str):
        return RandomInput(Normal(0, float(scatter.removesuffix("%")) / 100), relative=True)
    if is_number(scatter):
        return RandomInput(Normal(0, scatter))  # type: ignore[arg-type]
    return None if scatter is None else RandomInput(scatter)


def _by_output(reliability: Any, limited: Sequence[str]) -> dict[str, float]:
    if reliability is not None and not limited:
        raise ValueError("reliability is for the limits in constraints, but there are none.")
    if not isinstance(reliability, Mapping):
        share = USUAL_RELIABILITY if reliability is None else reliability
        reliability = dict.fromkeys(limited, share)
    for name in (name for name in reliability if name not in limited):
        raise ValueError(
            f"reliability names {name!r}, which has no limit. {suggestion(name, limited)}"
        )
    for name in limited:
        if name not in reliability:
            raise ValueError(f"reliability has no entry for {name!r}. Give one for each limit.")
        if not (is_finite(share := reliability[name]) and 0.5 <= share <= _MOST_RELIABLE):
            raise ValueError(
                f"The reliability of {name!r} is the share of parts that keep the limit, such as "
                f"0.999. It must be from 0.5 to 0.999999999, not {share!r}: no number of runs can "
                "show that every part does."
            )
    return {name: float(reliability[name]) for name in limited}
