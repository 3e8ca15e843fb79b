"""That a study is noisy is a stored fact, and its result then has an estimate."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import mfbo
from tests.support.data import minimize
from tests.support.seeds import SHIFT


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
