"""Tables as people save them give the clean file's trials, or a message that names the cause."""

import cProfile
import io
import pstats
import re
import zipfile
from pathlib import Path

import openpyxl
import pandas
import pytest
import xlsxwriter

import mfbo
from mfbo.cli.study_file import StudyFile
from mfbo.study.study import open_study
from mfbo.tables import sheets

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
    "Markdown": joined([["", *r, ""] for r in [ROWS[0], ["---"] * 6, *ROWS[1:]]], "|").encode(),
    "Fortran": CLEAN.replace("3333.5", "3.3335D+03").encode(),
    "#N/A": CLEAN.replace("failed", "#N/A").encode(),
    "NaN": CLEAN.replace("failed", "NaN").encode(),
}


def read(source):
    study = open_study(StudyFile(DATA / "study.toml").settings, None)
    study.add_results(source)
    return study


def runs(study):
    def numbers(trial):
        return {name: y for name, y in trial.outputs.items() if not name.endswith("(unit)")}

    return [(trial.x, trial.fidelity, trial.state, numbers(trial)) for trial in study.trials]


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
        (CLEAN.replace("1428.57", "10³"), "row 5, column 'stress'.*not a number"),
        (CLEAN.replace("mass", "-mass"), "no column 'mass'"),
        (joined([ROWS[0], ["~1", "~2", "", "", "~3", "~4"], *ROWS[1:]]), "row 2.*'~1' is not a"),
        ("", "is empty.*needs its header: thickness, ribs"),
        ("\n,,,\n", "is empty"),
        ("\0" * 4096, "is damaged"),
        (CLEAN[:60] + "\0" * 4096, "is damaged"),
        (CLEAN.replace("Güte 5", "steel").replace(",", " "), "row 4 has 5 cells, and the header 6"),
        (CLEAN.replace("ribs", "rib"), "no column 'ribs'.*'rib'"),
        (joined([[*row, row[4]] for row in ROWS]), "columns 5 and 7 may both be 'mass'"),
    ],
)
def test_what_is_ambiguous_is_refused_and_nothing_is_added(text, message, tmp_path):
    study = open_study(StudyFile(DATA / "study.toml").settings, None)
    (tmp_path / "runs.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        study.add_results(tmp_path / "runs.csv")
    assert not study.trials


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_ROWS", "MOST_CELLS"])
def test_a_file_beyond_a_limit_is_refused(limit, monkeypatch):
    monkeypatch.setattr(sheets, limit, 5)
    with pytest.raises(ValueError, match="limit"):
        read(DATA / "runs.csv")


NOTED = [[*row, note] for row, note in zip(ROWS, ["note", *"abcdefgh"], strict=True)]


@pytest.mark.parametrize(
    ("notes", "message"),
    [
        ({2: '"about'}, "row 3: a quotation mark on line 3 is never closed"),
        ({8: '"about'}, "row 9: a quotation mark on line 9 is never closed"),
        ({2: '"about', 5: '3"'}, "row 3: a quotation mark in column . is closed only on a later"),
        ({0: '"note'}, "line 1 is never closed"),
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_a_quotation_mark_that_swallows_rows_is_refused(notes, message, first, tmp_path):
    rows = [[*row[:-1], notes.get(i, row[-1])] for i, row in enumerate(NOTED)]
    (tmp_path / "runs.csv").write_text(joined([r[::-1] if first else r for r in rows]), "utf-8")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "runs.csv")


def test_a_note_may_have_several_lines_and_quotation_marks(tmp_path):
    text = joined(NOTED).replace(",b\n", ',"two, or\nthree"\n').replace(",c\n", ',a 5" pipe\n')
    (tmp_path / "runs.csv").write_text(text, "utf-8")
    assert runs(read(tmp_path / "runs.csv")) == runs(read(DATA / "runs.csv"))


MEASURED = "run,a,b,f\nA,0.1,0.9,5.5\nB,0.4,0.2,3.25\nC,0.8,0.5,1.5\nD,0.3,0.6,4\n"


def plain_study(text, folder):
    (folder / "runs.csv").write_text(text, "utf-8")
    study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, objective="f")
    study.add_results(folder / "runs.csv")
    return study


@pytest.mark.parametrize(
    "below",
    [
        "Min,0.1,0.2,1.5\nAverage,0.4,0.55,3.5625\nStdev,0.294392,0.288675,1.66302\n",
        "Mean:,0.4,0.55,3.56\n",
        "\nMittelwert,0.4,0.55,3.5625\n",
        "\n,0.1,0.2,1.5\n,0.8,0.9,5.5\n",
        "Total,,,14.25\n",
        ",Total,,14.25\n",
    ],
)
def test_rows_that_sum_up_the_runs_are_left_out_with_a_warning(below, tmp_path):
    with pytest.warns(UserWarning, match=r"row [67] sums up the runs"):
        study = plain_study(MEASURED + below, tmp_path)
    assert [trial.value for trial in study.trials] == [5.5, 3.25, 1.5, 4]


@pytest.mark.parametrize("below", [",0.1,0.2,1.5\n,0.8,0.9,5.5\n", "E,0.4,0.55,3.5625\n"])
def test_a_last_row_that_may_be_a_summary_or_a_run_is_refused(below, tmp_path):
    with pytest.raises(ValueError, match=r"row 6 holds the mean.*may be no run"):
        plain_study(MEASURED + below, tmp_path)


def test_a_repeat_that_equals_the_mean_of_the_earlier_ones_is_a_run(tmp_path):
    text = "a,b,f\n" + "".join(f"0.5,0.5,{f}\n" for f in (5.0, 5.3, 5.3, 5.2))
    assert len(plain_study(text, tmp_path).trials) == 4


def test_a_header_that_numpy_wrote_names_the_right_columns(tmp_path):
    (trial,) = plain_study("# a b f\n0.1 0.2 0.3\n# 0.5 0.5 0.5\n", tmp_path).trials
    assert (trial.x, trial.value) == ({"a": 0.1, "b": 0.2}, 0.3)


def test_a_header_alone_is_a_table_without_runs(tmp_path):
    assert plain_study("a,b,f\n", tmp_path).trials == []


@pytest.mark.parametrize(
    "options",
    [{"objective": ["f", "g"]}, {"objective": "f", "constraints": {"g": "<= 9"}}],
    ids=["objective", "constraint"],
)
def test_a_top_run_that_lacks_an_output_informs_the_model_and_is_not_on_the_front(options):
    a = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
    table = pandas.DataFrame({"a": a, "f": [5, 4, -3, 2, 1, None], "g": [1, 2, None, 4, 5, -6]})
    study = mfbo.Study({"a": (0, 1)}, noisy=False, **options)
    assert [trial.state for trial in study.add_results(table)] == ["done"] * 6
    assert study.front and not {2, 5} & {trial.id for trial in study.front}
    assert study.predict({"a": 0.4}, output="f").mean == pytest.approx(-3, abs=0.01)
    assert study.predict({"a": 1.0}, output="g").mean == pytest.approx(-6, abs=0.01)
    assert len(study.ask()) == 1 and study.add_results(table) == []
    assert [t.id for t in study.add_results(table.fillna({"g": 3}))] == [2]
    assert 2 in [trial.id for trial in study.front]


def test_a_label_with_other_numbers_is_refused_and_a_run_at_the_centre_is_kept(tmp_path):
    with pytest.raises(ValueError, match="row 6 is labelled 'average'"):
        plain_study(MEASURED + "Average,0.5,0.5,0.1\n", tmp_path)
    plane = "a,b,f\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n0.5,0.5,2.5\n"
    assert len(plain_study(plane, tmp_path).trials) == 5


def test_a_fidelity_column_is_refused_where_the_study_has_none(tmp_path):
    with pytest.raises(ValueError, match=r"row 2, column 'fidelity'.*has no fidelities"):
        plain_study("a,b,fidelity,f\n0.1,0.2,coarse,1\n0.1,0.2,fine,3\n", tmp_path)


def workbook(path, formula, value, **changes):
    """Write a run whose `f` is a formula. `changes` replace texts in the workbook's parts."""
    written = io.BytesIO()
    with xlsxwriter.Workbook(written) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "f"])
        sheet.write(1, 0, 0.5)
        sheet.write_formula(1, 1, formula, None, value)
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            for old, new in changes.values():
                text = text.replace(old, new)
            target.writestr(name, text)
    return mfbo.Study({"a": (0, 1)}, objective="f").add_results(path)


