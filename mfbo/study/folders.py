"""A trial's folder as the runs of a study use it."""

from pathlib import Path
from typing import Any

import numpy as np

from mfbo.execution.folder import TrialFolder
from mfbo.spec.context import TrialContext
from mfbo.spec.trial import Trial, notes_of
from mfbo.storage.records import Records


def folder_of(records: Records, trial: Trial) -> TrialFolder:
    store = records.store
    # A run by steps changes its fidelity as it goes.
    fidelity = "steps" if records.trial_set.settings.fidelities.by_steps else trial.fidelity
    receipt = {"receipt": f"{store.uid}/{trial.id}", "x": trial.x, "fidelity": fidelity}
    return TrialFolder(
        store.folder(trial.id), receipt if store.uid else None, notes_of(trial).asked_at
    )


def context_of(
    study_seed: int, trial_id: int, folder: Path, *, slot: int = 0, previous: Any = None
) -> TrialContext:
    """Return what a simulator is told of a trial, whose seed follows from the study's."""
    seed = int(np.random.SeedSequence([study_seed, trial_id]).generate_state(1)[0] >> 1)
    return TrialContext(id=trial_id, seed=seed, slot=slot, previous=previous, _folder=folder)
