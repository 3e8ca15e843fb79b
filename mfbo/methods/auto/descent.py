"""With one objective: ask each policy in turn for the next run."""

import numpy as np

from mfbo.methods.auto import first_design, replicate_test, trust
from mfbo.methods.auto.design_search import FEW, Design, DesignSearch
from mfbo.methods.auto.level_choice import LevelChoice, top_is_due
from mfbo.methods.auto.models import Models
from mfbo.methods.auto.restart_policy import RestartPolicy
from mfbo.methods.auto.state import AutoState
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.search import brief_search
from mfbo.methods.parts.surrogates import Surrogates

_MOST_ENDINGS = 4  # descents that may end within one proposal: a whole cycle, and one more


def _is_flat(history: History) -> bool:
    """Return whether all runs of each level, two at the top among them, gave the same outputs.

    A model of those is sure that nothing varies anywhere.
    """
    runs = history.runs
    by_level = [runs.Y[runs.done & (runs.level == k)] for k in range(history.top + 1)]
    return len(by_level[-1]) > 1 and not any((np.abs(Y - Y[:1]) > 0).any() for Y in by_level)


class DescentPolicy:
    """The proposals of one call, once every output can be modelled."""

    def __init__(self, batch: Batch, state: AutoState) -> None:
        self.batch, self.state, self.history = batch, state, batch.history
        self.search = brief_search(batch, state.search)
        self.designs = DesignSearch(self.search)
        replicate_test.judge(self.history, state.noise)
        self.models = Models(
            self.history, state.fits, noisy=state.noise.noisy or self.history.noisy
        )
        trust.judge(self.history, state.trust, self.models.whole)
        self.models.leave_out(state.trust.misleading)
        self.levels = trust.levels_to_run(self.history, state.trust)
        self.restarts = RestartPolicy(
            batch, self.designs, self.models, state.restarts, self.levels[0]
        )
        self.is_flat = _is_flat(self.history)

    def step(self) -> bool:
        """Propose one run. Return False if none was found that may be run."""
        before = len(self.batch.proposals)
        misled = self.state.trust.misleading and set(self.levels) <= set(self.batch.levels())
        if misled and not self.is_flat and not self.restarts.is_ending():
            first_design.propose_own(self.batch, self.levels[0])
        if len(self.batch.proposals) > before:
            return True
        for endings in range(0 if self.is_flat else _MOST_ENDINGS + 1):
            self.restarts.get_under_way()
            if len(self.batch.proposals) == before:
                self._descend(may_end=endings < _MOST_ENDINGS)
            if len(self.batch.proposals) > before:
                return True
        anywhere = self.history.domain.sample(self.batch.generator, FEW)
        if found := self.search.farthest(self.batch.levels()[-1], anywhere):
            self.batch.add(found.point, found.level)
        return found is not None

    def _descend(self, *, may_end: bool) -> None:
        batch, restarts, top = self.batch, self.restarts, self.history.top
        region = restarts.region
        known = self.models.of(restarts.region)
        if replicate_test.propose(batch, self.models, region, self.state.noise):
            return
        on_range = bool(self.history.inner_costs) and top in region.levels_so_far(batch)
        on_range &= known.incumbent is not None
        if on_range and self._improve_on_prediction(known):
            return
        pending = batch.levels_of(Status.PENDING)
        # Before any top result, top runs that are to be made together need that level's prior.
        # They cannot learn from each other, so each trusts the cheap model less than the last.
        waiting = int((pending == top).sum())
        surrogates = known.with_top if waiting or self.history.fixed_level == top else known
        design = self.designs.next(region, surrogates, 1 if surrogates is known else 1 + waiting)
        flat = restarts.promises_little(surrogates, design and design.found)
        stalled = design is None or (flat and restarts.is_calm())
        explores = stalled and (len(pending) or not may_end)
        if stalled and len(pending):  # pending runs hide a gain, which is no reason to leave
            stalled = restarts.promises_little(surrogates, self.designs.alone(region, surrogates))
        if stalled and may_end and restarts.restart():
            return
        if explores:
            gains = design.gains if design else Gains(surrogates, batch.pending_inputs())
            design = self.designs.explore(gains) or design
        if design is None:
            return
        gains, found, _ = design
        choice = LevelChoice(batch, region, gains, self.levels)
        confirms = on_range and not stalled
        level = batch.levels()[-1] if confirms else choice.level(found.point, stalled=stalled)
        if design.was_queued and choice.has_ladder and level > self.levels[0]:
            self.designs.clear()  # which design should climb depends on all that are pending
            self._descend(may_end=may_end)
            return
        first_or_last = batch.last_top_run() or not choice.counts[-1]
        if level == top and first_or_last and known.incumbent is not None:
            found = self.designs.best(region, lambda features, _: known.merit(features)) or found
            found = found._replace(score=gains.at(found.point[None])[0])
        is_first = level == top and not choice.counts[-1]
        if not (is_first and may_end and restarts.leave_if_seen(found.point)):
            self._add(design._replace(found=found), choice, level)

    def _improve_on_prediction(self, surrogates: Surrogates) -> bool:
        """On a range, propose a run that may beat the best design of any fidelity, if one may.

        Measured against the best top run, a gain that is known already would draw run after run.
        """
        batch, region = self.batch, self.restarts.region
        is_due = top_is_due(self.history, self.levels[0], region.levels_so_far(batch))
        if is_due or len(batch.levels()) == 1:
            return False
        options = {"best_f": surrogates.predicted_best, "exploration": 1.0}
        design = self.designs.next(region, surrogates, **options)
        if design is None or self.restarts.promises_little(surrogates, design.found):
            return False
        choice = LevelChoice(batch, region, design.gains, self.levels)
        self._add(design, choice, choice.level(design.found.point, stalled=False))
        return True

    def _add(self, design: Design, choice: LevelChoice, level: int) -> None:
        # A queued design's gains do not know those before it, and would promote their neighbours.
        x = design.found.point if design.was_queued else choice.run_for(design.found, level)
        self.batch.add(x, level, place=choice.place(x, level))
