"""DYCORS (Regis and Shoemaker 2013): a coordinate search around the best, ranked by an RBF."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.design import DESIGN
from mfbo.methods.protocol import Method, Proposal, State
from mfbo.models.kernels import squared_distances
from mfbo.models.rbf import CubicRBF, spans_space
from mfbo.optim.sampling import integers, uniform
from mfbo.same_design import RESOLUTION

_WEIGHTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # of the prediction against the distance, in turn
_TOO_CLOSE = 1e-3


@dataclass(frozen=True, kw_only=True)
class DYCORS(Method):
    """A coordinate search on an RBF, for hundreds to thousands of runs at the top fidelity alone.

    Args:
        candidates: Perturbed copies of the best point, of which one is run.
        step: Their first and largest deviation, on the unit cube.
        least_step: Below this, the search restarts from a new design.
    """

    name = "dycors"
    candidates: int = 1000
    step: float = 0.2
    least_step: float = 0.005

    def __post_init__(self) -> None:
        self._require("candidates", self.candidates >= 1, "1 or more")
        self._require(
            "least_step", 0 < self.least_step < self.step, f"between 0 and step={self.step}"
        )

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        batch = Batch(history, n)
        level = history.top if history.fixed_level is None else history.fixed_level
        runs = planning_budget(history) / history.costs[level]
        DycorsRun(self, batch, level, state.setdefault(f"level{level}", {})).advance(runs_left=runs)
        return batch.proposals, state


def planning_budget(history: History) -> float:
    """Return what is left to spend. With no budget, the schedules follow the MRSO paper's."""
    if math.isfinite(history.budget_left):
        return history.budget_left
    return (15 * history.domain.dim + 350) * history.costs[-1]


