"""Tell a broken set-up from a region that crashes, by running again a design that has worked."""

import math
from collections import Counter
from itertools import islice
from typing import Any, NamedTuple

from mfbo.spec.objectives import MARKED
from mfbo.spec.trial import CHECK, EXCUSED, Trial, notes_of
from mfbo.storage.records import Records

# Failures in a row. Where a third of all designs crash, five come once in 240 runs, so checks cost
# little. A solver that fails at random as often as that comes to nine once in 20,000.
_SUSPECT, _BROKEN = 5, 9
_BROKEN_FROM_THE_START = 6
_LEAST_CHECKS = 2  # for a verdict, however many runs were under way


class Check(NamedTuple):
    """A run that tests the set-up at a level. Without a design, none is known to work there."""

    level: int
    x: dict[str, Any] | None


class OutageDetector:
    """Keeps the suspects: failures after which no run at their level has started and worked."""

    def __init__(self, records: Records, workers: int) -> None:
        self._records, self._workers = records, workers
        # Steps all run the same code, so they count as one level, and a check is the first step.
        self._by_steps = records.trial_set.settings.fidelities.by_steps
        self._top = 0 if self._by_steps else records.trial_set.settings.fidelities.top_level
        self._suspects: dict[int, str] = {}  # each id's cause, in order
        self._at_start: dict[int, set[int]] = {}  # the suspects when each run under way began
        self._checks: list[Trial] = []  # those that failed since a run last worked
        self._working: set[int] = set()  # levels
        for trial in records.trial_set.trials:
            if trial.state == "done" and not notes_of(trial).void:
                self._working.add(self._level(trial.id))

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspects)

    def started(self, trial: Trial) -> None:
        self._at_start[trial.id] = set(self._suspects)

    def dropped(self, trial: Trial) -> None:
        self._at_start.pop(trial.id, None)

    def ended(self, trial: Trial, details: str | None) -> None:
        """Take in a run's end. If a design that had worked fails, the set-up takes the blame."""
        level = self._level(trial.id)
        earlier = self._at_start.pop(trial.id, set())
        if trial.state == "done":
            cleared = [i for i in self._suspects if i in earlier and self._level(i) == level]
            self._suspects = {i: c for i, c in self._suspects.items() if i not in cleared}
            self._checks = [check for check in self._checks if check.id in self._suspects]
            self._working.add(level)
            return
        self._suspects[trial.id] = details or trial.error or ""
        if notes_of(trial).tag == CHECK:
            self._checks.append(trial)
            if level in self._working:  # at once, since the user may stop the study to fix it
                self._records.excuse(i for i in self._suspects if self._level(i) == level)

    def room(self, under_way: int) -> float:
        """Return how many runs may start. Few may while those under way can show an outage."""
        count = len(self._counted())
        room = math.inf
        if count:
            room = self._runs_to_spare()
        if count >= max(_SUSPECT - 2, self._workers // 2):
            room = min(room, _BROKEN - _LEAST_CHECKS - count - under_way)
        checking = any(
            notes_of(self._records.trial_set.trials[i]).tag == CHECK for i in self._at_start
        )
        return 0 if checking else max(room, 0 if under_way else 1)

    def due_check(self, *, last_chance: bool = False) -> Check | None:
        """Return the check to run now, with nothing under way, if one is due and affordable."""
        trial_set = self._records.trial_set
        levels = Counter(map(self._level, self._counted()))
        ending = last_chance or self._runs_to_spare() < 1
        if levels.total() < (2 if ending or self._checks else _SUSPECT):
            return None
        costs = self._costs()
        for level in sorted(levels, key=lambda level: (-levels[level], level)):
            reserve = costs[-1] if level < len(costs) - 1 else 0.0  # the result needs a top run
            x = self._proven_design(level)
            if costs[level] + reserve <= trial_set.left() and (x or levels.total() >= _SUSPECT):
                return Check(level, x)
        return None

    def is_broken(self, *, study_ends: bool = False) -> bool:
        """Return the verdict. When a study ends with no top result, it needs no check."""
        count = len(self._counted())
        trial_set = self._records.trial_set
        if study_ends:
            top_works = self._top in self._working
            return count >= (_SUSPECT - 1 if self._working else 1) and not top_works
        # Tried again, the same first designs may just lie in a region that crashes.
        if not self._working and not any(
            (t.error or "").startswith(EXCUSED) for t in trial_set.trials
        ):
            return count >= _BROKEN_FROM_THE_START
        return count >= _BROKEN and len(self._checks) >= _LEAST_CHECKS

    def excuse(self) -> str:
        """Blame the set-up for all suspects, and return a message with the cause."""
        ids = self._counted()
        self._records.excuse(ids)
        proven = [check for check in self._checks if self._level(check.id) in self._working]
        if proven:
            finding = f"The last {len(ids)} runs have failed, even at designs that worked before"
        else:
            top = self._records.trial_set.settings.fidelities.top
            where = f" at {top!r}" if self._working and top is not None else ""
            finding = f"All {len(ids)} runs{where} so far have failed"
        shown = proven[0].id if proven else ids[0]
        return (
            f"{finding}, so the set-up seems broken. They cost nothing, and do not count against "
            f"their designs. Fix the set-up, then run again. The cause, in trial {shown}:\n"
            f"{self._suspects[shown]}"
        )

    def _counted(self) -> list[int]:
        """Return the suspects, but for those that say nothing about the set-up.

        A cheap level that has never worked is given up by the search. And where nothing has
        worked yet, one of the `failure_values` shows that the simulator runs.
        """
        trials = self._records.trial_set.trials
        return [
            index
            for index in self._suspects
            if self._level(index) in self._working
            or (
                not (trials[index].error or "").endswith(MARKED)
                and (self._level(index) == self._top or not self._working)
            )
        ]

    def _runs_to_spare(self) -> float:
        """Return how many top runs the budget can pay for beside a check."""
        costs = self._costs()
        return (self._records.trial_set.left() - sum(costs)) / costs[-1]

    def _costs(self) -> list[float]:
        return self._records.trial_set.costs.by_level()[: self._top + 1]

    def _proven_design(self, level: int) -> dict[str, Any] | None:
        """Return a design that has worked at a level: the study's own first, the latest first."""
        trial_set = self._records.trial_set
        runs = [t for t in trial_set.trials if self._level(t.id) == level and trial_set.worked(t)]
        runs.sort(key=lambda trial: (notes_of(trial).added, -trial.id))
        allowed = list(islice(filter(trial_set.allowed, runs), len(self._checks) + 1))
        return allowed[len(self._checks) % len(allowed)].x if allowed else None

    def _level(self, index: int) -> int:
        trial_set = self._records.trial_set
        return min(trial_set.settings.fidelities.level(trial_set.trials[index].fidelity), self._top)
