"""What a study has found."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from mfbo.methods.catalog import MAX_COST_SHARE
from mfbo.spec.calibration import Calibration
from mfbo.spec.estimate import Estimate
from mfbo.spec.reliability import Reliability
from mfbo.spec.trial import FALLBACK, Trial, notes_of
from mfbo.spec.trial_set import TrialSet
from mfbo.spec.vectors import is_vector
from mfbo.storage.checkpoints import kept_folder
from mfbo.study.core import StudyCore
from mfbo.study.summary import (
    SPENDING,
    front_table,
    interval_table,
    labelled_values,
    reliability_table,
    shown,
    spending,
    summary_html,
)

if TYPE_CHECKING:
    import pandas

    from mfbo.study.study import Study


class _Moments(NamedTuple):
    mean: Any
    std: Any


class Prediction(_Moments):
    """A `mean` and a `std`: floats for one design, and else arrays.

    Attributes:
        outputs: Such a pair for each output that was predicted, by name.
        abscissa: Of a curve's entries, if its runs gave one. They are the last axis of both arrays.
    """

    outputs: Mapping[str, Prediction] = MappingProxyType({})
    abscissa: Any = None


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a study has found, and what that cost.

    Attributes:
        x: The best design that was run at the top fidelity; never a prediction or a cheap run.
            With noise it has the best predicted mean. If no run was feasible, it is the design that
            breaks the limits least. Without any top run it is None. With several objectives it is
            a compromise on the front.
        front: The runs on the Pareto front. With one objective, it holds only the best run.
        value: The observed objective of `x`, or the first of several objectives.
        estimate: With noise, the expected objective of `x`.
        estimate_std: That estimate's standard error. Both are None without noise.
        outputs: All outputs of `x`.
        trial: The run of `x`. For a training, it has the learning `curve`.
        folder: That run's folder, if it left files there. Even a temporary one is never deleted.
        feasible: Whether `x` meets every constraint. With noise, that takes 95% confidence.
        reliability: With tolerances, the share of parts that keep each limit. Then `x` is a nominal
            design and no run, `value` and `outputs` are as for a `NominalDesign`, and `feasible`
            says that the lower end of each interval is at least the required reliability.
        calibration: With a measurement, how well that determines the variables.
        cost: What the study has spent.
        stop_reason: Why the run ended.
        message: All this in a sentence, with the cause if there is no feasible design.
        trials: All trials, by id.
        study: The study itself, to `predict` with or to go on.
    """

    x: dict[str, Any] | None
    value: float | None
    outputs: dict[str, Any] | None
    feasible: bool
    cost: float
    stop_reason: str | None
    message: str
    trials: list[Trial] = field(repr=False)
    study: Study = field(repr=False)
    estimate: float | None = None
    estimate_std: float | None = None
    trial: Trial | None = field(default=None, repr=False)
    folder: Path | None = None
    front: list[Trial] = field(default_factory=list, repr=False)
    reliability: Reliability | None = field(default=None, repr=False)
    calibration: Calibration | None = field(default=None, repr=False)

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """With a measurement, each real variable's `(low, high)` at 95%. Else it is empty."""
        return self.calibration.intervals if self.calibration else {}

    def to_dataframe(self) -> pandas.DataFrame:
        """Return one row for each trial. Needs the `pandas` extra."""
        return self.study.to_dataframe()

    def __repr__(self) -> str:
        values = {own.name: getattr(self, own.name) for own in fields(self) if own.repr}
        if self.outputs:  # a curve may have thousands of entries
            curves = {k: shown(v) for k, v in self.outputs.items() if is_vector(v)}
            values["outputs"] = self.outputs | curves
        return f"Result({', '.join(f'{name}={value!r}' for name, value in values.items())})"

    def _repr_html_(self) -> str:
        settings = self.study._core.settings
        budget = f" of {settings.budget:g}" if settings.budget else ""
        found = [["name", "value"], *labelled_values(settings, self.x, self.outputs)]
        if settings.objectives.several and self.front:
            found = front_table(settings, self.front)
        spent = [SPENDING, *spending(settings, self.trials)]
        shares = [reliability_table(settings, self.reliability)] if self.reliability else []
        if self.calibration and self.x:
            shares.append(interval_table(settings, self.x, self.calibration))
        return summary_html(f"{self.message} Cost: {self.cost:g}{budget}.", found, *shares, spent)


def summarize(study: Study, core: StudyCore, stop_reason: str | None) -> Result:
    if core.settings.tolerances:
        return _under_tolerances(study, core, stop_reason)
    trial_set = core.trial_set
    estimate = core.records.estimate()
    leader = trial_set.trials[estimate.id] if estimate else trial_set.leader
    answer = leader and core.handed_out(leader)
    front = [core.handed_out(trial_set.trials[index]) for index in core.records.front()]
    for trial in front:
        kept_folder(core.records, trial)
    calibration = None
    if leader and core.settings.derived.measurements:
        from mfbo.study.calibration import calibration_of

        calibration = calibration_of(core.planner(), leader)
    finding = _finding(trial_set, answer, estimate, len(front))
    sentences = [finding, *(calibration.caveats if calibration else ()), *_caveats(core)]
    return Result(
        x=None if answer is None else answer.x,
        value=None if answer is None else answer.value,
        estimate=None if estimate is None else estimate.mean,
        estimate_std=None if estimate is None else estimate.std,
        outputs=None if answer is None else answer.outputs,
        feasible=bool(front),
        cost=trial_set.spent,
        stop_reason=stop_reason,
        message=" ".join(sentences) + (f" Stopped: {stop_reason}." if stop_reason else ""),
        trials=list(map(core.handed_out, trial_set.trials)),
        study=study,
        trial=answer,
        folder=None if answer is None else kept_folder(core.records, answer),
        front=front,
        calibration=calibration,
    )


