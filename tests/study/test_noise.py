"""That a study is noisy is a stored fact, and its result then has an estimate."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import mfbo
from mfbo.cli.main import main
from tests.support.data import minimize
from tests.support.seeds import SHIFT
from tests.support.training import tune


def noisy(x, trial):
    return x["x"] ** 2 + np.random.default_rng(trial.seed).normal()


@pytest.fixture(scope="module")
def detected(tmp_path_factory):
    """The file of the first study that finds its noise, and a run there that was very lucky."""
    for seed in range(30):
        file = tmp_path_factory.mktemp("noise") / "s.db"
        result = minimize(
            noisy, {"x": (-3, 3)}, fidelities=None, budget=40, seed=seed, storage=file
        )
        if result.estimate is not None:
            for x in np.linspace(1.41, 1.49, 6).tolist():
                result.study.add({"x": x}, x**2)
            luckiest = result.study.add({"x": 1.45}, min(t.value for t in result.trials) - 0.01)
            return file, luckiest.id, seed + SHIFT
    pytest.fail("No study has found its noise.")


@pytest.mark.parametrize("change", ["retract", "bound"])
def test_detected_noise_outlasts_a_change(change, detected, tmp_path):
    source, luckiest, seed = detected
    file = shutil.copy(source, tmp_path)
    if change == "retract":
        mfbo.Study.load(file).retract(0)
    else:
        mfbo.Study({"x": (-3, 3.1)}, budget=40, seed=seed, storage=file)
    assert mfbo.Study.load(file).best.id != luckiest
    status = subprocess.check_output([sys.executable, "-m", "mfbo", "status", file], text=True)
    assert "noisy" in status and f"in trial {luckiest}." not in status


REPEATS = [400, 560, 600, 620, 648, 670]  # their mean is 583, with a standard error of 40


def repeated(values, **options):
    study = mfbo.Study({"x": (0, 1)}, budget=1, target=1e4, **options)
    for x, value in [(0, 1500), (0.25, 900), (0.75, 950), (1, 1400), *((0.5, v) for v in values)]:
        study.add({"x": x}, value)
    return study


def test_the_result_has_an_estimate_beside_a_typical_run_whatever_their_order():
    results = [repeated(v).run(noisy, progress=False) for v in (REPEATS, REPEATS[::-1])]
    for result in results:
        assert result.x == {"x": 0.5} and result.value in (560, 600)
        assert result.estimate == pytest.approx(583, abs=25) and 20 < result.estimate_std < 60
        assert f"{result.estimate:.6g} ± {result.estimate_std:.2g}" in result.message
    assert results[0].value == results[1].value


def test_without_torch_the_estimate_is_the_mean_of_the_repeats(tmp_path):
    repeated(REPEATS, storage=tmp_path / "s.db")
    command = [sys.executable, "-m", "mfbo", "status", tmp_path / "s.db"]
    assert "583 ± 40" in subprocess.check_output(command, encoding="utf-8")


def test_repeats_that_differ_by_rounding_are_no_noise():
    result = repeated([583.0, 583.0 + 1e-10]).run(noisy, progress=False)
    assert result.estimate is None and result.value == 583


def test_repeats_that_differ_in_a_constraint_alone_show_noise():
    study = mfbo.Study({"t": (1, 5)}, objective="m", constraints={"s": "<= 250"})
    for t, s in [(1, 600), (2, 300), (2.4, 249), (2.4, 262), (2.4, 255), (3, 200), (5, 120)]:
        study.add({"t": t}, {"m": t, "s": s})
    assert study.best.x == {"t": 3}


def noisy_limit(seed, **options):
    """The limit truly holds from t = 2.4 up."""

    def simulate(x, trial):
        scatter = 0.03 * np.random.default_rng(trial.seed).normal()
        return {"m": x["t"], "s": 600 / x["t"] * (1 + scatter)}

    problem = {"objective": "m", "constraints": {"s": "<= 250"}, "fidelities": None, "budget": 25}
    return minimize(simulate, {"t": (1, 5)}, seed, **problem | options)


@pytest.mark.parametrize("declared", [None, True])
def test_under_a_noisy_limit_the_design_truly_meets_it(declared):
    results = [noisy_limit(seed, noisy=declared) for seed in range(5)]
    assert sum(result.x["t"] >= 2.4 for result in results) >= 4  # 1 in 40 may miss
    assert all(result.feasible and result.x["t"] < 2.7 for result in results)
    for result in (result for result in results if result.estimate is not None):
        mean, std = result.study.predict(result.x, output="s")
        assert mean + 1.96 * std <= 250


def test_a_run_that_met_a_noisy_limit_by_luck_alone_is_not_called_feasible(tmp_path, capsys):
    options = {"objective": "m", "constraints": {"s": "<= 250"}, "storage": tmp_path / "s.db"}
    study = mfbo.Study({"t": (1, 5)}, **options, budget=1, target=-1)
    for t, s in [(2, 258), (2, 249), (2, 266), (2, 261), (1, 300), (1, 290)]:
        study.add({"t": t}, {"m": t, "s": s})
    assert main(["status", str(tmp_path / "s.db")]) == 0
    assert "no design is known to meet every limit" in capsys.readouterr().out
    assert study.best is None and study.front == []


def test_a_limit_without_noise_needs_no_margin_beside_a_noisy_objective():
    study = mfbo.Study({"n": mfbo.Integer(1, 9)}, objective="f", constraints={"g": "<= 6"})
    for n in [*range(1, 10), 6, 6]:
        study.add({"n": n}, {"f": -n + 0.01 * len(study.trials), "g": n})
    assert study.best.x == {"n": 6}


def bowl(x):
    return 2 * (x["a"] / 20 - 0.3) ** 2 + 2 * (x["b"] / 20 - 0.6) ** 2


@pytest.mark.parametrize(
    ("variable", "method"),
    [
        (mfbo.Integer(0, 20), "auto"),
        (mfbo.Real(0, 20, step=0.5), "auto"),
        ((0, 20), "ego"),
        ((0, 20), "dycors"),
    ],
    ids=str,
)
def test_noise_is_noticed_in_any_space_and_by_any_method(variable, method):
    def simulate(x, trial):
        return bowl(x) + 0.1 * np.random.default_rng(trial.seed).normal()

    space = dict.fromkeys("ab", variable)
    result = minimize(simulate, space, method=method, fidelities=None, budget=36)
    assert result.estimate == pytest.approx(bowl(result.x), abs=0.12)  # 4 standard errors


def test_noise_is_noticed_in_a_training_for_the_cost_of_one_step():
    def train(x, trial):
        random = np.random.default_rng(trial.seed)
        for step in trial.steps():
            trial.report(bowl(x) + 1 / step - 1 / 18 + 0.1 * random.normal())

    result = tune(train, dict.fromkeys("ab", (0, 20)))
    assert abs(result.estimate - bowl(result.x)) < 4 * result.estimate_std
    assert [trial.cost for trial in result.trials if trial._tag == "replicate"] == [1]


@pytest.mark.parametrize("method", ["auto", "dycors"])
def test_a_rough_function_costs_one_repeat_at_most_and_is_not_taken_for_noisy(method):
    def rough(x):
        return bowl(x) + 0.1 * np.random.default_rng([x["a"], x["b"]]).normal()

    space = dict.fromkeys("ab", mfbo.Integer(0, 20))
    result = minimize(rough, space, method=method, fidelities=None, budget=30)
    assert len({tuple(trial.x.values()) for trial in result.trials}) >= 29
    assert result.estimate is None and result.value == min(t.value for t in result.trials)
