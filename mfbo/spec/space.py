"""The user's variables and rules, and the map between their values and the unit cube."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from mfbo.same_design import design_key
from mfbo.spec import distributions
from mfbo.spec.derived import Derived
from mfbo.spec.formulas import ZERO
from mfbo.spec.projection import project
from mfbo.spec.rows import Rows
from mfbo.spec.rules import Rule
from mfbo.spec.values import check_name, is_number, suggestion
from mfbo.spec.variables import Axis, Choice, Integer, Real, Variable

_KINDS: dict[str, Any] = {"real": Real, "integer": Integer, "choice": Choice}
_MARGIN = 1e-11  # relative, by which a search keeps real inequalities, so that decoding breaks none
_TIGHT = 0.005  # rules that a smaller share of the box keeps are too hard to hit by chance


class Space:
    """The cube has a column for each variable that is `free`, that is, not fixed.

    An inactive variable lies at its centre there, so that it parts no two designs.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        rules: Sequence[str] | None = None,
        derived: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(variables, Rows):
            variables = {variables.label: variables.as_whole()}
        if not isinstance(variables, Mapping) or not variables:
            raise ValueError("space must name at least one variable, as in {'x': (0.0, 1.0)}.")
        self.variables = {name: _variable(name, spec) for name, spec in variables.items()}
        self.free = {name: v for name, v in self.variables.items() if not Axis(v).is_fixed}
        self.tables = {name: v for name, v in self.variables.items() if isinstance(v, Rows)}
        self._columns = {own for v in self.tables.values() if v.is_whole for own in v.columns}
        if not self.free:
            raise ValueError("Every variable is fixed. Give one a range, as in {'x': (0.0, 1.0)}.")
        texts = [rules] if isinstance(rules, str) else rules or []
        if not isinstance(texts, Iterable) or isinstance(texts, Mapping):
            raise ValueError(f"rules must be a list such as ['a * b <= 16'], not {rules!r}.")
        self.derived = Derived(derived, self.variables)
        self.rules = [Rule(text, self.variables, self.derived) for text in texts]
        self.stated_rules = [rule.text for rule in self.rules]  # limits on formulas may follow
        self.conditions = _conditions(self.variables, self.derived)
        self._centre = self._numbers_at([0.5] * len(self), _Scalars)
        self.priors = {n: v._number(v.prior) for n, v in self.free.items() if v.prior is not None}

    def __len__(self) -> int:
        return len(self.free)

    def size(self) -> float:
        """Return the number of designs if all variables were active, infinite with a real one."""
        return math.prod(float(variable._count()) for variable in self.free.values())

    def numbers(self, x: Mapping[str, Any]) -> dict[str, float]:
        """Return the values of a design's active variables as numbers.

        It may lie outside the bounds, and may leave fixed variables out.
        """
        self._check_names(x)

        def number(name: str) -> float:
            if name not in x and name not in self.free:
                return self._centre[name]
            if name not in x:
                raise ValueError(f"The design {dict(x)} has no value for {name!r}.")
            value = x[name]
            try:
                return self.variables[name]._number(
                    value.item() if getattr(value, "shape", None) == () else value
                )
            except ValueError as error:
                raise ValueError(f"Variable {name!r}: {error}") from None

        return self.gather(number)

    def gather(self, number: Callable[[str], float]) -> dict[str, float]:
        """Return the `number` of each active variable, which is not called for the others."""
        found = {name: number(name) for name in self.variables if name not in self.conditions}
        for name, condition in self.conditions.items():
            if self._holds(condition, found):
                found[name] = number(name)
        return {name: found[name] for name in self.variables if name in found}

    def design(self, numbers: Mapping[str, float]) -> dict[str, Any]:
        x = {name: self.variables[name]._value(number) for name, number in numbers.items()}
        return next(iter(x.values())) if self._columns else x

    def by_label(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Return a design with the label alone in the place of each table's row."""
        own = {name: x[name] for name in self.variables if name in x}
        rows = (name for name in self.tables if isinstance(own.get(name), Mapping))
        return own | {name: own[name][self.tables[name].label] for name in rows}

    def flattened(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Return a design with each table's label, and its columns as `section.area`."""
        rows = {name: row for name in self.tables if isinstance(row := x.get(name), Mapping)}
        columns = {f"{name}.{k}": value for name, row in rows.items() for k, value in row.items()}
        return {**x, **self.by_label(x), **columns}

    def clean(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Return the design in the space's order and types, without its inactive variables."""
        return self.design(self.numbers(x))

    def filled(self, x: Mapping[str, Any], point: Sequence[float] | None = None) -> dict[str, Any]:
        """Return a design with what it lacks taken from a point, or else prior or central."""
        self._check_names(x)
        others = self._centre | self.priors if point is None else self._numbers_at(point, _Scalars)
        return self.clean({**self.design(others), **x})

    def encode(self, numbers: Mapping[str, float]) -> list[float]:
        for name in numbers.keys() - self.free.keys():
            if not self.variables[name]._allows(numbers[name]):
                fixed = self._centre[name]
                raise ValueError(f"{name!r} is fixed at {fixed:g}, not {numbers[name]:g}.")
        numbers = {**self._centre, **numbers}
        return [float(v._to_unit(numbers[name], math)) for name, v in self.free.items()]

    def key(self, x: Mapping[str, Any]) -> tuple:
        """Return a value that is equal for the same design. Integers and choices must be equal."""
        if self.conditions:
            with suppress(ValueError):  # a past run that the space has no place for
                x = self.clean(x)
        return tuple(_key(v, x[name]) if name in x else "" for name, v in self.variables.items())

    def decode(self, point: Sequence[float]) -> dict[str, Any]:
        return self.design(self.gather(self._numbers_at(point, _Scalars).__getitem__))

    def objection(self, numbers: Mapping[str, float]) -> str | None:
        """Return why a design may not be run, or None if it may."""
        for name, number in numbers.items():
            if not self.variables[name]._allows(number):
                return f"{name}={number:g} is not among the values of {self.variables[name]}"
        broken = (rule for rule in self.rules if not self._holds(rule, numbers))
        return next((f"it breaks the rule {rule.text!r}" for rule in broken), None)

    def snap(self, U: Any, xp: Any) -> Any:
        """Round the discrete columns of `... x d` points, and centre the inactive ones."""
        active = self._activity(self._named_numbers(U, xp), xp) if self.conditions else {}
        U = U * 1
        for column, (name, variable) in enumerate(self.free.items()):
            if variable._count() < math.inf:
                U[..., column] = variable._to_unit(variable._from_unit(U[..., column] * 1, xp), xp)
            if name in active:
                centre = variable._to_unit(self._centre[name], math)
                U[..., column] = xp.where(active[name], U[..., column] * 1, centre)
        return U

    def slack(self, U: Any, xp: Any) -> Any:
        """Return each rule's slack at `... x d` points, which is at most 0 where it holds."""
        numbers = self._named_numbers(U, xp)
        active = self._activity(numbers, xp)
        return xp.stack([rule.slack(numbers, active, xp, _MARGIN) for rule in self.rules], -1)

    @cached_property
    def is_tight(self) -> bool:
        """Whether a search must `project` its points, since so few keep the rules on reals."""
        rules = [index for index, rule in enumerate(self.rules) if rule.requirements]
        if not rules:
            return False
        with np.errstate(all="ignore"):
            return (self.slack(self._sample(), np)[:, rules] <= 0).all(-1).mean() < _TIGHT

    def project(self, U: np.ndarray, held: Iterable[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Move the reals of `n x d` points, but for those `held`, until they keep the rules.

        Return the points, and the `n x d x d` derivatives of that move.
        """

        def gaps(points: np.ndarray) -> np.ndarray:
            numbers = self._named_numbers(points, np)
            active = self._activity(numbers, np)
            # A wider margin than the search's, so that rounding leaves a point within that.
            each = [rule.gaps(numbers, active, np, 2 * _MARGIN) for rule in self.rules]
            return np.stack([gap for own in each for gap in own], -1)

        equalities = [own.is_equality for rule in self.rules for own in rule.requirements]
        movable = [v._count() == math.inf and name not in held for name, v in self.free.items()]
        return project(U, gaps, np.array(equalities), np.array(movable))

    def _sample(self) -> np.ndarray:
        return np.random.default_rng(0).random((4096, len(self)))

    def formula(self, name: str, U: Any, xp: Any, parts: Mapping[Any, Any] | None = None) -> Any:
        """Return the `...` values of a derived output at `... x d` points.

        `parts` holds the `... x width` values of the formula's parts, if it has any.
        """
        formula = self.derived.formulas[name]
        numbers: dict[Any, Any] = {own: self._smooth_number(own, U, xp) for own in formula.names}
        numbers[ZERO] = xp.zeros_like(U[..., 0])
        if parts is None:
            return formula.term(numbers, xp).value
        with_entries = {key: value[..., None] for key, value in numbers.items()}
        return formula.term({**with_entries, **parts}, xp).value[..., 0]

    def _smooth_number(self, name: str, U: Any, xp: Any) -> Any:
        """Return a variable's `...` numbers at torch's `... x d` points, also where it has none.

        A part as built may lie beyond the bounds, and a descent may pass between whole numbers.
        """
        variable, exact = self.variables[name], self._named_numbers(U, xp, {name})[name]
        if name not in self.free or isinstance(variable, Choice):
            return exact
        raw = variable._unrounded(U[..., list(self.free).index(name)])
        is_exact = (raw - exact).abs() <= 1e-12 * max(abs(variable.low), abs(variable.high))
        return xp.where(is_exact, exact.detach() + (raw - raw.detach()), raw)

    def _check_names(self, x: Mapping[str, Any]) -> None:
        if not isinstance(x, Mapping):
            raise TypeError(f"A design is a dict with the keys {list(self.variables)}, not {x!r}.")
        for name in x:
            if name not in self.variables and name not in self._columns:
                raise ValueError(
                    f"There is no variable {name!r}. {suggestion(name, self.variables)}"
                )

    def _numbers_at(self, point: Sequence[float], xp: Any) -> dict[str, float]:
        units = dict(zip(self.free, point, strict=True))
        return {name: v._from_unit(units.get(name, 0.0), xp) for name, v in self.variables.items()}

    def _named_numbers(self, U: Any, xp: Any, used: set[str] | None = None) -> dict[str, Any]:
        """Return `...` numbers at `... x d` points: by default, of the variables in comparisons."""
        if used is None:
            used = set().union(*(rule.names for rule in [*self.rules, *self.conditions.values()]))
        units = {name: U[..., column] for column, name in enumerate(self.free)}
        return {n: self.variables[n]._from_unit(units.get(n, U[..., 0]), xp) for n in used}

    def _activity(self, numbers: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        active: dict[str, Any] = {}
        for name, condition in self.conditions.items():
            active[name] = condition.slack(numbers, active, xp) <= 0
        return active

    def _holds(self, rule: Rule, numbers: Mapping[str, float]) -> bool:
        values = {name: np.float64(numbers.get(name, 0.0)) for name in rule.names}
        with np.errstate(all="ignore"):
            return rule.slack(values, dict.fromkeys(rule.names - numbers.keys(), False), np) <= 0

    @cached_property
    def anchor(self) -> list[float]:
        """A point on the cube that keeps all rules. Raises if a search finds none."""

        def violation(U: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.log1p(self.slack(U, np).clip(0, None)).sum(-1)

        U = self._sample()
        if self.is_tight:
            U = self.project(self.snap(U[:512], np))[0]
        best = U[violation(U).argmin()]
        if violation(best) > 0:
            from scipy.optimize import differential_evolution

            best = differential_evolution(
                lambda V: violation(V.T),
                [(0, 1)] * len(self),
                init=U[violation(U).argsort()[:200]],
                callback=lambda x, convergence: violation(x) == 0,
                vectorized=True,
                updating="deferred",
                polish=False,
                tol=1e-6,
                seed=0,
            ).x
        if violation(best) > 0:
            texts = " and ".join(repr(rule.text) for rule in self.rules)
            raise ValueError(f"No design within the bounds was found that keeps the rules {texts}.")
        return self.snap(best, np).tolist()

    def to_plain(self) -> dict[str, Any]:
        return {name: _as_plain(variable) for name, variable in self.variables.items()}


def _as_plain(variable: Variable) -> dict[str, Any]:
    if isinstance(variable, Rows):  # only a study's file needs all its cells as plain data
        return {
            "kind": "table",
            "rows": variable,
            "when": variable.when,
            "is_whole": variable.is_whole,
        }
    kind = next(name for name, own in _KINDS.items() if type(variable) is own)
    fields = {"kind": kind, **vars(variable)}
    if isinstance(variable, Choice):
        fields["options"] = list(variable.options)
    elif isinstance(variable.scatter, distributions.Distribution):
        fields["scatter"] = distributions.to_plain(variable.scatter)
    return fields


def variables_from_plain(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored space's variables and conditions."""

    def entry(kind: str, **fields: Any) -> Any:
        if kind == "table":
            return Rows.from_plain(**fields)
        if kind not in _KINDS:
            return distributions.from_plain({"kind": kind, **fields})
        if isinstance(fields.get("scatter"), dict):
            fields["scatter"] = distributions.from_plain(fields["scatter"])
        return _KINDS[kind](**fields)

    return {name: entry(**fields) for name, fields in stored.items()}


class _Scalars:
    """The array functions that variables use, for plain floats, on which numpy is slow."""

    round, floor = round, math.floor

    @staticmethod
    def clip(value: float, low: float, high: float) -> float:
        return min(max(value, low), high)


def _conditions(variables: Mapping[str, Variable], derived: Derived) -> dict[str, Rule]:
    """Return the variables' conditions, each after those of the variables that it names."""
    found = {
        n: Rule(v.when, variables, derived, n) for n, v in variables.items() if v.when is not None
    }
    try:
        order = TopologicalSorter({name: rule.names for name, rule in found.items()}).static_order()
        return {name: found[name] for name in order if name in found}
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ValueError(f"The conditions go in a circle: {circle}. Take one out.") from None


def _key(variable: Variable, value: Any) -> Any:
    try:
        number = variable._number(value)
        is_real = variable._count() == math.inf
        return design_key([variable._to_unit(number, math)]) if is_real else number
    except (ValueError, OverflowError):  # a past run that the space has no place for
        return repr(value)


def _variable(name: str, spec: Any) -> Variable:
    check_name("a variable", name)
    if isinstance(spec, Real | Choice):
        return spec
    pair = spec.tolist() if hasattr(spec, "tolist") else spec
    if is_number(pair):
        return Integer(pair, pair) if isinstance(pair, int) else _variable(name, (pair, pair))
    if not isinstance(pair, tuple | list) or len(pair) != 2 or isinstance(pair[0], str):
        raise ValueError(
            f"Variable {name!r} must be a (low, high) pair, a fixed number, mfbo.Real, "
            f"mfbo.Integer or mfbo.Choice, not {spec!r}."
        )
    try:
        return Real(*pair)
    except ValueError as error:
        raise ValueError(f"Variable {name!r}: {error}") from None
