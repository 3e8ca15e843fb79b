"""Turns trials into a history and proposals into designs. Only this part loads torch."""

import json
import math
import warnings
from typing import Any, NamedTuple

import torch

from mfbo.methods.catalog import method_class
from mfbo.methods.draft import Draft
from mfbo.methods.history import History, Row, Status
from mfbo.methods.protocol import Exhausted, Proposal, State
from mfbo.methods.surrogate import OutputModel, fit_output
from mfbo.study.goal import number
from mfbo.study.ledger import Ledger
from mfbo.study.to_domain import to_domain
from mfbo.study.trial import Trial
from mfbo.study.values import suggestion

# Raise this when a method's state changes its form: a stored study then starts anew from its runs.
_STATE_LAYOUT = 1


class FallbackWarning(UserWarning):
    """The method failed, and the study went on with a space-filling design."""


class Plan(NamedTuple):
    designs: list[tuple[dict[str, Any], int, Any]]  # each with its level and tag
    state: State
    exhausted: str | None = None  # why the method has nothing left


def usable_device(device: Any) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=device or "cpu")
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used for float64 here: {error}") from None
    return torch.device(device or "cpu")


class Planner:
    def __init__(self, ledger: Ledger, device: Any) -> None:
        settings = ledger.settings
        self.ledger, self.space = ledger, settings.space
        self.method = method_class(settings.method_name)(**settings.method_options)
        self._history = History(
            to_domain(self.space),
            ledger.costs.by_level(),
            [(limit.bound, limit.upper) for limit in settings.goal.limits],
            seed=settings.seed,
            noisy=settings.noisy,
            device=usable_device(device),
        )
        self._known: dict[tuple[float, ...], dict[str, Any]] = {}
        self._models: dict[str, tuple[list[bool], OutputModel]] = {}
        ledger.unseen = set(range(len(ledger.trials)))

    def history(self) -> History:
        """The history, brought up to date with the ledger."""
        history, ledger = self._history, self.ledger
        history.record({i: self._row(ledger.trials[i]) for i in ledger.unseen})
        ledger.unseen.clear()
        history.costs, history.proposed = ledger.costs.by_level(), ledger.proposed
        history.budget, history.budget_left = ledger.settings.budget or math.inf, ledger.left()
        history.continues, history.fixed_level = ledger.costs.continues(), None
        return history

    def plan(self, state: State, n: int, level: int | None) -> Plan:
        history = self.history()
        history.fixed_level = level
        try:
            with torch.no_grad():
                proposals, state = self._propose(history, state, n)
        except Exhausted as reason:
            return Plan([], state, str(reason))
        designs = [(self._design(p.x.tolist()), p.level, p.tag) for p in proposals]
        for x, _, _ in designs:
            if why := self.space.objection(self.space.numbers(x)):
                raise RuntimeError(f"{self.method.name!r} proposed {x}, but {why}.")
        return Plan(designs, state)

    def predict(self, designs: list[Any], level: int, output: str | None) -> tuple[Any, Any]:
        """The means and deviations of any numeric output, as arrays in the user's units."""
        name = output or self.ledger.settings.goal.name
        points = [self.space.encode(self.space.numbers(x)) for x in designs]
        model = self.model_of(name)
        if level < model.levels[0] or level > model.levels[-1]:
            where = self.ledger.settings.fidelities[level]
            raise ValueError(
                f"Nothing can be predicted at {where!r}: no run there has given {name!r}."
            )
        X = self._history.X.new_tensor(points).view(-1, len(self.space))
        mean, std = model.unwarped(self._history.domain.features(X), level)
        sign = self.ledger.settings.goal.sign if name == self.ledger.settings.goal.name else 1
        return sign * mean.cpu().numpy(), std.cpu().numpy()

    def model_of(self, name: str) -> OutputModel:
        """The surrogate of one output, refitted whenever a result has come or gone."""
        history, goal, trials = self.history(), self.ledger.settings.goal, self.ledger.trials
        sign = goal.sign if name == goal.name else 1
        y = history.Y.new_tensor([sign * number(trial.outputs, name) for trial in trials])
        rows = (history.status == Status.DONE) & ~y.isnan()
        if not rows.any():
            known = {key for trial in trials if trial.state == "done" for key in trial.outputs}
            hint = f" {suggestion(name, sorted(known))}" if known else ""
            raise ValueError(f"No run has given {name!r} yet.{hint}")
        key = rows.tolist()
        if self._models.get(name, (None,))[0] != key:
            with torch.no_grad():
                self._models[name] = key, fit_output(history, rows, y, noisy=history.noisy)
        return self._models[name][1]

    def best_under_noise(self) -> int:
        """The id of the feasible top run whose surrogate mean is best."""
        history = self.history()
        complete = ~history.Y.isnan().any(-1) & (history.level == history.top)
        rows = (history.feasible() & complete).nonzero().squeeze(-1)
        model = self.model_of(self.ledger.settings.goal.name)
        means = model.mean(history.domain.features(history.X[rows]), history.level[rows])
        return int(rows[means.argmin()])

    def _design(self, point: list[float]) -> dict[str, Any]:
        """A known design keeps its values to the last digit, which the way back might change."""
        return dict(self._known.get(tuple(point)) or self.space.decode(point))

    def _propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        # A copy, in the very form that a resumed study would read from its file.
        state = json.loads(json.dumps(state)) if state.get("layout") == _STATE_LAYOUT else {}
        try:
            proposals, state = self.method.propose(history, state, n)
            return proposals, {**state, "layout": _STATE_LAYOUT}
        except Exhausted:
            raise
        except Exception as error:  # no fault of a method may end a study that runs for days
            warnings.warn(
                f"{self.method.name!r} failed ({type(error).__name__}: {error}). "
                "The study goes on with a design far from the others.",
                FallbackWarning,
                stacklevel=5,
            )
        draft = Draft(history, 1)
        if draft.open():
            draft.fill_space(draft.levels()[-1:])
        return draft.proposals, {}

    def _row(self, trial: Trial) -> Row:
        settings = self.ledger.settings
        status = Status.VOID if trial._void else Status[trial.state.upper()]
        y = settings.goal.vector(trial.outputs if status == Status.DONE else {})
        try:
            numbers = self.space.numbers(trial.x)
            x, allowed = self.space.encode(numbers), self.space.objection(numbers) is None
        except ValueError:  # the space has changed, and has no place for this design
            x, allowed, status = [0.5] * len(self.space), False, Status.VOID
        if allowed:
            self._known[tuple(x)] = trial.x
        return Row(x, settings.level(trial.fidelity), y, status, allowed, trial._tag)
