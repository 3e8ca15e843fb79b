"""A table as the space, or as one entry of it."""

import io

import numpy as np
import pandas as pd
import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.report import write_report
from tests.support.seeds import SHIFT

pytestmark = pytest.mark.filterwarnings("error::mfbo.FallbackWarning")
QUIET, LEVELS = {"progress": False, "seed": SHIFT}, {"rough": 1, "exact": 10}


def alloys(count=200):
    rng = np.random.default_rng(SHIFT)
    columns = {"name": [f"alloy {k}" for k in range(count)], "zinc": rng.random(count)}
    return pd.DataFrame(
        columns | {"tin": rng.random(count), "base": rng.choice(["Cu", "Al"], count)}
    )


def wear(x, fidelity="exact"):
    value = (x["zinc"] - 0.3) ** 2 + (x["tin"] - 0.6) ** 2 + 0.2 * (x["base"] == "Al")
    return value if fidelity == "exact" else 1.2 * value + 0.02 * x["tin"]


def best_of(frame):
    return frame.loc[wear(frame).idxmin()].to_dict()


def test_the_answer_is_the_best_row_and_no_cell_is_run_twice(tmp_path):
    space = mfbo.Table(alloys(), label="name")
    result = mfbo.minimize(wear, space, fidelities=LEVELS, budget=120, **QUIET)
    cells = [(trial.x["name"], trial.fidelity) for trial in result.trials]
    assert result.x == best_of(alloys()) and len(set(cells)) == len(cells) < 100
    assert result.study.predict({"name": result.x["name"]}).mean == pytest.approx(
        result.value, abs=1e-3
    )
    write_report(result, tmp_path / "report.html")
    assert result.x["name"] in (tmp_path / "report.html").read_text("utf-8")


def test_a_thousand_features_of_few_causes_are_learned_from():
    rng = np.random.default_rng(SHIFT)
    causes = rng.normal(size=(400, 3))
    columns = {f"f{k}": own for k, own in enumerate((causes @ rng.normal(size=(3, 1000))).T)}
    values = causes @ [1, -2, 0.5]
    result = mfbo.maximize(lambda x: values[x["row"]], mfbo.Table(columns), budget=20, **QUIET)
    assert result.x["row"] == values.argmax()


def test_rules_and_formulas_use_the_columns_and_an_exhausted_table_says_so():
    frame = alloys(24)
    options = {
        "rules": ["zinc + tin <= 1.2", 'base == "Cu"'],
        "derived": {"cost": "wear + 0.1 * tin"},
    }
    study = mfbo.Study(mfbo.Table(frame, label="name"), objective="cost", **options)
    while trials := study.ask(5):
        for trial in trials:
            study.tell(trial, {"wear": wear(trial.x)})
    allowed = frame[(frame.zinc + frame.tin <= 1.2) & (frame.base == "Cu")]
    assert sorted(trial.x["name"] for trial in study.trials) == sorted(allowed.name)
    assert study.best.value == pytest.approx((wear(allowed) + 0.1 * allowed.tin).min())
    assert study.stop_reason == "every row of the table that the rules allow has been run"


def test_a_table_as_one_entry_gives_its_row_and_a_formula_its_columns():
    depths = np.linspace(0.1, 0.5, 30)
    sections = {"name": [f"I{k}" for k in range(30)], "area": depths**1.5, "modulus": depths**3}

    def simulate(x):
        return {"stress": x["span"] / x["section"]["modulus"]}

    result = mfbo.minimize(
        simulate,
        {"section": mfbo.Table(sections, label="name"), "span": (2, 9)},
        objective="mass",
        derived={"mass": "section.area * span"},
        constraints={"stress": "<= 100"},
        budget=25,
        **QUIET,
    )
    assert result.x["section"]["name"] == f"I{np.argmax(depths**3 >= 0.02)}"
    assert result.value == pytest.approx(result.x["section"]["area"] * result.x["span"])
    assert result.to_dataframe()["section"].isin(sections["name"]).all()


def test_a_table_is_stored_with_its_study_and_may_gain_rows(tmp_path):
    frame, options = alloys(60), {"storage": tmp_path / "s.db", **QUIET}
    best = best_of(frame)
    fewer = mfbo.Table(frame[frame.name != best["name"]].iloc[::-1], label="name")
    first = mfbo.minimize(wear, fewer, budget=10, **options)
    loaded = mfbo.Study.load(tmp_path / "s.db")
    assert loaded.predict(first.x).mean == pytest.approx(first.study.predict(first.x).mean)
    result = mfbo.minimize(wear, mfbo.Table(frame, label="name"), budget=20, **options)
    assert result.trials[:10] == first.trials and result.x == best
    assert len({trial.x["name"] for trial in result.trials}) == 20


