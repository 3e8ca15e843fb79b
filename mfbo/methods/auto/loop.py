"""The default's one loop: fit the models, choose a design, choose its fidelity."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from mfbo.methods.auto import first_design, replicate_test, trust
from mfbo.methods.auto.basins import CONSIDERED
from mfbo.methods.auto.design_search import DesignQueue, best_in
from mfbo.methods.auto.fidelity_choice import FidelityChoice, first_level
from mfbo.methods.auto.models import Models, ModelState
from mfbo.methods.auto.restarts import ENDING, ROUGHER, Restarts, RestartState
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Gains, Goal
from mfbo.methods.goals.users_parts import UsersParts
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.noise import GROWTH
from mfbo.methods.parts.search import Found, Search, brief_search
from mfbo.methods.protocol import State
from mfbo.optim.cube import resolve_search

_MOST_DESCENTS = 5  # that may end within one proposal: two whole cycles, and one more
_FEW = 16  # random candidates. The best or farthest of very many would always lie in a corner
_DOUBT = 4.0  # on the deviation, where a run is to explore


class Run(NamedTuple):
    x: ndarray  # d
    fidelity: Fidelity


@dataclass
class Survey:
    """What the models of all runs last said, and how many runs above the cheapest they saw."""

    depth: float = 0.0
    misleading: list[float] = field(default_factory=list)  # the places of such fidelities
    runs: int = 0


@dataclass
class LoopState:
    """What the loop keeps between calls. None of it is needed: the runs imply a fair guess."""

    survey: Survey
    restarts: RestartState
    noise: replicate_test.NoiseState
    fits: ModelState
    search: State


class Loop:
    """Makes the proposals of one call, once every output can be modelled."""

    def __init__(self, batch: Batch, state: LoopState, parts: UsersParts | None) -> None:
        history = batch.history
        self.batch, self.history, self.state, self.parts = batch, history, state, parts
        replicate_test.judge(history, state.noise)
        noisy = state.noise.noisy or history.noisy
        self.models = Models(history, state.fits, parts, noisy=noisy)
        self.search = brief_search(batch, state.search)
        # Under noise, runs gather without closing in. The user's acquisition sees the whole box.
        narrows = not noisy
        if parts and parts.acquisition:
            self.search = Search(batch, resolve_search("isma", history.device), state=state.search)
            narrows = False
        self._survey()
        misleading, candidates = state.survey.misleading, history.fidelities.candidates
        self.fidelities = trust.worth_running(history, misleading, any_cost=parts is not None)
        is_trusted = np.array([fidelity.place not in misleading for fidelity in candidates])
        rows = history.runs.done & is_trusted[history.fidelities.nearest(history.runs.place)]
        # Scattered runs in the middle of a range also show how its error varies over the box.
        between = [own for own in self.fidelities[:-1] if own.level and history.fidelities.is_range]
        guide = first_level(between or self.fidelities)
        self.restarts = Restarts(batch, state.restarts, rows, guide, narrows=narrows)
        self._queues: dict[tuple[Goal, bool], DesignQueue] = {}

    def step(self) -> bool:
        """Propose one run. Return False if none was found that may be run."""
        batch, history, state = self.batch, self.history, self.state
        before, is_flat = len(batch.proposals), _is_flat(batch)
        has_time = batch.left >= ENDING * history.costs[-1] and history.fixed_level is None
        if state.survey.misleading and has_time and not is_flat:
            first_design.propose_at(batch, self.restarts.guide)
        if len(batch.proposals) == before and self.parts is None:
            replicate_test.propose(
                batch, self.models, self.restarts.region, state.noise, self.depth
            )
        if len(batch.proposals) == before:
            run = (None if is_flat else self._next_run()) or self._far_from_all()
            if run:
                batch.add(
                    run.x, run.fidelity.level, cost=run.fidelity.cost, place=run.fidelity.place
                )
        return len(batch.proposals) > before

    @property
    def depth(self) -> float:
        return self.state.survey.depth

    def _survey(self) -> None:
        """Ask the models of all runs again, if the dearer runs have grown in number."""
        history, survey, runs = self.history, self.state.survey, self.history.runs
        count = int((runs.has() & (runs.level >= min(history.top, 1))).sum())
        is_due = not survey.runs <= count < GROWTH * survey.runs
        if not survey.depth or (is_due and (count or not self.state.fits.local)):
            goal = self.models.whole()
            survey.depth, survey.runs = goal.depth(), count
            survey.misleading = [] if self.parts else trust.misleading_places(history, goal)

    def _next_run(self) -> Run | None:
        for _ in range(_MOST_DESCENTS):
            if (X := self.restarts.scattered(_FEW)) is not None:
                return self._explore(X)
            if run := self._descend():
                return run
            self.restarts.end_descent()
        return None

    def _descend(self) -> Run | None:
        """Return the descent's next run, or None if it has ended."""
        restarts, region = self.restarts, self.restarts.region
        choice = FidelityChoice(self.batch, region, self.fidelities)
        goal = self.models.of(region, with_top=choice.reached == self.history.top)
        allowed = choice.allowed()
        is_last = self._is_last(goal) and choice.highest.level == self.history.top
        # Cheap runs go on until they promise little. So they do on a range after the climb.
        if len(allowed) > 1 and (not choice.has_climbed or self.history.fidelities.is_range):
            may_end = restarts.may_end() or not choice.has_climbed
            if found := self._promising(goal, allowed, may_end=may_end):
                return Run(found[0].point, choice.for_design(*found))
            allowed = allowed[-1:]
        if not choice.has_climbed or (is_last and len(allowed) == 1):
            return self._confirm(goal, choice.next_up())
        if found := self._promising(goal, allowed, may_end=restarts.may_end()):
            fidelity = choice.for_design(*found) if len(allowed) > 1 else choice.highest
            if is_last and fidelity == choice.highest:
                return self._confirm(goal, fidelity)
            return Run(found[0].point, fidelity)
        return None

    def _is_last(self, goal: Goal) -> bool:
        """Return whether the next top run is to give the answer. Noise may push one over a limit."""
        answers = 2 if goal.noisy and self.history.limits else 1
        return self.batch.left < (answers + 1) * self.history.costs[-1]

    def _confirm(self, goal: Goal, fidelity: Fidelity) -> Run | None:
        """Return a run of the design that the models think best, unless its basin is too poor."""
        region, runs, score = self.restarts.region, self.history.runs, goal.answer_score(self.depth)
        design = best_in(self.search, region, score)
        if (
            design
            and runs.level[region.centre] < fidelity.level
            and not self.history.fidelities.is_range
        ):
            # If one that has had a cheaper run is as good, the simulator may go on from that run.
            X = self.history.tensor(runs.X[runs.highest(region.own)][-CONSIDERED:])
            known = self.search.among(score, fidelity.level, X)
            if known and known.score > design.score - ROUGHER * goal.tolerance:
                design = known
        if design and self.restarts.deserves_top_run(design.point, self.depth):
            return Run(design.point, fidelity)
        return None

    def _promising(
        self, goal: Goal, allowed: list[Fidelity], *, may_end: bool
    ) -> tuple[Found, Gains] | None:
        """Return the best design beside the pending runs, unless it promises too little."""
        batch, region, pending = self.batch, self.restarts.region, self.batch.pending_inputs()

        def is_solved(design: Found | None) -> bool:
            can_tell = may_end and goal.tolerance > 0
            return not design or (
                can_tell and self.restarts.is_solved(design, goal.tolerance, self.depth)
            )

        queue = self._queues.setdefault((goal, len(allowed) > 1), DesignQueue(self.search))
        if not (design := queue.pop(region)):
            gains = goal.gains(self.depth, pending, allowed)
            design = queue.refill(region, gains, self._doubt())
        if design and not is_solved(design):
            return design, queue.gains
        # Pending runs may hide a gain, which is no reason to end the descent.
        if pending is None or is_solved(queue.alone(lambda: goal.gains(self.depth, None, allowed))):
            return None
        anywhere = self.history.domain.sample(batch.generator, _FEW)
        design = self.search.among(queue.gains.score(_DOUBT), allowed[-1].level, anywhere)
        return (design, queue.gains) if design else None

    def _doubt(self) -> float:
        """Return a factor on the deviation, for top runs that are made before any has finished.

        They cannot learn from each other, so each trusts the cheap model less than the last.
        """
        top = self.history.top
        if self.history.runs.level[self.restarts.region.centre] == top:
            return 1.0
        return 1.0 + int((self.batch.levels_of(Status.PENDING) == top).sum())

    def _explore(self, X: Tensor) -> Run | None:
        """Return a run of one of `n x d` random designs. The models choose only for a top run."""
        affordable, guide = self.history.fidelities.affordable(self.batch.left), self.restarts.guide
        fidelity = guide if guide in affordable and self.restarts.overdue() < 2 else affordable[-1]
        if fidelity.level < self.history.top:
            found = self.search.farthest(fidelity.level, X[: _FEW // 4])
        else:
            goal = self.models.whole(with_top=True)
            gains = goal.gains(self.depth, self.batch.pending_inputs(), [fidelity])
            found = self.search.among(gains.score(_DOUBT), fidelity.level, X)
        return Run(found.point, fidelity) if found else None

    def _far_from_all(self) -> Run | None:
        highest = self.history.fidelities.affordable(self.batch.left)[-1]
        anywhere = self.history.domain.sample(self.batch.generator, _FEW)
        found = self.search.farthest(highest.level, anywhere)
        return Run(found.point, highest) if found else None


def _is_flat(batch: Batch) -> bool:
    """Return whether all runs of each level, two at the top among them, gave the same outputs.

    A model of those is sure that nothing varies anywhere.
    """
    runs = batch.history.runs
    by_level = [runs.Y[runs.done & (runs.level == k)] for k in range(batch.history.top + 1)]
    return len(by_level[-1]) > 1 and not any((np.abs(Y - Y[:1]) > 0).any() for Y in by_level)
