"""Bring a stored study in line with its solver: say what has changed, and read old logs again."""

import math
import warnings
from contextlib import suppress
from pathlib import Path

from mfbo.cli.solver import Solver, SolverFailed
from mfbo.errors import StudyWarning
from mfbo.spec.trial import notes_of
from mfbo.spec.values import is_finite, number
from mfbo.storage.records import Records


def note_solver(records: Records, solver: Solver, storage: Path) -> None:
    """Store what defines a run, and warn if the study has results that were made otherwise."""
    before = records.notes.get("solver", {})
    now = solver.fingerprint
    changed = [name for name in now if before.get(name, now[name]) != now[name]]
    # A new file shows in the command, and a new fidelity has no runs. A template stands alone.
    changed += [name for name in before.keys() ^ now.keys() if before and "template of" in name]
    runs = sum(
        trial.state == "done" and not notes_of(trial).added for trial in records.trial_set.trials
    )
    if changed and runs:
        warnings.warn(
            f"Since the last run, {' and '.join(changed)} changed. The study's {runs} results are "
            "kept, and mixed with the new ones. If they no longer compare, start afresh: pass "
            f"--storage with a new file, or move {storage} away.",
            StudyWarning,
            stacklevel=2,
        )
    if before != now:
        with records.changing():
            records.store.write([], {"solver": now})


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
