"""A study's trials in memory, with running totals, so that no query scans them."""

import math
from bisect import insort
from collections.abc import Iterable, Sequence
from typing import Any

from mfbo.spec.costs import Costs, RangeCosts, Step
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.front import compromise, front_of
from mfbo.spec.questions import Questions, SolverChange
from mfbo.spec.repeats import Repeats
from mfbo.spec.settings import Settings
from mfbo.spec.trial import BY_SCHEDULER, CUT_OFF, EXCUSED, RETRACTED, WITHDRAWN, Trial
from mfbo.spec.values import is_number
from mfbo.spec.vectors import MISMATCH, is_vector

_NEAR = 0.15  # of the cube's diagonal


class TrialSet:
    def __init__(
        self,
        settings: Settings,
        trials: Sequence[Trial] = (),
        reports: dict[int, dict[int, dict[str, Any]]] | None = None,
    ) -> None:
        self.settings = settings
        self.trials: list[Trial] = []
        self.pending: dict[int, Trial] = {}
        self._spent, self.proposed, self.done = 0.0, 0, 0
        self.reports = reports or {}  # each trial's outputs by step
        self.dropped: set[int] = set()  # ids whose folders have been deleted
        self.unseen: set[int] = set()  # ids that the history has yet to take in
        self._leader: Trial | None = None
        self._contenders: dict[int, list[float]] = {}  # with several objectives, the feasible runs'
        self._front: list[int] | None = None
        self._leader_rank = (math.inf, math.inf)
        self.costs = RangeCosts(settings) if settings.fidelities.dial else Costs(settings)
        self.repeats = Repeats()
        self.questions = Questions(settings, self.trials)
        self._designs: dict[tuple, list[int]] = {}
        for trial in trials:
            self.apply(trial)

    def apply(self, trial: Trial) -> None:
        """Take in a new trial, which has the next id, or a known one's new state."""
        key = self.settings.space.key
        if trial.id == len(self.trials):
            self.trials.append(trial)
            self.proposed += not trial._added
            self._designs.setdefault(key(trial.x), []).append(trial.id)
        else:
            before = self.trials[trial.id]
            self.trials[trial.id] = trial
            self._count(before, -1)
            if before.x != trial.x:  # a table may say that another design was run
                self._designs[key(before.x)].remove(trial.id)
                insort(self._designs.setdefault(key(trial.x), []), trial.id)
        self._count(trial, 1)
        self._follow({trial.id, *self.questions.update([trial])})

    def answer(self, accepted: list[float], change: SolverChange | None) -> None:
        """Take in the far values that are real, and a change of the solver that is in question."""
        self.questions.accepted, self.questions.change = accepted, change
        self._follow(self.questions.update(self.trials))

    def _follow(self, changed: set[int]) -> None:
        self.unseen |= changed
        for index in changed:
            self._compare_repeats(self.trials[index])
        self._update_leader(changed)
        if self.settings.objectives.several:
            self._update_contenders(changed)

    def report(self, index: int, step: int, outputs: dict[str, Any]) -> None:
        """Take in a trial's next step."""
        self.reports.setdefault(index, {})[step] = outputs
        self.unseen.add(index)

    def drop(self, ids: Iterable[int]) -> None:
        """Take in that no run can go on from these."""
        self.unseen |= set(ids) - self.dropped
        self.dropped.update(ids)

    @property
    def spent(self) -> float:
        """The cost of the runs that have ended, and of the steps that the others have reported."""
        return self._spent + sum(map(self.trained, self.pending.values()))

    def start_of(self, trial: Trial) -> int:
        """Return the step after which a run by steps begins."""
        return 0 if trial._previous is None else int(self.trials[trial._previous].fidelity or 0)

    def reached(self, trial: Trial) -> int:
        """Return the last step that a run by steps has reported, or else its start."""
        return next(reversed(self.reports.get(trial.id, {})), 0) or self.start_of(trial)

    def trained(self, trial: Trial) -> float:
        """Return the cost of a run's steps up to its last report, if it has any."""
        return float(trial.id in self.reports and self.reached(trial) - self.start_of(trial))

    def reports_along(self, trial: Trial) -> dict[Any, dict[str, Any]]:
        """Return the outputs by step or fidelity, of a run and of those that it went on from."""
        fidelities = self.settings.fidelities
        if not (fidelities.by_steps or fidelities.continues):
            return {}
        reports: dict[Any, dict[str, Any]] = {}
        for own in self.stretches(trial):
            whole = {own.fidelity: own.outputs} if own.state == "done" else {}
            reports |= self.own_reports(own) or whole
        return reports

    def own_reports(self, trial: Trial) -> dict[int, dict[str, Any]]:
        """Return a run's steps. If it fell back to a checkpoint, those after that do not count."""
        reports = self.reports.get(trial.id, {})
        if trial.state != "done":
            return reports
        return {step: own for step, own in reports.items() if step <= int(trial.fidelity or 0)}

    def best_step(self, trial: Trial, outputs: dict[str, Any]) -> int | None:
        """Return the step that gives a training's result, if that is its best.

        What a report lacks is taken from `outputs`.
        """
        if not self.settings.fidelities.by_best_step:
            return None
        derived = self.settings.derived
        reports = {
            step: derived.added_to(trial.x, derived.taken_from(outputs) | derived.taken_from(own))
            for step, own in self.reports_along(trial).items()
        }
        return next(reversed(self.settings.objectives.best_so_far(reports).values()), None)

    def stretches(self, trial: Trial) -> list[Trial]:
        """Return the trials of a training in order, from the one that began it to this one."""
        found = [trial]
        while (previous := found[-1]._previous) is not None:
            found.append(self.trials[previous])
        return found[::-1]

    @property
    def leader(self) -> Trial | None:
        """The best top run, or a compromise on the front; with none feasible, the nearest miss."""
        if self._contenders:
            return self.trials[compromise(self._contenders, self.front())]
        return self._leader

    def front(self) -> list[int]:
        """Return the ids of the feasible top runs that no other beats, by their own values."""
        if not self._contenders:
            return [] if self.best is None else [self.best.id]
        self._front = self._front or front_of(self._contenders)
        return self._front

    @property
    def best(self) -> Trial | None:
        """The leader, if it is feasible."""
        return self.leader if self._leader_rank[0] == 0 else None

    def top_runs(self) -> list[Trial]:
        """Return the runs at the top fidelity that have worked."""
        top = self.settings.fidelities.top
        return [trial for trial in self.trials if trial.fidelity == top and self.worked(trial)]

    def length_fault(self, outputs: dict[str, Any]) -> str | None:
        """Return why a run's curves do not suit the study, if they do not.

        One that comes without an abscissa must be as long as that of the first such run.
        """
        settings = self.settings
        for name in settings.objectives.sources:
            if (length := _plain_length(outputs.get(name))) is None:
                continue
            others = (_plain_length(t.outputs.get(name)) for t in self.trials if self.worked(t))
            if (usual := next(filter(None, others), length)) != length:
                return (
                    f"{name} has {length} entries, and not {usual} as before. Curves on different "
                    f"grids need their abscissa, as in mfbo.Curve(times, values){MISMATCH}"
                )
        for name in settings.tolerances.reliability if settings.tolerances else ():
            sides = sum(limit.output == name for limit in settings.objectives.limits)
            if sides > 1 and is_vector(outputs.get(name)):
                return f"with tolerances, limit max({name}) and min({name}) apart{MISMATCH}"
        return None

    def cannot_match(self, trial: Trial) -> bool:
        """Return whether a run's curve did not match, and none at its level ever has."""
        level = self.settings.fidelities.level
        peers = (t for t in self.trials if level(t.fidelity) == level(trial.fidelity))
        return (trial.error or "").endswith(MISMATCH) and not any(map(self.worked, peers))

    def unstarted(self) -> list[dict]:
        """Return the start designs that have no top run yet."""
        fidelities = self.settings.fidelities

        def is_whole(run: Trial) -> bool:  # a training that fails ends at an earlier step
            return run.fidelity == fidelities.top or (fidelities.by_steps and run.state == "failed")

        distinct = {self.settings.space.key(x): x for x in self.settings.start}
        return [
            x for x in distinct.values() if all(t._void or not is_whole(t) for t in self.runs_of(x))
        ]

    def worked(self, trial: Trial) -> bool:
        """Return whether a run has finished with values that mean something."""
        is_withheld = trial.id in self.questions.withheld
        return trial.state == "done" and not trial._void and not is_withheld

    def rank(self, trial: Trial) -> tuple[float, float] | None:
        """Return the violation and signed value of a run that could be the result."""
        rank = self._standing(trial)
        return rank if rank and self.allowed(trial) else None

    def is_feasible(self, trial: Trial) -> bool:
        """Return whether a trial is a top run that meets every bound, rule and constraint."""
        return (rank := self.rank(trial)) is not None and rank[0] == 0

    def allowed(self, trial: Trial) -> bool:
        return self.objection(trial) is None

    def objection(self, trial: Trial) -> str | None:
        """Return why a trial's design may not be run, or None if it may."""
        space = self.settings.space
        try:
            return space.objection(space.numbers(trial.x))
        except ValueError as error:  # an option that the space no longer has
            return str(error)

    def runs_of(self, x: dict) -> list[Trial]:
        """Return every trial of this design, at any fidelity."""
        return [self.trials[i] for i in self._designs.get(self.settings.space.key(x), [])]

    def design_of(self, trial: Trial) -> int:
        """Return the id of the first trial with the same design."""
        return self._designs[self.settings.space.key(trial.x)][0]

    def is_resumable(self, trial: Trial) -> bool:
        """Return whether a run has left what a later one could go on from."""
        fidelities = self.settings.fidelities
        has_folder = not trial._added and trial.id not in self.dropped
        return (
            has_folder and self.worked(trial) and (fidelities.continues or not fidelities.by_steps)
        )

    def previous(self, x: dict, fidelity: Fidelity) -> Trial | None:
        """Return the study's own highest finished run of this design below `fidelity`."""
        level = self.settings.fidelities.level
        below = [
            trial
            for trial in self.runs_of(x)
            if self.is_resumable(trial) and level(trial.fidelity) < level(fidelity)
        ]
        return max(below, key=lambda trial: (level(trial.fidelity), trial.id), default=None)

    def lost_near(self, trial: Trial) -> bool:
        """Return whether a worker has died near this design before, which is no chance."""
        return any(other._void for other in self.failures_near(trial))

    def failures_near(self, trial: Trial) -> list[Trial]:
        """Return the runs near this one that failed, but for those whose cause lay elsewhere."""
        space = self.settings.space
        point = space.encode(space.numbers(trial.x))
        reach = _NEAR * math.sqrt(len(space))
        return [
            other
            for other in self.trials
            if other.error
            and not other.error.startswith((RETRACTED, WITHDRAWN, EXCUSED, CUT_OFF, BY_SCHEDULER))
            and (other.fidelity == trial.fidelity or self.settings.fidelities.by_steps)
            and self.allowed(other)
            and not self._was_chance(other)
            and math.dist(point, space.encode(space.numbers(other.x))) < reach
        ]

    def left(self) -> float:
        """Return the budget less what is spent and pending, with room for rounding in the sum."""
        budget = self.settings.budget
        if budget is None:
            return math.inf
        promised = sum(max(t.cost, self.trained(t)) for t in self.pending.values())
        return budget * (1 + 1e-12) - self._spent - promised

    def is_spent(self) -> bool:
        """Return whether the budget can neither pay for a top run nor finish a paused one."""
        if self.top_runs_left() >= 1:
            return False
        if self.settings.method.name != "auto" or not self.costs.continues():
            return True
        fidelities = self.settings.fidelities
        costs = self.costs.by_level()
        left = self.left()
        return not any(
            0 < costs[-1] - costs[fidelities.level(trial.fidelity)] <= left
            and self.is_resumable(trial)
            and all(t._void or t.id <= trial.id for t in self.runs_of(trial.x))
            for trial in self.trials
        )

    def top_runs_left(self) -> float:
        """Return how many more top runs the budget can pay for."""
        return self.left() / self.costs.by_level()[-1]

    def step(self, trial: Trial) -> Step:
        level, previous = self.settings.fidelities.level, trial._previous
        below = None if previous is None else level(self.trials[previous].fidelity)
        if self.settings.fidelities.dial:
            return Step(level(trial.fidelity), None, self.settings.fidelities.place(trial.fidelity))
        return Step(level(trial.fidelity), below)

    def _was_chance(self, failed: Trial) -> bool:
        """Return whether a training that was lost or had crashed has worked when tried again."""
        later = (t for t in self.runs_of(failed.x) if t.id > failed.id)
        return self.settings.fidelities.by_steps and failed._void and any(map(self.worked, later))

    def _count(self, trial: Trial, sign: int) -> None:
        self.questions.count(trial, sign)
        if trial.state == "pending":
            if sign > 0:
                self.pending[trial.id] = trial
            else:
                del self.pending[trial.id]
            return
        self._spent += sign * trial.cost
        self.done += sign * (trial.state == "done")
        if trial._measured is not None and trial.state == "done":
            self.costs.count(self.step(trial), trial._measured, sign)

    def _standing(self, trial: Trial) -> tuple[float, float] | None:
        objectives = self.settings.objectives
        # With tolerances a run is one part, and says nothing of a design's rank.
        if self.settings.tolerances or not objectives.optimizes:
            return None
        if not self.worked(trial) or trial.fidelity != self.settings.fidelities.top:
            return None
        values = objectives.signed(trial.outputs)
        if any(map(math.isnan, values)):  # it is older than an objective
            return None
        return objectives.violation(trial.outputs), values[0]

    def _compare_repeats(self, trial: Trial) -> None:
        fidelities = self.settings.fidelities
        # All steps of a training run the same code, so noise in one is noise in the last.
        is_training = fidelities.by_steps or fidelities.continues
        counts = self.worked(trial) and (is_training or trial.fidelity == fidelities.top)
        results = {name: trial.outputs.get(name) for name in self.settings.objectives.sources}
        run = self.settings.space.key(trial.x), trial.fidelity
        self.repeats.note(trial.id, run, results if counts else {})

    def _update_contenders(self, changed: set[int]) -> None:
        for index in changed:
            if self._contenders.pop(index, None):
                self._front = None
            if self.is_feasible(trial := self.trials[index]):
                self._contenders[index] = self.settings.objectives.signed(trial.outputs)
                self._front = None

    def _update_leader(self, changed: set[int]) -> None:
        contenders = [self.trials[index] for index in sorted(changed)]
        if self._leader is not None and self._leader.id in changed:
            self._leader, self._leader_rank, contenders = None, (math.inf, math.inf), self.trials
        for contender in contenders:
            rank = self._standing(contender)
            if rank is not None and rank < self._leader_rank and self.allowed(contender):
                self._leader, self._leader_rank = contender, rank


def _plain_length(output: Any) -> int | None:
    """Return how many entries an output has, unless it brings its abscissa or is no number."""
    if is_vector(output):
        return None if is_vector(output[0]) else len(output)
    return 1 if is_number(output) else None
