"""Outputs that formulas give: of the variables alone, or of other outputs too."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mfbo.spec.formulas import ZERO, Formula, Term
from mfbo.spec.measurements import MISFIT, Measurements
from mfbo.spec.values import check_name, is_number
from mfbo.spec.variables import Axis, Variable
from mfbo.spec.vectors import entries


class Derived:
    """A study's `formulas` by name. Those that are `exact` need no run."""

    def __init__(self, texts: Mapping[str, str] | None, variables: Mapping[str, Variable]) -> None:
        if not isinstance(texts, Mapping | None):
            raise ValueError("derived must map names to formulas, as in {'area': 'width * depth'}.")
        self.texts = dict(texts or {})
        self.variables = variables
        self.measurements: Measurements | None = None  # which the settings give it
        self.formulas: dict[str, Formula] = {}
        for name in self.texts:
            check_name("a derived output", name)
            if name in variables or "`" in name:
                raise ValueError(f"{name!r} cannot be derived: give the formula a name of its own.")
            self._parse(name, ())
        self.exact = [name for name in self.texts if not self.formulas[name].outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, (self.texts, self.variables), {"measurements": self.measurements}

    @property
    def names(self) -> list[str]:
        """All outputs that the study works out itself."""
        return [*self.texts, *[MISFIT] * bool(self.measurements)]

    def sources(self, names: Iterable[str]) -> list[str]:
        """Return the simulator's outputs that these, derived or not, rest on."""
        made_of: dict[str, Any] = {name: own.outputs for name, own in self.formulas.items()}
        made_of |= {MISFIT: self.measurements.curves} if self.measurements else {}
        return list(dict.fromkeys(own for name in names for own in made_of.get(name, [name])))

    def values(self, x: Mapping[str, Any], outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return the value of each formula whose outputs a run has given. It may not be finite."""
        found: dict[str, Any] = {}
        for name, formula in self.formulas.items():
            if (value := self.evaluate(formula, formula.term, x, outputs)) is not None:
                # Without its last digits, 0.1 * 3 keeps a limit of 0.3, as it does in a rule.
                found[name] = value.tolist() if len(value) > 1 else float(f"{value[0]:.14g}")
        found = {name: found[name] for name in self.texts if name in found}
        if self.measurements and self.measurements.curves.keys() <= outputs.keys():
            with np.errstate(over="ignore"):
                found[MISFIT] = float(np.square(self.measurements.residuals(outputs)).sum())
        return found

    def evaluate(
        self, formula: Formula, term: Term, x: Mapping[str, Any], outputs: Mapping[str, Any]
    ) -> np.ndarray | None:
        """Return the `n` entries of a formula's term, or None if the run lacks what it takes.

        They are one NaN if an index lies outside a curve, or two curves differ in length.
        """
        numbers: dict[Any, Any] = {own: entries(outputs.get(own)) for own in formula.outputs}
        if not all(np.isfinite(own).all() for own in numbers.values()):
            return None
        try:
            numbers |= {own: Axis(self.variables[own]).number(x[own]) for own in formula.names}
        except (KeyError, ValueError):  # the space may have no place for a past run
            return None
        arrays = {key: np.array(own, float, ndmin=1) for key, own in {**numbers, ZERO: 0}.items()}
        with suppress(IndexError, ValueError), np.errstate(all="ignore"):
            if len(value := term(arrays, np).value):
                return value
        return np.array([math.nan])

    def added_to(self, x: Mapping[str, Any], outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return a run's outputs with the derived. One of the same name is kept beside it."""
        derived = self.values(x, outputs)
        displaced = {
            f"{name} (output)": outputs[name]
            for name in derived.keys() & outputs.keys()
            if not (
                outputs[name] == derived[name]
                or (
                    is_number(outputs[name])
                    and np.allclose(outputs[name], derived[name], 1e-9, 0, True)
                )
            )
        }
        return {**outputs, **displaced, **derived}

    def taken_from(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return outputs as the simulator gave them."""
        own = {f"{name} (output)": name for name in self.names}
        return {own.get(key, key): value for key, value in outputs.items() if key not in self.names}

    def _parse(self, name: str, trail: tuple[str, ...]) -> Formula | None:
        if name in trail:
            circle = " -> ".join([*trail[trail.index(name) :], name])
            raise ValueError(f"The formulas go in a circle: {circle}. Give each a name of its own.")
        if name in self.texts and name not in self.formulas:
            self.formulas[name] = Formula(
                name,
                self.texts[name],
                self.variables,
                lambda own: self._parse(own, (*trail, name)),
            )
        return self.formulas.get(name)
