"""Numbers that may stand for "no result": listed, asked about, or merely bad."""

import sys

import numpy as np
import pytest

import mfbo
from tests.support.data import minimize

SQUARE = {"a": (0, 1), "b": (0, 1)}


def study_of(results, **options):
    study = mfbo.Study({"a": (0, 1)}, **options)
    for index, result in enumerate(results):
        study.add({"a": index / len(results)}, result)
    return study


@pytest.mark.parametrize(
    ("values", "direction", "best"),
    [
        ([3.2, 2.5, -9999, 2.9], "minimize", 2.5),
        ([-999, 3.2, -1e30, 2.5], "minimize", 2.5),
        ([-3.2, -2.5, 1e10, -5e9], "minimize", -3.2),
        ([3.2e8, 2.51e8, -9999], "minimize", 2.51e8),
        ([3.2, float(np.float32(-999.9)), 2.5], "minimize", 2.5),
        ([3.2, 9999, 2.5], "maximize", 3.2),
        ([3.2, 1e10, 2.5], "maximize", 3.2),
        ([3.2, sys.float_info.max, 2**31 - 1], "maximize", 3.2),
        ([1e14, 1e15, 1e16, 1e20], "maximize", 1e16),
    ],
)
def test_a_far_round_value_that_would_win_stops_the_study_and_is_kept(values, direction, best):
    study = study_of(values, direction=direction)
    assert study.best.value == best and "failure_values" in study.stop_reason
    with pytest.warns(mfbo.StudyWarning, match="far beyond all others"):
        assert study.ask() == []
    assert [(t.state, t.value) for t in study.trials] == [("done", value) for value in values]


@pytest.mark.parametrize("limit", [{"stress": "<= 250"}, {"usage": "<= 1"}])
def test_a_far_round_value_that_would_meet_a_limit_stops_the_study(limit):
    results = [{"m": m, "stress": s} for m, s in [(1, -9999), (2, 1300.5), (3, 240.1)]]
    study = study_of(results, objective="m", constraints=limit, derived={"usage": "stress / 250"})
    assert study.best.value == 3 and "stress = -9999" in study.stop_reason


@pytest.mark.parametrize(
    "values",
    [
        [3.217e30, 1.943e31, 7.013e29],  # in small units
        [1e-9, 213456.7, 345678.9],  # a run at the very optimum
        [0, 1e12, 2e12],
        [3, 20000, 50000],
        [1.5, 0.2, -123456.7],  # a deep well
        [-800, -3000, -1250],
    ],
)
def test_values_that_are_merely_large_are_taken_as_they_are(values):
    study = study_of(values)
    assert study.best.value == min(values) and study.stop_reason is None
    predicted = study.predict([trial.x for trial in study.trials]).mean
    assert predicted == pytest.approx(values, abs=1e-3 * max(map(abs, values)))


def test_a_far_value_is_the_best_once_the_user_has_called_it_real(tmp_path):
    values = [1e14, 1e15, 1e16, 1e20]
    assert study_of(values, direction="maximize", failure_values=[]).best.value == 1e20
    study = study_of(values, direction="maximize", storage=tmp_path / "s.db")
    with pytest.raises(ValueError, match="no value that is in question"):
        study.accept(0)
    study.accept(3)
    study = mfbo.Study.load(tmp_path / "s.db")
    assert study.best.value == 1e20 and study.ask()


def marked(x):
    return -9999 if x["a"] > 0.7 else (x["a"] - 0.4) ** 2 + (x["b"] - 0.6) ** 2


def test_a_run_stops_at_the_question_and_goes_on_once_the_mark_is_listed():
    start = [{"a": 0.1}, {"a": 0.9}]
    with pytest.warns(mfbo.StudyWarning, match=r"failure_values=\[-9999"):
        first = minimize(marked, SQUARE, fidelities=None, start=start, budget=25, target=1e-3)
    assert len(first.trials) == 2 and first.x["a"] == 0.1 and "-9999" in first.message
    result = first.study.run(marked, failure_values=[-9999], progress=False)
    assert result.trials[1].state == "failed" and 0 <= result.value <= 1e-3


def test_a_mark_that_is_taken_off_the_list_is_a_result_again(tmp_path):
    options = {"storage": tmp_path / "s.db"}
    assert study_of([3.5, -1, 2.5], failure_values=[-1], **options).best.value == 2.5
    assert study_of([], failure_values=[], **options).best.value == -1


@pytest.mark.parametrize("given", [-9999, "-9999", [float("nan")], [None]])
def test_failure_values_must_be_a_list_of_numbers(given):
    with pytest.raises(ValueError, match="list of finite numbers"):
        mfbo.Study(SQUARE, failure_values=given)


@pytest.mark.parametrize(
    "penalty",
    [lambda _: 12345.6, lambda x: 3.7e9 * (1 + x["a"]), lambda _: sys.float_info.max],
    ids=["large", "varying", "largest"],
)
def test_the_search_withstands_a_huge_bad_value_on_a_third_of_the_space(penalty):
    def function(x):
        is_invalid = x["a"] + x["b"] > 1.18
        return penalty(x) if is_invalid else (x["a"] - 0.6) ** 2 + (x["b"] - 0.45) ** 2

    options = {"start": {"a": 0.9, "b": 0.9}, "fidelities": None, "budget": 30, "target": 1e-3}
    results = [minimize(function, SQUARE, seed, **options) for seed in range(3)]
    assert sorted(result.value for result in results)[1] <= 1e-3
    assert results[0].trials[0].value == penalty({"a": 0.9})


def test_beside_a_huge_value_predictions_stay_useful_and_call_its_design_bad():
    results = [{"f": -a, "g": 2 * a / 6 if a < 5 else 1e99} for a in range(6)]
    study = study_of(results, objective="f", constraints={"g": "<= 1"})
    assert study.predict({"a": 0.25}, output="g").mean == pytest.approx(0.5, abs=0.05)
    assert study.predict({"a": 5 / 6}, output="g").mean > 4 / 3


def test_if_every_run_gives_the_same_the_message_says_so():
    assert "No run differed" in minimize(lambda x, k: 1e6, budget=50).message
    assert "No run differed" not in minimize(budget=50).message
