"""The default method."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, is_dataclass
from functools import partial
from typing import Any, NamedTuple, get_type_hints

import torch

from mfbo.methods.auto import first_design, trust
from mfbo.methods.auto.improvement_steps import ImprovementState, ImprovementSteps
from mfbo.methods.auto.loop import Loop
from mfbo.methods.auto.misfit_steps import MisfitState, MisfitSteps, suits
from mfbo.methods.auto.refinement import RefinementState, RefinementSteps
from mfbo.methods.auto.table_steps import TableState, TableSteps, is_one_table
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
    """The default method: expected improvement, then the most informative fidelity for its cost.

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
        batch, parts = Batch(history, n), self._parts
        if history.by_steps:
            return CurvePolicy().propose(history, state, n)
        if not parts and (kind := _kind_of(history)):
            loaded = kind.state(**state.get(kind.name, {}))
            self._fill(batch, partial(kind.steps, batch, loaded), spreads=kind.needs_first_design)
            return batch.proposals, {kind.name: vars(loaded)}
        if suits(history) and not parts:
            fit = _loaded(MisfitState, state.get("misfit", {}))
            self._fill(batch, lambda own: Loop(batch, MisfitSteps(batch, fit, own)), spreads=False)
            return batch.proposals, {"misfit": _plain(fit)}
        if history.continues and history.top and not parts:
            return CurvePolicy().propose(history, state, n)
        loaded = _loaded(ImprovementState, state)
        with ExitStack() as contexts:
            if parts:
                contexts.enter_context(OwnRandomness(batch.generator))
                contexts.enter_context(torch.enable_grad())
            self._fill(
                batch,
                lambda _: Loop(batch, ImprovementSteps(batch, loaded, parts)),
                spreads=True,
            )
        return batch.proposals, {**_plain(loaded), "noisy": loaded.noise.noisy}

    @property
    def _parts(self) -> UsersParts | None:
        return UsersParts(self.model, self.acquisition) if self.model or self.acquisition else None

    def _fill(self, batch: Batch, start: Callable[[list[Fidelity]], Any], *, spreads: bool) -> None:
        """Propose any first design. Then `start` the steps, given the worthwhile fidelities."""
        history, runs, parts = batch.history, batch.history.runs, self._parts
        worthwhile = trust.worth_running(history, any_cost=parts is not None)
        if spreads:
            first_design.propose(batch, worthwhile, least=2 if parts else 0)
        # A model of the user's may not be able to predict a level that it has not seen.
        counted = runs.level >= (history.top if parts else 0)
        can_model = all((runs.has(output) & counted).any() for output in range(history.outputs))
        loop = start(worthwhile) if (can_model or not spreads) and batch.open() else None
        # While an output has never come, each level is tried that is not known to lack it.
        unheard = {own.level for own in worthwhile} - {*runs.level[runs.done].tolist()}
        while batch.open():
            if not (loop and loop.step()):
                *cheaper, highest = batch.levels()
                levels = [level for level in cheaper if level in unheard and not (loop or parts)]
                if (
                    loop is None
                    and batch.is_large
                    and first_design.widen(batch, [*levels, highest])
                ):
                    continue
                if not batch.fill_space([*levels, highest]):
                    break


def _loaded(kind: Any, state: State) -> Any:
    """Return a dataclass whose fields are dataclasses, lists or dicts, from its `_plain` form."""
    fields = {}
    for name, own in get_type_hints(kind).items():
        is_nested = is_dataclass(own)
        fields[name] = own(**state.get(name, {})) if is_nested else own(state.get(name, ()))
    return kind(**fields)


def _plain(state: Any) -> State:
    return {name: getattr(part, "__dict__", part) for name, part in vars(state).items()}


class _Kind(NamedTuple):
    """A kind of study whose steps are not those of a descent on one value."""

    name: str
    state: Any
    steps: Any
    needs_first_design: bool


def _kind_of(history: History) -> _Kind | None:
    if not history.optimizes:
        return _Kind("refinement", RefinementState, RefinementSteps, True)
    if history.uncertainty is not None:
        return _Kind("tolerances", ToleranceState, ToleranceSteps, True)
    if is_one_table(history):
        return _Kind("table", TableState, TableSteps, False)
    return None


@dataclass(frozen=True, kw_only=True)
class Custom(Auto):
    """Another name for `Auto`, for use with your own `model` or `acquisition`."""

    name = "custom"
