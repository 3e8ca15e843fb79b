"""Measurements and solvers' curves, as the columns of files."""

import math
import shutil
import sys
from pathlib import Path

import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.cli.study_file import StudyFile
from mfbo.study.study import result_so_far
from mfbo.tables.columns import read_columns

EXAMPLES = Path(__file__).parents[2] / "examples"
FORMS = {
    "csv": ("Time,Cd\n0.1,1.5\n0.2,2.5\n", "Time", "Cd"),
    "semicolons": ("\ufeffTime;Cd\r\n0,1;1,5\r\n0,2;2,5\r\n", "Time", "Cd"),
    "openfoam": (
        "# Force coefficients\n# dragDir : (1 0 0)\n#\n# Time        \tCd            \tCd(f)\n"
        "0.1           \t1.5e+00\t7\n0.2           \t2.5e+00\t8\n",
        *("Time", "Cd"),
    ),
    "probes": ("# Probe 0 (0 0 0)\n#  Probe 0\n#   Time\n  0.1   1.5\n  0.2 \t 2.5\n", 1, 2),
    "ngspice": (
        " time            v(out)\n 1.0e-01  1.5e+00 \n 2.0e-01  2.5e+00 \n",
        "time",
        "v(out)",
    ),
    "ngspice, bare": (" 1.0e-01  7  1.0e-01  1.5e+00 \n 2.0e-01  8  2.0e-01  2.5e+00 \n", 1, 4),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_curve_is_read_however_it_was_written(form, tmp_path):
    text, *columns = FORMS[form]
    (tmp_path / "c").write_bytes(text.encode())
    assert read_columns(tmp_path / "c", dict.fromkeys(columns, "")) == [[0.1, 0.2], [1.5, 2.5]]


def test_units_are_converted_and_an_empty_cell_is_missing(tmp_path):
    (tmp_path / "c").write_text("t (ms),u [mV]\n1,500\n2,\n3,n/a\n")
    t, u = read_columns(tmp_path / "c", {"t": "s", "u": "V"})
    assert t == pytest.approx([1e-3, 2e-3, 3e-3]) and u[0] == 0.5 and all(map(math.isnan, u[1:]))


def test_a_row_that_looks_like_the_column_numbers_is_kept(tmp_path):
    (tmp_path / "c").write_text("0 1\n1 2\n2 3\n")
    assert read_columns(tmp_path / "c", {1: "", 2: ""}) == [[0, 1, 2], [1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("t,u\n1,2\n", ["t", "v"], "no column 'v'"),
        ("t,u\n1,high\n", ["t", "u"], "row 2, column 'u'"),
        ("t,u\n", ["t", "u"], "no rows"),
        ("time load\n1 2\n", [1, 2], "column '1'"),
        ("1 2\n3\n", [1, 2], "cells"),
        ("1 2\n", [1, "u"], "all by number"),
    ],
)
def test_columns_that_are_in_doubt_are_refused(text, columns, message, tmp_path):
    (tmp_path / "c").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_columns(tmp_path / "c", dict.fromkeys(columns, ""))


SOLVER = """import sys
slope = float(sys.argv[1])
open("out.dat", "w").write("# t y\\n" + "".join(f"{t} {slope * t}\\n" for t in range(5)))
"""
STUDY = f"""budget = 5
command = [{str(sys.executable)!r}, "solver.py", "{{slope}}"]
[space]
slope = [0, 5]
[curves]
y = {{ file = "out.dat", abscissa = "t" }}
[measured]
y = {{ file = "lab.csv", abscissa = "t", sigma_column = "error" }}
"""


def written(folder, study=STUDY, table="t,y,error\n1.5,3.1,0.1\n3.5,6.9,0.2\n"):
    for name, text in {"solver.py": SOLVER, "study.toml": study, "lab.csv": table}.items():
        (folder / name).write_text(text)
    return str(folder / "study.toml")


def test_a_study_file_calibrates_a_solver_to_a_table(tmp_path, capsys):
    assert main(["check", written(tmp_path)]) == main(["run", written(tmp_path)]) == 0
    information = 15**2 + 17.5**2
    result = result_so_far(mfbo.Study.load(tmp_path / "study.db"))
    assert result.x["slope"] == pytest.approx((15 * 31 + 17.5 * 34.5) / information, abs=1e-5)
    assert f"{information**-0.5:.3g}" in capsys.readouterr().out


def test_a_table_beyond_the_solvers_curve_stops_the_study_after_one_run(tmp_path, capsys):
    assert main(["run", written(tmp_path, table="t,y,error\n1,2,1\n9,18,1\n")]) == 2
    assert "runs from 0 to 4, but is needed from 1 to 9" in capsys.readouterr().err
    assert len(mfbo.Study.load(tmp_path / "study.db").trials) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lab.csv", "none.csv", "none.csv cannot be read"),
        ("sigma_column", "sigmas", "Did you mean"),
        ('sigma_column = "error"', 'sigma = "error"', "must be a number"),
        ("budget = 5", 'minimize = "y"', "minimizes the misfit"),
    ],
)
def test_a_wrong_entry_is_named(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        StudyFile(Path(written(tmp_path, STUDY.replace(old, new))))


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_example_finds_the_components_behind_its_trace(tmp_path):
    folder = shutil.copytree(EXAMPLES / "ngspice-fit", tmp_path / "fit")
    assert main(["run", str(folder / "study.toml")]) == 0
    result = result_so_far(mfbo.Study.load(folder / "study.db"))
    for name, true in {"resistance": 12, "inductance": 6.8, "capacitance": 2.2}.items():
        assert abs(result.x[name] - true) < 3 * result.calibration.deviations[name] < 0.5 * true
