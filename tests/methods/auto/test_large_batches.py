"""Batches that are chosen by Thompson sampling."""

import numpy as np
import pytest
import torch

import mfbo
from mfbo.models import FidelityRangeGP, HierarchicalKriging
from mfbo.models.output import Output
from mfbo.models.paths import top_paths
from tests.support.data import converging, design, fit, rand, wavy
from tests.support.seeds import SHIFT

SPACE = {f"x{k}": (0, 1) for k in range(4)}


def rounds(simulate, count=3, size=64, space=SPACE, **options):
    study, batches = mfbo.Study(space, seed=SHIFT, **options), []
    for _ in range(count):
        batches.append([study.tell(t, simulate(t.x, t.fidelity)) for t in study.ask(size)])
    return study, batches


def bowl(x, fidelity=None):
    return sum((value - 0.7) ** 2 for value in x.values()) + 0.2 * x["x0"] * (fidelity == "coarse")


@pytest.mark.parametrize("kind", ["levels", "range", "two outputs"])
def test_rough_paths_have_the_posteriors_mean_and_variance(kind):
    X = rand(16, 3) if kind == "range" else design((10, 4))
    Y = converging(X) if kind == "range" else wavy(X)
    Y = torch.cat([Y, X[:, :1].cos() - Y], -1) if kind == "two outputs" else Y
    model = fit((FidelityRangeGP if kind == "range" else HierarchicalKriging)(X, Y))
    x = rand(5, 2, seed=3)
    mean, variance = (t.view(5, -1).T for t in model.moments(torch.cat([x, 1 + 0 * x[:, :1]], -1)))
    torch.manual_seed(SHIFT)
    draws = torch.cat([top_paths(Output(model).all, x, 100) for _ in range(40)])
    z = (draws - mean) / variance.sqrt()
    assert z.mean(0).abs().max() < 0.1 and (z.std(0) - 1).abs().max() < 0.25


def test_each_round_is_full_new_and_closer_to_the_optimum():
    study, batches = rounds(bowl, size=256)
    assert len({tuple(trial.x.values()) for batch in batches for trial in batch}) == 3 * 256
    first, *_, last = (np.median([trial.value for trial in batch]) for batch in batches)
    assert last < first / 10 and study.best.value < 1e-3


def test_most_runs_are_cheap_and_the_budget_is_kept():
    study, batches = rounds(bowl, count=5, fidelities={"coarse": 1, "fine": 10}, budget=300)
    assert 0 < [trial.fidelity for trial in batches[1]].count("fine") < 12
    assert 290 < study.cost <= 300 and study.best.value < 0.01


def test_a_batch_keeps_the_rules_and_gathers_where_the_limit_holds():
    def limited(x, _):
        return {"f": bowl(x), "g": x["x0"]}

    options = {"objective": "f", "constraints": {"g": "<= 0.2"}, "rules": ["x1 <= 0.5"]}
    study, batches = rounds(limited, **options)
    assert all(trial.x["x1"] <= 0.5 for trial in study.trials)
    assert np.mean([trial.x["x0"] <= 0.201 for trial in batches[1]]) > 0.8
    assert study.best.value < 0.5**2 + 0.2**2 + 0.03


def test_a_batch_spreads_along_a_front():
    def opposed(x, _):
        gap = sum((x[name] - 0.5) ** 2 for name in ("x1", "x2", "x3"))
        return {"f": x["x0"] + gap, "g": 1 - x["x0"] ** 2 + gap}

    last = rounds(opposed, objective=["f", "g"])[1][-1]
    assert np.ptp([trial.x["x0"] for trial in last]) > 0.6
    assert np.median([trial.outputs["f"] - trial.x["x0"] for trial in last]) < 0.05


def test_a_small_lattice_is_run_once_and_then_exhausted():
    space = dict.fromkeys(["x0", "x1"], mfbo.Integer(0, 9))
    study, _ = rounds(bowl, size=40, count=4, space=space, noisy=False)
    assert len({tuple(trial.x.values()) for trial in study.trials}) == len(study.trials) == 100


def test_a_batch_from_a_table_has_the_best_rows():
    columns = dict(zip(SPACE, rand(4, 3000).numpy(), strict=True))
    best = np.sort(sum((own - 0.7) ** 2 for own in columns.values()))
    study, _ = rounds(lambda x, _: bowl({k: x[k] for k in SPACE}), 2, space=mfbo.Table(columns))
    assert len({trial.x["row"] for trial in study.trials}) == 128 and study.best.value <= best[2]


def test_the_seed_alone_fixes_a_batch():
    state = torch.get_rng_state()
    assert rounds(bowl, 2)[1] == rounds(bowl, 2)[1] and torch.equal(state, torch.get_rng_state())