SAVED = (' fullCalcOnLoad="1"', "")  # as Excel leaves it


def test_a_formula_that_was_never_calculated_is_refused_and_a_calculated_zero_is_not(tmp_path):
    with pytest.raises(ValueError, match=r"row 2, column 'f'.*=A2\*3.*Open the workbook.*save"):
        workbook(tmp_path / "runs.xlsx", "=A2*3", 0)
    assert workbook(tmp_path / "runs.xlsx", "=A2*3", 1.5)[0].value == 1.5
    assert workbook(tmp_path / "runs.xlsx", "=A2*0", 0, saved=SAVED)[0].value == 0


def test_a_formula_whose_value_is_empty_text_is_an_empty_cell(tmp_path):
    (trial,) = workbook(tmp_path / "r.xlsx", '=""', "X", saved=SAVED, empty=("<v>X</v>", "<v></v>"))
    assert trial.state == "pending"


def test_a_strict_workbook_is_refused(tmp_path):
    old, new = "schemas.openxmlformats.org", "purl.oclc.org/ooxml"
    main = (f"{old}/spreadsheetml/2006/main", f"{new}/spreadsheetml/main")
    links = (f"{old}/officeDocument/2006/relationships", f"{new}/officeDocument/relationships")
    with pytest.raises(ValueError, match="Strict Open XML"):
        workbook(tmp_path / "runs.xlsx", "=1", 1, main=main, links=links)


