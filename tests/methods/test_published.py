"""What is particular to each published method."""

import pytest
import torch

import mfbo
from mfbo import methods, problems
from mfbo.methods.domain import Domain
from mfbo.methods.published.asim.mam import next_side
from mfbo.methods.published.kso_his import screen
from mfbo.methods.published.mrso.clusters import cluster, silhouette
from mfbo.methods.published.mrso.detection import DETECTIONS
from tests.support.data import (
    LEAST,
    advance,
    all_distinct,
    forrester_study,
    minimize,
    rand,
    simulate,
    tensor,
)
from tests.support.seeds import SHIFT


def solve(name, **options):
    problem = problems.get(name)
    return mfbo.minimize(problem, **problem.arguments, progress=False, seed=SHIFT, **options)


def test_vfeei_makes_the_papers_first_three_choices_and_goes_on_to_the_optimum():
    study = forrester_study(
        fidelities={"coarse": 1, "fine": 4}, method="vfeei", target=LEAST + 0.01
    )
    start = {
        "fine": [0.02198, 0.53247, 0.99455],
        "coarse": [0.04996, 0.26578, 0.43828, 0.62033, 0.80575, 0.98358],
    }
    for fidelity, train_points in start.items():
        for x in train_points:
            study.add({"x": x}, simulate({"x": x}, fidelity), fidelity=fidelity)
    chosen = advance(study, 20).trials[9:12]
    assert [trial.fidelity for trial in chosen] == ["fine", "fine", "coarse"]
    assert [trial.x["x"] for trial in chosen] == pytest.approx(
        [0.27723, 0.76351, 0.15787], abs=1e-4
    )
    assert study.stop_reason == "the target is reached"


@pytest.mark.parametrize("method", ["vf-clcb", "cei", "auto"])
def test_a_feasible_design_is_found_where_few_are(method):
    result = solve("g6", method=method, budget=40, target=-6000)  # 0.007% of the box is feasible
    assert result.feasible and result.value <= -6000


def test_a_round_of_vf_clcb_gives_each_worker_one_top_run_or_as_many_cheap_ones():
    problem = problems.get("gano")
    study = mfbo.Study(**problem.arguments, method=methods.VFCLCB(batch=3), seed=SHIFT)
    costs = problem.arguments["fidelities"]
    for trial in study.ask(18):
        study.tell(trial, problem(trial.x, trial.fidelity))
    assert sum(costs[t.fidelity] for t in study.ask(100)) == pytest.approx(3 * max(costs.values()))


def test_screening_drops_the_worst_candidate_and_one_on_a_gentle_slope():
    train_points, values = (
        tensor([[0.0], [0.1], [1.0]]),
        tensor([0.0, 0.2, 1.0]),
    )  # the closest pair: 2
    candidates = tensor([[0.3], [0.9], [0.6]])
    assert screen(candidates, tensor([-0.4, 0.95, 5.0]), train_points, values) == [0]
    assert screen(candidates, tensor([-0.4, 0.5, 5.0]), train_points, values) == [0, 1]
    assert screen(candidates, tensor([0.1, 0.95, 5.0]), train_points, values) == [0]


def test_kso_his_solves_goldstein_price_within_the_papers_budget():
    assert solve("goldstein_price", method="kso-his", budget=60, target=3.1).value <= 3.1


@pytest.mark.parametrize("way", DETECTIONS)
def test_detection_finds_the_basins_of_styblinski_tang(way):
    def function(U):
        return problems.get("styblinski_tang2").evaluate(10 * U - 5)[..., 0]

    minima = DETECTIONS[way](function, 2, torch.Generator().manual_seed(SHIFT))
    minima = minima[function(minima).argsort()]
    labels = cluster(minima).tolist()
    found = [(10 * minima[labels.index(k)] - 5).round().tolist() for k in dict.fromkeys(labels)]
    assert found[0] == [-3, -3]
    # Each run of the genetic algorithm is a global search, so it returns only the best.
    assert way == "ga" or sorted(found) == [[-3, -3], [-3, 3], [3, -3], [3, 3]]


