"""The default method. `docs/auto.md` explains it on one page."""

import math
import os, json
from dataclasses import dataclass

import torch

from mfbo.methods.design import affordable_counts, propose_design
from mfbo.methods.draft import Draft
from mfbo.methods.history import History, Status
from mfbo.methods.outlook import Outlook
from mfbo.methods.protocol import Exhausted, Method, Proposal, State
from mfbo.methods.scouting import Scout
from mfbo.methods.search import Found, Search, near_best
from mfbo.methods.surrogate import fit_output
from mfbo.optim.slime import ISMA

from mfbo.models.fit import K


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Expected improvement picks the design, and what a run would teach for its cost the level."""

    name = "auto"

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        draft = Draft(history, n)
        propose_design(draft, _first_design(history))
        search = Search(
            draft,
            ISMA(population=16, generations=K["gen"]),
            raw_samples=192,
            num_polished=3,
            polish_iterations=K["pol"],
            tolerance=1e-3,
        )
        known = None
        while draft.open():
            before = len(draft.proposals)
            if all(history.has(output).any() for output in range(history.Y.shape[1])):
                known = known or _fit(history, state)
                X, level = draft.points(Status.PENDING)
                _Step(
                    draft, known, known.believing(X, level) if len(X) else known, search, state
                ).take()
            if len(draft.proposals) == before:
                try:
                    draft.fill_space(draft.levels()[-1:] if known else draft.levels())
                except Exhausted:
                    if not draft.proposals:
                        raise
                    break
        return draft.proposals, state


def _first_design(history: History) -> list[int]:
    dim = history.domain.dim
    if not history.top or history.fixed_level == history.top:
        return [0] * history.top + [0 if history.has().sum() > dim + 2 else min(dim + 2, 12)]
    ratio = history.costs[-1] / history.costs[0]
    cheap = max(dim + 2, min(K["cheap"] * dim + 2, int(ratio * (dim + 1) / 2)))
    return affordable_counts(history, [cheap] + [0] * history.top, share=0.3)


def _fit(history: History, state: State) -> Outlook:
    memories = state.get("models") or [None] * history.Y.shape[1]
    models = [
        fit_output(
            history,
            history.has(output),
            history.Y[:, output],
            memory,
            noisy=history.noisy,
            warped=K["warp"],
        )
        for output, memory in enumerate(memories)
    ]
    state["models"] = [model.memory for model in models]
    return Outlook(history, models)


class _Step:
    def __init__(
        self, draft: Draft, known: Outlook, outlook: Outlook, search: Search, state: State
    ) -> None:
        self.draft, self.known, self.outlook, self.search, self.state = (
            draft,
            known,
            outlook,
            search,
            state,
        )
        self.history, self.top = draft.history, draft.history.top

    def take(self) -> None:
        draft, history, state, top = self.draft, self.history, self.state, self.top
        levels, dim = draft.levels(), history.domain.dim
        self.counts = (
            draft.points(Status.PENDING, Status.DONE)[1].bincount(minlength=top + 1).tolist()
        )
        free = top in levels and not draft.last_top_run()
        if free and self.outlook.incumbent is not None and self._look_around():
            return
        best = self.outlook.incumbent if self.counts[-1] else self.outlook.cheap_incumbent()
        found = self._search(lambda f, k: self.outlook.log_gain(f, k, best))
        if found is None:
            return
        stalled = best is not None and found.score < math.log(
            state.get("patience", 1.0) * K["stall"] * self.outlook.depth()
        )
        if stalled and free and self.counts[-1] >= 2:
            state.update(
                scouts=self._cheap_runs(K["scout"], 10 * dim),
                patience=state.get("patience", 1.0) * K["decay"],
            )
            self._look_around()
            return
        level = self._level(found, levels, stalled)
        if level == top and draft.last_top_run():
            found = self._search(self.known.safe_merit) or found
        state["in_a_row"] = 0 if level == top else state.get("in_a_row", 0) + 1
        draft.add(found.x, level)
        if level == top and not self.counts[-1] and top:
            state["scouts"] = self._cheap_runs(K["first"] * dim, 5 * dim)

    def _cheap_runs(self, worth: float, most: int) -> int:
        return int(min(worth * self.history.costs[-1] / self.history.costs[0], most))

    def _look_around(self) -> bool:
        draft, history, state, top = self.draft, self.history, self.state, self.top
        scout, before = Scout(draft, self.outlook, self.search), len(draft.proposals)
        helpful = 0 in draft.levels()[:-1] and self.outlook.cheap_share() > K["help"]
        if state.get("scouts") is not None:
            if not (helpful and scout.follow(0, may_descend=state["scouts"] > 0)):
                scout.venture(K["doubt"])
            ended = len(draft.proposals) == before or draft.proposals[-1].level == top
            state["scouts"] = None if ended else state["scouts"] - 1
        elif (
            top
            and not helpful
            and self.counts[-1] >= 2
            and state.get("spread", 2) < min(history.domain.dim + K["spread"], 12)
            and history.fixed_level is None
        ):
            scout.venture(100.0)
            state["spread"] = state.get("spread", 2) + 1
        return len(draft.proposals) > before

    def _search(self, score) -> Found | None:
        nearby = [near_best(self.draft, level, 32) for level in {0, self.top}]
        initial = [points for points in nearby if points is not None]
        return self.search.best(
            score,
            [self.top],
            initial=torch.cat(initial) if initial else None,
            repeats=bool(self.history.noisy),
        )

    def _level(self, found: Found, levels: list[int], stalled: bool) -> int:
        history, in_a_row = self.history, self.state.get("in_a_row", 0)
        usable = [k for k in levels if k == levels[-1] or self.draft.is_new(found.x, k)]
        if len(usable) == 1:
            return usable[0]
        dim = history.domain.dim
        if not self.counts[-1] and (
            stalled or in_a_row >= self._cheap_runs(K["lead"] * dim, 10 * dim)
        ):
            return next((k for k in usable if not self.counts[k]), self.top)
        for level in usable[:-1]:
            if self.counts[level] < 2:
                return level
        if self.counts[-1] and in_a_row >= self._cheap_runs(K["row"], 10 + 2 * dim):
            return self.top
        lessons = self.outlook.lessons(found.x)
        return max(usable, key=lambda k: (lessons[k] / history.costs[k] ** K["power"], k))
