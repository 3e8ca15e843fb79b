"""A study file and a table are enough."""

import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import mfbo
from mfbo.cli.main import main
from tests.support.seeds import SHIFT

STUDY = """budget = 100
minimize = "mass"
rules = ["a + b <= 2.7"]
space = { a = [1.0, 2.0], b = { low = 0.01, high = 1, log = true } }
fidelities = { coarse = 1, fine = 5 }
constraints = { usage = "<= 1" }
derived = { usage = "stress / 250", area = "a * b" }
units = { sag = "mm" }
"""
RESULTS = "--results", "runs.csv"


def outputs(a, b, fidelity="fine"):
    bias = 0.1 * (fidelity == "coarse")
    return {"mass": a + np.log10(b) / 4 + bias, "stress": 400 / a - 20 * np.log10(b), "sag": 1 / a}


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture
def table(command):
    """20 coarse runs and 10 fine ones, which have cost 70."""
    points = np.random.default_rng(SHIFT).random((30, 2))
    rows = [
        {"a": a, "b": b, "fidelity": level, **outputs(a, b, level)}
        for a, b, level in zip(
            1 + points[:, 0],
            0.01 * 70 ** points[:, 1],
            ["coarse"] * 20 + ["fine"] * 10,
            strict=True,
        )
    ]
    rows[-1] |= {"a": 2.0, "b": 0.5, **outputs(2.0, 0.5)}
    Path("s.toml").write_text(STUDY)
    (frame := pandas.DataFrame(rows)).to_csv("runs.csv", index=False)
    return frame


def test_status_export_and_report_need_no_stored_study_and_make_none(command, table):
    fine = table[(table.fidelity == "fine") & (table.stress <= 250)]
    status = command("status", "s.toml", *RESULTS)
    assert f"The best mass is {fine.mass.min():.6g}" in status and "Cost: 70 of 100" in status
    exported = pandas.read_csv(io.StringIO(command("export", "s.toml", *RESULTS)))
    assert exported.usage.to_numpy() == pytest.approx(table.stress.to_numpy() / 250)
    command("report", "s.toml", *RESULTS)
    assert "sag (mm)" in Path("report.html").read_text("utf-8")
    assert "its table" in command("export", "s.toml", *RESULTS, "-o", "runs.csv", code=2)
    assert "--results" in command("status", "s.toml", code=2) and not Path("s.db").exists()


@pytest.mark.parametrize("name", ["status", "export"])
def test_they_load_no_torch_with_a_table_either(table, name):
    code = f"from mfbo.cli.main import *; main({[name, 's.toml', *RESULTS]}); print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "usage" in printed and "torch" not in printed.split()


def test_suggest_says_how_things_stand_and_heeds_the_budget_and_the_fidelity(table, capsys):
    main(["suggest", "s.toml", *RESULTS, "-n", "9", "--fidelity", "fine"])
    out, err = capsys.readouterr()
    assert [row["fidelity"] for row in rows_of(out)] == ["fine"] * 6
    assert list(rows_of(out)[0]) == ["a", "b", "fidelity", "mass", "stress"]
    assert "The best mass is" in err and "70 of 100" in err and "6 of 9: the budget is spent" in err
    with Path("runs.csv").open("a") as file:
        file.write(out.partition("\n")[2])
    main(["suggest", "s.toml", *RESULTS])
    out, err = capsys.readouterr()
    assert not rows_of(out) and "6 runs pending" in err and "the budget is spent" in err


def test_its_designs_can_be_typed_keep_the_rules_and_are_those_of_the_search(command, table):
    typed = rows_of(command("suggest", "s.toml", "-n", 8, "--seed", SHIFT))
    study = mfbo.Study(
        {"a": (1, 2), "b": mfbo.Real(0.01, 1, log=True)},
        fidelities={"coarse": 1, "fine": 5},
        rules=["a + b <= 2.7"],
        budget=100,
        seed=SHIFT,
    )
    for row, trial in zip(typed, study.ask(8), strict=True):
        design = {name: float(row[name]) for name in "ab"}
        assert all(value == float(f"{value:.4g}") for value in design.values())
        assert design == pytest.approx(trial.x, rel=5e-3) and sum(design.values()) <= 2.7


def test_predict_gives_every_output_at_each_rows_fidelity(command, table):
    Path("points.csv").write_text("name;B;a;fidelity\np;0,1;1,5;fine\nq;0,1;1,5;coarse\n")
    rows = rows_of(command("predict", "s.toml", "points.csv", *RESULTS))
    for row, fidelity in zip(rows, ["fine", "coarse"], strict=True):
        expected = outputs(1.5, 0.1, fidelity)
        expected |= {"usage": expected["stress"] / 250, "area": 0.15}
        assert {name: float(row[name]) for name in expected} == pytest.approx(expected, rel=0.02)
        assert row["fidelity"] == fidelity and float(row["mass_std"]) > float(row["area_std"]) == 0
    Path("points.csv").write_text("a\n1.5\n")
    assert "no column 'b'" in command("predict", "s.toml", "points.csv", *RESULTS, code=2)


def test_a_study_predicts_alike_at_designs_an_array_a_frame_and_a_file(table):
    study = mfbo.Study({"a": (1, 2), "b": mfbo.Real(0.01, 1, log=True), "c": 3.0}, objective="mass")
    for a, b in zip(table.a, table.b, strict=True):
        study.add({"a": a, "b": b}, {**outputs(a, b), "note": "converged"})
    points = pandas.DataFrame({"b": [0.1, 0.3], "a": [1.5, 1.2]})
    points.to_excel("points.xlsx")
    mean, std = study.predict(points.to_dict("records"))
    for form in (points, points[["a", "b"]].to_numpy(), "points.xlsx"):
        prediction = study.predict(form)
        assert np.array_equal(prediction, [mean, std])
        assert list(prediction.outputs) == ["mass", "stress", "sag"]
        assert prediction.outputs["sag"].mean == pytest.approx([1 / 1.5, 1 / 1.2], rel=0.01)
    assert list(study.predict(points, output="sag").outputs) == ["sag"]
    with pytest.raises(ValueError, match=r"n x 2, with the columns \['a', 'b'\]"):
        study.predict(np.ones((2, 5)))
