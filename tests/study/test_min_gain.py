"""`min_gain` ends a study that has converged."""

import re

import pytest

import mfbo
from tests.support.data import minimize
from tests.support.seeds import SHIFT

SQUARE = {"a": (0, 1), "b": (0, 1)}


def bowl(x, fidelity="fine"):
    return 100 + (x["a"] - 0.3) ** 2 + 3 * (x["b"] - 0.6) ** 2 + 0.1 * x["a"] * (fidelity != "fine")


@pytest.mark.parametrize("method", ["auto", "ego"])
def test_a_study_stops_near_the_optimum_and_says_what_a_further_run_might_gain(method):
    result = minimize(bowl, SQUARE, fidelities=None, budget=80, min_gain=1e-3, method=method)
    promised = float(re.search(r"improve value by (\S+), which", result.message)[1])
    assert result.cost < 40 and result.value < 100 + 3e-3 and 0 <= promised < 1e-3


def test_it_needs_no_budget_and_is_in_the_objectives_units_in_either_direction():
    def simulate(x, fidelity):
        return -1e6 * bowl(x, fidelity)

    options = {"fidelities": {"coarse": 1, "fine": 10}, "seed": SHIFT, "progress": False}
    result = mfbo.maximize(simulate, SQUARE, min_gain=1e3, time_limit=100, **options)
    assert "converged" in result.stop_reason and result.value > -1e8 - 3e3


def test_a_study_without_a_feasible_run_has_not_converged():
    options = {"objective": "f", "constraints": {"f": "<= 0"}, "budget": 12, "min_gain": 10}
    result = minimize(lambda x: {"f": bowl(x)}, SQUARE, fidelities=None, **options)
    assert result.stop_reason == "the budget is spent"


def test_a_stored_study_stays_stopped_until_less_is_asked_for(tmp_path):
    options = {"fidelities": None, "storage": tmp_path / "study.db", "budget": 80}
    first = minimize(bowl, SQUARE, min_gain=0.1, **options)
    loaded = mfbo.Study.load(options["storage"])
    assert "min_gain=0.1" in loaded.stop_reason and not loaded.ask()
    assert minimize(bowl, SQUARE, min_gain=1e-9, **options).cost > first.cost


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"min_gain": 0}, "min_gain"),
        ({"min_gain": "1%"}, "min_gain"),
        ({"min_gain": 1, "objective": ["f", "g"]}, "min_gain is for one objective"),
    ],
)
def test_a_value_that_cannot_be_used_is_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mfbo.Study(SQUARE, **options)
