"""The default method on inputs that have broken other optimizers."""

import math
from statistics import median

import numpy as np
import pytest
import torch

import mfbo
from mfbo.models.fitting.level_likelihood import LevelLikelihood
from tests.support.data import (
    TWO_LEVELS,
    advance,
    all_distinct,
    forrester,
    forrester_study,
    minimize,
    simulate,
    tilted,
)
from tests.support.seeds import SHIFT

SQUARE = {"a": (0, 1), "b": (0, 1)}


def cost_at(result, fidelity):
    return sum(trial.cost for trial in result.trials if trial.fidelity == fidelity)


@pytest.mark.parametrize("ratio", [2, 10, 1000])
def test_the_optimum_is_reached_at_any_cost_ratio(ratio):
    result = minimize(
        fidelities={"coarse": 1, "fine": ratio}, budget=max(12 * ratio, 40), target=-6
    )
    assert result.value <= -6


def test_with_no_budget_it_still_asks_for_fine_runs():
    study = forrester_study(fidelities={"coarse": 1, "fine": 1000}, target=-6)
    assert advance(study, 100).best.value <= -6


def test_with_four_levels_the_first_design_leaves_room_for_a_later_top_run():
    def levels(x, k):
        return forrester(x["x"]) + (3 - k) * (x["x"] - 0.5)

    result = minimize(levels, fidelities={0: 0.1, 1: 1, 2: 10, 3: 100}, budget=250)
    assert result.trials[-1].fidelity == 3 and result.value < -5.9
    assert {trial.fidelity for trial in result.trials} == {0, 1, 2, 3}


def test_added_cheap_runs_guide_fine_ones_and_are_never_the_best():
    study = forrester_study()
    for x in np.linspace(0, 1, 30):
        study.add({"x": x}, forrester(x) - 100, fidelity="coarse")
    assert -6.03 < advance(study, 10, fidelity="fine").best.value <= -6


def test_two_fine_runs_do_not_look_like_certainty():
    study, grid = forrester_study(), np.linspace(0, 1, 101)
    for x in np.linspace(0, 1, 50):
        study.add({"x": x}, tilted(x), fidelity="coarse")
    for x in (0.1, 0.4):
        study.add({"x": x}, forrester(x))
    centre, deviation = study.predict([{"x": x} for x in grid])
    assert np.mean(abs(centre - np.vectorize(forrester)(grid)) <= 3 * deviation) >= 0.85


def test_an_optimum_in_a_corner_is_not_run_twice():
    result = minimize(lambda x: x["a"] + x["b"], SQUARE, fidelities=None, budget=70)
    assert result.value == 0 and all_distinct(result.trials)


def test_under_noise_the_result_has_the_best_mean_not_the_luckiest_value():
    def noisy(x, trial):
        return x["x"] ** 2 + np.random.default_rng(trial.seed).normal()

    results = [
        minimize(noisy, {"x": (-3, 3)}, fidelities=None, budget=60, seed=s) for s in range(12)
    ]
    luckiest = [min(result.trials, key=lambda trial: trial.value) for result in results]
    assert median(result.x["x"] ** 2 for result in results) < 0.1
    assert sum(r.x != t.x for r, t in zip(results, luckiest, strict=True)) >= 6
    # The luckiest of 60 lies over two deviations below the truth. The estimate must not.
    assert median(t.x["x"] ** 2 - t.value for t in luckiest) > 1.5
    found = [result for result in results if result.estimate is not None]
    assert median(abs(r.estimate - r.x["x"] ** 2) / r.estimate_std for r in found) < 2


def test_a_rough_function_is_not_taken_for_a_noisy_one():
    def rough(x):
        return x["x"] ** 2 + 0.3 * math.sin(400 * x["x"])

    result = minimize(rough, {"x": (-3, 3)}, fidelities=None, budget=40)
    assert result.value == min(trial.value for trial in result.trials)


@pytest.mark.parametrize("kind", ["noise", "unrelated", "constant"])
def test_a_useless_cheap_model_is_soon_no_longer_paid_for(kind):
    def function(x, fidelity, trial):
        if fidelity == "fine":
            return (x["a"] - 0.7) ** 2 + math.sin(4 * x["b"]) * x["a"]
        noise = np.random.default_rng(trial.seed).normal()
        return {"noise": noise, "unrelated": math.cos(9 * x["a"] - 7 * x["b"]), "constant": 1}[kind]

    result = minimize(function, SQUARE, budget=300)
    assert result.value < -0.666 and cost_at(result, "coarse") < 0.2 * result.cost


