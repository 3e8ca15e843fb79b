"""The default method, which asks each policy in turn."""

from dataclasses import dataclass
from typing import get_type_hints

import torch

from mfbo.methods.auto import first_design, replicate_test, trust
from mfbo.methods.auto.front import FrontPolicy
from mfbo.methods.auto.level_choice import LevelChoice, top_is_due
from mfbo.methods.auto.models import Models, ModelState
from mfbo.methods.auto.restart_policy import FEW, RestartPolicy, RestartState
from mfbo.methods.curves import CurvePolicy
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.search import Found, Score, around, brief_search
from mfbo.methods.parts.surrogates import Surrogates
from mfbo.methods.protocol import Method, Proposal, State

_MOST_ENDINGS = 4  # descents that may end within one proposal: a whole cycle, and one more
_AROUND = 32  # candidates about the best run and the last, where late peaks are too narrow to hit


@dataclass
class AutoState:
    """What each policy keeps between calls. None of it is needed: the runs imply a fair guess."""

    trust: trust.TrustState
    restarts: RestartState
    noise: replicate_test.NoiseState
    fits: ModelState
    search: State

    @classmethod
    def load(cls, state: State) -> "AutoState":
        kinds = get_type_hints(cls)
        loaded = cls(**{name: kind(**state.get(name, {})) for name, kind in kinds.items()})
        loaded.noise.noisy = state.get("noisy")
        return loaded

    def dump(self) -> State:
        """Return plain data, with the verdict on noise where the study looks for it."""
        parts = {name: getattr(part, "__dict__", part) for name, part in vars(self).items()}
        return {**parts, "noisy": self.noise.noisy}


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
        modelled = all(history.has(output).any() for output in range(history.outputs))
        turn: _Turn | FrontPolicy | None = None
        if modelled and batch.open():
            several = history.objectives > 1
            turn = (
                FrontPolicy(batch, memory.fits.whole, memory.noise, memory.search)
                if several
                else _Turn(batch, memory)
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
    heard = history.level[history.status == Status.DONE].tolist()
    worthwhile = trust.levels_to_run(history, trust.TrustState())
    return [level for level in cheaper if level in worthwhile and level not in heard] + [highest]


def _is_flat(history: History) -> bool:
    """Return whether all runs of each level, two at the top among them, gave the same outputs.

    A model of those is sure that nothing varies anywhere.
    """
    done = history.status == Status.DONE
    by_level = [history.Y[done & (history.level == k)] for k in range(history.top + 1)]
    return len(by_level[-1]) > 1 and not any((Y - Y[:1]).nan_to_num(0.0).any() for Y in by_level)


class _Turn:
    """The proposals of one call, once every output can be modelled."""

    def __init__(self, batch: Batch, state: AutoState) -> None:
        self.batch, self.state, self.history = batch, state, batch.history
        self.search = brief_search(batch, state.search)
        replicate_test.judge(self.history, state.noise)
        self.models = Models(
            self.history, state.fits, noisy=state.noise.noisy or self.history.noisy
        )
        trust.judge(self.history, state.trust, self.models.whole)
        self.models.leave_out(state.trust.misleading)
        self.levels = trust.levels_to_run(self.history, state.trust)
        self.restarts = RestartPolicy(
            batch, self.search, self.models, state.restarts, self.levels[0]
        )

    def step(self) -> bool:
        """Propose one run. Returns False if none was found that may be run."""
        before = len(self.batch.proposals)
        flat = _is_flat(self.history)
        misled = self.state.trust.misleading and set(self.levels) <= set(self.batch.levels())
        if misled and not flat and not self.restarts.is_ending():
            first_design.propose_own(self.batch, self.levels[0])
        if len(self.batch.proposals) > before:
            return True
        for endings in range(0 if flat else _MOST_ENDINGS + 1):
            self.restarts.get_under_way()
            if len(self.batch.proposals) == before:
                self._descend(may_end=endings < _MOST_ENDINGS)
            if len(self.batch.proposals) > before:
                return True
        anywhere = self.history.domain.sample(self.batch.generator, FEW)
        if found := self.search.farthest(self.batch.levels()[-1], anywhere):
            self.batch.add(found.x, found.level)
        return found is not None

    def _descend(self, *, may_end: bool) -> None:
        batch, restarts, top = self.batch, self.restarts, self.history.top
        region, known = restarts.region, self.models.of(restarts.region)
        if replicate_test.propose(batch, self.models, region, self.state.noise):
            return
        on_range = bool(self.history.inner_costs) and top in region.levels_so_far(batch)
        on_range &= known.incumbent is not None
        if on_range and self._improve_on_prediction(known):
            return
        X, pending_levels = batch.points(Status.PENDING)
        # Before any top result, top runs that are to be made together need that level's prior.
        # They cannot learn from each other, so each trusts the cheap model less than the last.
        waiting = int((pending_levels == top).sum())
        surrogates = known.with_top if waiting or self.history.fixed_level == top else known
        gains = Gains(surrogates, batch.pending_inputs()) if len(X) else surrogates.gains
        found = self._best(gains.score(doubt=1 if surrogates is known else 1 + waiting))
        flat = restarts.promises_little(surrogates, found)
        stalled = found is None or (flat and restarts.is_calm())
        if stalled and len(X):  # pending runs hide a gain, which is no reason to leave
            stalled = restarts.promises_little(surrogates, self._best(surrogates.gains.score()))
            found = restarts.explore(gains) or found
        if stalled and may_end and restarts.restart():
            return
        if stalled and not may_end:
            found = restarts.explore(gains) or found
        if found is None:
            return
        choice = LevelChoice(batch, region, gains, self.levels)
        confirms = on_range and not stalled
        level = batch.levels()[-1] if confirms else choice.level(found.x, stalled=stalled)
        first_or_last = batch.last_top_run() or not choice.counts[-1]
        if level == top and first_or_last and known.incumbent is not None:
            found = self._best(lambda features, _: known.merit(features)) or found
            found = found._replace(score=float(gains.at(found.x.unsqueeze(0))))
        if level == top and not choice.counts[-1] and may_end and restarts.leave_if_seen(found.x):
            return
        x, level = choice.run_for(found, level)
        batch.add(x, level, place=choice.place(x, level))

    def _improve_on_prediction(self, surrogates: Surrogates) -> bool:
        """On a range, propose a run that may beat the best design of any fidelity, if one may.

        Measured against the best top run, a gain that is known already would draw run after run.
        """
        batch, region = self.batch, self.restarts.region
        is_due = top_is_due(self.history, self.levels[0], region.levels_so_far(batch))
        if is_due or len(batch.levels()) == 1:
            return False
        pending, best = batch.pending_inputs(), surrogates.predicted_best()
        gains = Gains(surrogates, pending if len(pending) else None, best_f=best, exploration=1.0)
        found = self._best(gains.score())
        if found is None or self.restarts.promises_little(surrogates, found):
            return False
        choice = LevelChoice(batch, region, gains, self.levels)
        x, level = choice.run_for(found, choice.level(found.x, stalled=False))
        batch.add(x, level, place=choice.place(x, level))
        return True

    def _best(self, score: Score) -> Found | None:
        history, region = self.history, self.restarts.region
        rows = [row for row in (region.centre, len(history) - 1) if row is not None]
        initial = torch.cat([around(self.batch, history.X[row], _AROUND) for row in rows])
        # The user may have fixed a cheaper level, at which the design must then be new.
        options = {"box": region.box(), "initial": initial, "repeats": bool(history.noisy)}
        return self.search.best(score, self.batch.levels()[-1:], **options)
