"""A script with `report` and `should_prune`, under our pruner and under Optuna's."""

import math
import socket
import subprocess
import sys

import optuna
import pytest
from optuna.trial import TrialState

from mfbo.integrations import _optuna_space as spaces
from mfbo.integrations import optuna as integration
from mfbo.integrations.optuna import MFBOSampler
from tests.support.seeds import SHIFT
from tests.support.training import STEPS, final, loss

optuna.logging.set_verbosity(optuna.logging.WARNING)


def script(trial, *, epochs=STEPS, numbered=lambda k: k - 1, curve=loss):
    x = {name: trial.suggest_float(name, 0, 1) for name in "ab"}
    for epoch in range(1, epochs + 1):
        trial.report(value := curve(x, epoch), numbered(epoch))
        if trial.should_prune():
            raise optuna.TrialPruned
    return value


def study_of(*, pruner="own", storage=None, **options):
    sampler = MFBOSampler(seed=SHIFT, **options)
    pruner = sampler.pruner if pruner == "own" else pruner
    names = {"storage": storage, "study_name": "s", "load_if_exists": True}
    return optuna.create_study(sampler=sampler, pruner=pruner, **names)


def trained(study):
    return [len(trial.intermediate_values) for trial in study.trials]


def test_two_lines_prune_most_trials_and_never_a_finished_one():
    study = study_of(budget=8)
    study.optimize(script)
    assert 7 * STEPS < sum(trained(study)) <= 8 * STEPS and len(study.trials) > 20
    pairs = zip(study.trials, trained(study), strict=True)
    assert all((trial.state == TrialState.COMPLETE) == (n == STEPS) for trial, n in pairs)
    assert study.best_value < 0.03


def test_the_numbers_of_steps_do_not_matter_and_nor_does_a_restart(tmp_path):
    unbroken = study_of()
    unbroken.optimize(script, 16)
    for count in (1, 8, 7):
        resumed = study_of(storage=f"sqlite:///{tmp_path}/o.db")
        resumed.optimize(lambda trial: script(trial, numbered=lambda k: 500 * k), count)
    assert [t.params for t in resumed.trials] == [t.params for t in unbroken.trials]
    assert trained(resumed) == trained(unbroken)


def test_threads_and_diverging_runs_work_and_an_enqueued_trial_is_never_pruned():
    def curve(x, step):
        return math.nan if x["b"] > 0.6 and step > 1 else loss(x, step)

    study = study_of()
    study.optimize(lambda trial: script(trial, curve=curve), 60, n_jobs=2)
    assert study.best_value < 0.05
    study.enqueue_trial({"a": 0.0, "b": 0.6})
    study.optimize(script, 1)
    assert study.trials[-1].state == TrialState.COMPLETE


@pytest.mark.parametrize("fidelities", [None, {2: 2 / STEPS, STEPS: 1.0}])
def test_under_another_pruner_a_trial_costs_what_it_trained_and_its_scores_count(fidelities):
    """After the first, this pruner ends all but the best: only pruned scores show the way."""

    class Strict(optuna.pruners.BasePruner):
        def prune(self, study, trial):
            return trial.number > 0 and trial.last_step == 2 and final(trial.params) > 0.01

    def objective(trial):
        epochs = study.sampler.suggest_fidelity(trial) if fidelities else STEPS
        return study.sampler.finish(trial, script(trial, epochs=epochs))

    study = study_of(pruner=Strict(), fidelities=fidelities, budget=9)
    study.optimize(objective)
    assert 8 * STEPS - 3 < sum(trained(study)) <= 9 * STEPS and study.best_value < 0.01


def test_a_spent_budget_trains_nothing_more_until_it_is_raised(tmp_path):
    spent = []
    for budget in (3, 3, 3, 5):
        study = study_of(storage=f"sqlite:///{tmp_path}/o.db", budget=budget)
        study.optimize(script, 100)
        spent.append((sum(trained(study)), sum(bool(trial.params) for trial in study.trials)))
    assert spent[0] == spent[1] == spent[2] < spent[3]


@pytest.mark.parametrize("known_dead", [True, False])
def test_a_trial_that_a_killed_process_left_running_does_not_stall_a_method(
    known_dead, monkeypatch
):
    def objective(trial):
        return final({name: trial.suggest_float(name, 0, 1) for name in "ab"})

    study = study_of(pruner=None, method="mam")
    study.optimize(objective, 3)
    with subprocess.Popen([sys.executable, "-c", ""]) as gone, monkeypatch.context() as patch:
        host = socket.gethostname() if known_dead else "another host"
        patch.setattr(integration, "worker_of", lambda _: [host, gone.pid])
        objective(study.ask())
    study.optimize(objective, 25)
    blind = [t for t in study.trials[1:] if not t.system_attrs["mfbo:plan"]["params"]]
    assert len(blind) <= (0 if known_dead else 1)


def test_two_samplers_with_one_seed_that_choose_at_the_same_time_get_different_points(monkeypatch):
    storage = optuna.storages.InMemoryStorage()
    first, second = (study_of(pruner=None, storage=storage) for _ in range(2))
    first.optimize(script, 2)
    plan, points = first.sampler._plan, []

    def overtaken(*arguments):
        found = plan(*arguments)
        if not points:
            points.append(second.ask().suggest_float("a", 0, 1))
        return found

    monkeypatch.setattr(first.sampler, "_plan", overtaken)
    assert first.ask().suggest_float("a", 0, 1) != points[0]


def test_conditions_are_read_from_the_trials():
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["adam", "sgd", "lion"])
        if kind != "adam" and trial.suggest_categorical("heavy", [False, True]):
            trial.suggest_float("momentum", 0, 1)
        return sum(trial.suggest_int(f"w{k}", 1, 9) for k in range(trial.suggest_int("n", 1, 2)))

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(SHIFT))
    study.optimize(objective, 80)
    space = spaces.SearchSpace(spaces.union_space(study.trials), study.trials)
    assert sum(variable.when is not None for variable in space.variables.values()) == 3
    assert all(space.params(space.design(t.params)) == t.params for t in study.trials)


def test_the_pruner_needs_its_sampler_and_the_default_method():
    with pytest.raises(ValueError, match="needs its sampler"):
        optuna.create_study(pruner=MFBOSampler().pruner).optimize(script, 1)
    with pytest.raises(ValueError, match="cannot prune"):
        _ = MFBOSampler(method="ego").pruner
