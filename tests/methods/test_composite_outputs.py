"""A formula of outputs is optimized through the models of its parts."""

import math
from statistics import median

import numpy as np
import pytest
import torch
from scipy import stats

import mfbo
from mfbo.methods.auto.models import Models, ModelState
from mfbo.models.output import Output
from tests.support.data import advance, minimize
from tests.support.histories import history_of, scattered
from tests.support.seeds import SHIFT

CUBE = dict.fromkeys("abc", (0, 1))


def waves(point):
    return {"p": math.sin(5 * point[0]) + point[1], "q": math.cos(4 * point[1]) * point[0]}


def goal_of(formula, runs=7, **options):
    options |= {"derived": {"f": formula}, "objective": "f", "costs": [1], "noisy": False}
    history = history_of((0, scattered(runs), waves), **options)
    return Models(history, ModelState(), None, noisy=False).whole()


def test_a_linear_formula_has_the_moments_that_its_parts_give():
    (model,), X = goal_of("2 * p - q + x0").models, torch.from_numpy(scattered(20, seed=1))
    mean, variance = Output(model.parts[0]).all_moments(X)
    found = model.moments(X)
    torch.testing.assert_close(found[0], 2 * mean[:, 0] - mean[:, 1] + X[:, 0])
    # The samples of two parts are not quite uncorrelated.
    torch.testing.assert_close(found[1], 4 * variance[:, 0] + variance[:, 1], rtol=0.15, atol=0)


def test_the_improvement_of_a_square_is_that_of_its_true_distribution():
    goal, X = goal_of("(p - 1)**2"), torch.from_numpy(scattered(200, seed=1))
    gains = goal.gains(1.0, None, [goal.history.fidelities.target])
    found = gains.score(2.0)(X, None).exp().detach().numpy()  # which undoes the halved deviation
    mean, variance = (
        own.detach().numpy() for own in Output(goal.models[0].parts[0]).all_moments(X)
    )
    parts = mean + np.sqrt(variance) * stats.norm.ppf(np.linspace(0, 1, 20001)[1:-1])
    best = goal.history.runs.objective.min()
    exact = (best - (parts - 1) ** 2).clip(min=0).mean(-1)
    assert found.max() <= 1.001 * best  # a normal would promise a square below 0
    assert np.abs(found - exact).max() < 0.1 * best < exact.max()


@pytest.mark.parametrize("fidelities", [None, {"coarse": 0.1, "fine": 1}])
def test_a_worst_case_is_found_with_far_fewer_runs_than_as_one_number(fidelities):
    def cost(seed, *, through_parts):
        centre = np.random.default_rng(seed + SHIFT).uniform(0.3, 0.7, 3)

        def simulate(x, fidelity="fine"):
            z = np.array([*x.values()]) - centre + 0.02 * (fidelity == "coarse")
            parts = dict(zip("pqr", np.sin(2 * z + z[::-1] ** 2), strict=True))
            return parts if through_parts else {"worst": max(map(abs, parts.values()))}

        derived = {"worst": "max(abs(p), abs(q), abs(r))"} if through_parts else None
        options = {"objective": "worst", "derived": derived, "target": 3e-3, "budget": 30}
        return minimize(simulate, CUBE, seed, fidelities=fidelities, **options).cost

    costs = [median(cost(seed, through_parts=own) for seed in range(3)) for own in (True, False)]
    assert costs[0] < 0.6 * costs[1]


def test_a_formula_under_a_limit_and_one_that_is_maximized_reach_the_known_optimum():
    def simulate(x):
        return {"lift": 1 + x["a"], "drag": 1 + (x["b"] - 0.4) ** 2, "load": x["a"] + x["c"]}

    derived = {"loss": "-lift / drag", "usage": "load * lift"}
    options = {"derived": derived, "objective": "loss", "constraints": {"usage": "<= 0.75"}}
    result = minimize(simulate, CUBE, fidelities=None, budget=22, **options)
    assert result.feasible and result.value == pytest.approx(-1.5, abs=0.01)  # a (1 + a) = 0.75


def test_a_formula_that_is_undefined_for_some_samples_still_gives_a_batch():
    def simulate(x):
        return {"p": 0.01 + (x["a"] - 0.3) ** 2, "q": 0.05 + x["b"]}

    options = {"derived": {"f": "log(p) + sqrt(p) / q"}, "objective": "f", "fidelities": None}
    study = advance(mfbo.Study(CUBE, seed=SHIFT, **options), 12, lambda x, _: simulate(x))
    for trial in [*study.ask(4), *study.ask(4)]:
        study.tell(trial, simulate(trial.x))
    assert len(study.trials) == 20 and study.best.value < -4.2  # the optimum is -4.51


def test_formulas_serve_as_the_objectives_of_a_front():
    options = {"derived": {"f": "p**2 + q**2", "g": "(p - 1)**2 + q**2"}, "objective": ["f", "g"]}
    result = minimize(
        lambda x: {"p": x["a"], "q": x["b"] - x["c"]}, CUBE, fidelities=None, budget=16, **options
    )
    assert sum(abs(trial.outputs["q"]) < 0.05 for trial in result.front) >= 6


@pytest.mark.parametrize(
    "options",
    [
        {"fidelities": mfbo.FidelityRange(0, 1, cost=(0.05, 1))},
        {"fidelities": {0: 0.05, 0.5: 0.2, 1: 1}},
        {"fidelities": {0: 0.1, 1: 1}, "noisy": True, "constraints": {"f": "<= 5"}},
    ],
    ids=["range", "three levels", "noise and a limit"],
)
@pytest.mark.parametrize("formula", ["(p - 1)**2", "(p - 1)**2 + q**2"])
def test_a_formula_is_optimized_in_every_kind_of_study_and_beside_a_choice(options, formula):
    def simulate(x, place, trial):
        noise = 0.01 * np.random.default_rng(trial.seed).normal() * ("noisy" in options)
        return {"p": math.exp(3 * x["a"] - 1) + 0.2 * (1 - place) + noise, "q": x["k"] - 1 + noise}

    space = {"a": (0, 1), "k": mfbo.Choice([0, 1, 2])}
    result = minimize(simulate, space, derived={"f": formula}, objective="f", budget=10, **options)
    assert result.value < 0.01
