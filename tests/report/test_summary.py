"""The first screen of a report, which someone reads to sign off a design."""

import numpy as np
import pytest
from scipy.stats import norm

import mfbo
from mfbo.report.answers import questions
from mfbo.report.diagnostics import Diagnostics
from mfbo.report.summary import summary

PROBLEM = {"objective": "mass", "constraints": {"stress": "<= 250"}, "noisy": False}


def beam(x):
    return {"mass": 2 * x["t"], "stress": 500 / x["t"]}


def summary_of(study):
    data = Diagnostics(study)
    found = summary(data, [ask(data) for ask in questions(data).values()])
    limits, certainty, advice = map(" ".join, found.lists.values())
    return {row[0]: row[1:] for row in found.table}, limits, certainty, advice


def with_runs(thicknesses, **options):
    study = mfbo.Study({"t": (1, 5)}, **PROBLEM, **options)
    for t in thicknesses:
        study.add({"t": t}, beam({"t": t}))
    return study


def test_the_answer_stands_beside_the_start_design_with_the_change():
    rows, limits, _, advice = summary_of(with_runs([1, 4, 2, 5], start={"t": 4}))
    assert rows["mass"] == [4, 8, "-50.0%"] and rows["stress"] == [250, 125, "+100.0%"]
    assert rows["keeps all limits"] == ["yes", "yes", ""]
    assert "stress <= 250" in limits and "give the variables a scatter" in advice


def test_without_a_start_design_the_best_added_run_is_the_comparison():
    study = with_runs([1, 5, 4])  # the lightest of these breaks the limit
    study.run(beam, budget=8, progress=False)
    assert summary_of(study)[0]["t"][:2] == [study.best.x["t"], 4]


def test_the_studys_own_first_run_is_not_passed_off_as_a_starting_design():
    result = mfbo.minimize(beam, {"t": (1, 5)}, **PROBLEM, budget=5, progress=False)
    assert summary_of(result)[0]["name"] == ["this design"]


def test_a_design_that_breaks_a_limit_is_not_to_be_accepted():
    *_, advice = summary_of(with_runs([1, 1.2, 1.4, 1.6]))
    assert advice.startswith("Do not accept") and "scatter" not in advice


def test_under_tolerances_the_start_design_is_shown_with_its_yield():
    space, options = {"t": mfbo.Real(1, 5, scatter=0.1)}, {"start": {"t": 2.1}, "budget": 14}
    rows, _, certainty, _ = summary_of(mfbo.minimize(beam, space, **PROBLEM, **options))
    found, start = (float(text.rstrip("%")) / 100 for text in rows["yield"][:2])
    assert start == pytest.approx(norm.cdf(1), abs=0.03)  # one deviation from the limit at t = 2
    assert found >= 0.99 and "predictions" in certainty


def test_a_calibration_that_cannot_tell_two_variables_apart_says_what_to_do():
    def decay(x):
        return np.exp(-x["a"] * x["b"] * np.arange(12))

    measured, space = decay({"a": 0.5, "b": 0.6}), dict.fromkeys("ab", (0.2, 1))
    result = mfbo.calibrate(decay, space, measured=measured, sigma=0.01, budget=30, progress=False)
    _, _, certainty, advice = summary_of(result)
    assert "does not determine a and b" in certainty and "Fix a variable" in advice