class DycorsRun:
    """DYCORS at one level. A run, between two restarts, owns that level's rows from `first` on."""

    def __init__(self, options: DYCORS, batch: Batch, level: int, state: State) -> None:
        self.options, self.batch, self.level, self.state = options, batch, level, state
        self.history, self.domain = batch.history, batch.history.domain
        self.design_size = 2 * (self.domain.dim + 1)

    def advance(
        self, *, runs_left: float, most: float = math.inf, starts: Tensor | None = None
    ) -> int:
        """Propose up to `most` points and return how many. `starts` lead the first design."""
        batch = self.batch
        state = self.state
        before = len(self.batch.proposals)
        if not state:
            self._restart(0, runs_left, starts)
        self._judge_results()
        while (
            (made := len(batch.proposals) - before) < most
            and batch.open()
            and self.level in batch.levels()
        ):
            if state["step"] < self.options.least_step:
                self._restart(len(self.history) + len(batch.proposals), runs_left - made, None)
            if state["design"]:
                x = self.history.X.new_tensor(state["design"].pop(0))
                if batch.is_new(x, self.level):
                    batch.add(x, self.level, DESIGN)
            elif not self._step():
                break
        return len(batch.proposals) - before

    def _restart(self, first: int, runs_left: float, starts: Tensor | None) -> None:
        history = self.history
        usable = history.status[first:] <= Status.DONE  # or pending
        have = int((usable & (history.level[first:] == self.level)).sum())
        design = [] if starts is None else starts[: 2 * self.design_size].tolist()
        if (missing := self.design_size - have - len(design)) > 0:
            design += self.domain.spread(self.batch.generator, missing).tolist()
        steps = runs_left - len(design)
        self.state.update(first=first, design=design, steps=steps, made=0, waiting=[], best=None)
        self.state.update(step=self.options.step, streak=0)

    def _judge_results(self) -> None:
        """Double the step after three successes in a row, and halve it after max(5, d) failures."""
        state, history = self.state, self.history
        for row in [row for row in state["waiting"] if row not in history.pending]:
            state["waiting"].remove(row)
            value = float(history.objective[row])
            best = state["best"]
            success = value < best - 1e-3 * abs(best)
            state["best"] = value if value < best else best
            streak = state["streak"]  # negative for failures
            state["streak"] = max(streak, 0) + 1 if success else min(streak, 0) - 1
            if state["streak"] in (3, -max(5, self.domain.dim)):
                state["step"] = min(state["step"] * (2 if success else 0.5), self.options.step)
                state["streak"] = 0

    def _step(self) -> bool:
        """Propose a point, or return False if a result is needed first."""
        history, batch, state = self.history, self.batch, self.state
        first = state["first"]
        own = (history.level[first:] == self.level) & ~history.objective[first:].isnan()
        rows = first + own.nonzero().squeeze(-1)
        rbf = self._surrogate(rows)
        centres = rows[history.allowed[rows]]
        if rbf is None and (history.pending or batch.proposals):
            return False
        x = None
        if rbf is not None and len(centres):
            value, index = history.objective[centres].min(0)
            state["best"] = float(value) if state["best"] is None else state["best"]
            x = self._select(rbf, self._perturbed(history.X[centres[index]]))
            if x is None:  # the neighbourhood is used up
                state["step"] /= 2
        x = batch.farthest(self.level) if x is None else x
        if x is None and not batch.proposals:
            raise batch.exhausted()
        if x is not None:
            row = batch.add(x, self.level)
            if state["best"] is not None:
                state["waiting"].append(row)
                state["made"] += 1
        return x is not None

    def _surrogate(self, rows: Tensor) -> CubicRBF | None:
        """Return the RBF of this run's finished rows.

        Built afresh, it takes the very same steps.
        """
        history = self.history
        key = f"rbf{self.level}"
        wanted = rows.tolist()
        rbf, known = history.scratch.get(key, (None, []))
        if rbf is None or wanted[: len(known)] != known:
            # A result told out of order ends up here too, so that the order cannot matter.
            count = min(len(rows), self.design_size)
            count = count if spans_space(history.X[rows[:count]]) else len(rows)
            if not spans_space(history.X[rows[:count]]):
                return None
            known = wanted[:count]
            rbf = CubicRBF(history.X[known], history.objective[known])
        for row in wanted[len(known) :]:
            rbf.add(history.X[row], history.objective[row])
        history.scratch[key] = (rbf if len(wanted) >= self.design_size else None, wanted)
        return rbf

    def _perturbed(self, centre: Tensor) -> Tensor:
        """Return `candidates x d` copies, in which ever fewer coordinates move at random."""
        state, dim, count = self.state, self.domain.dim, self.options.candidates
        generator = self.batch.generator
        chance = 1 / dim
        if state["steps"] >= 2:
            fading = 1 - math.log(state["made"] + 1) / math.log(state["steps"])
            chance = max(chance, min(20 / dim, 1) * fading)
        moves = uniform(generator, count, dim) < chance
        forced = integers(generator, dim, count, 1)
        moves.scatter_(1, forced, moves.gather(1, forced) | ~moves.any(1, keepdim=True))
        row, column = moves.nonzero().unbind(-1)
        low, high = ndtr(-centre / state["step"]), ndtr((1 - centre) / state["step"])
        shares = low[column].lerp(high[column], uniform(generator, len(row)))
        X = centre.repeat(count, 1).index_put_(
            (row, column), state["step"] * ndtri(shares), accumulate=True
        )
        return self.domain.snap(X.clamp_(0, 1))

    def _select(self, rbf: CubicRBF, X: Tensor) -> Tensor | None:
        """Return the candidate that best blends a low prediction and distance from the runs."""
        squared = squared_distances(X, rbf.sites)
        nearest = squared.amin(-1)
        barred = self.domain.violation(X) > 0
        failed = self._points(self.history.failed)
        pending = [self._points(self.history.pending)]
        pending += [p.x[None].to(X) for p in self.batch.proposals if p.level == self.level]
        if len(failed):  # a design nearer to a failure than to any success would likely fail too
            to_failure = squared_distances(X, failed).amin(-1)
            barred |= to_failure < nearest
        if len(others := torch.cat(pending)):
            nearest = nearest.minimum(squared_distances(X, others).amin(-1))
        distance = nearest.clamp_min(0).sqrt()
        weight = _WEIGHTS[self.state["made"] % len(_WEIGHTS)]
        barred |= distance < _TOO_CLOSE
        if self.domain.discrete:  # an earlier run may have been here
            barred |= self.batch.clearance(X, self.level) < RESOLUTION
        predicted = rbf.from_squared_distances(X, squared)
        merit = weight * _rescaled(predicted) + (1 - weight) * (1 - _rescaled(distance))
        return None if barred.all() else X[merit.masked_fill(barred, torch.inf).argmin()]

    def _points(self, rows: set[int]) -> Tensor:
        index = self.history.level.new_tensor(sorted(rows))
        return self.history.X[index[self.history.level[index] == self.level]]


def _rescaled(values: Tensor) -> Tensor:
    low, high = values.aminmax()
    return ((values - low) / (high - low)).nan_to_num(1.0)