def test_the_silhouette_is_scikit_learns():
    from sklearn.metrics import silhouette_score

    X, labels = rand(12, 2), torch.tensor([0] * 6 + [1] * 5 + [2])
    assert silhouette(torch.cdist(X, X), labels) == pytest.approx(silhouette_score(X, labels))


def test_mrso_spends_its_share_on_the_cheap_level_and_starts_the_top_from_its_best():
    trials = solve("styblinski_tang2", method="mrso", budget=40).trials
    cheap = [trial for trial in trials if trial.fidelity == "low"]
    assert 160 <= len(cheap) <= 170 and trials[: len(cheap)] == cheap
    assert trials[len(cheap)].x == min(cheap, key=lambda trial: trial.value).x


def test_asim_reaches_the_welded_beams_optimum():
    result = solve("welded_beam", method="asim", budget=2000, target=1.724853)
    assert result.feasible and result.value == pytest.approx(1.7248523, abs=1e-6)


@pytest.mark.parametrize(("method", "together"), [("asim", 5 * 10), ("mam", 10)])
def test_points_that_do_not_depend_on_each_other_are_handed_out_together(method, together):
    study = mfbo.Study(**problems.get("welded_beam").arguments, method=method)
    assert len(study.ask(1000)) == together  # each particle, and d + 5 samples around it
    assert study.ask() == [] and study.stop_reason is None


def test_mrso_hands_out_its_design_together_and_then_any_number_of_steps():
    problem = problems.get("mrso_f1_d10")
    study = mfbo.Study(**problem.arguments, method="mrso", budget=500)
    design = study.ask(100)
    for trial in design:
        study.tell(trial, problem(trial.x, trial.fidelity))
    assert len(design) == 22 and len(study.ask(8)) == 8


@pytest.mark.parametrize(
    ("error", "internal", "cosine", "expected"),
    [
        (0.1, False, 1.0, (0.2 / 1.5, False)),
        (0.001, True, 1.0, (0.05, False)),
        (0.001, False, -0.5, (0.2 / 1.5, False)),
        (0.001, False, 0.2, (0.2, True)),
        (0.01, False, 0.9, (0.25, False)),
    ],
)
def test_the_trust_region_follows_its_indicators(error, internal, cosine, expected):
    assert next_side(0.2, error=error, internal=internal, cosine=cosine, reused=False) == expected


@pytest.mark.parametrize(
    "build",
    [
        lambda: methods.MRSO(detection="newton"),
        lambda: methods.VFEEI(optimizer="anneal"),
        lambda: methods.VFCLCB(batch=0),
        lambda: methods.ASIM(side=2),
    ],
)
def test_a_bad_option_is_refused_with_its_value(build):
    with pytest.raises(ValueError, match=r"^\w+=\S+ "):
        build()


@pytest.mark.parametrize("start", [{"a": 1.05, "b": 19.5}, {"a": 1.25, "b": 20}])
def test_mam_follows_a_curved_rule_to_the_optimum_on_it(start):
    def bowl(x):
        return (x["a"] - 3) ** 2 + (x["b"] / 5 - 3) ** 2

    options = {"method": "mam", "rules": ["a * b <= 25"], "budget": 150, "start": start}
    result = minimize(bowl, {"a": (1, 3), "b": (10, 20)}, fidelities=None, **options)
    assert result.x["a"] == pytest.approx(5**0.5, abs=0.01)  # by symmetry, a = b / 5


def test_points_are_pulled_inside_even_towards_one_that_is_on_the_limit():
    domain = Domain(dim=1, offsets=(1,), slack=lambda U: U - 0.5 + 1e-12)
    assert domain.pull_inside(tensor([[0.9]]), tensor([0.5])).item() == 0.5


def test_dycors_repeats_no_design_of_integers_where_division_rounds_as_on_cuda(monkeypatch):
    divide = torch.Tensor.__truediv__  # CUDA multiplies by the reciprocal of a number
    monkeypatch.setattr(
        torch.Tensor, "__truediv__", lambda a, b: a * (1 / b) if type(b) is float else divide(a, b)
    )
    space = dict.fromkeys("ab", mfbo.Integer(1, 11))
    options = {"fidelities": None, "budget": 100, "method": "dycors"}
    assert all_distinct(minimize(lambda x: (x["a"] - 5) ** 2 + x["b"], space, **options).trials)
