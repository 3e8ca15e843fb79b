"""A trial's folder as the runs of a study use it."""

from pathlib import Path

from mfbo.execution.folder import TrialFolder
from mfbo.spec.context import TrialContext
from mfbo.spec.trial import Trial, notes_of, seed_of
from mfbo.storage.records import Records


def folder_of(records: Records, trial: Trial) -> TrialFolder:
    store = records.store
    # A run by steps changes its fidelity as it goes.
    fidelity = "steps" if records.trial_set.settings.fidelities.by_steps else trial.fidelity
    receipt = {"receipt": f"{store.uid}/{trial.id}", "x": trial.x, "fidelity": fidelity}
    return TrialFolder(
        store.folder(trial.id), receipt if store.uid else None, notes_of(trial).asked_at
    )


def context_of(study_seed: int, trial: Trial, folder: Path, *, slot: int = 0) -> TrialContext:
    """Return what a simulator is told of a trial, which is given as users see it."""
    return TrialContext(
        id=trial.id,
        seed=seed_of(study_seed, trial.id),
        run_id=trial.run_id,
        run_seed=seed_of(study_seed, trial.run_id),
        slot=slot,
        previous=trial.previous,
        _folder=folder,
    )
