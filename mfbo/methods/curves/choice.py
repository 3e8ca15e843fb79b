"""The one rule: among new designs and paused ones, the most improvement for the cost."""

import torch
from torch import Tensor

from mfbo.methods.curves.criteria import CurveCriteria
from mfbo.methods.curves.models import Curves, Fit
from mfbo.methods.curves.population import Population, Runs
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
# The less of a curve its design explains, the more new designs are random: all of them once this
# share is unexplained. On rough losses, a model locks on to the first region that works at all.
_ALL_RANDOM = 0.5
_MOST_TAKEN = 16  # from one population, whose best candidates are then gone


class Choice:
    """Picks runs in turn. `running` is the row of a run that could go on without a pause."""

    def __init__(
        self, batch: Batch, ladder: Ladder, fits: list[Fit], running: int | None = None
    ) -> None:
        self.batch, self.fits = batch, fits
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
        self._last: tuple[Population, int] | None = None  # the last choice, as a row there

    def best(self) -> tuple[Tensor, int, float] | None:
        """Return the `d` design to run, its level and its cost; or None if nothing may be run.

        The batch must have been given the one before.
        """
        history, proposals = self.history, self.batch.proposals
        level = history.level[self.waiting]
        level = torch.cat([level, level.new_tensor([proposal.level for proposal in proposals])])
        # What the furthest pending run needs to end is kept for it.
        self.reserve = float(self._rest(level.max())) if len(level) else 0.0
        self.may_look = self._may_look()
        if (found := self._from_last() or self._drawn(level)) is None:
            return None
        population, is_open = found
        row = self._or_random(population.best(is_open), population.runs, is_open)
        self._last = population, row
        x, level, saved, _ = (part[row] for part in population.runs)
        self.curves.progress.is_open &= (x != self.curves.progress.X).any(-1)
        return x, int(level), float(self.costs[level] - self.costs[saved])

    def _or_random(self, row: int, runs: Runs, is_open: Tensor) -> int:
        """Return the best row, or if that is a first look, perhaps a random design in its place."""
        is_first_look = (runs.spacing > 0) & (runs.level == self.rungs[0]) & is_open
        chance = max(fit.unexplained for fit in self.fits) / _ALL_RANDOM
        if is_first_look[row] & (uniform(self.batch.generator, 1) < chance):
            return int(is_first_look.to(runs.X).argmax())  # those from anywhere come first
        return row

    def _from_last(self) -> tuple[Population, Tensor] | None:
        """Return the last population and its `n` mask of open runs, unless it lacks those due."""
        if self._last is None or self._last[0].taken + 1 == _MOST_TAKEN:
            return None
        population, row = self._last
        population.take(row)
        runs = population.runs
        is_open, wants_new = self._open(runs, population.is_left)
        return None if wants_new and not runs.spacing[is_open].any() else (population, is_open)

    def _drawn(self, level: Tensor) -> tuple[Population, Tensor] | None:
        """Return a new one, beside the `p` pending runs at these levels, if anything is open."""
        runs = self._paused()
        is_open, wants_new = self._open(runs)
        if wants_new:
            runs = Runs(*map(torch.cat, zip(runs, self._new(), strict=True)))
            is_open, _ = self._open(runs)
        if not is_open.any():
            return None
        X = torch.cat([self.history.X[self.waiting], self.batch.points()[0]])
        return Population(runs, self.curves, self.criteria, self.curves.inputs(X, level)), is_open

    def _open(self, runs: Runs, is_left: Tensor | bool = True) -> tuple[Tensor, bool]:
        """Return the `n` mask of runs that may be made now, and whether new designs compete."""
        is_open = self._affordable(runs) & is_left
        if self.may_look:
            return is_open, True
        is_paused = runs.spacing == 0
        if not self.climbs:
            return is_open & (is_paused | (runs.level > self.rungs[0])), True
        paused = is_open & is_paused
        return (paused, False) if paused.any() else (is_open, True)

    def _paused(self) -> Runs:
        """Return the open designs, each at the rungs that it may go to."""
        progress = self.curves.progress
        X, reached, saved = (
            part[progress.is_open] for part in (progress.X, progress.reached, progress.saved)
        )
        return self._at_rungs(X, reached, saved, X.new_zeros(()))

    def _at_rungs(self, X: Tensor, reached: Tensor, saved: Tensor, spacing: Tensor) -> Runs:
        """Return designs at their next rung, or where the way up is not free, at each higher."""
        above = self.rungs > reached.unsqueeze(-1)
        if self.climbs:
            above &= above.cumsum(-1) == 1
        design, rung = above.nonzero().T
        return Runs(X[design], self.rungs[rung], saved[design], spacing.expand(len(design)))

    def _new(self) -> Runs:
        """Return untried designs, from anywhere and from near those that lead."""
        progress = self.curves.progress
        generator = self.batch.generator
        domain = self.history.domain
        tried = torch.cat([progress.X, self.batch.points()[0]])
        separation = _SEPARATION * len(tried) ** (-2 / domain.dim)
        leaders = progress.X[progress.ranking[: _LEADERS * self.history.objectives]]
        if domain.prior:
            leaders = torch.cat([leaders, domain.centre(leaders)])
        scales = separation * domain.dim**-0.5 * _FARTHEST ** uniform(generator, _NEARBY, 1)
        nearby = leaders[integers(generator, len(leaders), _NEARBY)]
        nearby = nearby + scales * normal(generator, _NEARBY, domain.dim)
        X = torch.cat([domain.sample(generator, _ANYWHERE), domain.snap(nearby.clamp(0, 1))])
        X, spacing = self._apart(X, tried, separation)
        # A small space has few designs left.
        if not len(X) and (everything := domain.everything(X.device)) is not None:
            X, spacing = self._apart(everything, tried, separation)
        none = self.rungs.new_full((len(X),), -1)
        return self._at_rungs(X, none, none, spacing)

    def _apart(self, X: Tensor, tried: Tensor, separation: float) -> tuple[Tensor, Tensor]:
        """Return the allowed designs that keep the separation, or as much as fits; and that."""
        gaps = distances(X, tried).amin(-1) * (self.history.domain.violation(X) == 0)
        spacing = (gaps.max() / 2).clamp_max(separation).clamp_min(MIN_SEPARATION)
        return X[gaps > spacing], spacing

    def _affordable(self, runs: Runs) -> Tensor:
        """Return the `n` mask of runs that the budget could see to their end, and to a result."""
        cost = self.costs[runs.level] - self.costs[runs.saved]
        if self.history.fixed_level is None:
            cost = cost + self._rest(runs.level) + self.reserve
        return cost <= self.batch.left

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
