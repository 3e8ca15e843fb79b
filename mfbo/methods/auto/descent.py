"""One step of a descent: fit the models, choose a design, choose its fidelity."""

from mfbo.methods.auto.basins import CONSIDERED
from mfbo.methods.auto.design_search import FEW, DesignQueue, best_in, best_to_explore
from mfbo.methods.auto.fidelity_choice import FidelityChoice
from mfbo.methods.auto.models import Models
from mfbo.methods.auto.restarts import ROUGHER, Restarts
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Goal
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import Run
from mfbo.methods.parts.search import Found, Search


class DescentSteps:
    """Chooses the runs of whichever descent `restarts` holds, among the worthwhile `fidelities`."""

    def __init__(
        self,
        search: Search,
        models: Models,
        restarts: Restarts,
        fidelities: list[Fidelity],
        depth: float,
    ) -> None:
        self.search, self.batch, self.history = search, search.batch, search.history
        self.models, self.restarts, self.fidelities = models, restarts, fidelities
        self.depth = depth
        self._queues: dict[tuple[Goal, bool], DesignQueue] = {}

    def next_run(self) -> Run | None:
        """Return the descent's next run, or None if it has ended."""
        history, region = self.history, self.restarts.region
        choice = FidelityChoice(self.batch, region, self.fidelities)
        goal = self.models.of(region, with_top=choice.reached == history.top)
        allowed = choice.allowed()
        if not choice.has_climbed:
            run = self._best_run(goal, choice, allowed) if len(allowed) > 1 else None
            return run or self._answer(goal, choice.next_up())
        run = self._best_run(goal, choice, allowed)
        if run is None and len(allowed) > 1 and history.fidelities.is_range:
            run = self._best_run(goal, choice, allowed[-1:])  # confirm what cheaper runs have found
        # Noise may push the last run over a limit, so there are two.
        answers = 2 if goal.noisy and history.limits else 1
        is_last = self.batch.left < (answers + 1) * history.costs[-1]
        if run and is_last and run.fidelity.level == history.top:
            return self._answer(goal, run.fidelity)
        return run

    def _best_run(self, goal: Goal, choice: FidelityChoice, allowed: list[Fidelity]) -> Run | None:
        """Return the most promising run beside the pending ones, unless it promises too little."""
        region, pending = self.restarts.region, self.batch.pending_inputs()
        may_end = goal.tolerance > 0 and (self.restarts.may_end() or not choice.has_climbed)

        def is_worth_running(design: Found | None) -> bool:
            if design is None or not may_end:
                return design is not None
            return not self.restarts.is_solved(design, goal.tolerance, self.depth)

        queue = self._queues.setdefault((goal, len(allowed) > 1), DesignQueue(self.search))
        design = queue.pop(region)
        if design is None:
            design = queue.refill(region, goal.gains(self.depth, pending, allowed), self._doubt())
        if not is_worth_running(design):
            design = None
            # Pending runs may hide a gain. Then the descent goes on, and this run explores.
            if pending is not None and is_worth_running(
                queue.alone(lambda: goal.gains(self.depth, None, allowed))
            ):
                anywhere = self.history.domain.sample(self.batch.generator, FEW)
                design = best_to_explore(self.search, queue.gains, allowed[-1].level, anywhere)
        if design is None:
            return None
        fidelity = choice.for_design(design, queue.gains) if len(allowed) > 1 else allowed[0]
        return Run(design.point, fidelity)

    def _answer(self, goal: Goal, fidelity: Fidelity) -> Run | None:
        """Return a run of the design that the models think best, unless its basin is too poor."""
        history, runs, region = self.history, self.history.runs, self.restarts.region
        score = goal.answer_score(self.depth)
        if (design := best_in(self.search, region, score)) is None:
            return None
        if runs.level[region.centre] < fidelity.level and not history.fidelities.is_range:
            # If one that has had a cheaper run is as good, the simulator may go on from that run.
            X = history.tensor(runs.X[runs.highest(region.own)][-CONSIDERED:])
            known = self.search.among(score, fidelity.level, X)
            if known and known.score > design.score - ROUGHER * goal.tolerance:
                design = known
        is_worth_it = self.restarts.deserves_top_run(design.point, self.depth)
        return Run(design.point, fidelity) if is_worth_it else None

    def _doubt(self) -> float:
        """Return a factor on the deviation, for top runs that are made before any has finished.

        They cannot learn from each other, so each trusts the cheap model less than the last.
        """
        top = self.history.top
        if self.history.runs.level[self.restarts.region.centre] == top:
            return 1.0
        return 1.0 + int((self.batch.levels_of(Status.PENDING) == top).sum())
