import math
import pickle

import optuna
import pytest
from optuna.trial import TrialState

from mfbo.integrations.optuna import MFBOSampler
from tests.support.seeds import SHIFT

EPOCHS = {3: 3.0, 27: 27.0}
optuna.logging.set_verbosity(optuna.logging.WARNING)


def loss(trial, epochs):
    """Cheap runs look better than any true one."""
    rate, shift = trial.suggest_float("rate", 1e-5, 1e-1, log=True), trial.suggest_float("s", -1, 1)
    return (math.log10(rate) + 3) ** 2 + (shift - 0.3) ** 2 - (epochs == 3)


def tuned(function=loss, n_trials=30, sampler=None, n_jobs=1, **options):
    sampler = sampler or MFBOSampler(EPOCHS, seed=SHIFT)
    study = optuna.create_study(sampler=sampler, study_name="s", load_if_exists=True, **options)

    def objective(trial):
        return sampler.finish(trial, function(trial, sampler.suggest_fidelity(trial)))

    study.optimize(objective, n_trials, n_jobs=n_jobs, catch=ZeroDivisionError)
    return study, objective


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_best_trial_is_a_top_run_and_can_be_run_again(direction, sign):
    study, objective = tuned(lambda t, epochs: sign * loss(t, epochs), direction=direction)
    assert 0 <= sign * study.best_value < 0.01 and set(study.best_params) == {"rate", "s"}
    assert objective(study.best_trial) == study.best_value
    assert len(study.get_trials(states=[TrialState.PRUNED])) > 10


def test_a_study_that_is_resumed_from_its_storage_gives_the_trials_of_an_unbroken_one(tmp_path):
    for count in (3, 13, 4):
        resumed, _ = tuned(n_trials=count, storage=f"sqlite:///{tmp_path}/optuna.db")
    unbroken, _ = tuned(
        n_trials=20, sampler=pickle.loads(pickle.dumps(MFBOSampler(EPOCHS, seed=SHIFT)))
    )
    assert [(t.params, t.value) for t in resumed.trials] == [
        (t.params, t.value) for t in unbroken.trials
    ]


def test_a_cheap_score_returned_without_finish_is_never_the_best():
    sampler = MFBOSampler(EPOCHS, seed=SHIFT)
    study = optuna.create_study(sampler=sampler)
    with pytest.raises(Exception) as caught:
        study.optimize(
            lambda trial: loss(trial, sampler.suggest_fidelity(trial)) - 99 * trial.number, 5
        )
    assert "sampler.finish" in f"{caught.value} {caught.value.__context__}"
    assert study.best_trial.number == 0 and study.trials[1].state == TrialState.PRUNED


def test_conditional_stepped_and_dependent_parameters_are_searched():
    def function(trial, epochs):
        depth = trial.suggest_int("depth", 2, 10, step=2)
        value = abs(depth - 6) + 0.1 * trial.suggest_int("skip", 0, depth) + 3 / epochs
        value += trial.suggest_float("drop", 0, 0.5, step=0.1) + trial.suggest_int("one", 1, 1)
        if trial.suggest_categorical("kind", ["adam", None, 3]) is None:
            return value + (trial.suggest_float("momentum", 0, 1) - 0.8) ** 2
        return value + 2

    best = tuned(function, 70)[0].best_params
    assert (best["depth"], best["kind"], best["drop"]) == (6, None, 0)


def test_failed_pruned_and_enqueued_trials_and_constraints_are_respected():
    def function(trial, epochs):
        value = loss(trial, epochs)
        trial.set_constraint("small", trial.params["s"] - 0.1)
        if trial.params["s"] < -0.7:
            raise optuna.TrialPruned
        return 1 / 0 if trial.params["rate"] > 0.03 else value

    study, objective = tuned(function, 45)
    assert study.best_params["s"] == pytest.approx(0.09, abs=0.01) and study.best_value < 0.06
    assert {t.state for t in study.trials} == {
        TrialState.COMPLETE,
        TrialState.PRUNED,
        TrialState.FAIL,
    }
    study.enqueue_trial({"rate": 1e-3, "s": 0.1})
    study.optimize(objective, 2)
    assert study.trials[45].state == TrialState.COMPLETE and study.trials[
        45
    ].value == pytest.approx(0.04)


def test_threads_get_distinct_points_even_under_hyperbands_pruner():
    def function(trial, epochs):
        trial.should_prune()
        return loss(trial, epochs)

    study, _ = tuned(function, 40, n_jobs=3, pruner=optuna.pruners.HyperbandPruner(1, 27))
    assert (
        len({(*t.params.values(), t.state) for t in study.trials}) == 40 and study.best_value < 0.1
    )


def test_a_budget_stops_the_study():
    study, _ = tuned(n_trials=None, sampler=MFBOSampler(EPOCHS, seed=SHIFT, budget=150))
    assert 123 < sum(27 if t.state == TrialState.COMPLETE else 3 for t in study.trials) <= 150


@pytest.mark.parametrize("fidelities", [None, EPOCHS])
def test_an_objective_that_asks_for_no_fidelity_runs_at_the_top(fidelities):
    study = optuna.create_study(sampler=MFBOSampler(fidelities, seed=SHIFT))
    study.optimize(lambda trial: loss(trial, 27), 18)
    assert study.best_value < 0.01


@pytest.mark.parametrize("fidelities", [None, {1: 1.0, 9: 9.0}])
def test_a_study_with_two_directions_finds_their_front(fidelities):
    def objective(trial):
        a, b = trial.suggest_float("a", 0, 1), trial.suggest_float("b", 0, 1)
        off = (b - 0.5) ** 2 + 0.1 * (sampler.suggest_fidelity(trial) == 1)
        trial.set_constraint("a", a - 0.7)
        return sampler.finish(trial, ((a - 0.2) ** 2 + off, -((a - 0.8) ** 2) - off))

    sampler = MFBOSampler(fidelities, seed=SHIFT, budget=16 * (9 if fidelities else 1))
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    study.optimize(objective, n_trials=100)
    near = [
        t for t in study.best_trials if abs(t.params["b"] - 0.5) < 0.05 and t.params["a"] <= 0.7
    ]
    assert len(near) >= 6
    assert any(t.state.name == "PRUNED" for t in study.trials) == bool(fidelities)


def test_a_method_for_one_objective_refuses_two_before_anything_is_trained():
    study = optuna.create_study(directions=["minimize"] * 2, sampler=MFBOSampler(method="ego"))
    with pytest.raises(ValueError, match="cannot handle several objectives"):
        study.optimize(lambda trial: (trial.suggest_float("a", 0, 1), pytest.fail()), n_trials=1)
