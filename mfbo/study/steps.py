"""Take in the steps of a training, ask the policy whether it goes on, and end it."""

from dataclasses import replace
from typing import Any

from mfbo.spec.trial import CUT_OFF, Trial
from mfbo.spec.values import whole
from mfbo.study.core import StudyCore


def take_step(
    core: StudyCore, index: int, step: int, outputs: dict[str, Any], *, may_go_on: bool = True
) -> int:
    """Store a step of a pending trial, and return the step up to which the run may go."""
    records = core.records
    last = len(core.settings.fidelities)
    with records.lock:
        with records.changing():
            trial = records.find(index)
            if trial.state != "pending":  # retracted while it ran
                return 0
            if step > records.trial_set.reached(trial):
                reported = core.settings.derived.added_to(trial.x, outputs)
                records.store.write([trial], {}, [(index, step, reported)])
        is_due = may_go_on and int(trial.fidelity or 0) <= step < last
        if is_due and not core.settings.objectives.read(outputs, complete=False)[1]:
            trial = _review(core, trial)
    return int(trial.fidelity or 0)


def end_training(
    core: StudyCore,
    trial: Trial,
    outputs: dict[str, Any],
    error: str | None,
    *,
    step: int,
    stopped: bool,
    void: bool = False,
    lost: int = 0,
) -> Trial:
    """Store the end of a run whose last step was `step`.

    One that neither failed nor was `stopped` by the study is a finished training, however short.
    `lost` steps were trained beyond `step`, and are paid for.
    """
    trial_set = core.trial_set
    if best := _best_report(core, trial, outputs, error):
        outputs, error, stopped = best, None, stopped and not error
    start = trial_set.start_of(trial)
    last = len(core.settings.fidelities)
    reached = min(max(step, start + 1), last) if error or stopped else last
    cost = 0 if error == CUT_OFF else step - start  # as for any run that its study did not outlive
    return core.records.finish(trial.id, outputs, error, cost + lost, void=void, step=reached)


def _best_report(
    core: StudyCore, trial: Trial, outputs: dict[str, Any], error: str | None
) -> dict[str, Any] | None:
    """Return a run's result, if that is its best step. One that has diverged keeps what it had."""
    settings, trial_set = core.settings, core.trial_set
    if not settings.fidelities.by_best_step:
        return None
    reports = trial_set.reports_along(trial)
    if error:
        last = reports.get(trial_set.reached(trial))
        if last is None or settings.objectives.read(last, complete=False)[1] != error:
            return None
        outputs = {}
    step = trial_set.best_step(trial, outputs)
    return None if step is None else outputs | settings.derived.taken_from(reports[step])


def report(core: StudyCore, trial: Trial, step: int, result: Any) -> Trial:
    """Take a step that the user tells, and end the trial unless it is to go on."""
    fidelities, objectives = core.settings.fidelities, core.settings.objectives
    if not fidelities.by_steps:
        raise ValueError(
            "This study has no steps. Give it fidelities=mfbo.Steps(count), or use tell."
        )
    if trial.state != "pending":
        raise ValueError(
            f"Trial {trial.id} has ended, and is {trial.state}. Stop once report returns False."
        )
    reached = core.trial_set.reached(trial)
    step = whole("step", step, 1)
    if not reached < step <= len(fidelities):
        raise ValueError(
            f"Trial {trial.id} cannot report step {step}: it has reached step {reached} "
            f"of {len(fidelities)}, and each is reported once."
        )
    outputs, error = objectives.read(result, complete=step == len(fidelities))
    if take_step(core, trial.id, step, outputs) > step and not error:
        return trial
    return end_training(core, trial, outputs, error, step=step, stopped=True)


def tell(core: StudyCore, trial: Trial, result: Any, cost: float | None) -> Trial:
    """End a trial by a result: of its granted step, or after reports, of its whole training."""
    _refuse_cost(cost)
    trial_set, objectives = core.trial_set, core.settings.objectives
    reports = trial_set.reports.get(trial.id)
    if reports and trial.state != "pending":
        told = objectives.read(result, complete=False)[0]
        first = [*objectives.sources, objectives.name][0]
        known = trial.outputs, reports[trial_set.reached(trial)]
        if repr(told.get(first)) in (repr(own.get(first)) for own in known):
            return trial  # its last report has ended it
    complete = bool(reports) or trial.fidelity == core.settings.fidelities.top
    outputs, error = objectives.read(result, complete=complete)
    step = trial_set.reached(trial) if reports else int(trial.fidelity or 0)
    stopped = not reports
    if stopped and core.settings.fidelities.by_best_step and outputs:
        take_step(core, trial.id, step, outputs, may_go_on=False)
    return end_training(core, trial, outputs, error, step=step, stopped=stopped)


def fail(core: StudyCore, trial: Trial, reason: str, cost: float | None) -> Trial:
    """End a trial as failed, within the step after its last report."""
    _refuse_cost(cost)
    step = min(core.trial_set.reached(trial) + 1, len(core.settings.fidelities))
    return end_training(core, trial, {}, reason, step=step, stopped=False)


def _refuse_cost(cost: float | None) -> None:
    if cost is not None:
        raise ValueError(f"With Steps, each step costs 1, so cost={cost!r} cannot be given.")


def _review(core: StudyCore, trial: Trial) -> Trial:
    """Return the trial with its grant extended, if the policy finds nothing better to run."""
    records = core.records
    if records.target_reached():
        return trial
    search, restarts = records.search, records.restarts
    level, state = core.planner().review(search["state"], trial)
    with records.changing():
        trial = records.find(trial.id)
        if level is not None and trial.state == "pending":
            step = level + 1
            trial = replace(trial, fidelity=step, cost=float(step - core.trial_set.start_of(trial)))
        notes = {"search": {**search, "state": state}} if records.restarts == restarts else {}
        records.store.write([trial], notes)
    return trial
