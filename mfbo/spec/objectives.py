"""What a study wants of a run's outputs: objectives, their directions, and limits."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from mfbo.errors import OutputError
from mfbo.spec.derived import Derived
from mfbo.spec.formulas import Formula, Part
from mfbo.spec.values import check_name, is_finite, is_number, number, plain, suggestion, unwrapped
from mfbo.spec.vectors import MISMATCH, as_curve, as_plain_curve, entries, fault_of, is_vector

UNNAMED = "value"  # the output of a simulator that returns one number
MOST_OBJECTIVES = 4  # of more, nearly every run is on the front, and its volume takes long to find
MARKED = ", one of the failure_values"  # ends the error of a run that gave one
_FLOAT32 = 2.0**-23  # by this share, a mark may have been rounded on its way
_SIGNS = {"minimize": 1.0, "maximize": -1.0}
Objective = str | Sequence[str] | Mapping[str, str] | None


class Limit(NamedTuple):
    output: str
    bound: float
    upper: bool

    def excess(self, value: Any) -> Any:
        """Return g, which is at most 0 where the limit holds."""
        return value - self.bound if self.upper else self.bound - value

    def as_rule(self) -> str:
        return f"`{self.output}` {'<=' if self.upper else '>='} {self.bound!r}"

    def __str__(self) -> str:
        return f"{self.output} {'<=' if self.upper else '>='} {self.bound:g}"


def parse_limits(constraints: Mapping[str, Any] | None) -> list[Limit]:
    if not isinstance(constraints or {}, Mapping):
        raise ValueError("constraints must map outputs to limits, as in {'stress': '<= 250'}.")
    limits = []
    for name, spec in (constraints or {}).items():
        check_name("an output", name)
        low, high = _range(spec)
        if not low < high or (low, high) == (-math.inf, math.inf):
            raise ValueError(
                f"The constraint on {name!r} must be like '<= 250', '>= 40' or a range (40, 60) "
                f"with low below high, not {spec!r}."
            )
        sides = [Limit(name, low, False), Limit(name, high, True)]
        limits += [limit for limit in sides if math.isfinite(limit.bound)]
    return limits


def _range(spec: Any) -> tuple[float, float]:
    try:
        if not isinstance(spec, str):
            low, high = spec
            low = -math.inf if low is None else low
            high = math.inf if high is None else high
            return float(low), float(high)
        if match := re.fullmatch(r"\s*(<=|≤|>=|≥)(.+)", spec):
            bound = float(match[2])
            return (-math.inf, bound) if match[1] in ("<=", "≤") else (bound, math.inf)
    except (TypeError, ValueError):
        pass
    return math.nan, math.nan


def _checked_marks(values: Any) -> tuple[float, ...] | None:
    if values is None:
        return None
    if not isinstance(plain(values), list) or not all(map(is_finite, plain(values))):
        raise ValueError(
            f"failure_values must be a list of finite numbers, such as [-9999], not {values!r}."
        )
    return tuple(map(float, values))


@dataclass(frozen=True)
class Objectives:
    """The objectives' directions, and limits. `name`, `direction` and `sign` are the first's."""

    directions: dict[str, str]
    limits: list[Limit]
    derived: Derived
    failure_values: tuple[float, ...] | None = None
    is_named: bool = True
    optimizes: bool = True  # if not, the `directions` only list the outputs to model

    @classmethod
    def of(
        cls,
        objective: Objective,
        direction: str,
        constraints: Any,
        derived: Derived,
        failure_values: Any = None,
    ) -> Self:
        """Check these arguments of a `Study`."""
        marks = _checked_marks(failure_values)
        if direction not in tuple(_SIGNS):
            raise ValueError(f"direction={direction!r} must be 'minimize' or 'maximize'.")
        limits = parse_limits(constraints)
        if objective is None:
            if limits or derived.texts:
                which = "constraints" if limits else "derived outputs"
                raise ValueError(f"With {which}, name the output to optimize with objective=.")
            return cls({UNNAMED: direction}, limits, derived, marks, is_named=False)
        names = list(objective) if isinstance(objective, Mapping | list | tuple) else [objective]
        for name in names:
            check_name("the objective", name)
        if not 0 < len(set(names)) == len(names) <= MOST_OBJECTIVES:
            raise ValueError(
                f"The objectives {names} must be from 1 to {MOST_OBJECTIVES} different outputs. "
                "Any others can be constraints."
            )
        own = dict(objective) if isinstance(objective, Mapping) else dict.fromkeys(names, direction)
        for name, way in own.items():
            if way not in tuple(_SIGNS):
                raise ValueError(
                    f"The direction of {name!r} must be 'minimize' or 'maximize', not {way!r}."
                )
        return cls(own, limits, derived, marks)  # type: ignore[arg-type]

    @classmethod
    def of_outputs(cls, outputs: Any, derived: Derived, failure_values: Any) -> Self:
        """Check the arguments of a study that has no objective."""
        names = [outputs] if isinstance(outputs, str) else plain(outputs)
        if not (isinstance(names, list) and names):
            raise ValueError(f"outputs must be a list of names such as ['lift'], not {outputs!r}.")
        for name in names:
            check_name("an output", name)
        marks = _checked_marks(failure_values)
        return cls(dict.fromkeys(names, "minimize"), [], derived, marks, optimizes=False)

    @property
    def argument(self) -> Objective:
        """The `objective` that, with `direction`, gives these again."""
        if not self.optimizes:
            return None
        return self.directions if self.several else self.name if self.is_named else None

    @property
    def several(self) -> bool:
        return self.optimizes and len(self.directions) > 1

    @property
    def signs(self) -> dict[str, float]:
        """The factor that makes each objective one to minimize."""
        return {name: _SIGNS[direction] for name, direction in self.directions.items()}

    @property
    def name(self) -> str:
        return next(iter(self.directions))

    @property
    def direction(self) -> str:
        return self.directions[self.name]

    @property
    def sign(self) -> float:
        return _SIGNS[self.direction]

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.directions, *(limit.output for limit in self.limits)]))

    @cached_property
    def sources(self) -> list[str]:
        """The outputs that a run must give, of which the needed ones are made."""
        return self.derived.sources(self.needed)

    @cached_property
    def parts(self) -> dict[Any, tuple[Formula, Part]]:
        """What is modelled of the needed formulas, each with a formula that has it."""
        formulas = [
            self.derived.formulas[name] for name in self.needed if name in self.derived.texts
        ]
        return {key: (own, part) for own in formulas for key, part in own.parts.items()}

    @cached_property
    def part_columns(self) -> dict[Any, range]:
        """Where each part lies among the `part_values`. Any residuals follow, under None."""
        widths = {key: part.width for key, (_, part) in self.parts.items()}
        if measured := self.derived.measurements:
            widths[None] = sum(measured.sizes)
        ends = pairwise(accumulate(widths.values(), initial=0))
        return {key: range(*own) for key, own in zip(widths, ends, strict=True)}

    @cached_property
    def single(self) -> list[str]:
        """The sources that must be one number."""
        return [name for name in self.directions if name not in self.derived.names]

    @property
    def _bare_name(self) -> str:
        return self.sources[0] if len(self.sources) == 1 else self.name

    def ceilings(self) -> dict[int, int]:
        """Return the limits that bar an objective's bad values: their index -> the objective's."""
        names = list(self.directions)
        signs = self.signs
        return {
            index: names.index(limit.output)
            for index, limit in enumerate(self.limits)
            if limit.output in signs and limit.upper == (signs[limit.output] > 0)
        }

    def read(self, result: Any, *, complete: bool) -> tuple[dict[str, Any], str | None]:
        """Return a result as plain outputs, and why it counts as failed, if it does.

        With `complete`, every one of the `sources` must be there; else one is enough.
        """
        if result is None:
            return {}, "the simulator returned None"
        if len(self.directions) > 1 and len(self.sources) != 1 and not hasattr(result, "items"):
            if is_number(result) and not is_finite(result):
                return {}, f"the simulator returned {result}"
            raise OutputError(
                f"With several objectives, a result is a dict of {self.sources}, not {result!r}."
            )
        is_bare = not hasattr(result, "items") or (
            as_plain_curve(result) is not result and self._is_one_curve
        )
        given = {self._bare_name: result} if is_bare else dict(result.items())
        outputs = plain(
            {k: as_plain_curve(v) if k in self.sources else v for k, v in given.items()}
        )
        if not self.is_named and UNNAMED not in outputs:
            if len(outputs) != 1:
                raise OutputError(
                    f"The result has the outputs {list(outputs)}. Name one with objective=."
                )
            outputs[UNNAMED] = next(iter(outputs.values()))
        absent = [name for name in self.sources if name not in outputs]
        if absent and (complete or absent == self.sources):
            raise OutputError(
                f"The result has no output {absent[0]!r}. {suggestion(absent[0], outputs)}"
            )
        for name in (name for name in self.sources if name in outputs):
            outputs[name] = unwrapped(outputs[name])
        curves = [name for name in self.sources if self._is_curve(name, outputs.get(name))]
        faults = (fault_of(name, as_curve(outputs[name])) for name in curves)
        if fault := next(filter(None, faults), None):
            return outputs, fault
        bad = [k for k in self.sources if k not in curves and math.isnan(number(outputs, k))]
        broken_objective = any(
            outputs.get(name) is not None
            for name in set(self.derived.sources(self.directions)) & set(bad)
        )
        if bad and (complete or broken_objective or bad == self.sources):
            return outputs, f"{bad[0]} is {outputs.get(bad[0])}"
        measured = self.derived.measurements
        return outputs, self.marked(outputs) or (measured.mismatch(outputs) if measured else None)

    @property
    def _is_one_curve(self) -> bool:
        return self.derived.measurements is not None and len(self.sources) == 1

    def _is_curve(self, name: str, value: Any) -> bool:
        """Return whether an output has many entries. Raise if it is nothing that can be used."""
        if value is None or is_number(value):
            return False
        if name in self.single or not isinstance(value, list):
            hint = f" To optimize a curve, give a formula such as max({name})." * is_vector(value)
            raise OutputError(f"The output {name!r} must be one number, not {value!r:.200}.{hint}")
        try:
            as_curve(value)
        except ValueError as problem:
            raise OutputError(f"The output {name!r} {problem}.") from None
        return True

    def marked(self, outputs: Mapping[str, Any]) -> str | None:
        """Return why a run fails, if it gave one of the `failure_values`."""
        for mark in self.failure_values or ():
            for name in self.sources:
                if (np.abs(entries(outputs.get(name)) - mark) <= _FLOAT32 * abs(mark)).any():
                    return f"{name} is {mark:g}{MARKED}"
        return None

    def completed(
        self, x: Mapping[str, Any], outputs: Mapping[str, Any]
    ) -> tuple[dict[str, Any], str | None]:
        """Return a run's outputs with the derived ones, and why it fails by those, if it does."""
        whole = self.derived.added_to(x, outputs)
        for name in (own for own in self.needed if own in self.derived.names and own in whole):
            if not np.isfinite(values := entries(whole[name])).all():
                has_curves = any(is_vector(outputs.get(k)) for k in self.derived.sources([name]))
                hint = ". Do its indices lie within its curves, and have those one length?"
                return whole, f"{name} is {values[~np.isfinite(values)][0]}{hint * has_curves}"
            if len(values) > 1 and name in self.directions:
                return whole, f"the objective {name} has {len(values)} entries, not one{MISMATCH}"
        return whole, None

    def scalar(self, outputs: Mapping[str, Any], name: str) -> float:
        """Return an output as a number, or NaN. Of a limited curve, that is its worst entry."""
        limits = [limit for limit in self.limits if limit.output == name]
        if not (limits and is_vector(outputs.get(name))):
            return number(outputs, name)
        values = entries(outputs[name])
        return float(values[np.max([limit.excess(values) for limit in limits], axis=0).argmax()])

    def value(self, outputs: Mapping[str, Any]) -> float | None:
        """Return the first objective, if a run has given it."""
        value = number(outputs, self.name)
        return None if math.isnan(value) else value

    def vector(self, outputs: Mapping[str, Any]) -> list[float]:
        """Return the objectives to minimize, then each g. NaN stands for a missing output."""
        return [*self.signed(outputs), *self.excesses(outputs)]

    def part_values(self, x: Mapping[str, Any], outputs: Mapping[str, Any]) -> np.ndarray:
        """Return a run's parts and residuals in a row. NaN stands for what it lacks."""
        found = [np.empty(0)]
        for formula, part in self.parts.values():
            values = self.derived.evaluate(formula, part.term, x, outputs)
            is_there = values is not None and len(values) == part.width
            found.append(values if is_there else np.full(part.width, math.nan))  # type: ignore[arg-type]
        if measured := self.derived.measurements:
            found.append(measured.residuals(outputs))
        return np.concatenate(found)

    def signed(self, outputs: Mapping[str, Any]) -> list[float]:
        return [sign * number(outputs, name) for name, sign in self.signs.items()]

    def excesses(self, outputs: Mapping[str, Any]) -> list[float]:
        """Return each limit's g. For a curve, that is the largest over its entries."""
        return [
            float(limit.excess(entries(value)).max())
            if is_vector(value := outputs.get(limit.output))
            else limit.excess(number(outputs, limit.output))
            for limit in self.limits
        ]

    def best_so_far(self, reports: Mapping[int, Mapping[str, Any]]) -> dict[int, int]:
        """Return for each step of a training the best one up to it: feasible if any is.

        A report that fails is never the best, and has no entry if all before it fail too.
        """
        found, best = {}, None
        for step, outputs in reports.items():
            value = self.signed(outputs)[0]
            if math.isfinite(value) and not self.marked(outputs):
                standing = self.violation(outputs), value, step
                best = min(best or standing, standing)
            if best:
                found[step] = best[-1]
        return found

    def violation(self, outputs: Mapping[str, Any]) -> float:
        """Return 0 if feasible, else the sum of the excesses as shares of their limits."""
        pairs = zip(self.excesses(outputs), self.limits, strict=True)
        return sum(
            math.inf if math.isnan(g) else max(g, 0) / (abs(limit.bound) or 1) for g, limit in pairs
        )
