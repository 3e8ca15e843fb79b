"""The report on every output, and whether its plots can be read."""

import itertools

import numpy as np
import pytest

import mfbo
from mfbo import report
from mfbo.report.axes import without_outliers
from mfbo.report.by_output import cheap_model, trust, variables
from mfbo.report.diagnostics import Diagnostics
from tests.support.data import rand

LONG = [f"a rather long alloy {k}" for k in range(4)]


def study_with(stress_limit, *, outlier=False):
    """Its cheap level is right about the mass, and unrelated in the stress."""
    space = {"a": (0, 1), "b": (0, 1), "rate": mfbo.Real(2e-4, 9e-4, log=True)}
    space |= {"modulus": (210_000, 210_100), "alloy": mfbo.Choice(LONG)}
    study = mfbo.Study(
        space,
        fidelities={"coarse": 1, "fine": 5},
        objective="mass",
        constraints={"stress": f"<= {stress_limit}", "area": "<= 5"},
        derived={"area": "a * b"},
        units={"stress": "MPa"},
    )
    points = zip(np.linspace(0, 1, 20), rand(20, 3).tolist(), strict=True)
    for index, (b, (a, u, v)) in enumerate(points):
        x = {"a": a, "b": b, "rate": 2e-4 * 4.5**u, "modulus": 210_000 + 100 * v}
        x["alloy"], spike = LONG[index % 4], 1e4 * (outlier and index == 7)
        study.add(
            x, {"mass": 1.1 * a + spike, "stress": 100 + 400 * (b - 0.5) ** 2}, fidelity="coarse"
        )
        study.add(x, {"mass": a + spike, "stress": 100 + 100 * b + 30 * spike})
    return study


def test_a_cheap_level_that_is_wrong_about_a_deciding_constraint_is_not_called_good():
    answer = cheap_model(Diagnostics(study_with(150)))
    assert answer.verdict.startswith("Not for stress") and "Those of mass do" in answer.verdict
    assert [(row[0], *row[2:]) for row in answer.table[1:]] == [
        ("mass", "yes", "yes"),
        ("stress (MPa)", "no", "yes"),
    ]


def test_one_that_no_run_came_near_is_listed_but_does_not_decide():
    answer = cheap_model(Diagnostics(study_with(900)))
    assert answer.verdict.startswith("Yes") and answer.table[2][2:] == ["no", "no"]


def test_trust_follows_the_worst_output_that_matters():
    study = mfbo.Study({"a": (0, 1)}, objective="f", constraints={"g": "<= 0"})
    for a, g in zip(np.linspace(0, 1, 30), rand(30).tolist(), strict=True):
        study.add({"a": a}, {"f": a * a, "g": g - 0.5})
    verdict = trust(Diagnostics(study)).verdict
    assert " g " in verdict and verdict.endswith("It is good for f.")


def test_each_output_has_its_own_variables():
    answer = variables(Diagnostics(study_with(150)))
    assert answer.verdict.startswith("Most of all, a for mass, b for stress.")
    assert answer.table[0] == ["variable", "mass", "stress", "area"]
    shares = [float(row[3].removesuffix("%")) for row in answer.table[1:]]
    assert shares == pytest.approx([400 / 7, 400 / 7, 0, 0, 0], abs=12)  # of a product, by hand


def test_active_constraints_are_named():
    study = mfbo.Study({"a": (0, 1)}, objective="f", constraints={"g": "<= 100", "h": ">= 0"})
    study.add({"a": 0.9}, {"f": 2, "g": 50, "h": 9})
    assert Diagnostics(study).holding_back().startswith("No constraint, rule or bound")
    study.add({"a": 0.5}, {"f": 1, "g": 99, "h": 5})
    assert Diagnostics(study).holding_back().endswith(": g <= 100.")


@pytest.fixture(scope="module")
def spiked():
    return study_with(150, outlier=True)


@pytest.mark.parametrize(
    "name", ["progress", "slices", "fidelities", "validation", "importance", "margins"]
)
def test_a_plot_takes_an_output_and_neither_its_legend_nor_its_ticks_overlap(spiked, name):
    figure = getattr(report, f"plot_{name}")(spiked, output="stress")
    figure.draw_without_rendering()
    for axes in figure.axes:
        assert "stress" in axes.get_xlabel() + axes.get_ylabel()
        legend, panel = axes.get_legend(), axes.get_window_extent()
        assert legend is None or not legend.get_window_extent().overlaps(panel)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
            shown = [t.label1 for t in ticks if low <= t.get_loc() <= high and t.label1.get_text()]
            boxes = [label.get_window_extent() for label in shown]
            assert len(boxes) > 1 and not any(
                a.overlaps(b) for a, b in itertools.combinations(boxes, 2)
            )


@pytest.mark.parametrize("name", ["progress", "slices", "fidelities", "validation", "margins"])
def test_one_outlier_squashes_no_plot(spiked, name):
    for axes in getattr(report, f"plot_{name}")(spiked, output="stress").axes:
        assert np.ptp(axes.get_ylim()) < 1000  # the others span 100, and it lies 300,000 away


def test_only_values_far_from_all_the_rest_are_outliers():
    closing_in = 0.5 ** np.arange(40)
    assert len(without_outliers(closing_in)) == 40
    assert without_outliers(np.append(closing_in, [1e3, 2e3])).max() == 1
    assert without_outliers(np.append(closing_in, -50)).min() > 0


def test_an_unknown_output_is_refused_with_the_nearest_name(spiked):
    with pytest.raises(ValueError, match="Did you mean 'stress'"):
        report.plot_slices(spiked, output="stres")
