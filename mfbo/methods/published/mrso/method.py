"""MRSO (Yi, Shen and Shoemaker 2020): search the cheap model, then the true one from there."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo.methods.domain import MIN_SEPARATION
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.protocol import Exhausted, Proposal, State
from mfbo.methods.published.dycors import DYCORS, DycorsRun, planning_budget
from mfbo.methods.published.mrso.clusters import cluster
from mfbo.methods.published.mrso.detection import DETECTIONS
from mfbo.models.checks import check_choice
from mfbo.models.kernels import distances
from mfbo.models.rbf import CubicRBF, spans_space

_CHEAP = 0  # with more than two levels, the cheapest and the top are used


@dataclass(frozen=True, kw_only=True)
class MRSO(DYCORS):
    """DYCORS on the cheap level finds promising areas, and DYCORS on the top level starts there.

    Args:
        detection: How the surrogate's minima are found: `"bfgs"`, `"ga"` or `"meda"`.
        cheap_share: The share of the budget for the cheap level.
        max_cheap_runs: The most runs at the cheap level, which matters at a large cost ratio.
    """

    name = "mrso"
    detection: str = "bfgs"
    cheap_share: float = 0.4
    max_cheap_runs: int = 4000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("detection", self.detection, DETECTIONS)
        self._require("cheap_share", 0 < self.cheap_share < 1, "between 0 and 1")
        self._require("max_cheap_runs", self.max_cheap_runs >= 1, "1 or more")

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        if history.fixed_level is not None:
            return super().propose(history, state, n)
        batch = Batch(history, n)
        if "stage" not in state:
            state.update(stage="cheap", quota=self._quota(history))
        if state["stage"] == "cheap":
            self._search_cheaply(batch, state)
        if state["stage"] == "detect" and self._idle(batch):
            state.update(stage="confirm", queue=self._areas(batch).tolist(), rows=[])
        if state["stage"] == "confirm":
            self._confirm(batch, state)
        if state["stage"] == "top":
            runs = planning_budget(history) / history.costs[-1]
            starts = history.X[state["rows"]]
            descent = DycorsRun(self, batch, history.top, state.setdefault("top", {}))
            descent.advance(runs_left=runs, starts=starts)
        return batch.proposals, state

    def _quota(self, history: History) -> int:
        """Return the cheap runs still to make. The top level keeps enough to get under way."""
        left = planning_budget(history)
        costs = history.costs
        total = history.budget if history.budget < float("inf") else left
        have = int((history.level == _CHEAP).sum())
        wanted = min(self.cheap_share * total / costs[_CHEAP] + 1e-9, self.max_cheap_runs) - have
        spare = max(left - 3 * (history.domain.dim + 1) * costs[-1], self.cheap_share * left / 4)
        return max(int(min(wanted, spare / costs[_CHEAP])), 0)

    def _search_cheaply(self, batch: Batch, state: State) -> None:
        descent = DycorsRun(self, batch, _CHEAP, state.setdefault("cheap", {}))
        try:
            state["quota"] -= descent.advance(runs_left=state["quota"], most=state["quota"])
        except Exhausted:
            state["quota"] = 0
        if state["quota"] <= 0 or _CHEAP not in batch.levels():
            state["stage"] = "detect"

    def _idle(self, batch: Batch) -> bool:
        history = batch.history
        return not batch.proposals and all(history.level[row] != _CHEAP for row in history.pending)

    def _areas(self, batch: Batch) -> Tensor:
        """Return the best of each cluster of the cheap model's minima, in order: `k x d`."""
        history, domain = batch.history, batch.history.domain
        best = history.best_row(_CHEAP)
        rows = history.has() & (history.level == _CHEAP)
        if best is None:
            return history.X[:0]
        X, y = history.X[rows], history.objective[rows]
        near = (X - history.X[best]).norm(dim=-1).argsort()[: max(len(X) // 2, 2 * domain.dim + 2)]
        if not spans_space(X[near]):
            return history.X[:0]
        rbf = CubicRBF(X[near], y[near])
        low, high = X[near].amin(0).clamp(0, 1), X[near].amax(0).clamp(0, 1)
        found = DETECTIONS[self.detection](
            lambda U: rbf(low.lerp(high, U)), domain.dim, batch.generator
        )
        minima = domain.pull_inside(domain.snap(low.lerp(high, found)), history.X[best])
        minima = minima[rbf(minima).argsort()]
        labels = cluster(minima).tolist()
        return minima[sorted(labels.index(label) for label in set(labels))]

    def _confirm(self, batch: Batch, state: State) -> None:
        """Run the cheap model in each area. The better half, and the best cheap point, go up."""
        history = batch.history
        queue = state["queue"]
        while queue and batch.open():
            x = history.X.new_tensor(queue.pop(0))
            # These runs too must leave the top level enough for its design.
            affordable = batch.left - history.costs[_CHEAP] >= 2 * (len(x) + 1) * history.costs[-1]
            if batch.is_new(x, _CHEAP):
                state["rows"] += [batch.add(x, _CHEAP)] if affordable else []
            else:
                near = distances(x.unsqueeze(0), history.X)[0] <= MIN_SEPARATION
                state["rows"] += (near & (history.level == _CHEAP)).nonzero().flatten().tolist()[:1]
        if not queue and self._idle(batch):
            rows = history.level.new_tensor(state["rows"])
            values = history.objective[rows].nan_to_num(torch.inf, torch.inf)
            order = values.argsort()[: len(rows) // 2]
            best = history.best_row(_CHEAP)
            kept = ([] if best is None else [best]) + rows[order[values[order].isfinite()]].tolist()
            state.update(stage="top", rows=list(dict.fromkeys(kept)))
