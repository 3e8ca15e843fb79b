"""The policy for learning curves: a first design, then one rule for every run and every stop."""

from dataclasses import asdict, dataclass, field

import torch

from mfbo.methods.curves.choice import Choice
from mfbo.methods.curves.models import Fit
from mfbo.methods.curves.progress import Ladder, rungs_of
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.design import DESIGN
from mfbo.methods.protocol import Exhausted, Method, Proposal, State

CHOSEN = "curve"  # the tag of a run that the rule chose
_WIDTH = 0.8  # of the first design's box: at a range's very ends, trainings seldom work
_MOST_ON_DESIGN = 0.25  # of the budget


@dataclass
class CurveState:
    fits: list[Fit] = field(default_factory=list)  # one for each output
    # The run that a stopped one lost to: its design, its level, and the number of results then.
    rival: tuple[list[float], int, int] | None = None

    @classmethod
    def load(cls, state: State, outputs: int) -> "CurveState":
        own = state.get("curves", {})
        return cls([Fit(**fit) for fit in own.get("fits", [{}] * outputs)], own.get("rival"))

    def dump(self) -> State:
        return {"curves": asdict(self)}


@dataclass(frozen=True, kw_only=True)
class CurvePolicy(Method):
    """Runs what `LogLearningCurveEI` scores highest.

    With `rungs`, each run trains to one of those levels in one go, and cannot be made to go on.
    """

    name = "curves"
    rungs: tuple[int, ...] | None = None

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        batch = Batch(history, n)
        loaded = CurveState.load(state, history.outputs)
        ladder = self._ladder(history)
        rival = loaded.rival
        loaded.rival = None
        if rival and n == 1 and _still_stands(history, rival[2]):
            return [Proposal(history.X.new_tensor(rival[0]), rival[1], CHOSEN)], loaded.dump()
        _first_design(batch, ladder)
        if len(batch.proposals) < n and _can_model(history):
            choice = Choice(batch, ladder, loaded.fits)
            while len(batch.proposals) < n and (found := choice.best()):
                batch.add(*found[:2], CHOSEN, cost=found[2])
        if not batch.proposals and not history.pending:
            raise batch.exhausted() if batch.levels() else Exhausted("the budget is spent")
        return batch.proposals, loaded.dump()

    def review(self, history: History, state: State, row: int) -> tuple[int | None, State]:
        """Return the level to which the run of a pending row goes on, or None to stop it."""
        loaded = CurveState.load(state, history.outputs)
        ladder = self._ladder(history)
        loaded.rival = None
        ours = history.tags[row] in (DESIGN, CHOSEN)
        if not ours or not _can_model(history) or _missing(history, ladder.rungs[0]) > 0:
            return None, loaded.dump()
        found = Choice(Batch(history, 1), ladder, loaded.fits, running=row).best()
        if found and torch.equal(found[0], history.X[row]):
            return found[1], loaded.dump()
        if found and len(history.pending) == 1:
            loaded.rival = found[0].tolist(), found[1], _results(history)
        return None, loaded.dump()

    def _ladder(self, history: History) -> Ladder:
        fixed = None if history.fixed_level is None else [history.fixed_level]
        climbs = history.continues or (history.by_steps and self.rungs is None)
        return Ladder(fixed or list(self.rungs or rungs_of(history)), climbs)


def _can_model(history: History) -> bool:
    return all(history.has(objective).any() for objective in range(history.objectives))


def _results(history: History) -> int:
    return int((history.status == Status.DONE).sum()) + len(history.failed)


def _still_stands(history: History, results: int) -> bool:
    """Return whether nothing has happened since a review but the stop that it asked for."""
    unchanged = not history.pending and results == _results(history)
    return unchanged and history.fixed_level is None and history.costs[-1] <= history.budget_left


def _size(history: History, level: int) -> int:
    """Return the first design's size: the centre, and enough around it to show a slope."""
    affordable = _MOST_ON_DESIGN * history.budget / history.costs[level]
    return int(max(min(2 * history.domain.dim + 2, affordable), 1))


def _missing(history: History, level: int) -> int:
    return _size(history, level) - len(history.design[history.status != Status.VOID].unique())


def _first_design(batch: Batch, ladder: Ladder) -> None:
    """Propose what it lacks. Until some run has given a value, there is nothing else to do."""
    history = batch.history
    domain = batch.history.domain
    level = ladder.rungs[0]
    missing = _missing(history, level) if _can_model(history) else batch.n
    if missing <= 0:
        return
    around = domain.spread(history.generator(0), max(_size(history, level) - 1, 2), _WIDTH)
    reserve = 0.0 if history.fixed_level is not None else history.costs[-1]
    climbs = ladder.climbs or level == history.top
    needed = max(reserve, history.costs[level]) if climbs else reserve + history.costs[level]
    while len(batch.proposals) < min(missing, batch.n) and needed <= batch.left:
        planned = (domain.centre(history.X), around, None)
        x = next((x for X in planned if (x := batch.farthest(None, X)) is not None), None)
        if x is None:
            return
        batch.add(x, level, DESIGN)
