"""Outputs with many entries: their formulas, limits, models, files and pictures."""

import json

import numpy as np
import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.report import plot_vector, write_report
from mfbo.storage import packing
from tests.support.seeds import SHIFT

pytestmark = pytest.mark.filterwarnings("error::mfbo.FallbackWarning")
T, QUIET = np.linspace(0, 1, 101), {"progress": False, "seed": SHIFT}


def told(formula, outputs):
    study = mfbo.Study({"a": (0, 4)}, objective="y", derived={"y": formula, "less": "g - 1"})
    return study.add({"a": 2}, outputs)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("max(g)", 5),
        ("min(g)", -4),
        ("mean(g)", 1),
        ("sum(g ** 2) / a", 27.5),
        ("g[1] + g[-1]", -2),
        ("max(abs(g - a))", 6),
        ("mean(g[2:4])", 2),
        ("max(less) - min(less)", 9),
        ("sum(max(g, 0))", 10),
        ("max(g - mean(g)) * k", 12),
    ],
)
def test_a_formula_of_a_vector_has_its_value(formula, value):
    trial = told(formula, {"g": np.array([3, -4, 5, -1, 2]), "k": 3})
    assert trial.value == value and trial.outputs["less"] == [2, -5, 4, -2, 1]


@pytest.mark.parametrize(
    ("formula", "reason"),
    [("g[7]", "indices"), ("sum(g + h)", "one length"), ("2 * g", "has 3 entries, not one")],
)
def test_a_formula_that_does_not_suit_its_curves_fails_the_run(formula, reason):
    assert reason in told(formula, {"g": [1, 2, 3], "h": [1, 2]}).error


@pytest.mark.parametrize("formula", ["g[1.5]", "g[a]", "a[0]", "g[0, 1]"])
def test_an_index_that_is_no_whole_number_of_an_output_is_refused(formula):
    with pytest.raises(ValueError, match="an index is a whole number"):
        told(formula, {})


def test_a_curve_is_no_objective():
    with pytest.raises(mfbo.OutputError, match=r"such as max\(g\)"):
        mfbo.Study({"a": (0, 1)}, objective="g").add({"a": 0}, {"g": [1, 2]})


def test_the_largest_error_of_a_line_through_a_parabola_is_chebyshevs():
    def simulate(x):
        return {"line": x["a"] + x["b"] * T - T**2}

    options = {"objective": "worst", "derived": {"worst": "max(abs(line))"}, "budget": 25}
    result = mfbo.minimize(simulate, {"a": (-1, 1), "b": (0, 3)}, **options, **QUIET)
    assert result.value == pytest.approx(1 / 8, abs=0.01)


def bump(x, fidelity="fine"):
    t = T if fidelity == "fine" else T[::10]
    stress = x["a"] * np.sin(np.pi * t) - 0.5 * x["b"] * t + 0.05 * (fidelity != "fine")
    return {"size": x["a"] + x["b"], "stress": mfbo.Curve(t, stress)}


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    options = {"objective": "size", "constraints": {"stress": (-0.25, 1)}, "budget": 160}
    options |= {"fidelities": {"coarse": 1, "fine": 10}, **QUIET}
    storage = tmp_path_factory.mktemp("bump") / "bump.db"
    return mfbo.maximize(bump, {"a": (0, 2), "b": (0, 2)}, storage=storage, **options), storage


def test_a_limit_holds_for_every_entry_on_both_sides(limited):
    stress = np.array(limited[0].outputs["stress"][1])
    assert -0.25 <= stress.min() < -0.23 and 0.98 < stress.max() <= 1


def test_each_entry_is_predicted_with_its_deviation(limited):
    study, designs = limited[0].study, [{"a": 1.0, "b": 0.4}, {"a": 0.3, "b": 1.7}]
    one, both = (study.predict(x, output="stress") for x in (designs[0], designs))
    truth = np.array([bump(x)["stress"].values for x in designs])
    assert one.mean.shape == one.std.shape == (101,) and both.mean.shape == (2, 101)
    np.testing.assert_allclose(one.abscissa, T)
    np.testing.assert_allclose(one.mean, truth[0], atol=0.02)
    assert (np.abs(both.mean - truth) <= 3 * both.std + 1e-6).mean() > 0.8
    assert both.std[1].mean() > both.std[0].mean()


def test_curves_come_back_exactly_from_the_file_and_from_an_export(limited, tmp_path):
    result, storage = limited
    expected = [trial.outputs for trial in result.trials]
    assert [trial.outputs for trial in mfbo.Study.load(storage).trials] == expected
    assert main(["export", str(storage), "-o", str(tmp_path / "runs.csv")]) == 0
    options = {
        "objective": "size",
        "constraints": {"stress": "<= 1"},
        "fidelities": ["coarse", "fine"],
    }
    read = mfbo.Study({"a": (0, 2), "b": (0, 2)}, **options).add_results(tmp_path / "runs.csv")
    assert [trial.outputs["stress"] for trial in read] == [own["stress"] for own in expected]


def test_the_report_draws_the_curve_and_judges_its_worst_entry(limited, tmp_path):
    result = limited[0]
    drawn = {line.get_label(): line for line in plot_vector(result).axes[0].lines}
    assert drawn["the best design"].get_ydata().tolist() == result.outputs["stress"][1]
    write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"<td>{max(result.outputs['stress'][1]):.6g}</td>" in page


def test_a_curve_without_an_abscissa_must_keep_its_length():
    study = mfbo.Study({"a": (0, 1)}, objective="y", derived={"y": "sum(g)"})
    study.add({"a": 0}, {"g": [1, 2, 3]})
    assert "2 entries, and not 3" in study.add({"a": 1}, {"g": [1, 2]}).error


def test_long_lists_are_packed_and_nothing_else_changes():
    curve = np.sin(np.linspace(0, 9, 5000)).tolist()
    outputs = {"a": [curve, curve[:3]], "$floats": {"$floats": "x", "$$floats": 1}, "n": [1] * 99}
    text = packing.dumps(outputs)
    assert packing.loads(text) == outputs and len(text) < 0.5 * len(json.dumps(outputs))


def test_a_results_text_leaves_out_the_entries_of_a_long_curve():
    def simulate(x):
        return {"f": x["a"], "trace": np.linspace(0, 1, 5000)}

    result = mfbo.minimize(simulate, {"a": (0, 1)}, objective="f", budget=2, progress=False)
    assert "5000 entries" in repr(result) and len(repr(result)) < 1000