def test_it_mostly_leaves_the_basin_that_the_cheap_model_prefers():
    def wells(x, fidelity):
        point = np.array(list(x.values()))
        wide, narrow = (
            np.exp(-6 * ((point - 0.25) ** 2).sum()),
            np.exp(-14 * ((point - 0.8) ** 2).sum()),
        )
        return -wide - narrow * (1.3 if fidelity == "fine" else 0.6)

    space = dict.fromkeys("abcd", (0, 1))
    results = [minimize(wells, space, budget=400, target=-1.25, seed=seed) for seed in range(8)]
    assert sum(result.value <= -1.25 for result in results) >= 5


def test_outputs_that_span_orders_of_magnitude_are_resolved_near_the_optimum():
    def steep(x):
        return math.exp(40 * ((x["a"] - 0.3) ** 2 + (x["b"] - 0.6) ** 2))

    assert minimize(steep, SQUARE, fidelities=None, budget=45, target=1.02).value <= 1.02


def test_once_there_is_a_top_run_a_batch_is_spread_out_and_useful():
    study = forrester_study()
    while study.best is None:
        advance(study, 1)
    batch = study.ask(4, fidelity="fine") + study.ask(2, fidelity="fine")
    assert np.diff(sorted(trial.x["x"] for trial in batch)).min() > 1e-3
    assert min(simulate(trial.x, "fine") for trial in batch) < -1  # the other basin: -0.99


def test_before_any_top_run_a_batch_of_them_is_spread_out_too():
    studies = (advance(forrester_study(seed), 10, fidelity="coarse") for seed in range(20))
    batches = [sorted(t.x["x"] for t in study.ask(4, fidelity="fine")) for study in studies]
    # Now and then the last goes beside the first, to learn its slope.
    assert (np.diff(batches).min(-1) < 0.01).sum() <= 4


def test_it_works_with_30_inputs_and_thousands_of_cheap_runs():
    names, random = [f"x{i}" for i in range(30)], np.random.default_rng(SHIFT)

    def bowl(x, fidelity):
        return sum((v - 0.3) ** 2 * 0.8**i for i, v in enumerate(x.values())) + (
            fidelity == "coarse"
        )

    study = mfbo.Study(
        dict.fromkeys(names, (0, 1)), fidelities={"coarse": 1, "fine": 100}, seed=SHIFT
    )
    for point in random.random((2000, 30)).tolist():
        x = dict(zip(names, point, strict=True))
        study.add(x, bowl(x, "coarse"), fidelity="coarse")
    best_known = min(trial.value for trial in study.trials) - 1
    assert advance(study, 2, bowl, fidelity="fine").best.value < best_known / 2


def test_a_constraint_that_only_fine_runs_give_is_learned_from_them():
    def beam(x, fidelity):
        return {"mass": x["t"], **({"stress": 500 / x["t"]} if fidelity == "fine" else {})}

    options = {"objective": "mass", "constraints": {"stress": "<= 250"}, "budget": 200}
    result = minimize(beam, {"t": (1, 5)}, **options)
    assert all(trial.state == "done" for trial in result.trials)
    assert 2 <= result.x["t"] < 2.02


def test_a_rule_on_integers_holds_in_every_run():
    space = dict.fromkeys("ab", mfbo.Integer(1, 32))
    result = minimize(
        lambda x: (x["a"] - 5) ** 2 + (x["b"] - 5) ** 2,
        space,
        fidelities=None,
        rules=["a * b <= 16"],
        budget=30,
    )
    assert result.x == {"a": 4, "b": 4} and all(t.x["a"] * t.x["b"] <= 16 for t in result.trials)


def test_a_mixed_space_is_solved_and_its_choices_have_no_order():
    space = {
        "rate": mfbo.Real(1e-5, 1e-1, log=True),
        "width": mfbo.Integer(8, 512, log=True),
        "depth": mfbo.Integer(0, 10, step=2),
        "kind": mfbo.Choice(["a", "b", "c", "d"]),
    }

    def loss(x, fidelity):
        value = (math.log10(x["rate"]) + 3) ** 2 + math.log(x["width"] / 64) ** 2
        return value + (x["depth"] - 4) ** 2 / 8 + (x["kind"] != "c") + (fidelity == "coarse")

    result = minimize(loss, space, budget=300, target=0.05)
    assert (result.x["depth"], result.x["kind"]) == (4, "c") and result.value <= 0.05
    assert all(type(t.x["width"]) is int and t.x["depth"] % 2 == 0 for t in result.trials)
    features = result.study._core.planner().history().domain.features
    points = result.study._core.planner().history().X[:1].repeat(4, 1)
    points[:, 3] = points.new_tensor([0.125, 0.375, 0.625, 0.875])
    assert len({round(d, 9) for d in torch.pdist(features(points)).tolist()}) == 1


