"""The default method."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import get_type_hints

import torch

from mfbo.methods.auto import first_design, trust
from mfbo.methods.auto.loop import Loop, LoopState
from mfbo.methods.calibration import steps as calibration
from mfbo.methods.curves import CurvePolicy
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.users_parts import AcquisitionFactory, ModelFactory, UsersParts, accepts
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.protocol import Method, Proposal, State
from mfbo.methods.tolerances.steps import ToleranceState, ToleranceSteps
from mfbo.optim.sampling import OwnRandomness


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Expected improvement picks the design, and what a run would teach for its cost the fidelity.

    Either part may be your own. `X` is `n x inputs`, as `Study.model` takes it, and `Y` is `n x 1`
    and to be maximized. Every level then gets two runs before the first model.

    Args:
        model: Called as `model(X, Y)` for the objective, and for each constraint as a g that is
            feasible at or below 0. The study fits it. By default `HierarchicalKriging`. A formula
            of the variables needs none, unless it is the objective of your own acquisition.
        acquisition: Called as `acquisition(model, X, Y)` with the objective's model, and maximized
            over the whole box and the levels that are open. Where there are constraints, a score
            that is a logarithm gets that of the chance to keep them; any other is confined to
            designs that probably do. By default `LogMultiFidelityEI`.
    """

    name = "auto"
    model: ModelFactory | None = None
    acquisition: AcquisitionFactory | None = None

    def __post_init__(self) -> None:
        for option, arguments in [("model", ["X", "Y"]), ("acquisition", ["model", "X", "Y"])]:
            what = f"a function that takes ({', '.join(arguments)})"
            self._require(option, accepts(getattr(self, option), arguments), what)

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        if history.uncertainty is not None:
            return self._under_tolerances(Batch(history, n), state)
        if calibration.suits(history) and not self._parts:
            return self._calibrating(Batch(history, n), state)
        if history.by_steps or (history.continues and history.top and not self._parts):
            return CurvePolicy().propose(history, state, n)
        batch, kinds = Batch(history, n), get_type_hints(LoopState)
        memory = LoopState(**{name: kind(**state.get(name, {})) for name, kind in kinds.items()})
        with ExitStack() as contexts:
            if self._parts:
                contexts.enter_context(OwnRandomness(batch.generator))
                contexts.enter_context(torch.enable_grad())
            self._fill(batch, lambda _: Loop(batch, memory, self._parts))
        plain = {name: getattr(part, "__dict__", part) for name, part in vars(memory).items()}
        return batch.proposals, {**plain, "noisy": memory.noise.noisy}

    @property
    def _parts(self) -> UsersParts | None:
        return UsersParts(self.model, self.acquisition) if self.model or self.acquisition else None

    def _under_tolerances(self, batch: Batch, state: State) -> tuple[list[Proposal], State]:
        memory = ToleranceState(**state.get("tolerances", {}))
        self._fill(batch, partial(ToleranceSteps, batch, memory))
        return batch.proposals, {"tolerances": vars(memory)}

    def _calibrating(self, batch: Batch, state: State) -> tuple[list[Proposal], State]:
        """Its descents make their own first runs, close together, to learn the slopes."""
        memory = calibration.CalibrationState(**state.get("calibration", {}))
        steps = calibration.CalibrationSteps(batch, memory, trust.worth_running(batch.history))
        while batch.open() and (steps.step() or batch.fill_space(batch.levels()[-1:])):
            pass
        return batch.proposals, {"calibration": vars(memory)}

    def _fill(self, batch: Batch, start: Callable[[list[Fidelity]], Loop | ToleranceSteps]) -> None:
        """Propose the first design. Then `start` the steps, given the worthwhile fidelities."""
        history, runs, parts = batch.history, batch.history.runs, self._parts
        worthwhile = trust.worth_running(history, any_cost=parts is not None)
        first_design.propose(batch, worthwhile, least=2 if parts else 0)
        # A model of the user's may not be able to predict a level that it has not seen.
        counted = runs.level >= (history.top if parts else 0)
        can_model = all((runs.has(output) & counted).any() for output in range(history.outputs))
        loop = start(worthwhile) if can_model and batch.open() else None
        # While an output has never come, each level is tried that is not known to lack it.
        unheard = {own.level for own in worthwhile} - {*runs.level[runs.done].tolist()}
        while batch.open():
            if not (loop and loop.step()):
                *cheaper, highest = batch.levels()
                levels = [level for level in cheaper if level in unheard and not (loop or parts)]
                if not batch.fill_space([*levels, highest]):
                    break


@dataclass(frozen=True, kw_only=True)
class Custom(Auto):
    """Another name for `Auto`, for use with your own `model` or `acquisition`."""

    name = "custom"
