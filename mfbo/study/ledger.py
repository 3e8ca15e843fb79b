"""A study's trials in memory, with running totals, so that no query scans them."""

import math
from collections.abc import Sequence

from mfbo.study.costs import Costs, Step
from mfbo.study.settings import Fidelity, Settings
from mfbo.study.trial import RETRACTED, Trial


class Ledger:
    def __init__(self, settings: Settings, trials: Sequence[Trial] = ()) -> None:
        self.settings = settings
        self.trials: list[Trial] = []
        self.pending: dict[int, Trial] = {}
        self.spent, self.proposed, self.done = 0.0, 0, 0
        self.unseen: set[int] = set()  # ids that the history has yet to take in
        self.leader: Trial | None = None  # the best top run: feasible if any is, else the nearest
        self._leader_rank = (math.inf, math.inf)
        self.costs = Costs(settings)
        self.disagreeing: set[tuple] = set()  # designs whose top runs differ, which shows noise
        self._designs: dict[tuple, list[int]] = {}
        for trial in trials:
            self.apply(trial)

    def apply(self, trial: Trial) -> None:
        """Take in a new trial, which has the next id, or a known one's new state."""
        if trial.id == len(self.trials):
            self.trials.append(trial)
            self.proposed += not trial._added
            self._designs.setdefault(self._key(trial.x), []).append(trial.id)
        else:
            self._count(self.trials[trial.id], -1)
            self.trials[trial.id] = trial
        self._count(trial, 1)
        self.unseen.add(trial.id)
        if trial.fidelity == self.settings.top and trial.state != "pending":
            values = {t.value for t in self.runs_of(trial.x) if t.fidelity == trial.fidelity}
            self.disagreeing.discard(self._key(trial.x))
            if len(values - {None}) > 1:
                self.disagreeing.add(self._key(trial.x))
        dethroned = self.leader is not None and self.leader.id == trial.id
        if dethroned:
            self.leader, self._leader_rank = None, (math.inf, math.inf)
        for contender in self.trials if dethroned else [trial]:
            rank = self.rank(contender)
            if rank is not None and rank < self._leader_rank:
                self.leader, self._leader_rank = contender, rank

    @property
    def best(self) -> Trial | None:
        """The leader, if it is feasible."""
        return self.leader if self._leader_rank[0] == 0 else None

    def unstarted(self) -> list[dict]:
        """The start designs that have no top run yet."""
        top, distinct = self.settings.top, {self._key(x): x for x in self.settings.start}
        return [
            x
            for x in distinct.values()
            if all(t.fidelity != top or t.error == RETRACTED for t in self.runs_of(x))
        ]

    def rank(self, trial: Trial) -> tuple[float, float] | None:
        """The violation and signed value of a run that could be the result."""
        settings = self.settings
        if trial.state != "done" or trial.value is None or trial.fidelity != settings.top:
            return None
        if not self.allowed(trial):
            return None
        return settings.goal.violation(trial.outputs), settings.goal.sign * trial.value

    def allowed(self, trial: Trial) -> bool:
        space = self.settings.space
        try:
            return space.objection(space.numbers(trial.x)) is None
        except ValueError:  # an option that the space no longer has
            return False

    def runs_of(self, x: dict) -> list[Trial]:
        """Every trial of this design, at any fidelity."""
        return [self.trials[i] for i in self._designs.get(self._key(x), [])]

    def previous(self, x: dict, fidelity: Fidelity) -> Trial | None:
        """The study's own finished run of this design at the highest level below `fidelity`."""
        level = self.settings.level
        below = [
            trial
            for trial in self.runs_of(x)
            if trial.state == "done"
            and not trial._added
            and level(trial.fidelity) < level(fidelity)
        ]
        return max(below, key=lambda trial: (level(trial.fidelity), trial.id), default=None)

    def lost_near(self, trial: Trial) -> bool:
        """Whether a worker has died at a design close to this one before, which is no chance."""
        space = self.settings.space
        point = space.encode(space.numbers(trial.x))
        return any(
            math.dist(point, space.encode(space.numbers(other.x))) < 0.15 * math.sqrt(len(space))
            for other in self.trials
            if other._void
            and other.error != RETRACTED
            and other.fidelity == trial.fidelity
            and self.allowed(other)
        )

    def left(self) -> float:
        """The budget less what is spent and pending, with room for rounding in the sum."""
        budget = self.settings.budget
        if budget is None:
            return math.inf
        return budget * (1 + 1e-12) - self.spent - sum(t.cost for t in self.pending.values())

    def top_runs_left(self) -> float:
        """How many more the budget can pay for."""
        return self.left() / self.costs.by_level()[-1]

    def step(self, trial: Trial) -> Step:
        level, previous = self.settings.level, trial._previous
        below = None if previous is None else level(self.trials[previous].fidelity)
        return Step(level(trial.fidelity), below)

    def _count(self, trial: Trial, sign: int) -> None:
        if trial.state == "pending":
            if sign > 0:
                self.pending[trial.id] = trial
            else:
                del self.pending[trial.id]
            return
        self.spent += sign * trial.cost
        self.done += sign * (trial.state == "done")
        if trial._measured is not None and trial.state == "done":
            self.costs.count(self.step(trial), trial._measured, sign)

    def _key(self, x: dict) -> tuple:
        return tuple(repr(x[name]) for name in self.settings.space.variables)