@pytest.mark.parametrize("method", ["auto", "vfeei", "ego"])
def test_a_small_space_that_is_used_up_ends_the_study(method):
    space = {"n": mfbo.Integer(1, 3), "kind": mfbo.Choice(["p", "q"])}
    result = minimize(lambda x, k: x["n"] + (x["kind"] == "p"), space, budget=1000, method=method)
    assert result.x == {"n": 1, "kind": "q"} and all_distinct(result.trials)
    assert "every design" in result.stop_reason


def test_a_level_that_always_fails_is_given_up():
    study = advance(
        forrester_study(budget=200), 60, lambda x, k: simulate(x, k) if k == "fine" else None
    )
    assert study.best.value <= -6


@pytest.mark.parametrize("seed", range(6))
def test_a_dip_in_a_flat_function_is_found(seed):
    a, b = np.random.default_rng(seed + SHIFT).uniform(0.2, 0.8, 2)

    def dip(x):  # on an eighth of the square
        return min(0, (x["a"] - a) ** 2 + (x["b"] - b) ** 2 - 0.04)

    assert minimize(dip, SQUARE, seed, fidelities=None, budget=30, target=-1e-9).value < 0


def test_a_tiny_feasible_set_is_reached_about_as_soon_as_by_minimizing_the_distance():
    def runs(seed):
        centre = np.random.default_rng(seed + SHIFT).uniform(0.2, 0.8, 2)

        def function(x):
            return {"f": x["a"] + x["b"], "distance": math.dist(centre, x.values())}

        limit = {"objective": "f", "constraints": {"distance": "<= 0.002"}, "target": 2}
        return len(minimize(function, SQUARE, seed, fidelities=None, budget=60, **limit).trials)

    assert median(map(runs, range(5))) <= 27  # the distance alone takes 13 to 23


def test_a_cost_ratio_of_2_is_no_worse_than_no_cheap_level():
    def bowl(x, level):
        return sum(k * (v - 0.3 - 0.03 * level) ** 2 for k, v in enumerate(x.values(), start=1))

    space = dict.fromkeys("abcdefgh", (0, 1))
    both, alone = (minimize(bowl, space, fidelities=f, budget=40) for f in ({0: 1, 1: 2}, {1: 2}))
    assert both.value <= alone.value < 0.5


@pytest.mark.parametrize("order", [("good", "useless"), ("useless", "good")])
def test_of_two_cheap_models_of_one_price_the_good_one_leads_in_either_order(order):
    def function(x, fidelity):
        if fidelity == "useless":
            return math.cos(9 * x["a"] - 7 * x["b"])
        value = (x["a"] - 0.7) ** 2 + math.sin(4 * x["b"]) * x["a"]
        return value if fidelity == "fine" else 0.8 * value + 0.05 * x["a"]

    result = minimize(
        function, SQUARE, fidelities=dict.fromkeys(order, 1) | {"fine": 20}, budget=200
    )
    assert result.value < -0.66 and cost_at(result, "good") > cost_at(result, "useless")


def test_a_caller_that_keeps_nothing_but_the_runs_reaches_the_optimum_too():
    trials = []
    while sum(TWO_LEVELS[trial.fidelity] for trial in trials) < 120:
        study = forrester_study()
        for trial in trials:
            study.add(trial.x, trial.value, fidelity=trial.fidelity)
        trials = advance(study, 1).trials
    assert study.best.value <= -6 and all_distinct(trials)


def test_a_choice_of_1000_options_is_fitted_with_one_length_scale(monkeypatch):
    sizes, evaluate = set(), LevelLikelihood.__call__
    monkeypatch.setattr(
        LevelLikelihood, "__call__", lambda s, p, *a: sizes.add(p.shape[-1]) or evaluate(s, p, *a)
    )
    study = mfbo.Study({"c": mfbo.Choice(range(1000)), "x": (0, 1)}, seed=SHIFT)
    assert all_distinct(advance(study, 7, lambda x, _: math.sin(x["c"]) + x["x"]).trials)
    assert sizes == {2 + 3}  # with the variance, the factor between levels and the noise
