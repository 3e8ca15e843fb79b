"""Merge a table's runs into a study, so that reading the same table again changes nothing."""

import math
from dataclasses import replace

from mfbo.spec.trial import (
    BY_SCHEDULER,
    EXCUSED,
    RETRACTED,
    WITHDRAWN,
    Trial,
    awaits_result,
    noted,
    notes_of,
)
from mfbo.spec.values import number
from mfbo.storage.records import Records
from mfbo.tables.matching import SHOWN, Matcher, gap_between
from mfbo.tables.results_file import PastRun


def merge_runs(records: Records, runs: list[PastRun], *, proposed: bool = False) -> list[Trial]:
    """Add the new runs, and finish pending trials that now have a result. All or nothing.

    New runs cost nothing. With `proposed` they are the study's own: they are paid for, and its next
    random choices differ from those that led to them. Return the trials that changed.
    """
    with records.changing():
        matches = Matcher(records.trial_set, runs, noisy=bool(records.noisy)).matches()
        changed, new = [], []
        for index, run in enumerate(runs):
            if index not in matches:
                draft = noted(Trial(id=0, x=run.x, fidelity=run.fidelity), added=not proposed)
                if proposed and not (run.error or "").startswith((WITHDRAWN, EXCUSED)):
                    draft = replace(draft, cost=_price(records, draft, run))
                new.append(_with_result(records, draft, run) if run.has_ended else draft)
            elif updated := _updated(records, matches[index], run):
                changed.append(updated)
        records.store.write(changed, {})
        changed += records.append(new)
    return changed


def _updated(records: Records, trial: Trial, run: PastRun) -> Trial | None:
    """Return a known trial with what its row adds, or None if that is nothing."""
    if trial.state == "done":
        more = {k: v for k, v in run.outputs.items() if _lacks(trial, k, v)}
        return records.ended(trial, trial.outputs | more, None) if more else None
    if not awaits_result(trial) or not run.has_ended or (run.error and trial.error):
        return None
    if gap_between(records.trial_set, run, trial).size > SHOWN:
        trial = replace(trial, x=run.x)  # the design that was really run
    cost = 0.0 if notes_of(trial).added else _price(records, trial, run)
    return _with_result(records, replace(trial, cost=cost), run)


def _lacks(trial: Trial, name: str, value: float | str) -> bool:
    """Return whether a trial has no number under this name, or for a unit, no text."""
    if isinstance(value, str):
        return name not in trial.outputs
    return math.isnan(number(trial.outputs, name))


def _price(records: Records, trial: Trial, run: PastRun) -> float:
    trial_set = records.trial_set
    return trial_set.costs.price(trial_set.step(trial)) if run.cost is None else run.cost


def _with_result(records: Records, trial: Trial, run: PastRun) -> Trial:
    void = (run.error or "").startswith((RETRACTED, WITHDRAWN, EXCUSED, BY_SCHEDULER))
    return records.ended(noted(trial, void=void, measured=run.cost), dict(run.outputs), run.error)
