"""Which of a study's trials each row of a table is about. A doubtful match is refused."""

import math
from bisect import bisect_left, bisect_right
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from mfbo.spec.trial import RETRACTED, Trial, awaits_result, notes_of
from mfbo.spec.trial_set import TrialSet
from mfbo.spec.units import same_unit
from mfbo.spec.values import number
from mfbo.spec.variables import Axis, Choice
from mfbo.tables.cells import is_rounding, last_digit
from mfbo.tables.results_file import PastRun

# As shares of a variable's range. With its trial_id, a row may lie this far from what was asked:
_ADJUSTED, _ROUNDED = 0.05, 0.25  # by any change, such as to a stock size; and by rounding
_DOUBTFUL = 0.1  # without one, a rounding this near may be an asked design, or a new one
_SHARP = 2e-3  # unless its last digit is as fine as this, which no coincidence explains
SHOWN = 1e-5  # a gap that comes from how a spreadsheet shows a number, not from what was run
_SAME, _SAME_ROUNDED = 1e-8, 1e-3  # relative: how far a result may be from a trial's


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


class _Repeats:
    """The trials of one design and fidelity that no row has claimed, indexed for each question.

    So a row is matched without a look at every repeat.
    """

    def __init__(self, trials: list[Trial], outputs: set[str]) -> None:
        self.first, self.has_waiting = trials[0], any(map(awaits_result, trials))
        self._outputs = outputs
        self._kinds: dict[object, OrderedDict[int, Trial]] = defaultdict(OrderedDict)
        self._values: dict[str, list[tuple[float, int]]] = {name: [] for name in outputs}
        for trial in trials:
            for kind in self._kinds_of(trial):
                self._kinds[kind][trial.id] = trial
            for name, value in self._results(trial).items():
                self._values[name].append((value, trial.id))
        for values in self._values.values():
            values.sort()

    def of(self, kind: object) -> Iterable[Trial]:
        """Return the trials in a state, or `"any"`, or those that are `"waiting"` for a result."""
        return self._kinds[kind].values()

    def remove(self, trial: Trial) -> None:
        for kind in self._kinds_of(trial):
            del self._kinds[kind][trial.id]
        for name, value in self._results(trial).items():
            del self._values[name][bisect_left(self._values[name], (value, trial.id))]

    def with_result_of(self, run: PastRun, *, rounded: bool) -> Iterator[Trial]:
        """Return the trials that may have a row's result, by the output that leaves the fewest."""
        if run.error:
            return iter(self.of("failed"))
        spans = {}
        for name, shown in _numbers(run).items():
            digit = min(0.51 * last_digit(shown), 2 * _SAME_ROUNDED * abs(shown)) * rounded
            reach, values = max(digit, 2 * _SAME * abs(shown)), self._values[name]
            ends = (shown - reach, -1), (shown + reach, math.inf)
            spans[name] = range(*(bisect_left(values, end) for end in ends))
        name = min(spans, key=lambda name: len(spans[name]) + len(self._kinds["lacks", name]))
        # The equal value goes first, or a row could take the trial of a nearly equal one.
        values, span = self._values[name], spans[name]
        equal = bisect_left(values, (_numbers(run)[name], -1))
        order = chain(range(equal, span.stop), range(equal - 1, span.start - 1, -1))
        near = (self._kinds["any"][values[index][1]] for index in order)
        return chain(near, self.of(("lacks", name)))

    def _results(self, trial: Trial) -> dict[str, float]:
        values = {name: number(trial.outputs, name) for name in self._outputs}
        return {name: value for name, value in values.items() if not math.isnan(value)}

    def _kinds_of(self, trial: Trial) -> list[object]:
        results = self._results(trial)
        lacking = [("lacks", name) for name in self._outputs if results and name not in results]
        return ["any", trial.state, *["waiting"] * awaits_result(trial), *lacking]


