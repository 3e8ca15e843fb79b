"""Which of a study's trials each row of a table is about. A doubtful match is refused."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from mfbo.spec.trial import RETRACTED, Trial, awaits_result, notes_of
from mfbo.spec.trial_set import TrialSet
from mfbo.spec.values import number
from mfbo.spec.variables import Axis, Choice
from mfbo.tables.cells import is_rounding, last_digit
from mfbo.tables.results_file import PastRun

# As shares of a variable's range. With its trial_id, a row may lie this far from what was asked:
_ADJUSTED, _ROUNDED = 0.05, 0.25  # by any change, such as to a stock size; and by rounding
_DOUBTFUL = 0.1  # without one, a rounding this near may be an asked design, or a new one
_SHARP = 2e-3  # unless its last digit is as fine as this, which no coincidence explains
SHOWN = 1e-5  # a gap that comes from how a spreadsheet shows a number, not from what was run


class Gap(NamedTuple):
    """Between a row's design and a trial's, in the variable where it is largest."""

    size: float
    digit: float  # the row's last digit; infinite if the row is no rounding of the trial


def gap_between(trial_set: TrialSet, run: PastRun, trial: Trial) -> Gap:
    space, size, digit = trial_set.settings.space, 0.0, 0.0
    if run.fidelity != trial.fidelity:
        return Gap(math.inf, math.inf)
    for (name, variable), a, b in zip(
        space.variables.items(), space.key(run.x), space.key(trial.x), strict=True
    ):
        if a == b:
            continue
        has_no_scale = isinstance(variable, Choice) or name not in space.free
        if has_no_scale or isinstance(a, str) or isinstance(b, str):
            return Gap(math.inf, math.inf)
        shown, asked = run.x[name], trial.x[name]
        size = max(
            size, abs(Axis(variable).to_unit(shown, math) - Axis(variable).to_unit(asked, math))
        )
        digit = max(
            digit, _digit(trial_set, name, shown) if is_rounding(shown, asked) else math.inf
        )
    return Gap(size, digit)


def _digit(trial_set: TrialSet, name: str, shown: float) -> float:
    """Return the place value of a number's last digit, as a share of its variable's range."""
    to_unit = Axis(trial_set.settings.space.variables[name]).to_unit
    return to_unit(shown + last_digit(shown), math) - to_unit(shown, math)


class Matcher:
    """Pairs each row with a trial at most, and each trial with a row at most."""

    def __init__(self, trial_set: TrialSet, runs: list[PastRun], *, noisy: bool) -> None:
        self._trial_set, self._runs, self._noisy = trial_set, runs, noisy
        self._waiting = list(filter(awaits_result, trial_set.trials))
        self._matches: dict[int, Trial] = {}
        self._claimed: set[int] = set()
        self._candidates: dict[str, list[Trial]] = {}  # by the row's place
        space = trial_set.settings.space
        reals = [name for name, v in space.free.items() if Axis(v).count == math.inf]
        self._reals = sorted(reals, key=lambda name: name in space.conditions)
        self._sorted = sorted(trial_set.trials, key=self._first_real) if self._reals else []

    def matches(self) -> dict[int, Trial]:
        """Return the trial of each row, by the row's index. The other rows are new runs."""
        # Rows with a result claim their trials first, whatever the order of the table.
        order = sorted(range(len(self._runs)), key=lambda i: not self._runs[i].has_ended)
        for find in (self._by_id, self._by_result, self._by_design):
            for index in order:
                if index not in self._matches and (trial := find(self._runs[index])):
                    self._matches[index] = trial
                    self._claimed.add(trial.id)
        for index, run in enumerate(self._runs):
            if index not in self._matches:
                self._check_new(run)
        return self._matches

    def _by_id(self, run: PastRun) -> Trial | None:
        trial = self._named(run)
        if trial is None or trial.id in self._claimed:
            return None
        size, digit = gap_between(self._trial_set, run, trial)
        if size > (_ADJUSTED if digit == math.inf else _ROUNDED):
            return None
        # Ids that a sort has shuffled, or another study's, may be near enough by chance.
        exact = [t for t in self._trial_set.runs_of(run.x) if t.fidelity == run.fidelity]
        if _was_asked(trial):
            return None if digit == math.inf and any(map(awaits_result, exact)) else trial
        if exact and (size > SHOWN or awaits_result(trial)):
            return None
        fits = _agrees(run, trial) and (digit < math.inf or not run.has_ended)
        return trial if fits or awaits_result(trial) else None

    def _by_result(self, run: PastRun) -> Trial | None:
        known = (trial for trial in self._same(run) if run.has_ended and _agrees(run, trial))
        return next(known, None)

    def _by_design(self, run: PastRun) -> Trial | None:
        names_another = (named := self._named(run)) and _was_asked(named)
        same = [trial for trial in self._same(run) if notes_of(trial).added or not names_another]
        waiting = [trial for trial in same if awaits_result(trial)]
        exact = [trial for trial in waiting if not gap_between(self._trial_set, run, trial).size]
        if exact or len(waiting) == 1:
            return (exact or waiting)[0]
        # The table has yet to hear of a finished trial's result.
        return same[0] if same and not waiting and not run.has_ended else None

    def _check_new(self, run: PastRun) -> None:
        named = self._named(run)
        if named and _was_asked(named):
            if named.id in self._claimed:
                raise ValueError(f"{run.where}: another row is trial {named.id} too.")
            at = "" if named.fidelity is None else f" at {named.fidelity!r}"
            raise ValueError(
                f"{run.where} has the trial_id {named.id}, but that trial is {named.x}{at}. "
                "Correct the row, or empty its trial_id to add it as another run."
            )
        if run.has_ended:
            self._refuse_correction(run, named)
        if run.id is None and not run.is_unasked:
            self._refuse_rounding(run)

    def _refuse_correction(self, run: PastRun, named: Trial | None) -> None:
        """Refuse another result in place of a known one. Beside it, that would be a repeat."""
        rivals = [t for t in self._same(run) if gap_between(self._trial_set, run, t).size <= SHOWN]
        if self._noisy and not self._matches:  # a table of new repeats
            rivals = []
        if named and named.id not in self._claimed:
            size, digit = gap_between(self._trial_set, run, named)
            same_design = size <= _ROUNDED and digit < math.inf
            if same_design or (run.outputs and _agrees(run, named)):
                rivals.insert(0, named)
        if rival := next((trial for trial in rivals if trial.state == "done"), None):
            had = {
                name: rival.outputs.get(name)
                for name in self._trial_set.settings.objectives.sources
            }
            raise ValueError(
                f"{run.where} differs from trial {rival.id}, which gave {had} at {rival.x}. "
                f"If the row corrects it, retract trial {rival.id} first. If it is another run, "
                "keep both rows in the table, with no trial_id in the new one."
            )

    def _refuse_rounding(self, run: PastRun) -> None:
        for trial in self._waiting:
            if trial.id not in self._claimed and trial.state == "pending":
                size, digit = gap_between(self._trial_set, run, trial)
                exact = all(run.x[n] == trial.x.get(n) for n in run.x if n not in self._reals)
                # A last digit beyond the whole range cannot tell any two designs apart.
                if exact and digit < math.inf and (size <= _DOUBTFUL or digit > 1):
                    raise ValueError(
                        f"{run.where} may be the pending trial {trial.id}, {trial.x}, rounded. "
                        f"Add a column trial_id: with {trial.id} if it is, and empty if not."
                    )

    def _named(self, run: PastRun) -> Trial | None:
        trials = self._trial_set.trials
        return trials[run.id] if run.id is not None and 0 <= run.id < len(trials) else None

    def _same(self, run: PastRun) -> list[Trial]:
        """Return the unclaimed trials of a row's design, then those that it shows less exactly."""
        if run.where not in self._candidates:
            exact = [t for t in self._trial_set.runs_of(run.x) if t.fidelity == run.fidelity]
            self._candidates[run.where] = exact + [t for t in self._near(run) if t not in exact]
        return [trial for trial in self._candidates[run.where] if trial.id not in self._claimed]

    def _near(self, run: PastRun) -> Iterator[Trial]:
        reach = {name: last_digit(run.x[name]) for name in self._reals if name in run.x}
        if all(_digit(self._trial_set, name, run.x[name]) > _SHARP for name in reach):
            return
        shown = self._first_real(run)
        half = 0.51 * reach.get(self._reals[0], 0.0)
        first = bisect_left(self._sorted, shown - half, key=self._first_real)
        last = bisect_right(self._sorted, shown + half, key=self._first_real)
        for trial in self._sorted[first:last]:
            near = all(abs(run.x[n] - trial.x.get(n, math.inf)) <= reach[n] for n in reach)
            if (
                near
                and trial.x != run.x
                and gap_between(self._trial_set, run, trial).digit <= _SHARP
            ):
                yield trial

    def _first_real(self, run: PastRun | Trial) -> float:
        return run.x.get(self._reals[0], -math.inf)


def _was_asked(trial: Trial) -> bool:
    """Return whether the study handed out this id, and waits for its result."""
    return awaits_result(trial) and not notes_of(trial).added


def _agrees(run: PastRun, trial: Trial) -> bool:
    """Return whether a row says nothing that a trial contradicts."""
    if run.error or not run.has_ended:
        return trial.state == "failed" or not run.has_ended
    if trial.state != "done" and trial.error != RETRACTED:
        return False
    pairs = [(value, number(trial.outputs, name)) for name, value in run.outputs.items()]
    known = [(shown, stored) for shown, stored in pairs if not math.isnan(stored)]
    return bool(known) and all(
        math.isclose(shown, stored, rel_tol=1e-3 if is_rounding(shown, stored) else 1e-8)
        for shown, stored in known
    )
