"""Tables as people save them give the clean file's trials, or a message that names the cause."""

import re
from pathlib import Path

import openpyxl
import pandas
import pytest

import mfbo
from mfbo.cli.study_file import StudyFile
from mfbo.study import sheets

DATA = Path(__file__).parents[1] / "data"
CLEAN = (DATA / "runs.csv").read_text("utf-8")
ROWS = [line.split(",") for line in CLEAN.splitlines()]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


FORMS = {
    "decimal commas": GERMAN.encode(),
    "thousands": re.sub(r";(\d)(\d{3}),", r";\1.\2,", GERMAN).encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": joined(ROWS, "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "title rows": f"Beam study, March\n\nunits: mm\n{CLEAN}".encode(),
    "Excel's hint": f"sep=;\n{GERMAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,,,\n\n").encode(),
    "case and spaces": joined([[f" {cell.upper()} " for cell in row] for row in ROWS]).encode(),
    "other columns": joined([["note", *row[::-1], "x"] for row in ROWS]).encode(),
    "quoted": joined([[f'"{cell}"' for cell in row] for row in ROWS]).encode(),
    "units": CLEAN.replace("thickness", "Thickness [mm]").replace("mass", "mass (kg)").encode(),
    "a row of units": joined([ROWS[0], ["mm", "-", "", "", "kg", "MPa"], *ROWS[1:]]).encode(),
    "two decimal marks": joined([[r[0].replace(".", ","), *r[1:]] for r in ROWS], ";").encode(),
    "Fortran": CLEAN.replace("3333.5", "3.3335D+03").encode(),
    "#N/A": CLEAN.replace("failed", "#N/A").encode(),
    "NaN": CLEAN.replace("failed", "NaN").encode(),
}


def read(source):
    study = mfbo.Study._of(StudyFile(DATA / "study.toml").settings, None)
    study.add_results(source)
    return study


def runs(study):
    return [(trial.x, trial.fidelity, trial.state, trial.outputs) for trial in study.trials]


def test_the_clean_file_gives_done_partial_failed_and_pending_runs():
    study = read(DATA / "runs.csv")
    assert [t.state for t in study.trials] == ["done"] * 5 + ["failed", "done", "pending"]
    design = {"thickness": 4.125, "ribs": 7, "alloy": "Güte 5"}
    assert runs(study)[2] == (design, "coarse", "done", {"mass": 28.875})
    assert study.best.value == 10.5 and study.cost == 0  # 0.5 lies outside the bounds


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_trials(form, tmp_path):
    (tmp_path / "runs.txt").write_bytes(FORMS[form])
    assert runs(read(tmp_path / "runs.txt")) == runs(read(DATA / "runs.csv"))


@pytest.mark.parametrize("typed", [True, False])
def test_so_does_a_workbook_on_any_sheet(typed, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("runs")
    for row in [["A title"], [], *ROWS]:
        sheet.append([None, *(float(c) if typed and c[:1].isdigit() else c or None for c in row)])
    book.save(tmp_path / "runs.xlsx")
    assert runs(read(tmp_path / "runs.xlsx")) == runs(read(DATA / "runs.csv"))


def test_so_does_a_data_frame_and_a_studys_own_table():
    study = read(DATA / "runs.csv")
    assert runs(read(pandas.read_csv(DATA / "runs.csv"))) == runs(study)
    assert runs(read(study.to_dataframe())) == runs(study)


def test_reading_again_adds_only_what_is_new(tmp_path):
    study = read(DATA / "runs.csv")
    (tmp_path / "later.csv").write_text(CLEAN.replace("fine,,", "fine,18,1666"), "utf-8")
    assert [(t.id, t.value) for t in study.add_results(tmp_path / "later.csv")] == [(7, 18)]
    assert study.add_results(tmp_path / "later.csv") == [] and len(study.trials) == 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            joined([ROWS[0], ["2", "2", "steel", "fine", "1,250", "9"]], ";"),
            "row 2, column 'mass'.*may be",
        ),
        (CLEAN.replace("9.5", "9,5"), "row 3 has 7 cells"),
        (CLEAN.replace("2.25,4", "2.25,4.5"), "row 3, column 'ribs'.*integer"),
        (CLEAN.replace("fine,10.5", "fien,10.5"), "row 5, column 'fidelity'.*'fine'"),
        (CLEAN.replace("1428.57", "about 9"), "row 5, column 'stress'.*not a number"),
        (CLEAN.replace("1428.57", ""), "row 5, column 'stress'.*needs every output"),
        (CLEAN.replace("ribs", "rib"), "no column 'ribs'.*'rib'"),
        (joined([[*row, row[4]] for row in ROWS]), "columns 5 and 7 may both be 'mass'"),
    ],
)
def test_what_is_ambiguous_is_refused_and_nothing_is_added(text, message, tmp_path):
    study = mfbo.Study._of(StudyFile(DATA / "study.toml").settings, None)
    (tmp_path / "runs.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        study.add_results(tmp_path / "runs.csv")
    assert not study.trials


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_ROWS", "MOST_COLUMNS"])
def test_a_file_beyond_a_limit_is_refused(limit, monkeypatch):
    monkeypatch.setattr(sheets, limit, 5)
    with pytest.raises(ValueError, match="limit"):
        read(DATA / "runs.csv")
