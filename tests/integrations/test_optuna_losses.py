"""What the sampler makes of constraints that are left out, and of trials that never end."""

import os
import subprocess
import sys

import optuna
import pytest
from optuna.storages import RDBStorage, RetryHeartbeatStaleTrialCallback
from optuna.trial import TrialState

from mfbo.integrations._optuna_losses import Cause, lost_trials
from mfbo.integrations.optuna import MFBOSampler
from tests.support.seeds import SHIFT

optuna.logging.set_verbosity(optuna.logging.WARNING)
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def bowl(trial):
    return sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "ab")


def test_a_constraint_that_is_set_only_when_it_is_broken_does_not_stall_the_search():
    def objective(trial):
        value = bowl(trial)
        if (excess := trial.params["a"] - 0.45) > 0:
            trial.set_constraint("a", excess)
        return value

    study = optuna.create_study(sampler=MFBOSampler(seed=SHIFT))
    study.optimize(objective, 30)
    assert any(trial.constraints for trial in study.trials) and study.best_value < 1e-4


def test_trials_that_were_asked_for_by_processes_that_have_exited_get_new_designs(tmp_path):
    storage = f"sqlite:///{tmp_path}/optuna.db"
    study = optuna.create_study(study_name="s", storage=storage, sampler=MFBOSampler(seed=SHIFT))
    study.optimize(bowl, 6)
    script = f"""import os, optuna
from mfbo.integrations.optuna import MFBOSampler
for _ in range(3):
    if not os.fork():
        study = optuna.load_study(study_name="s", storage={storage!r}, sampler=MFBOSampler(seed=1))
        trial = study.ask()
        [trial.suggest_float(name, 0, 1) for name in "ab"]
        os._exit(0)
    os.wait()"""
    preload = "import mfbo.study.planner\n"  # once, for the three processes
    subprocess.run([sys.executable, "-c", preload + script], check=True, env=os.environ)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 9


def test_a_retry_keeps_the_design_and_the_fidelity_of_the_trial_that_died(tmp_path):
    sampler = MFBOSampler({3: 3.0, 27: 27.0}, seed=SHIFT)
    study = optuna.create_study(storage=RDBStorage(f"sqlite:///{tmp_path}/o.db"), sampler=sampler)
    seen = []

    def objective(trial):
        seen.append((sampler.suggest_fidelity(trial), value := bowl(trial)))
        return sampler.finish(trial, value)

    study.optimize(objective, 3)
    dead = study.ask()
    first = sampler.suggest_fidelity(dead), bowl(dead)
    study._storage.set_trial_state_values(dead._trial_id, TrialState.FAIL)  # as the heartbeat does
    RetryHeartbeatStaleTrialCallback()(study, study.trials[dead.number])
    study.optimize(objective, 1)
    assert seen[-1] == first and first[0] == 3
    retry = study.trials[-1]
    assert retry.system_attrs["mfbo:plan"]["params"] == retry.params


@pytest.mark.parametrize(
    ("error", "lost"), [(KeyboardInterrupt, {1: Cause.INTERRUPTED}), (ValueError, {})]
)
def test_ctrl_c_is_not_held_against_a_design_but_an_exception_is(error, lost):
    def objective(trial):
        value = bowl(trial)
        if trial.number == 1:
            raise error
        return value

    study = optuna.create_study(sampler=MFBOSampler(seed=SHIFT))
    with pytest.raises(error):
        study.optimize(objective, 2)
    assert lost_trials(study.trials) == lost
