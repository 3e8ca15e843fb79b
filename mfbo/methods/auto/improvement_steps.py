"""The loop's steps by expected improvement, for one objective or a front."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mfbo.methods.auto import first_design, replicate_test, thompson, trust
from mfbo.methods.auto.descent import DescentSteps
from mfbo.methods.auto.design_search import FEW, best_to_explore
from mfbo.methods.auto.fidelity_choice import first_level
from mfbo.methods.auto.models import Models, ModelState
from mfbo.methods.auto.restarts import ENDING, Restarts, RestartState
from mfbo.methods.auto.survey import Survey
from mfbo.methods.goals.users_parts import UsersParts
from mfbo.methods.parts.batch import Batch, Run
from mfbo.methods.parts.search import Search, brief_search
from mfbo.methods.protocol import State
from mfbo.optim.cube import resolve_search


@dataclass
class ImprovementState:
    """What is kept between calls. None of it is needed: the runs imply a fair guess."""

    survey: Survey
    restarts: RestartState
    noise: replicate_test.NoiseState
    fits: ModelState
    search: State


class ImprovementSteps:
    """Serves one call, once every output can be modelled. Its methods are those of `Steps`."""

    def __init__(self, batch: Batch, state: ImprovementState, parts: UsersParts | None) -> None:
        history, survey = batch.history, state.survey
        self.batch, self.history, self.state = batch, history, state
        replicate_test.judge(history, state.noise)
        noisy = state.noise.noisy or history.noisy
        self.models = Models(history, state.fits, parts, noisy=noisy)
        survey.update(history, self.models)
        # Under noise, runs gather without closing in. The user's acquisition sees the whole box.
        self.search, narrows = brief_search(batch, state.search), not noisy
        if parts and parts.acquisition:
            self.search = Search(batch, resolve_search("isma", history.device), state=state.search)
            narrows = False
        fidelities = trust.worth_running(history, survey.misleading, any_cost=parts is not None)
        # Scattered runs in the middle of a range also show how its error varies over the box.
        between = [own for own in fidelities[:-1] if own.level and history.fidelities.is_range]
        guide, rows = first_level(between or fidelities), survey.trusted_rows(history)
        self.restarts = Restarts(batch, state.restarts, rows, guide, narrows=narrows)
        self.descent = DescentSteps(
            self.search, self.models, self.restarts, fidelities, survey.depth
        )

    def prepare(self) -> None:
        before = len(self.batch.proposals)
        self._replace_first_design()
        if len(self.batch.proposals) == before:
            self._test_for_noise()

    def can_descend(self) -> bool:
        """Return False if all runs of each level, two at the top among them, gave the same outputs.

        A model of those is sure that nothing varies anywhere.
        """
        runs = self.history.runs
        by_level = [runs.Y[runs.done & (runs.level == k)] for k in range(self.history.top + 1)]
        return len(by_level[-1]) < 2 or any((np.abs(Y - Y[:1]) > 0).any() for Y in by_level)

    def next_run(self) -> Run | None:
        return self.descent.next_run()

    def explore(self, X: Tensor) -> Run | None:
        """Return a run of one of `n x d` random designs. The models choose only for a top run."""
        affordable, guide = self.history.fidelities.affordable(self.batch.left), self.restarts.guide
        fidelity = guide if guide in affordable and self.restarts.overdue() < 2 else affordable[-1]
        if fidelity.level < self.history.top:
            found = self.search.farthest(fidelity.level, X[: FEW // 4])
        else:
            goal = self.models.whole(with_top=True)
            gains = goal.gains(self.state.survey.depth, self.batch.pending_inputs(), [fidelity])
            found = best_to_explore(self.search, gains, fidelity.level, X)
        return Run(found.point, fidelity) if found else None

    def complete(self, scattered: bool) -> None:
        batch, restarts = self.batch, self.restarts
        if self.models.parts:  # the user's model may have no paths
            return
        highest = self.history.fidelities.affordable(batch.left)[-1]
        fidelities = [min(restarts.guide, highest), highest]
        if scattered:
            plan = thompson.planned_fidelities(batch, fidelities[:1])
            X = self.search.allowed(restarts.all_scattered(len(plan)), fidelities[0].level)
            for x, fidelity in zip(batch.untried(X, fidelities[0].level), plan, strict=False):
                batch.add_run(Run(x, fidelity))
            return
        # Another basin gets top runs only once the descent there has found it worth one.
        region = restarts.region
        with_top = region.descent.start is None or region.places(batch).max() == 1
        goal = self.models.of(region, with_top=with_top)
        thompson.fill_region(self.search, goal, region, fidelities[: 1 + with_top])

    def far_from_all(self) -> Run | None:
        highest = self.history.fidelities.affordable(self.batch.left)[-1]
        anywhere = self.history.domain.sample(self.batch.generator, FEW)
        found = self.search.farthest(highest.level, anywhere)
        return Run(found.point, highest) if found else None

    def _replace_first_design(self) -> None:
        """Give the cheapest level that is left a first design, once a cheaper one has misled."""
        history = self.history
        has_time = self.batch.left >= ENDING * history.costs[-1] and history.fixed_level is None
        if self.state.survey.misleading and has_time and self.can_descend():
            first_design.propose_at(self.batch, self.restarts.guide)

    def _test_for_noise(self) -> None:
        """Ask the descent's models, which scattered runs do not need to have fitted."""
        state, region = self.state, self.restarts.region
        if state.restarts.to_scatter is None and self.models.parts is None:
            replicate_test.propose(self.batch, self.models, region, state.noise, state.survey.depth)