class Matcher:
    """Pairs each row with a trial at most, and each trial with a row at most."""

    def __init__(self, trial_set: TrialSet, runs: list[PastRun], *, noisy: bool) -> None:
        self._trial_set, self._runs, self._noisy = trial_set, runs, noisy
        self._matches: dict[int, Trial] = {}
        self._claimed: set[int] = set()
        space = trial_set.settings.space
        reals = [name for name, v in space.free.items() if Axis(v).count == math.inf]
        self._reals = sorted(reals, key=lambda name: name in space.conditions)
        by_design = defaultdict(list)
        for trial in trial_set.trials:
            by_design[self._design(trial)].append(trial)
        outputs = {name for run in runs for name in _numbers(run)}
        self._repeats = {key: _Repeats(trials, outputs) for key, trials in by_design.items()}
        self._waiting = [repeats for repeats in self._repeats.values() if repeats.has_waiting]
        self._sorted = sorted(self._repeats.values(), key=self._position) if reals else []
        self._candidates: dict[str, list[_Repeats]] = {}  # by the row's design, digit for digit

    def matches(self) -> dict[int, Trial]:
        """Return the trial of each row, by the row's index. The other rows are new runs."""
        # Rows with a result claim their trials first, whatever the order of the table.
        order = sorted(range(len(self._runs)), key=lambda i: not self._runs[i].has_ended)
        by_result = [partial(self._by_result, rounded=rounded) for rounded in (False, True)]
        finders: list[Callable[[PastRun], Trial | None]] = [
            self._by_id,
            *by_result,
            self._by_design,
        ]
        for find in finders:
            for index in order:
                if index not in self._matches and (trial := find(self._runs[index])):
                    self._matches[index] = trial
                    self._claimed.add(trial.id)
                    self._repeats[self._design(trial)].remove(trial)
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
        exact = self._repeats.get(self._design(run))
        if _was_asked(trial):
            return None if digit == math.inf and exact and exact.has_waiting else trial
        if exact and (size > SHOWN or awaits_result(trial)):
            return None
        fits = _agrees(run, trial) and (digit < math.inf or not run.has_ended)
        return trial if fits or awaits_result(trial) else None

    def _by_result(self, run: PastRun, *, rounded: bool) -> Trial | None:
        same = self._same(run) if run.has_ended else []
        trials = (t for repeats in same for t in repeats.with_result_of(run, rounded=rounded))
        return next((trial for trial in trials if _agrees(run, trial, rounded=rounded)), None)

    def _by_design(self, run: PastRun) -> Trial | None:
        names_another = (named := self._named(run)) and _was_asked(named)

        def same(kind: str) -> Iterator[Trial]:
            trials = (trial for repeats in self._same(run) for trial in repeats.of(kind))
            return (trial for trial in trials if notes_of(trial).added or not names_another)

        if waiting := list(islice(same("waiting"), 2)):
            is_clear = len(waiting) == 1 or not gap_between(self._trial_set, run, waiting[0]).size
            return waiting[0] if is_clear else None
        # The table has yet to hear of a finished trial's result.
        return None if run.has_ended else next(same("any"), None)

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
        done = (trial for repeats in self._same(run) for trial in islice(repeats.of("done"), 1))
        rivals = [t for t in done if gap_between(self._trial_set, run, t).size <= SHOWN]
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
        for repeats in self._waiting:
            for trial in islice(repeats.of("pending"), 1):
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

    def _design(self, run: PastRun | Trial) -> tuple:
        return self._trial_set.settings.space.key(run.x), run.fidelity

    def _same(self, run: PastRun) -> list[_Repeats]:
        """Return the trials of a row's design, then those that it shows less exactly."""
        if (key := repr((run.x, run.fidelity))) not in self._candidates:
            exact = self._repeats.get(self._design(run))
            near = [repeats for repeats in self._near(run) if repeats is not exact]
            self._candidates[key] = [exact, *near] if exact else near
        return self._candidates[key]

    def _near(self, run: PastRun) -> Iterator[_Repeats]:
        reach = {name: last_digit(run.x[name]) for name in self._reals if name in run.x}
        if all(_digit(self._trial_set, name, run.x[name]) > _SHARP for name in reach):
            return
        shown = run.x.get(self._reals[0], -math.inf)
        half = 0.51 * reach.get(self._reals[0], 0.0)
        first = bisect_left(self._sorted, shown - half, key=self._position)
        last = bisect_right(self._sorted, shown + half, key=self._position)
        for repeats in self._sorted[first:last]:
            trial = repeats.first
            near = all(abs(run.x[n] - trial.x.get(n, math.inf)) <= reach[n] for n in reach)
            if near and gap_between(self._trial_set, run, trial).digit <= _SHARP:
                yield repeats

    def _position(self, repeats: _Repeats) -> float:
        return repeats.first.x.get(self._reals[0], -math.inf)


def _was_asked(trial: Trial) -> bool:
    """Return whether the study handed out this id, and waits for its result."""
    return awaits_result(trial) and not notes_of(trial).added


def _numbers(run: PastRun) -> dict[str, float]:
    """Return a row's outputs without their units."""
    return {name: value for name, value in run.outputs.items() if not isinstance(value, str)}


def _agrees(run: PastRun, trial: Trial, *, rounded: bool = True) -> bool:
    """Return whether a row says nothing that a trial contradicts."""
    if run.error or not run.has_ended:
        return trial.state == "failed" or not run.has_ended
    if trial.state != "done" and trial.error != RETRACTED:
        return False
    units = [
        (unit, trial.outputs.get(k)) for k, unit in run.outputs.items() if isinstance(unit, str)
    ]
    if any(isinstance(stored, str) and not same_unit(unit, stored) for unit, stored in units):
        return False
    pairs = [(value, number(trial.outputs, name)) for name, value in _numbers(run).items()]
    known = [(shown, stored) for shown, stored in pairs if not math.isnan(stored)]
    return bool(known) and all(
        math.isclose(a, b, rel_tol=_SAME_ROUNDED if rounded and is_rounding(a, b) else _SAME)
        for a, b in known
    )