def test_the_search_for_the_header_folds_each_title_once_and_not_once_for_each_name(tmp_path):
    names = [f"x{i}" for i in range(100)]
    rows = [[*names, "f"], *([str(0.001 * i + 1e-6 * j) for j in range(101)] for i in range(100))]
    (tmp_path / "runs.csv").write_text(joined(rows))
    study, profile = mfbo.Study(dict.fromkeys(names, (0, 1)), objective="f"), cProfile.Profile()
    assert len(profile.runcall(study.add_results, tmp_path / "runs.csv")) == 100
    assert pstats.Stats(profile).total_calls < 500 * 100 * 100


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("option", ["½", "µm", "± 2°", "€", "“Güte”"])
def test_a_short_table_keeps_its_letters_in_any_encoding(option, encoding, tmp_path):
    (tmp_path / "runs.csv").write_bytes(f"a,f\n{option},1\n".encode(encoding))
    study = mfbo.Study({"a": mfbo.Choice([option, "other"])}, objective="f")
    assert study.add_results(tmp_path / "runs.csv")[0].x == {"a": option}


def test_a_top_run_that_lacks_one_objective_informs_the_other_and_is_not_on_the_front(tmp_path):
    (tmp_path / "runs.csv").write_text("a,f,g\n0.1,1,9\n0.5,-5,\n0.9,3,2\n")
    study = mfbo.Study({"a": (0, 1)}, objective=["f", "g"], noisy=False)
    assert [trial.state for trial in study.add_results(tmp_path / "runs.csv")] == ["done"] * 3
    assert [trial.id for trial in study.front] == [0, 2]
    assert study.predict({"a": 0.5}, output="f").mean == pytest.approx(-5, abs=0.01)
