"""A trial's folder as the runs of a study use it."""

import numpy as np

from mfbo.execution.folder import TrialFolder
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


def seed_of(study_seed: int, trial_id: int) -> int:
    return int(np.random.SeedSequence([study_seed, trial_id]).generate_state(1)[0] >> 1)
