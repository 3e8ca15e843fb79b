"""The numbers behind the plots and the page, as arrays in the user's units."""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfbo.methods.parts.kriging import fit_model
from mfbo.models.learning_curve import LearningCurveGP
from mfbo.models.output import Surrogate
from mfbo.spec.objectives import Limit
from mfbo.spec.trial import Trial
from mfbo.spec.values import is_finite, suggestion
from mfbo.spec.variables import Axis, Choice
from mfbo.study.expected_gain import expected_gain
from mfbo.study.result import Result
from mfbo.study.sensitivity import SobolIndex, sobol_indices
from mfbo.study.study import Study, core_of, result_so_far
from mfbo.study.summary import label

_SAMPLES = 1024
_ACTIVE = 0.02
_AT_A_BOUND = 0.005  # of a variable's range


class TooFewRuns(ValueError):
    """The study cannot answer this yet."""


class Validation(NamedTuple):
    """Each top run, and its prediction by a fit without it, with a band of two deviations."""

    observed: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Agreement(NamedTuple):
    """The top runs, and a cheap level's values at their designs."""

    true: np.ndarray
    cheap: np.ndarray
    was_run: np.ndarray  # False where the cheap value is a prediction from that level's runs


class Diagnostics:
    """A study's numbers for the output of this `name`, by default the (first) objective."""

    def __init__(self, study: Study | Result, output: str | None = None) -> None:
        self.study = study if isinstance(study, Study) else study.study
        self.core = core_of(self.study)
        self.core.records.sync()
        self.core.update_choice()
        self.result = result_so_far(self.study)
        self.settings, self.objectives = self.core.settings, self.core.settings.objectives
        self.trials = self.result.trials
        self._others: dict[str, Diagnostics] = {}
        self._turn_to(output or self.objectives.name)
        if not self.runs and self.name not in self.settings.declared:
            known = {name: None for trial in self.trials for name in trial.outputs}
            raise ValueError(
                f"No run has given {output!r} as a number. {suggestion(output, known)}"
            )

    def _turn_to(self, name: str) -> None:
        self.name, self.label = name, label(self.settings, name)
        self.is_exact, self._others[name] = name in self.settings.derived.exact, self
        worked = filter(self.core.trial_set.worked, self.trials)
        self.runs = [
            trial for trial in worked if is_finite(self.objectives.scalar(trial.outputs, name))
        ]

    def of(self, name: str) -> "Diagnostics":
        """Return the same study's numbers for another output."""
        if name not in self._others:
            other = copy(self)
            for cached in ("levels", "validation", "sobol"):
                vars(other).pop(cached, None)
            other._turn_to(name)
        return self._others[name]

    @property
    def modelled(self) -> list["Diagnostics"]:
        """Those of each objective and each constrained output that only runs can give."""
        return [own for own in map(self.of, self.objectives.needed) if not own.is_exact]

    def values(self, trials: list[Trial]) -> np.ndarray:
        return np.array([self.objectives.scalar(trial.outputs, self.name) for trial in trials])

    def is_active(self, limit: Limit) -> bool:
        """Return whether the best design, or any on the front, has next to no margin to a limit.

        That is 2% of the limit, or for one of 0, of how far the top runs' values lie apart.
        """
        own = self.of(limit.output)
        best = own.values(self._best())
        top = own.values(own.runs_at(-1))
        size = abs(limit.bound) or (np.ptp(top) if len(top) else 0.0)
        return any(limit.excess(value) >= -_ACTIVE * size for value in best)

    def active_bounds(self) -> list[str]:
        """Return in words the bounds that the best design, or any on the front, lies next to."""
        found = []
        for name, variable in self.settings.designs.free.items():
            if isinstance(variable, Choice):
                continue
            axis = Axis(variable)
            places = [axis.to_unit(x[name], math) for x in self._best_designs() if name in x]
            for side, end in (("lower", 0.0), ("upper", 1.0)):
                bound = axis.value(axis.from_unit(end, np))
                if any(abs(at - axis.to_unit(bound, math)) <= _AT_A_BOUND for at in places):
                    found.append(f"{name} at its {side} bound of {bound:g}")
        return found

    def active_rules(self) -> list[str]:
        """Return the rules that a small step from the best design, or one on the front, breaks."""
        space = self.settings.designs
        if not (space.stated_rules and (designs := self._best_designs())):
            return []
        points = np.array([space.encode(space.numbers(x)) for x in designs])
        steps = _AT_A_BOUND * np.concatenate([np.eye(len(space)), -np.eye(len(space))])
        with np.errstate(all="ignore"):
            is_broken = (space.slack(points[:, None] + steps, np) > 0).any((0, 1))
        return [text for text, broken in zip(space.stated_rules, is_broken, strict=False) if broken]

    def _best_designs(self) -> list[dict]:
        return [trial.x for trial in self._best()]

    def _best(self) -> list[Trial]:
        """Return the front, or else the nearest miss."""
        if self.settings.tolerances:
            return [own.design for own in self.core.verdict().candidates]
        return self.result.front or list(filter(None, [self.result.trial]))

    def holding_back(self) -> str:
        """Return which limits, rules and bounds the best design, or any on the front, lies at."""
        where = "the front" if self.objectives.several else "this design"
        limits = [str(limit) for limit in self.objectives.limits if self.is_active(limit)]
        bounds = self.active_bounds()
        if not (active := [*limits, *self.active_rules(), *bounds]):
            return f"No constraint, rule or bound does: {where} keeps a distance from all of them."
        state = "reached" if self.result.feasible else "reached or broken"
        return f"These limits are {state}, and hold {where} back: {', '.join(active)}."

    @property
    def matters(self) -> bool:
        """Whether this is an objective, or has a limit that is active or that some run broke."""
        limits = self.objectives.limits
        values = self.values(self.runs).tolist()
        return self.name in self.objectives.directions or any(
            self.is_active(limit) or any(limit.excess(value) > 0 for value in values)
            for limit in limits
            if limit.output == self.name
        )

    @cached_property
    def levels(self) -> list[int]:
        """The levels at which runs have given the output, and the top one."""
        fidelities = self.settings.fidelities
        return sorted({fidelities.top_level, *(fidelities.level(t.fidelity) for t in self.runs)})

    def runs_at(self, level: int) -> list[Trial]:
        """Return a level's runs that gave the output."""
        fidelities = self.settings.fidelities
        return [t for t in self.runs if fidelities.level(t.fidelity) == level % len(fidelities)]

    @cached_property
    def spent(self) -> np.ndarray:
        """The cost so far, after each trial."""
        return np.cumsum([t.cost * (t.state != "pending") for t in self.trials])

    def best_so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost after each feasible top run, and the best value by then."""
        trial_set, sign = self.core.trial_set, self.objectives.sign
        ranks = {t.id: rank[1] for t in self.trials if (rank := trial_set.rank(t)) and rank[0] == 0}
        return self.spent[list(ranks)], sign * np.minimum.accumulate(list(ranks.values()))

    def need_top_runs(self, least: int = 1) -> None:
        if len(self.runs_at(-1)) < least:
            raise TooFewRuns(f"This needs {least} or more finished runs at the top fidelity.")

    def model(self, least: int = 1) -> Surrogate | LearningCurveGP:
        self._need_a_model()
        self.need_top_runs(least)
        return self.core.surrogates().of(self.name)

    def _need_a_model(self) -> None:
        if self.is_exact:
            raise ValueError(
                f"{self.name!r} is a formula of the variables, the same at all levels."
            )

    @cached_property
    def validation(self) -> Validation:
        self.model(least=3)
        return Validation(*self.core.surrogates().cross_validation(self.name))

    def agreement(self, level: int) -> Agreement:
        self._need_a_model()
        top, cheap = self.runs_at(-1), self.runs_at(level)
        if not top or not cheap:
            raise TooFewRuns("This needs finished runs at both a cheap and the top fidelity.")
        planner = self.core.planner()
        space = self.settings.space
        history = planner.history()
        y = np.array([self.objectives.scalar(outputs, self.name) for outputs in planner.outputs])
        # From this level alone: the whole surrogate has seen the true values too.
        rows = history.runs.done & ~np.isnan(y) & (history.runs.level == level)
        placed = set(history.runs.trial[history.runs.done].tolist())
        if not (top := [trial for trial in top if trial.id in placed]) or not rows.any():
            raise TooFewRuns("The runs that could be compared lie outside the study's space.")
        model = fit_model(history, rows, y, noisy=history.noisy, warp=True)
        X = history.X.new_tensor([space.encode(space.numbers(trial.x)) for trial in top])
        means = model.moments(history.inputs(history.domain.features(X), level))[0].tolist()
        at = self.settings.fidelities[level]
        given = [(t.x, t.outputs) for t in cheap if t.fidelity == at]
        given += [(t.x, t.reports[at]) for t in top if self.name in t.reports.get(at, ())]
        exact = {space.key(x): self.objectives.scalar(outputs, self.name) for x, outputs in given}
        keys = [space.key(trial.x) for trial in top]
        values = np.array([exact.get(key, mean) for key, mean in zip(keys, means, strict=True)])
        return Agreement(self.values(top), values, np.array([key in exact for key in keys]))

    @cached_property
    def sobol(self) -> dict[str, SobolIndex]:
        self.need_top_runs()
        return sobol_indices(self.core.surrogates(), self.name, _SAMPLES)

    @property
    def importance(self) -> dict[str, float]:
        """Each variable's total Sobol index."""
        return {name: index.total for name, index in self.sobol.items()}

    @cached_property
    def expected_gain(self) -> float:
        """The largest expected improvement of one more top run."""
        self.need_top_runs(3)
        history = self.core.planner().history()
        if (row := history.best_row(history.top)) is None:
            raise TooFewRuns("No run at the top fidelity has been feasible yet.")
        return expected_gain(self.core.surrogates(), row)

    def margins(self, trials: list[Trial]) -> np.ndarray:
        """Return the `trials x limits` room that is left, in percent of a limit other than 0."""
        scale = np.array([abs(limit.bound) / 100 or 1.0 for limit in self.objectives.limits])
        excesses = [self.objectives.excesses(trial.outputs) for trial in trials]
        return -np.array(excesses).reshape(len(trials), len(scale)) / scale
