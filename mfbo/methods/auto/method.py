"""The default method, which asks each policy in turn."""

from dataclasses import dataclass

from mfbo.methods.auto import first_design, trust
from mfbo.methods.auto.descent import DescentPolicy
from mfbo.methods.auto.front import FrontPolicy
from mfbo.methods.auto.state import AutoState
from mfbo.methods.curves import CurvePolicy
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.protocol import Method, Proposal, State


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Expected improvement picks the design, and what a run would teach for its cost the level."""

    name = "auto"

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        if history.by_steps or (history.continues and history.top):
            return CurvePolicy().propose(history, state, n)
        batch = Batch(history, n)
        memory = AutoState.load(state)
        first_design.propose(batch, trust.levels_to_run(history, trust.TrustState()))
        modelled = all(history.runs.has(output).any() for output in range(history.outputs))
        turn: DescentPolicy | FrontPolicy | None = None
        if modelled and batch.open():
            several = history.objectives > 1
            turn = (
                FrontPolicy(batch, memory.fits.whole, memory.noise, memory.search)
                if several
                else DescentPolicy(batch, memory)
            )
        while batch.open():
            if turn is not None and turn.step():
                continue
            if not batch.fill_space(batch.levels()[-1:] if turn else _unheard_levels(batch)):
                break
        return batch.proposals, memory.dump()


def _unheard_levels(batch: Batch) -> list[int]:
    """Return the levels to try while an output has never come, but for those that lack it."""
    history = batch.history
    *cheaper, highest = batch.levels()
    heard = history.runs.level[history.runs.done].tolist()
    worthwhile = trust.levels_to_run(history, trust.TrustState())
    return [level for level in cheaper if level in worthwhile and level not in heard] + [highest]
