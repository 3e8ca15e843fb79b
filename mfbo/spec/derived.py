"""Outputs that formulas give: of the variables alone, or of other outputs too."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mfbo.spec.formulas import ZERO, Formula
from mfbo.spec.values import check_name, is_number, number
from mfbo.spec.variables import Axis, Variable


class Derived:
    """A study's `formulas` by name. Those that are `exact` need no run."""

    def __init__(self, texts: Mapping[str, str] | None, variables: Mapping[str, Variable]) -> None:
        if not isinstance(texts, Mapping | None):
            raise ValueError("derived must map names to formulas, as in {'area': 'width * depth'}.")
        self.texts = dict(texts or {})
        self.variables = variables
        self.formulas: dict[str, Formula] = {}
        for name in self.texts:
            check_name("a derived output", name)
            if name in variables or "`" in name:
                raise ValueError(f"{name!r} cannot be derived: give the formula a name of its own.")
            self._parse(name, ())
        self.exact = [name for name in self.texts if not self.formulas[name].outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, (self.texts, self.variables)

    def sources(self, names: Iterable[str]) -> list[str]:
        """Return the simulator's outputs that these, derived or not, rest on."""
        own = (self.formulas[name].outputs if name in self.texts else [name] for name in names)
        return list(dict.fromkeys(source for sources in own for source in sources))

    def values(self, x: Mapping[str, Any], outputs: Mapping[str, Any]) -> dict[str, float]:
        """Return the value of each formula whose outputs a run has given. It may not be finite."""
        found = {}
        for name in self.texts:
            formula = self.formulas[name]
            numbers: dict[Any, float] = {own: number(outputs, own) for own in formula.outputs}
            if any(map(math.isnan, numbers.values())):
                continue
            # The space may have no place for a past run.
            with suppress(KeyError, ValueError), np.errstate(all="ignore"):
                numbers |= {own: Axis(self.variables[own]).number(x[own]) for own in formula.names}
                arrays = {key: np.float64(value) for key, value in {**numbers, ZERO: 0}.items()}
                # Without its last digits, 0.1 * 3 keeps a limit of 0.3, as it does in a rule.
                found[name] = float(f"{float(formula.term(arrays, np).value):.14g}")
        return found

    def added_to(self, x: Mapping[str, Any], outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return a run's outputs with the derived. One of the same name is kept beside it."""
        derived = self.values(x, outputs)
        displaced = {
            f"{name} (output)": outputs[name]
            for name in derived.keys() & outputs.keys()
            if not (
                is_number(outputs[name])
                and np.allclose(outputs[name], derived[name], 1e-9, 0, True)
            )
        }
        return {**outputs, **displaced, **derived}

    def taken_from(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return outputs as the simulator gave them."""
        own = {f"{name} (output)": name for name in self.texts}
        return {own.get(key, key): value for key, value in outputs.items() if key not in self.texts}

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
