"""Turns trials into a history and proposals into designs. Only this part loads torch."""

import json
import math
import warnings
from typing import Any, NamedTuple

import torch

from mfbo.errors import FallbackWarning, MethodError
from mfbo.methods.auto import Auto
from mfbo.methods.curves import CurvePolicy
from mfbo.methods.fidelities import Fidelities
from mfbo.methods.fidelities import Fidelity as Candidate
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.protocol import Exhausted, Method, Proposal, State
from mfbo.spec.costs import RangeCosts
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.trial import FALLBACK, Trial, notes_of
from mfbo.spec.trial_set import TrialSet
from mfbo.study.observations import Observations
from mfbo.study.to_domain import composites_of, formulas_of, misfit_of
from mfbo.study.to_uncertainty import domain_of_runs, to_uncertainty

# Raise this when a method's state changes its form: a stored study then starts anew from its runs.
_STATE_LAYOUT = 4
# One bad fit must not end a study that runs for days, nor a broken method spend its budget.
_MOST_FALLBACKS, _AMONG_THE_LAST = 3, 10


class Plan(NamedTuple):
    designs: list[tuple[dict[str, Any], Fidelity, Any]]  # each with its fidelity and tag
    state: State
    exhausted: str | None = None  # why the method has nothing left


def usable_device(device: Any) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=device or "cpu")
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used for float64 here: {error}") from None
    return torch.device(device or "cpu")


