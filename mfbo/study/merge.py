"""Merge a table's runs into a study, so that reading the same table again changes nothing."""

import math
from collections import defaultdict
from dataclasses import replace

from mfbo.study.book import Book
from mfbo.study.goal import number
from mfbo.study.results_file import PastRun
from mfbo.study.trial import RETRACTED, Trial


def merge_runs(book: Book, runs: list[PastRun], *, proposed: bool = False) -> list[Trial]:
    """Add the new runs, and finish pending trials that now have a result. All or nothing.

    New runs cost nothing. With `proposed` they count as the method's own, so that its next random
    choices differ from those that led to them. Returns the trials that changed.
    """
    with book.changing():
        changed: list[Trial] = []
        new: list[Trial] = []
        unmatched: dict[tuple, list[Trial]] = defaultdict(list)
        for trial in book.ledger.trials:
            unmatched[_key(trial.x, trial.fidelity)].append(trial)
        for run in _unknown(runs, unmatched):
            twins = unmatched[_key(run.x, run.fidelity)]
            waiting = next((trial for trial in twins if trial.state == "pending"), None)
            trial = waiting or Trial(id=0, x=run.x, fidelity=run.fidelity, _added=not proposed)
            if run.has_ended:
                trial = replace(trial, _void=run.error == RETRACTED, _measured=run.cost)
                trial = book.ended(trial, dict(run.outputs), run.error)
            if waiting:
                twins.remove(waiting)
            (changed if waiting else new).append(trial)
        book.store.write(changed, {})
        return changed + book.append(new)


def _unknown(runs: list[PastRun], unmatched: dict[tuple, list[Trial]]) -> list[PastRun]:
    """The runs that the study lacks. Each of the others takes its trial out of `unmatched`."""
    unknown = []
    # Rows with a result claim their trials first, whatever the order of the table.
    for index, run in sorted(enumerate(runs), key=lambda pair: not pair[1].has_ended):
        twins = unmatched[_key(run.x, run.fidelity)]
        if known := next((trial for trial in twins if _same_result(trial, run)), None):
            twins.remove(known)
        elif run.has_ended or not twins:
            unknown.append(index)
        else:
            twins.pop()  # the table has yet to hear of its result
    return [runs[index] for index in sorted(unknown)]


def _key(x: dict, fidelity: object) -> tuple:
    # A spreadsheet keeps 15 digits, and its CSV often only 9.
    values = [f"{v:.6g}" if isinstance(v, float) else repr(v) for _, v in sorted(x.items())]
    return fidelity, *values


def _same_result(trial: Trial, run: PastRun) -> bool:
    if run.error:
        return trial.state == "failed"
    if not run.outputs:
        return trial.state == "pending"
    return all(
        math.isclose(number(trial.outputs, k), v, rel_tol=1e-8) for k, v in run.outputs.items()
    )
