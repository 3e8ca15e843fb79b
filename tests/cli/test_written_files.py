"""What export, predict and report write, and what they never write over."""

import csv
import io
import shutil
from pathlib import Path

import openpyxl
import pytest

import mfbo
from mfbo.report import write_report

WRITERS = [["export", "s.db"], ["predict", "s.db", "points.csv"], ["report", "s.db"]]


def study_of(**options):
    space = {"t": mfbo.Real(1, 5, unit="mm")}
    return mfbo.Study(space, objective="stress", units={"stress": "MPa"}, **options)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture
def study(command):
    study = study_of(storage="s.db")
    for t in (1, 2, 3, 5):
        study.add({"t": t}, 600 / t)
    Path("points.csv").write_text("t\n2\n")
    return study


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer[0])
@pytest.mark.parametrize("name", ["other.db", "other.csv", "other.xlsx", "other.html", "other"])
def test_no_command_writes_over_a_study_whatever_its_name(command, study, writer, name):
    shutil.copy("s.db", name)
    assert "holds a study" in command(*writer, "-o", name, code=2)
    assert Path(name).read_bytes() == Path("s.db").read_bytes()


def test_write_report_does_not_write_over_a_study_through_a_link(study):
    Path("report.html").symlink_to("s.db")
    with pytest.raises(ValueError, match="holds a study"):
        write_report(study, "report.html")
    assert len(mfbo.Study.load("s.db").trials) == 4


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer[0])
@pytest.mark.parametrize("name", ["other.toml", "solver.py", "s.db-wal", "s.db.trials/0/out.csv"])
def test_no_command_writes_over_the_other_files_of_a_study(command, study, writer, name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("kept")
    assert name in command(*writer, "-o", name, code=2) and Path(name).read_text() == "kept"


@pytest.mark.parametrize(("name", "output"), [("export", "a.xls"), ("report", "a.xlsx")])
def test_a_name_that_promises_another_format_is_refused(command, study, name, output):
    assert "End its name with" in command(name, "s.db", "-o", output, code=2)
    assert not Path(output).exists()


def test_a_workbook_is_replaced_only_until_someone_has_saved_it(command, study):
    for _ in range(2):
        command("export", "s.db", "-o", "lab.xlsx")
    book = openpyxl.load_workbook("lab.xlsx")
    book.create_sheet("my notes")
    book.save("lab.xlsx")
    assert "may hold other work" in command("export", "s.db", "-o", "lab.xlsx", code=2)
    assert "my notes" in openpyxl.load_workbook("lab.xlsx").sheetnames


def test_an_exported_workbook_has_numbers_as_numbers_and_texts_as_texts(command):
    options = ["=1+1", "#N/A", "007", "-3"]
    study = mfbo.Study({"x": mfbo.Choice(options)}, objective="=f", storage="s.db")
    for option in options:
        study.add({"x": option}, {"=f": 1.234, "log": "\x1b[0m"})
    command("export", "s.db", "-o", "all.xlsx")
    sheet = openpyxl.load_workbook("all.xlsx").active
    assert [(c.value, c.data_type) for c in sheet["B"][1:]] == [(text, "s") for text in options]
    assert [(c.value, c.data_type) for c in sheet["C"][:2]] == [("=f", "s"), (1.234, "n")]
    assert study.add_results("all.xlsx") == []


def test_a_tsv_file_has_tabs(command, study):
    command("export", "s.db", "-o", "all.tsv")
    assert Path("all.tsv").read_text().startswith("trial_id\tt\tstress\t")


@pytest.mark.parametrize("is_list", [True, False])
def test_an_export_with_2500_numbers_in_a_run_reads_back(command, is_list):
    history = [1 / (i + 3) for i in range(2500)]
    more = {"history": history} if is_list else {f"history.{i}": y for i, y in enumerate(history)}
    options = {"objective": "f", "units": {"history": "K"}}
    mfbo.Study({"t": (1, 5)}, storage="s.db", **options).add({"t": 2}, {"f": 7.0, **more})
    command("export", "s.db", "-o", "all.csv")
    assert mfbo.Study({"t": (1, 5)}, **options).add_results("all.csv")[0].value == 7
    if is_list:
        assert "End the name with .csv" in command("export", "s.db", "-o", "all.xlsx", code=2)


def test_predict_keeps_every_column_and_marks_a_row_outside_the_bounds(command, study):
    Path("points.csv").write_text("part,t,stress,note\n007,3,-1.50,=1+1\nB,12,55,too thick\n")
    inside, outside = rows_of(command("predict", "s.db", "points.csv"))
    assert list(inside.values())[:4] == ["007", "3", "-1.50", "'=1+1"]
    assert float(inside["stress (predicted, MPa)"]) == pytest.approx(200, rel=1e-3)
    assert (inside["extrapolation"], outside["extrapolation"]) == ("", "t = 12 is outside 1 to 5")
    command("predict", "s.db", "points.csv", "-o", "out.xlsx")
    first = list(openpyxl.load_workbook("out.xlsx").active.values)[1]
    assert first[:4] == ("007", 3, -1.5, "=1+1")


def test_predict_keeps_the_units_of_its_points_and_writes_one_decimal_mark(command, study):
    Path("points.csv").write_text("t;load\ncm;kN\n0,3;-1.250,5\n")
    (row,) = rows_of(command("predict", "s.db", "points.csv"))
    assert (row["t (cm)"], row["load (kN)"], row["extrapolation"]) == ("0.3", "-1250.5", "")
    assert float(row["stress"]) == pytest.approx(200, rel=1e-3)