def _under_tolerances(study: Study, core: StudyCore, stop_reason: str | None) -> Result:
    trial_set, verdict = core.trial_set, core.verdict()
    design = verdict.leader and verdict.leader.design
    finding = verdict.message() if design else _finding(trial_set, None, None, 0)
    stopped = [f"Stopped: {stop_reason}."] * bool(stop_reason)
    return Result(
        x=dict(design.x) if design else None,
        value=design.value if design else None,
        outputs=dict(design.outputs) if design else None,
        reliability=design.reliability if design else None,
        feasible=bool(verdict.front),
        cost=trial_set.spent,
        stop_reason=stop_reason,
        message=" ".join([finding, *_caveats(core), *stopped]),
        trials=list(map(core.handed_out, trial_set.trials)),
        study=study,
        front=core.front(),
    )


def _finding(
    trial_set: TrialSet, answer: Trial | None, estimate: Estimate | None, front: int
) -> str:
    objectives, top = trial_set.settings.objectives, trial_set.settings.fidelities.top
    if not objectives.optimizes:
        at_top = len(trial_set.top_runs())
        where = f", {at_top} of them at {top!r}" * (len(trial_set.settings.fidelities) > 1)
        names = ", ".join(objectives.directions)
        return f"The surrogate of {names} rests on {trial_set.done} runs{where}."
    if answer is None and trial_set.questions.first():
        return "There is no result while a question is open."
    if answer is None:
        errors = [t.error for t in trial_set.trials if t.fidelity == top and t.error]
        where = "" if top is None else f" at the top fidelity {top!r}"
        cause = f": {len(errors)} failed, the first with {errors[0]}" if errors else ""
        return f"There is no result, since no allowed run{where} has finished{cause}."
    if objectives.several and front:
        values = ", ".join(f"{name} {answer.outputs[name]:.6g}" for name in objectives.directions)
        noise = "The runs are noisy, so designs are compared by their means. " * bool(estimate)
        return (
            f"{noise}The front has {front} design{'s' * (front > 1)}. "
            f"A compromise on it is trial {answer.id}, with {values}."
        )
    if estimate is not None and not front:
        return (
            "The runs are noisy, and no design is known to meet every limit with 95% confidence. "
            f"The likeliest is that of trial {answer.id}."
        )
    if estimate is not None:
        error = ", with an unknown error" if estimate.std is None else f" ± {estimate.std:.2g}"
        return (
            f"The runs are noisy. The best {objectives.name} is estimated at "
            f"{estimate.mean:.6g}{error}, and was observed as {answer.value:.6g} "
            f"in trial {answer.id}."
        )
    if trial_set.best is not None:
        step = f" at step {answer.best_step}" if answer.best_step else ""
        return f"The best {objectives.name} is {answer.value:.6g}, in trial {answer.id}{step}."
    excesses = list(zip(objectives.limits, objectives.excesses(answer.outputs), strict=True))
    broken = ", ".join(str(limit) for limit, g in excesses if g > 0)
    unknown = ", ".join({limit.output: g for limit, g in excesses if math.isnan(g)})
    faults = [
        broken and f"breaks {broken}",
        unknown and f"did not give {unknown}, so that is unknown",
    ]
    return (
        f"No feasible design was found. The nearest, trial {answer.id}, "
        f"{' and '.join(filter(None, faults))}."
    )


def _caveats(core: StudyCore) -> list[str]:
    trial_set, caveats = core.trial_set, []
    if _none_differs(trial_set):
        caveats.append("No run differed from another, so no design is better than the others.")
    caveats += _unused_fidelities(trial_set)
    if blind := sum(notes_of(trial).tag == FALLBACK for trial in trial_set.trials):
        caveats.append(f"The method failed to choose {blind} of the runs, which only fill space.")
    if core.left_device is not None:
        caveats.append(f"The method failed on {core.left_device}, and went on on the CPU.")
    return caveats


def _none_differs(trial_set: TrialSet) -> bool:
    """Return whether several designs were run at the top, and all gave the same objectives."""
    runs = list(filter(trial_set.rank, trial_set.trials))
    values = {tuple(trial_set.settings.objectives.signed(run.outputs)) for run in runs}
    return len(values) == 1 and len(set(map(trial_set.design_of, runs))) > 1


def _unused_fidelities(trial_set: TrialSet) -> list[str]:
    """Return a sentence for each cheap fidelity that the method has passed over."""
    settings = trial_set.settings
    fidelities, costs = settings.fidelities, trial_set.costs.by_level()
    used = {fidelities.level(trial.fidelity) for trial in trial_set.trials}
    if fidelities.by_steps or not trial_set.proposed:
        return []
    sentences = []
    for level in range(1 if fidelities.dial else fidelities.top_level):
        share = costs[level] / costs[-1]
        is_too_costly = settings.method.name == "auto" and share > MAX_COST_SHARE
        if level not in used and (is_too_costly or trial_set.is_spent()):
            limit = f"above {MAX_COST_SHARE:.0%} it saves nothing"
            reason = f": it costs {share:.0%} of the top, and {limit}" if is_too_costly else ""
            sentences.append(f"The fidelity {fidelities[level]!r} was never run{reason}.")
    return sentences
