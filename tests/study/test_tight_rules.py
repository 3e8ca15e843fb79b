"""Rules that chance never keeps: equalities of reals, and thin slabs."""

import pickle

import numpy as np
import pytest

import mfbo
from tests.support.data import minimize

FIVE = dict.fromkeys("abcde", (0, 1))
AIM = np.array([0.5, 0.4, 0.3, 0.2, -0.3])


def distance(x):
    """On the simplex it is least at (0.4, 0.3, 0.2, 0.1, 0), where it is 0.13."""
    return float(np.square(np.array([x[name] for name in "abcde"]) - AIM).sum())


@pytest.mark.parametrize(
    "rules",
    [
        ["1 <= a+b+c+d+e <= 1"],
        ["a+b+c+d+e == 1"],
        ["a+b+c+d+e <= 1", "a+b+c+d >= 1 - e"],
        ["abs(a+b+c+d+e - 1) <= 1e-7"],
    ],
    ids=str,
)
def test_the_search_stays_on_a_plane_and_finds_its_optimum(rules):
    result = minimize(distance, FIVE, rules=rules, fidelities=None, budget=30, target=0.132)
    assert result.value == pytest.approx(0.13, abs=2e-3)
    assert all(sum(trial.x.values()) == pytest.approx(1, abs=2e-7) for trial in result.trials)


@pytest.mark.parametrize("method", ["dycors", "mam"])
def test_the_published_methods_keep_an_equality_too(method):
    options = {"rules": ["a+b+c+d+e == 1"], "fidelities": None, "budget": 15, "method": method}
    sums = [sum(trial.x.values()) for trial in minimize(distance, FIVE, **options).trials]
    assert sums == pytest.approx([1] * 15)


def test_a_curved_equality_on_log_scales_beside_an_integer_is_kept():
    space = {"a": mfbo.Real(1e-3, 1e3, log=True), "b": (0.1, 10), "n": mfbo.Integer(1, 4)}
    options = {"rules": ["a * b == n"], "fidelities": None, "budget": 25, "target": 2.01}
    result = minimize(lambda x: x["a"] + x["b"], space, **options)
    assert all(t.x["a"] * t.x["b"] == pytest.approx(t.x["n"]) for t in result.trials)
    assert result.value == pytest.approx(2, abs=0.05)  # at a = b = n = 1


def test_a_start_design_is_completed_on_the_plane_and_a_run_off_it_is_never_the_best():
    study = pickle.loads(pickle.dumps(mfbo.Study(FIVE, rules="a+b+c+d+e == 1", start={"a": 0.6})))
    (trial,) = study.ask()
    assert trial.x["a"] == 0.6 and sum(trial.x.values()) == pytest.approx(1)
    study.add(dict.fromkeys(FIVE, 0.19), 1.0)
    study.add(dict.fromkeys(FIVE, 0.2), 2.0)
    assert study.best.value == 2


@pytest.mark.parametrize(
    ("rule", "words"), [("a + b == 3", "No design"), ("a == 0.3 or b < 0.5", "beside `or`")]
)
def test_an_equality_that_no_search_can_keep_is_refused(rule, words):
    with pytest.raises(ValueError, match=words):
        mfbo.Study(FIVE, rules=[rule])