class Planner:
    def __init__(self, trial_set: TrialSet, device: Any) -> None:
        settings = trial_set.settings
        self.trial_set, self.space = trial_set, settings.space
        self.noisy = settings.noisy  # the study sets it once noise has shown
        self.left_device: torch.device | None = None  # where the method failed
        self._start_on(usable_device(device))

    def _start_on(self, device: torch.device) -> None:
        trial_set, settings = self.trial_set, self.trial_set.settings
        uncertainty = to_uncertainty(settings)
        self._history = History(
            domain_of_runs(settings, uncertainty),
            trial_set.costs.by_level(),
            [(limit.bound, limit.upper) for limit in settings.objectives.limits],
            objectives=len(settings.objectives.directions),
            parts=sum(map(len, settings.objectives.part_columns.values())),
            seed=settings.seed,
            device=device,
        )
        self._history.uncertainty = uncertainty
        self._history.misfit = misfit_of(settings)
        self._history.optimizes = settings.objectives.optimizes
        self._history.by_steps = settings.fidelities.by_steps
        self._history.ceilings = settings.objectives.ceilings()
        self._inner: dict[Any, Fidelity] = settings.fidelities.inner()
        self._observations = Observations(trial_set)
        self._history.formulas = formulas_of(settings)
        self._history.composites = composites_of(settings)
        trial_set.unseen = set(range(len(trial_set.trials)))

    def history(self, fidelity: Fidelity = None) -> History:
        """Return the history, brought up to date, for runs at any fidelity or at this one."""
        history, trial_set = self._history, self.trial_set
        history.record(self._observations.changed())
        history.fidelities = self._fidelities(fidelity)
        history.proposed = trial_set.proposed
        history.budget = trial_set.settings.budget or math.inf
        history.budget_left = trial_set.left()
        history.continues = trial_set.costs.continues()
        history.noisy = self.noisy
        return history

    def _fidelities(self, fixed: Fidelity) -> Fidelities:
        stated, costs = self.trial_set.settings.fidelities, self.trial_set.costs
        if not isinstance(costs, RangeCosts):
            found = Fidelities.of(costs.by_level())
            return found if fixed is None else found.fixed_at(found.candidates[stated.level(fixed)])
        between = dict(zip(self._inner, costs.at(list(self._inner)), strict=True))
        found = Fidelities.of(costs.by_level(), between)
        if fixed is None:
            return found
        place = stated.place(fixed)
        return found.fixed_at(Candidate(stated.level(fixed), place, costs.at([place])[0]))

    @property
    def outputs(self) -> list[dict[str, Any]]:
        """All outputs of each row of the history."""
        return self._observations.outputs

    def row_of(self, trial: Trial) -> int:
        """Return the row of a trial's result in the history."""
        return self._observations.row_of(trial)

    def plan(self, method: Method, state: State, n: int, fidelity: Fidelity) -> Plan:
        """Return what the method proposes. If it raises: on the CPU, or a space-filling design."""
        try:
            return self._propose(method, state, n, fidelity)
        except Exhausted as reason:
            return Plan([], state, str(reason))
        except Exception as error:
            cause = (
                f"{self.trial_set.settings.method.name!r} failed ({type(error).__name__}: {error})"
            )
            on_cpu = self._history.device.type == "cpu"
            recent = [notes_of(trial).tag for trial in self.trial_set.trials[-_AMONG_THE_LAST:]]
            if on_cpu and recent.count(FALLBACK) >= _MOST_FALLBACKS:
                raise MethodError(f"the method {cause}, as it did before") from error
        remedy = "with a design far from the others" if on_cpu else "on the CPU"
        warnings.warn(f"{cause}. The study goes on {remedy}.", FallbackWarning, stacklevel=4)
        if on_cpu:
            return self.fill_space(fidelity)
        self._leave_device()
        return self.plan(method, state, n, fidelity)

    def review(self, state: State, trial: Trial) -> tuple[int | None, State]:
        """Return the level to which a run by steps goes on, or None; and the policy's state."""
        history = self.history()
        try:
            with torch.no_grad():
                row = self.row_of(trial)
                level, state = CurvePolicy().review(history, _usable(state), row)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            remedy = "the study goes on on the CPU" if history.on_gpu else "that run stops"
            message = f"Judging trial {trial.id} failed ({cause}), so {remedy}."
            warnings.warn(message, FallbackWarning, stacklevel=4)
            if not history.on_gpu:
                return None, state
            self._leave_device()
            return self.review(state, trial)
        return level, {**state, "layout": _STATE_LAYOUT}

    def _leave_device(self) -> None:
        self.left_device = self._history.device
        self._start_on(torch.device("cpu"))

    def fill_space(self, fidelity: Fidelity) -> Plan:
        """Return a design far from all others, by default at the highest affordable level."""
        batch = Batch(self.history(fidelity), 1)
        try:
            if batch.open():
                batch.fill_space(batch.levels()[-1:])
        except Exhausted as reason:
            return Plan([], {}, str(reason))
        return Plan([self._run(p._replace(tag=FALLBACK), fidelity) for p in batch.proposals], {})

    def _run(self, proposal: Proposal, fixed: Fidelity) -> tuple[dict[str, Any], Fidelity, Any]:
        chosen = self._inner.get(proposal.place, self.trial_set.settings.fidelities[proposal.level])
        fidelity = chosen if fixed is None else fixed
        return self._design(proposal.x.tolist()), fidelity, proposal.tag

    def _design(self, point: list[float]) -> dict[str, Any]:
        """Return a point's design.

        A known one keeps its values to the last digit, which the way back might change.
        """
        x = dict(self._observations.designs.get(tuple(point)) or self.space.decode(point))
        if why := self.space.objection(self.space.numbers(x)):
            raise RuntimeError(f"it proposed {x}, but {why}")
        return x

    def _propose(self, method: Method, state: State, n: int, fidelity: Fidelity) -> Plan:
        history = self.history(fidelity)
        is_own = self.trial_set.settings.method.is_own
        if not (history.learned or is_own):  # a paper's method has nothing to model
            method = Auto()
        with torch.no_grad():
            proposals, state = method.propose(history, _usable(state), n)
        if is_own:
            json.dumps([state, [p.tag for p in proposals]])  # refuses what could not be stored
            proposals = _within_limits(history, proposals[:n])
        designs = [self._run(proposal, fidelity) for proposal in proposals]
        return Plan(designs, {**state, "layout": _STATE_LAYOUT})


def _usable(state: State) -> State:
    """Return a copy, in the very form that a resumed study would read from its file."""
    return json.loads(json.dumps(state)) if state.get("layout") == _STATE_LAYOUT else {}


def _within_limits(history: History, proposals: list[Proposal]) -> list[Proposal]:
    """Return those of a user's method that the budget can pay for. mfbo's own see to that."""
    kept, left = [], history.budget_left
    for proposal in proposals:
        levels = range(history.top + 1) if history.fixed_level is None else [history.fixed_level]
        if proposal.level not in levels:
            raise ValueError(f"it proposed level {proposal.level!r}, not one of {list(levels)}")
        if (left := left - history.costs[proposal.level]) >= 0:
            kept.append(proposal)
    if not kept and not history.pending:
        raise Exhausted("the method has nothing more to propose")
    return kept
