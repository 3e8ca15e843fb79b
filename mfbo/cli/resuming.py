"""Bring a stored study in line with its solver: test what has changed, and read old logs again."""

import math
from contextlib import suppress
from dataclasses import replace

from mfbo.cli.solver import Solver, SolverFailed
from mfbo.spec.questions import SolverChange
from mfbo.spec.trial import CHECK, Trial, noted, notes_of
from mfbo.spec.trial_set import TrialSet
from mfbo.spec.values import is_finite, number
from mfbo.storage.records import Records

_NO_RUN = "none"  # the owner of a trial that the next `run` is to take over


def note_solver(records: Records, solver: Solver, old_runs: str | None) -> None:
    """Store what defines a run. If that has changed, the best old run is to be repeated first.

    `old_runs` is the user's answer to whether the old runs still count: "keep" or "discard".
    """
    before = records.notes.get("solver", {})
    now = solver.fingerprint
    changed = [name for name in now if before.get(name, now[name]) != now[name]]
    # A new file shows in the command, and a new fidelity has no runs. A template stands alone.
    changed += [name for name in before.keys() ^ now.keys() if before and "template of" in name]
    change = records.trial_set.questions.open_change
    repeat = None if change is None or change.repeat is None else records.find(change.repeat)
    if changed and repeat and not notes_of(repeat).void:  # it comes from a solver that is gone
        records.retract(repeat)
    if changed or (change and (repeat is None or repeat.state == "failed")):
        _store_change(records, now, " and ".join(changed), may_repeat=old_runs is None)
    elif before != now:
        with records.changing():
            records.store.write([], {"solver": now})
    if old_runs and (change := records.trial_set.questions.open_change):
        _answer(records, change, keep=old_runs == "keep")


def _store_change(
    records: Records, fingerprint: dict[str, str], what: str, *, may_repeat: bool
) -> None:
    with records.changing():
        trial_set = records.trial_set
        notes: dict = {"solver": fingerprint, "solver_change": None}
        earlier = trial_set.questions.open_change
        what = what or (earlier.what if earlier else "")
        if original := records.find(earlier.original) if earlier else _best_own_run(trial_set):
            runs = len(trial_set.trials)
            draft = Trial(id=0, x=original.x, fidelity=original.fidelity)
            cost = trial_set.costs.expected(trial_set.step(draft))
            # Under noise any repeat differs, and so cannot tell.
            can_tell = not records.noisy and trial_set.allowed(original)
            repeats = may_repeat and can_tell and cost <= trial_set.left()
            if repeats:
                records.append([noted(replace(draft, cost=cost), tag=CHECK, owner=_NO_RUN)])
            change = SolverChange(what, runs, original.id, runs if repeats else None)
            notes["solver_change"] = change._asdict()
        records.store.write([], notes)


def _best_own_run(trial_set: TrialSet) -> Trial | None:
    """Return the best run that the solver has made, at the highest fidelity that it has reached."""
    settings = trial_set.settings

    def order(trial: Trial) -> tuple:
        rank = trial_set.rank(trial) or (math.inf, math.inf)
        return not trial_set.allowed(trial), -settings.fidelities.place(trial.fidelity), rank

    own = (t for t in trial_set.trials if trial_set.worked(t) and not notes_of(t).added)
    return min(own, key=order, default=None)


def _answer(records: Records, change: SolverChange, *, keep: bool) -> None:
    """Close the question. Even where the old runs are kept, a repeat replaces its original."""
    is_replaced = change.repeat is not None and records.find(change.repeat).state == "done"
    for trial in list(filter(change.concerns, records.trial_set.trials)):
        if not keep or (is_replaced and trial.id == change.original):
            records.retract(trial)
    with records.changing():
        records.store.write([], {**records.restart(keep_state=False), "solver_change": None})


def recover_outputs(records: Records, solver: Solver) -> None:
    """Read from the old runs' folders the outputs that the study has come to need since."""
    recovered, stored = [], records.trial_set.settings.objectives.sources
    for trial in records.trial_set.trials:
        lacking = [name for name in solver.needed if math.isnan(number(trial.outputs, name))]
        if lacking and trial.state == "done" and not notes_of(trial).added:
            with suppress(SolverFailed, OSError):
                outputs = solver.read(records.store.folder(trial.id))
                found = {name: outputs[name] for name in lacking if is_finite(outputs.get(name))}
                known = [name for name in stored if name in outputs and name not in lacking]
                if found and known and outputs[known[0]] == trial.outputs.get(known[0]):  # its log
                    recovered.append(records.ended(trial, trial.outputs | found, None))
    if recovered:
        with records.changing():
            records.store.write([t for t in recovered if records.find(t).state == "done"], {})
