"""The trials' folders as checkpoints: keep the winner's, and drop the losers' when asked to."""

import shutil
from pathlib import Path

from mfbo.spec.checkpoints import state_folder
from mfbo.spec.trial import Trial, notes_of
from mfbo.storage.records import Records


def kept_folder(records: Records, trial: Trial) -> Path | None:
    """Return a trial's folder if its run left files there. It then outlasts a study in memory."""
    folder = records.store.folder(trial.id)
    if not any(not path.name.startswith(".mfbo-") for path in folder.glob("*")):
        return None
    records.store.keep_folder(trial.id)
    return state_folder(folder, trial.fidelity)


def drop_checkpoints(records: Records, keep: int) -> int:
    """Delete the folders of all ended runs but the front and the `keep` best; return how many."""
    with records.changing():
        trial_set, settings = records.trial_set, records.trial_set.settings

        def standing(trial: Trial) -> tuple[float, float, float]:
            violation, value = trial_set.rank(trial) or (0.0, None)
            value = settings.objectives.sign * (trial.value or 0.0) if value is None else value
            return -settings.fidelities.level(trial.fidelity), violation, value

        continued = {
            notes_of(trial).previous for trial in filter(trial_set.worked, trial_set.trials)
        }
        candidates = [
            trial
            for trial in trial_set.trials
            if trial_set.worked(trial) and trial.value is not None and trial.id not in continued
        ]
        estimate = records.estimate()
        best = trial_set.trials[estimate.id] if estimate else trial_set.leader
        ranked = [*filter(None, [best]), *sorted(candidates, key=standing)]
        spared = {*list(dict.fromkeys(trial.id for trial in ranked))[:keep], *trial_set.pending}
        spared |= set(records.front())
        spared |= {notes_of(trial).previous for trial in trial_set.pending.values()}  # type: ignore[misc]
        losers = [trial.id for trial in trial_set.trials if trial.id not in spared]
        # Noted first, so that no run is ever sent to a folder that is gone.
        records.store.write([], {"dropped": sorted({*trial_set.dropped, *losers})})
    folders = [folder for folder in map(records.store.folder, losers) if folder.exists()]
    for folder in folders:
        shutil.rmtree(folder)
    return len(folders)
