"""The default method. `docs/auto.md` explains it on one page."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mfbo.methods.basins import next_head, separated
from mfbo.methods.descent import Descent, new_descent
from mfbo.methods.design import affordable_counts, propose_design
from mfbo.methods.draft import Draft
from mfbo.methods.history import History, Status
from mfbo.methods.outlook import Outlook
from mfbo.methods.protocol import Exhausted, Method, Proposal, State
from mfbo.methods.search import Found, Score, Search, around
from mfbo.models.fit import K
from mfbo.optim.slime import ISMA


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Expected improvement picks the design, and what a run would teach for its cost the level."""

    name = "auto"

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        draft = Draft(history, n)
        propose_design(draft, _first_design(history))
        turn = _Turn(draft, state)
        modelled = all(history.has(output).any() for output in range(history.Y.shape[1]))
        while draft.open():
            before = len(draft.proposals)
            if modelled:
                turn.step()
            if len(draft.proposals) == before:
                try:
                    draft.fill_space(draft.levels()[::-1] if modelled else draft.levels())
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


class _Turn:
    def __init__(self, draft: Draft, state: State) -> None:
        self.draft, self.state, self.history, self.top = draft, state, draft.history, draft.history.top
        self.dim = self.history.domain.dim
        self.search = Search(draft, ISMA(population=16, generations=K["gen"]), raw_samples=192, num_polished=3, polish_iterations=K["pol"] + self.dim // 2, tolerance=1e-3)
        for key, value in {"descent": new_descent(0), "bottoms": [], "spent": [], "tolerance": K["stall"], "sown": 0, "in_a_row": 0, "spread": 2}.items():
            state.setdefault(key, value)
        self._local: Outlook | None = None
        self.descent = Descent(self.history, state["descent"])
        self.descent.judge(noisy=bool(self.history.noisy or state.get("noisy")))

    @cached_property
    def whole(self) -> Outlook:
        return Outlook.fit(self.history, self.history.status == Status.DONE, self.state, noisy=self.state.get("noisy") or self.history.noisy)

    def known(self) -> Outlook:
        descent = self.descent
        if descent.window() is None:
            return self.whole
        self._local = self._local or Outlook.fit(self.history, descent.rows, descent.state, noisy=self.state.get("noisy") or self.history.noisy, window=descent.window(), contenders=descent.own if descent.head is not None else None)
        return self._local

    def begin(self, head: int | None, radius: float | None = None) -> None:
        self.state["descent"] = new_descent(len(self.history) + len(self.draft.proposals), head, radius)
        self.descent, self._local = Descent(self.history, self.state["descent"]), None
        self.state["in_a_row"] = 0

    def step(self) -> None:
        for _ in range(5):
            before = len(self.draft.proposals)
            if self.state["sown"] > 0:
                self._sow()
            if len(self.draft.proposals) == before:
                self._descend(may_end=_ < 4)
            if len(self.draft.proposals) > before:
                return

    def _helpful(self) -> bool:
        return 0 in self.draft.levels()[:-1] and self.whole.cheap_share() > K["help"]

    def _descend(self, may_end: bool) -> None:
        draft, history, state, top, descent = self.draft, self.history, self.state, self.top, self.descent
        levels = draft.levels()
        ending = draft.left < 3 * history.costs[-1]
        if descent.head is not None:
            if ending and descent.best != history.best_row(top):
                return self.begin(None)
            if history.level[descent.head] == top:
                levels = levels[-1:]
            if descent.best != descent.head and descent.best != history.best_row(top) and not separated(self.whole, history.X[[descent.best]], history.X[state["bottoms"]], int(history.level[descent.head])):
                state["spent"] += descent.own.nonzero().flatten().tolist()
                return self._close_in()
        known = outlook = self.known()
        if self._test_noise(known):
            return None
        X, level = draft.points(Status.PENDING)
        if len(X):
            outlook = known.believing(X, level)
        pending = history.level.new_tensor([int(history.level[r]) for r in history.pending if r >= descent.state["first"]] + [p.level for p in draft.proposals])
        self.counts = torch.cat([history.level[descent.rows], pending]).bincount(minlength=top + 1).tolist()
        if descent.head is None and self.counts[-1] >= 2 and not ending and self._unspread() and (state.get("doubted") or not self._helpful()):
            state["spread"] += 1
            return self._venture(self.whole.believing(X, level) if len(X) else self.whole, K["vent"])
        if descent.head is None and top and 0 < self.counts[-1] <= K["probe"] and not ending and history.fixed_level is None and not state.get("probed") == self.counts[-1]:
            state["probed"] = self.counts[-1]
            state["spread"] += self.counts[-1] > 1
            return self._venture(outlook, K["vent"])
        best = outlook.incumbent if self.counts[-1] and outlook.objective.levels[-1] == top else outlook.cheap_incumbent()
        found = self._search(lambda f, k: outlook.log_gain(f, k, best, doubt=K["greed"]))
        stalled = found is None or (best is not None and descent.best is not None and not len(X) and self._stalled(known, found, best))
        if stalled and may_end and not ending and self.counts[-1] >= (2 if descent.head is None else 1) and descent.best is not None:
            return self._end()
        if found is None:
            return None
        level = self._level(outlook, found, levels, stalled)
        if level == top and (draft.last_top_run() or (not self.counts[-1] and best is not None)):
            found = self._search(known.merit) or found
        state["in_a_row"] = 0 if level == top else state["in_a_row"] + 1
        row = draft.add(found.x, level, K.get("trace") and [descent.head, descent.state["radius"], round(found.score,1), round(known.cheap_share(),2), [round(v,2) for v in known.objective.hyper.beta.tolist()], known.objective.warp.bent, known.objective.hyper.has_noise.tolist(), known.objective.hyper.kernel_index.tolist(), [round(v,2) for v in known.objective.hyper.log_lengthscale[-1].exp().tolist()]])
        if level == top:
            descent.state["waiting"].append(row)

    def _test_noise(self, outlook: Outlook) -> bool:
        """A rough function looks noisy too. A run right beside the best one tells them apart."""
        history, state, row = self.history, self.state, self.descent.best
        if history.noisy is not None or "noisy" in state or row is None:
            return False
        if "twins" in state:
            first, second, deviation = state["twins"]
            if second < len(history) and history.has()[second]:
                state["noisy"] = bool((history.Y[first, 0] - history.Y[second, 0]).abs() > 0.02 * deviation)
            return False
        if history.level[row] != self.top or self.top not in self.draft.levels() or self.draft.last_top_run():
            return False
        slope = outlook.objective.warp.log_slope(history.Y[row, 0]).exp()
        deviation = float(outlook.noise.sqrt() / slope)
        x = history.domain.snap(history.X[row] + 1e-5 * (0.5 - history.X[row]).sign())
        if deviation < 2e-3 * state.get("depth", math.inf) or not self.draft.is_new(x, self.top) or history.domain.violation(x) > 0:
            return False
        state["twins"] = [row, self.draft.add(x, self.top, "twin"), deviation]
        return True

    def _stalled(self, outlook: Outlook, found: Found, best: Tensor) -> bool:
        history, descent, state = self.history, self.descent, self.state
        if descent.window() is None or "depth" not in state:
            state["depth"] = self.whole.depth()
        warp = outlook.objective.warp
        gain = found.score - float(warp.log_slope(warp.inverse(best)))
        enough = state["tolerance"] * state["depth"]
        if not self.counts[-1]:
            enough = K["cstall"] * state["depth"]
        if descent.head is not None:
            behind = float(history.Y[descent.best, 0]) - history.best_value(int(history.level[descent.best]))
            enough = max(enough, behind * (K["lag"] if self.counts[-1] else K["clag"]))
        values = history.Y[descent.own & history.feasible() & (history.level == history.level[descent.best]), 0]
        calm = K["calm"] if not self.counts[-1] else 1
        if descent.head is not None and (len(values) <= calm and not self.counts[-1]):
            return False
        if len(values) > calm and values[:-calm].min() - values.min() > K["move"] * enough:
            return False
        return gain < math.log(enough)

    def _unspread(self) -> bool:
        return bool(self.top) and self.history.fixed_level is None and self.state["spread"] < min(self.dim + K["spread"], 12)

    def _end(self) -> None:
        state, descent = self.state, self.descent
        if self._unspread() and not state.get("doubted") and K["dfirst"]:
            state["doubted"] = True
            return None
        if descent.best not in state["bottoms"]:
            state["bottoms"].append(descent.best)
        if descent.head is not None:
            state["spent"] += descent.own.nonzero().flatten().tolist()
            return self._close_in()
        self.begin(None)
        if descent.state["close"]:
            if not (descent.own & (self.history.level == self.top)).any():
                state["tolerance"] *= K["decay"]
            return None
        state["sown"] = 1 + (self._cheap_runs(K["sow"], 5 * self.dim) if self._helpful() else 0)

    def _close_in(self) -> None:
        self.state["rounds"] = self.state.get("rounds", 0) + 1
        self.begin(None, K["close"] / 3 ** ((self.state["rounds"] - 1) % 3))

    def _sow(self) -> None:
        """Start from the best run in an unknown basin. With none, look for one."""
        state, history, draft = self.state, self.history, self.draft
        level = 0 if self._helpful() else self.top
        state["sown"] -= 1
        if level < self.top and state["sown"] > 0:
            x = draft.farthest(level, history.domain.sample(draft.generator, 4))
            if x is not None:
                draft.add(x, level, "sow")
                return
        state["sown"] = 0
        head = next_head(self.whole, history, level, state["bottoms"], state["spent"])
        if head is not None:
            self.begin(head)
            return
        if level == self.top and self.top in draft.levels():
            self._venture(self.whole, K["doubt"])
        self._close_in()

    def _venture(self, outlook: Outlook, doubt: float) -> None:
        """Propose a top run where most would be gained if the surrogate were less sure."""
        # Random points, since the true maximum is nearly always in a corner, which teaches least.
        X, best = self.history.domain.sample(self.draft.generator, K["vn"]), outlook.incumbent
        found = self.search.among(lambda f, k: outlook.log_gain(f, k, best, doubt=doubt), self.top, X)
        if found:
            self.draft.add(found.x, self.top, "venture")

    def _cheap_runs(self, worth: float, most: int) -> int:
        return int(min(worth * self.history.costs[-1] / self.history.costs[0], most))

    def _search(self, score: Score) -> Found | None:
        history, descent = self.history, self.descent
        rows = [row for row in (descent.best, len(history) - 1) if row is not None]
        initial = torch.cat([around(self.draft, history.X[row], 32) for row in rows])
        return self.search.best(score, [self.top], box=descent.box(), initial=initial, repeats=bool(history.noisy))

    def _level(self, outlook: Outlook, found: Found, levels: list[int], stalled: bool) -> int:
        history, in_a_row, dim = self.history, self.state["in_a_row"], self.dim
        usable = [k for k in levels if k == levels[-1] or self.draft.is_new(found.x, k)]
        if len(usable) == 1:
            return usable[0]
        if not self.counts[-1] and (stalled or in_a_row >= self._cheap_runs(K["lead" if self.descent.head is None else "xlead"] * dim, 10 * dim)):
            return next((k for k in usable if not self.counts[k]), self.top)
        if not self.counts[-1]:
            return usable[0]
        for level in usable[:-1]:
            if self.counts[level] < 2:
                return level
        if in_a_row >= self._cheap_runs(K["row"], 10 + 2 * dim):
            return self.top
        lessons = outlook.lessons(found.x)
        return max(usable, key=lambda k: (lessons[k] / history.costs[k] ** K["power"], k))