def test_ordered_choices_are_searched_along_their_order():
    gauges = [f"gauge {k}" for k in range(60)]
    space = {"wire": mfbo.Choice(gauges, ordered=True)}
    result = mfbo.minimize(lambda x: (gauges.index(x["wire"]) - 41) ** 2, space, budget=9, **QUIET)
    assert result.x == {"wire": "gauge 41"}


FORMS = {
    "commas": b"name,size,kind\n007,1.5,a\n-b,2.5,a\nc,1000,b\n",
    "semicolons": "\ufeffname;size;kind\r\n007;1,5;a\r\n'-b;2,5;a\r\nc;1000;b\r\n".encode(),
    "a title above": b"Catalogue\n\nname\tsize\tkind\n007\t1.5\ta\n\n-b\t2.5\ta\nc\t1e3\tb\n",
    "utf-16": "name,size,kind\n007, 1.5,a \n-b,2.5,a\nc,1000,b\n".encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_same_table_however_it_was_saved(form, tmp_path):
    (tmp_path / "t.csv").write_bytes(FORMS[form])
    columns = {"name": ["007", "-b", "c"], "size": [1.5, 2.5, 1000], "kind": list("aab")}
    assert mfbo.Table(tmp_path / "t.csv", label="name") == mfbo.Table(columns, label="name")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("name,a\nx,1\ny,2\nx,3\n", {}, "'x' stands in 2 rows"),
        ("name,a,b\nx,1,1\ny,,2\n", {}, "'y' has no value for the feature 'a'"),
        ("name,a\nx,1\n,2\n", {}, "Row 2 of the table has no label"),
        ("name,a\nx,1\ny,2\nz,high\n", {}, "row 4, column 'a'"),
        ("name,a,a\nx,1,2\n", {}, "two columns 'a'"),
        ("name,smiles\nx,C\ny,CC\nz,CO\n", {}, "no features"),
        ("name,a\n", {}, "no rows"),
        ("nme,a\nx,1\n", {}, "no column 'name'"),
        ("name,area\nx,1\n", {"features": ["aera"]}, "Did you mean 'area'"),
    ],
)
def test_a_table_that_is_in_doubt_is_refused(text, options, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        mfbo.Table(tmp_path / "t.csv", label="name", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "zinc"}, "also a feature"),
        ({"rules": ["base > 1"]}, "computes with the texts"),
        ({"rules": ["base == 'Fe'"]}, "compares 'base'"),
        ({"rules": ["zinc > 2"]}, "No design"),
        ({"start": {"name": "alloy 999"}}, "no row 'alloy 999'"),
    ],
)
def test_a_study_that_misuses_its_table_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mfbo.Study(mfbo.Table(alloys(20), label="name"), **options)


def test_suggest_prints_the_rows_to_measure_and_reads_them_back(tmp_path, capsys):
    frame, measured = alloys(30).set_index("name"), None
    frame.to_csv(tmp_path / "alloys.csv")
    (tmp_path / "s.toml").write_text(
        'minimize = "wear"\n[space]\ntable = "alloys.csv"\nlabel = "name"\n'
    )
    for _ in range(4):
        results = [] if measured is None else ["--results", str(tmp_path / "lab.csv")]
        assert main(["suggest", str(tmp_path / "s.toml"), "-n", "4", *results]) == 0
        rows = pd.read_csv(io.StringIO(capsys.readouterr().out))
        measured = pd.concat([measured, rows.assign(wear=wear(frame.loc[rows.name]).to_numpy())])
        measured.to_csv(tmp_path / "lab.csv", index=False)
    assert measured.name.is_unique and wear(frame).idxmin() in set(measured.name)


def test_a_solver_gets_the_columns_of_a_row(tmp_path):
    (tmp_path / "bars.csv").write_text("name,area\nthin,1.5\nthick,4\n")
    (tmp_path / "s.toml").write_text(
        'minimize = "f"\nbudget = 5\ncommand = ["echo", "f = {bar.area}"]\n'
        '[space]\nbar = { table = "bars.csv", label = "name" }\n'
    )
    assert main(["run", str(tmp_path / "s.toml")]) == 0
    assert mfbo.Study.load(tmp_path / "s.db").best.x == {"bar": {"name": "thin", "area": 1.5}}


def test_a_spreadsheets_total_is_no_candidate(tmp_path):
    (tmp_path / "bars.csv").write_text("name,a,b\nx,1,7\ny,2,3\nz,4,5\nTotal,7,15\n")
    with pytest.warns(mfbo.StudyWarning, match="sums up"):
        assert mfbo.Table(tmp_path / "bars.csv", label="name").options == ("x", "y", "z")
