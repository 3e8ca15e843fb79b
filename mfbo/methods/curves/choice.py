"""The one rule: among new designs and paused ones, the most improvement for the cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.methods.curves.criteria import CurveCriteria
from mfbo.methods.curves.models import Curves, Fit
from mfbo.methods.curves.progress import Ladder
from mfbo.methods.domain import MIN_SEPARATION
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import Batch
from mfbo.models.kernels import distances
from mfbo.optim.sampling import integers, normal, uniform

# The lowest rung gets one training's worth, and this share of all that is spent. Beyond that, new
# designs owe their promise to doubt alone, and early epochs that mislead would never be found out.
_MOST_ON_FIRST_LOOKS = 1 / 3
_ANYWHERE, _NEARBY = 48, 96  # candidates: random, and near good designs
_LEADERS = 5  # the designs that those lie near
# A new design keeps its distance from all n others: the step of a grid of n in half the variables,
# times this. Few variables matter, so it can stay good in those and differ widely in the rest,
# whereas a close neighbour would mostly train the same curve again.
_SEPARATION = 1.5
_FARTHEST = 2.5  # a move from a leader, in separations


class Runs(NamedTuple):
    """Runs that could be made. `saved` is the level that each would go on from, or -1."""

    X: Tensor  # n x d
    level: Tensor
    saved: Tensor


def _joined(first: Runs, second: Runs) -> Runs:
    return Runs(*map(torch.cat, zip(first, second, strict=True)))


class Choice:
    """Picks runs in turn. `running` is the row of a run that could go on without a pause."""

    def __init__(
        self, batch: Batch, ladder: Ladder, fits: list[Fit], running: int | None = None
    ) -> None:
        self.batch = batch
        self.history = batch.history
        self.curves = Curves(batch.history)
        history, progress = self.history, self.curves.progress
        self.rungs = history.level.new_tensor(ladder.rungs)
        self.costs = history.X.new_tensor([*history.costs, 0.0])  # the last is that of level -1
        self.climbs = ladder.climbs
        self.waiting = history.status == Status.PENDING
        if running is not None:
            design = progress.of_row[running]
            progress.is_open[design], progress.saved[design] = True, progress.reached[design]
            self.waiting[running] = False
        self.criteria = CurveCriteria(self.curves, fits, continues=self.climbs)

    def best(self) -> tuple[Tensor, int, float] | None:
        """Return the `d` design to run, its level and its cost; or None if nothing may be run."""
        self._believe_pending()
        runs = self._affordable(self._paused())
        may_look = self._may_look()
        if may_look or not (len(runs.X) and self.climbs):
            runs = _joined(runs, self._new(lowest=may_look or self.climbs))
        if not len(runs.X):
            return None
        trained = self.curves.shares[runs.saved] * (runs.saved >= 0)
        best = self.criterion.scores(self.curves.inputs(runs.X, runs.level), trained).argmax()
        x, level, saved = (part[best] for part in runs)
        self.curves.progress.is_open &= (x != self.curves.progress.X).any(-1)
        return x, int(level), float(self.costs[level] - self.costs[saved])

    def _believe_pending(self) -> None:
        """Take pending runs to give their predictions, and keep what the furthest needs to end."""
        history, proposals = self.history, self.batch.proposals
        X = torch.cat([history.X[self.waiting], self.batch.points()[0]])
        level = history.level[self.waiting]
        level = torch.cat([level, level.new_tensor([p.level for p in proposals])])
        self.criterion = self.criteria.given(self.curves.inputs(X, level), level == history.top)
        self.reserve = float(self._rest(level.max())) if len(X) else 0.0

    def _paused(self) -> Runs:
        """Return the open designs, each at the rungs that it may go to."""
        progress = self.curves.progress
        X, reached, saved = (
            part[progress.is_open] for part in (progress.X, progress.reached, progress.saved)
        )
        return self._at_rungs(X, reached, saved)

    def _at_rungs(self, X: Tensor, reached: Tensor, saved: Tensor) -> Runs:
        """Return designs at their next rung, or where the way up is not free, at each higher."""
        above = self.rungs > reached.unsqueeze(-1)
        if self.climbs:
            above &= above.cumsum(-1) == 1
        design, rung = above.nonzero().T
        return Runs(X[design], self.rungs[rung], saved[design])

    def _new(self, *, lowest: bool) -> Runs:
        """Return untried designs, from anywhere and from near those that lead."""
        progress = self.curves.progress
        generator = self.batch.generator
        domain = self.history.domain
        tried = torch.cat([progress.X, self.batch.points()[0]])
        separation = _SEPARATION * len(tried) ** (-2 / domain.dim)
        leaders = progress.X[progress.ranking[: _LEADERS * self.history.objectives]]
        scales = separation * domain.dim**-0.5 * _FARTHEST ** uniform(generator, _NEARBY, 1)
        nearby = leaders[integers(generator, len(leaders), _NEARBY)]
        nearby = nearby + scales * normal(generator, _NEARBY, domain.dim)
        X = torch.cat([domain.sample(generator, _ANYWHERE), domain.snap(nearby.clamp(0, 1))])
        X = self._apart(X, tried, separation)
        if not len(X) and (everything := domain.everything(X.device)) is not None:
            X = self._apart(everything, tried, separation)  # a small space has few designs left
        none = self.rungs.new_full((len(X),), -1)
        skipped = none if lowest or len(self.rungs) == 1 else self.rungs[:1].expand(len(X))
        return self._affordable(self._at_rungs(X, skipped, none))

    def _apart(self, X: Tensor, tried: Tensor, separation: float) -> Tensor:
        """Return the allowed designs that keep the separation, or as much as there is room for."""
        gaps = distances(X, tried).amin(-1) * (self.history.domain.violation(X) == 0)
        return X[gaps > (gaps.max() / 2).clamp_max(separation).clamp_min(MIN_SEPARATION)]

    def _affordable(self, runs: Runs) -> Runs:
        """Return the runs that the budget could see to their end: no other can give a result."""
        cost = self.costs[runs.level] - self.costs[runs.saved]
        if self.history.fixed_level is None:
            cost = cost + self._rest(runs.level) + self.reserve
        return Runs(*(part[cost <= self.batch.left] for part in runs))

    def _rest(self, level: Tensor) -> Tensor:
        """Return what it costs to finish designs that have reached these levels."""
        top = self.costs[self.history.top]
        return top - self.costs[level] if self.climbs else top * (level < self.history.top)

    def _may_look(self) -> bool:
        """Return whether the lowest rung has had less than its share of the cost."""
        history, progress = self.history, self.curves.progress
        furthest = progress.highest(history.level, history.status != Status.VOID)
        proposed = furthest.new_tensor([proposal.level for proposal in self.batch.proposals])
        levels = torch.cat([furthest[furthest >= 0], proposed])
        first, spent = self.costs[self.rungs[0]], self.costs[levels]
        allowance = self.costs[history.top] + _MOST_ON_FIRST_LOOKS * spent.sum()
        return len(self.rungs) == 1 or bool(spent.clamp_max(first).sum() <= allowance)
