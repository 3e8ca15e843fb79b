"""What the policy does with curves of each awkward kind."""

import math
from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import mfbo
from mfbo.methods.curves import choice
from tests.support.device_checks import DEVICE, SimulatedDevice
from tests.support.seeds import SHIFT
from tests.support.training import SPACE, STEPS, final, loss, options, trainer, tune


def plateau(x, step):
    """Most of the box, the centre too, never leaves chance level."""
    return min(loss(x, step), 0.7) if final(x) < 0.15 else 0.7


def diverging(x, step):
    return loss(x, step) * (10.0**step if x["a"] < 0.4 or x["b"] > 0.7 else 1)


def noisy(x, step):
    return loss(x, step) + 0.02 * np.random.default_rng([step, int(1e9 * x["a"])]).normal()


def misleading(x, step):
    """The designs that start best end worst."""
    return 1 / step + final(x) * (1 - 2 * math.exp(-step / 4))


@pytest.mark.parametrize("curve", [loss, plateau, diverging, noisy, misleading])
def test_ten_trainings_end_among_the_best_designs(curve):
    """A fifteenth of the box is this good: ten random trainings miss that every other time."""
    results = [tune(trainer(curve), budget=10 * STEPS, seed=SHIFT + k) for k in range(3)]
    assert np.median([final(result.x) for result in results]) < 0.025


def test_a_first_training_ends_early_and_none_runs_blind():
    study = mfbo.Study(SPACE, **options(fidelities=mfbo.Steps(54), budget=20 * 54))
    while study.best is None:
        (trial,) = study.ask()
        step = len(trial.curve) + 1
        assert trial.fidelity - step < 18
        while study.report(trial, step, loss(trial.x, step)):
            step += 1
    assert study.cost < 4 * 54


def test_runs_that_are_asked_for_together_differ_and_fit_the_budget():
    study = tune(budget=3 * STEPS).study
    study.run(trainer(), budget=5 * STEPS, progress=False, callback=lambda *_: True)
    trials = study.ask(100)
    assert 4 < len({tuple(trial.x.values()) for trial in trials}) == len(trials) < 100
    assert study.cost + sum(trial.cost for trial in trials) <= 5 * STEPS


def test_a_large_batch_shares_a_few_populations_and_its_new_designs_keep_apart():
    study = tune(budget=3 * STEPS).study
    study.run(trainer(), budget=100 * STEPS, progress=False, callback=lambda *_: True)
    with patch.object(choice, "Population", side_effect=choice.Population) as drawn:
        trials = study.ask(32)
    X = [list(trial.x.values()) for trial in trials if trial.previous is None]
    assert len(trials) == 32 and drawn.call_count <= 8 and pdist(X).min() > 0.01


def test_a_small_space_is_trained_to_its_end_and_the_study_says_so():
    space = {"a": mfbo.Choice([0.2, 0.8]), "b": mfbo.Real(0.2, 0.6, step=0.4)}
    result = tune(space=space, budget=9 * STEPS)
    assert result.cost == 4 * STEPS and result.value == 0 and "every design" in result.stop_reason


@pytest.mark.parametrize("steps", [1, 2, 3000])
def test_any_number_of_steps_works(steps):
    result = tune(fidelities=mfbo.Steps(steps), budget=3 * steps)
    assert len(result.trial.curve) == steps and result.cost <= 3 * steps


def test_rules_and_conditions_hold_and_every_tensor_is_on_the_historys_device():
    space = {**SPACE, "kind": mfbo.Choice(["x", "y"]), "c": mfbo.Real(0, 1, when='kind == "y"')}

    def curve(x, step):
        return {"f": loss(x, step) + x.get("c", 0.3), "g": x["b"]}

    with SimulatedDevice() as device:
        limits = {"rules": ["a + b <= 0.9"], "objective": "f", "constraints": {"g": ">= 0.1"}}
        result = tune(trainer(curve), space, budget=12 * STEPS, device=DEVICE, **limits)
        result.study.predict(result.x, output="g")
    assert device.calls > 1000 and not device.faults
    assert all(t.x["a"] + t.x["b"] <= 0.9 + 1e-12 for t in result.trials) and result.feasible
    assert all(("c" in trial.x) == (trial.x["kind"] == "y") for trial in result.trials)


def test_a_curve_that_repeats_another_is_trained_to_its_end_only_until_that_is_known():
    def rounded(x, step):
        return loss({name: round(3 * value) / 3 for name, value in x.items()}, step)

    result = tune(trainer(rounded), budget=15 * STEPS, noisy=False)
    ends = [trial.value for trial in result.trials if trial.fidelity == STEPS]
    assert len(ends) - len(set(ends)) == 1


def test_a_variable_that_acts_late_is_still_tuned():
    def late(x, step):
        return 1 / step + round(x["a"]) + (step > 12) * (x["b"] - 0.9) ** 2

    results = [tune(trainer(late), budget=12 * STEPS, seed=SHIFT + k) for k in range(3)]
    assert np.median([abs(result.x["b"] - 0.9) for result in results]) < 0.15
