"""Everything that defines a study, checked once, and its form as plain data."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from mfbo.methods import catalog
from mfbo.spec.fidelities import Fidelities, Given
from mfbo.spec.measurements import MISFIT, Measurements
from mfbo.spec.method_choice import MethodChoice
from mfbo.spec.objectives import Objective, Objectives, parse_limits
from mfbo.spec.rules import Rule
from mfbo.spec.space import Space, variables_from_plain
from mfbo.spec.tolerances import Tolerances, is_uncertain
from mfbo.spec.values import finite, positive, whole
from mfbo.spec.variables import Axis, Choice

_COMPLETIONS = 1024  # random ones, tried where the centre does not suit a start design


class Settings:
    """The arguments are those of `Study`.

    `space` holds what a simulator gets, and `designs` what the user chooses. They differ only under
    `tolerances`.
    """

    def __init__(
        self,
        space: Any,
        *,
        fidelities: Given = None,
        objective: Objective = None,
        outputs: Sequence[str] | None = None,
        constraints: Mapping[str, Any] | None = None,
        rules: Sequence[str] | None = None,
        derived: Mapping[str, str] | None = None,
        reliability: float | Mapping[str, float] | None = None,
        risk: str | float | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        measured: Any = None,
        sigma: Any = None,
        weights: Any = None,
        units: Mapping[str, str] | None = None,
        failure_values: Sequence[float] | None = None,
        direction: str = "minimize",
        budget: float | None = None,
        method: Any = "auto",
        start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        noisy: bool | None = None,
        continues: bool = False,
        target: float | None = None,
        min_gain: float | None = None,
        seed: int = 0,
    ) -> None:
        asked = {"reliability": reliability, "risk": risk, "correlations": correlations}
        self.tolerances = _tolerances(space, rules, derived, constraints, asked)
        self.space = self.tolerances.runs if self.tolerances else Space(space, rules, derived)
        self.designs = self.tolerances.designs if self.tolerances else self.space
        self.derived = self.space.derived
        self.fidelities = Fidelities.of(fidelities, continues=continues)
        if measured is not None:
            self.derived.measurements = Measurements(measured, sigma, weights)
            objective = self._misfit_objective(objective, direction)
        elif sigma is not None or weights is not None:
            raise ValueError(
                "sigma and weights belong to a measurement, but measured is not given."
            )
        if outputs is None:
            self.objectives = Objectives.of(
                objective, direction, constraints, self.derived, failure_values
            )
        else:
            _refuse_a_search(
                objective=objective, constraints=constraints, target=target, min_gain=min_gain
            )
            _refuse_a_search(scatter=self.tolerances, Steps=self.fidelities.by_steps or None)
            self.objectives = Objectives.of_outputs(outputs, self.derived, failure_values)
        self._refuse_known_outputs()
        self._add_known_limits()
        if self.tolerances and self.fidelities.by_steps:
            raise ValueError(
                "A study with tolerances cannot have Steps. Give it levels or a range."
            )
        if self.objectives.several and self.fidelities.by_best_step:
            raise ValueError(
                "With several objectives no step is the best one, so score='best' cannot be used. "
                "Report the values that should count."
            )
        self.units = _checked_units(units)
        if self.objectives.several and (target, min_gain) != (None, None):
            which = "min_gain" if target is None else "A target"
            raise ValueError(
                f"{which} is for one objective. With several, give each a limit in constraints=, "
                "and end the study by its budget."
            )
        if noisy not in (True, False, None):
            raise ValueError(f"noisy={noisy!r} must be True, False or None.")
        self.noisy = noisy
        self.seed = whole("seed", seed, 0)
        self.target = None if target is None else finite("target", target)
        self.min_gain = None if min_gain is None else positive("min_gain", min_gain)
        self.budget = None
        if budget is not None:
            self.budget = self.fidelities.check_budget(positive("budget", budget))
        features = self._features()
        self.method = MethodChoice.of(method, levels=len(self.fidelities), features=features)
        beyond = [feature for feature in features if feature in catalog.DEFAULT_ALONE]
        if beyond and self.method.is_own:
            raise ValueError(
                f"A method, model or acquisition of your own cannot handle {beyond[0]}. "
                "Only 'auto' can, with its own parts."
            )
        starts = [start] if isinstance(start, Mapping) else start or []
        self.start = [self.completed(x) for x in starts]

    def to_plain(self) -> dict[str, Any]:
        ranges: dict[str, list[float | None]] = {}
        for limit in self.objectives.limits:
            ranges.setdefault(limit.output, [None, None])[limit.upper] = limit.bound
        return {
            "space": self.space.to_plain(),
            "rules": self.space.stated_rules,
            "derived": self.derived.texts,
            "units": self.units,
            "failure_values": self.objectives.failure_values,
            **self.fidelities.to_plain(),
            "objective": self.objectives.argument,
            "outputs": None if self.objectives.optimizes else list(self.objectives.directions),
            "constraints": ranges,
            "direction": self.objectives.direction,
            "budget": self.budget,
            "method": self.method.to_plain(),
            "start": self.start,
            "noisy": self.noisy,
            "continues": self.fidelities.continues,
            "target": self.target,
            "min_gain": self.min_gain,
            "seed": self.seed,
            **dict.fromkeys(
                ["reliability", "risk", "correlations", "measured", "sigma", "weights"]
            ),
            **(self.derived.measurements.to_plain() if self.derived.measurements else {}),
            **(self.tolerances.to_plain() if self.tolerances else {}),
        }

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], **changes: Any) -> "Settings":
        """Return the settings that `to_plain` gave, with some arguments replaced."""
        entries = dict(stored)
        method = entries.pop("method")
        entries["fidelities"] = Fidelities.argument(entries["fidelities"], entries.pop("prices"))
        space = variables_from_plain(entries.pop("space"))
        return cls(space, **{**entries, "method": MethodChoice(**method), **changes})

    @property
    def declared(self) -> list[str]:
        """The outputs that the study names anywhere, the needed ones first."""
        derived, variables = self.derived, self.space.variables
        named = [*self.objectives.needed, *derived.texts, *derived.sources(derived.names)]
        return list(
            dict.fromkeys([*named, *(name for name in self.units if name not in variables)])
        )

    def _misfit_objective(self, objective: Objective, direction: str) -> str:
        """Return the objective of a calibration, and refuse what cannot go with one."""
        if objective not in (None, MISFIT) or direction != "minimize":
            raise ValueError(
                "With measured, the study minimizes the misfit. Give it no objective or direction."
            )
        if self.tolerances or self.fidelities.by_steps:
            raise ValueError("A calibration cannot have scatter, conditions or Steps.")
        assert self.derived.measurements is not None
        for name in [MISFIT, *self.derived.measurements.curves]:
            if name in self.derived.texts or name in self.space.variables:
                raise ValueError(
                    f"{name!r} names a variable or a formula. In a calibration, {MISFIT!r} is the "
                    "objective, and what is measured must be an output of the simulator itself."
                )
        return MISFIT

    def _refuse_known_outputs(self) -> None:
        """Refuse a table that has an output as a feature, and so would give the answer away."""
        for table in (own for own in self.space.tables.values() if own.is_whole):
            for name in (name for name in self.objectives.sources if name in table.features):
                raise ValueError(
                    f"{name!r} is an output, and also a feature of the table. If a run must give "
                    "it, leave it out with features=. If the table knows it, give it another name "
                    f"in derived, as in {{'known': '{name}'}}."
                )

    def _add_known_limits(self) -> None:
        """Make a rule of each limit that a design's formula shows, which saves its runs."""
        for limit in (own for own in self.objectives.limits if own.output in self.derived.exact):
            names = self.derived.formulas[limit.output].names
            if self.tolerances is None or self.tolerances.is_exact(names):
                for space in {self.space, self.designs}:
                    space.rules.append(Rule(limit.as_rule(), space.variables, space.derived))

    def _features(self) -> list[str]:
        """Return what the problem has that not every method can handle."""
        axes = [(isinstance(v, Choice), Axis(v).count) for v in self.space.free.values()]
        present = {
            catalog.CONSTRAINTS: bool(self.objectives.limits),
            catalog.INTEGERS: any(count < math.inf and not is_choice for is_choice, count in axes),
            catalog.CHOICES: any(is_choice for is_choice, _ in axes),
            catalog.CONDITIONS: bool(self.space.conditions),
            catalog.STEPS: self.fidelities.by_steps,
            catalog.RANGE: self.fidelities.dial is not None,
            catalog.TOLERANCES: self.tolerances is not None,
            catalog.NO_OBJECTIVE: not self.objectives.optimizes,
            catalog.FRONTS: self.objectives.several,
        }
        return [feature for feature, there in present.items() if there]

    def completed(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Return a whole run. What `x` leaves out is its prior, or as central as rules allow."""
        if self.tolerances is None or not isinstance(x, Mapping):
            return self._completed_design(x)
        conditions = {name: x[name] for name in x if name in self.tolerances.conditions}
        design = self._completed_design({name: x[name] for name in x if name not in conditions})
        run = self.tolerances.usual_run(design | conditions)
        if why := self.space.objection(self.space.numbers(run)):
            raise ValueError(f"The start design {dict(x)} cannot be run: {why}.")
        return run

    def _completed_design(self, x: Mapping[str, Any]) -> dict[str, Any]:
        space = self.designs
        centred = space.filled(x)
        tries = _COMPLETIONS if space.free.keys() - x.keys() else 0
        others = np.random.default_rng(0).random((tries, len(space)))
        if tries and space.is_tight:
            others[0] = 0.5
            given = [name in x for name in space.free]
            others[:, given] = np.array(space.encode(space.numbers(centred)))[given]
            others = space.project(space.snap(others, np), held=x.keys())[0]
        nearest_first = others[np.abs(others - 0.5).sum(-1).argsort()].tolist()
        for design in chain([centred], (space.filled(x, point) for point in nearest_first)):
            if x.keys() <= design.keys() and not space.objection(space.numbers(design)):
                return design
        if why := space.objection(space.numbers(centred)):
            raise ValueError(f"The start design {dict(x)} cannot be run: {why}.")
        return centred  # it names a variable that its own values make inactive


def _tolerances(
    space: Any, rules: Any, derived: Any, constraints: Any, asked: dict[str, Any]
) -> Tolerances | None:
    if isinstance(space, Mapping) and any(map(is_uncertain, space.values())):
        limited = list(dict.fromkeys(limit.output for limit in parse_limits(constraints)))
        return Tolerances(space, rules, derived, limited, **asked)
    for name in (name for name, value in asked.items() if value is not None):
        raise ValueError(
            f"{name} is given, but nothing is uncertain. Give a variable its scatter, as in "
            "mfbo.Real(1, 5, scatter=0.05), or add a condition such as mfbo.Normal(500, 100)."
        )
    return None


def _refuse_a_search(**options: Any) -> None:
    for name in (name for name, value in options.items() if value not in (None, {})):
        raise ValueError(f"With outputs, a study only improves its surrogate, and takes no {name}.")


def _checked_units(units: Mapping[str, str] | None) -> dict[str, str]:
    pairs = units.items() if isinstance(units, Mapping) else [(units, None)] * (units is not None)
    if not all(isinstance(name, str) and isinstance(unit, str) for name, unit in pairs):
        raise ValueError(
            f"units must map names to texts, as in {{'stress': 'MPa'}}, not {units!r}."
        )
    return dict(units or {})
