"""Results in columns are read from the last row, by name."""

import re
from pathlib import Path

import pytest

import mfbo
from mfbo.cli.solver_output import parse_outputs
from tests.support.shell import write_study

FORCE_COEFFICIENTS = """# Force and moment coefficients
# dragDir       : (1.000000e+00 0.000000e+00 0.000000e+00)
# magUInf       : 2.000000e+01
#
# Time          \tCd              \tCd(f)           \tCl              \tCmPitch
1               \t9.100000e-01\t4.000000e-01\t1.000000e-02\t0.000000e+00
2               \t4.200000e-01\t2.000000e-01\t7.000000e-02\t1.500000e-01
"""


@pytest.mark.parametrize("is_file", [True, False])
def test_openfoams_force_coefficients_are_read_from_their_last_row(command, is_file):
    Path("forces").write_text(FORCE_COEFFICIENTS)
    extra = 'files = ["forces"]\nconstraints = { Cl = ">= 0.05" }\nderived = { f = "Cd" }\n'
    extra += 'output = "post/0/forceCoeffs.dat"' * is_file
    solver = "os.rename('forces', 'post/0/forceCoeffs.dat')"
    write_study(solver if is_file else "print(open('forces').read())", extra, budget=1)
    command("run", "s.toml")
    outputs = mfbo.Study.load("s.db").best.outputs
    last_row = {"Time": 2, "Cd": 0.42, "Cd(f)": 0.2, "Cl": 0.07, "CmPitch": 0.15}
    assert outputs == {"f": 0.42, "magUInf": 20, **last_row}


@pytest.mark.parametrize(
    "text",
    [
        "t f g\n1 9 9\n2 1.5 3",
        "t,f,g\r\n1,9,9\r\n2,1.5,3\r\n,,\r\n",
        "t,f,g,\n1,9,9,\n2,1.5,3,\n",
        "t;f;g\n1;9;9\n2;1,5;3\n",
        "t\tnote\tf\tg\n1\ta b\t9\t9\n2\t\t1.5\t3\n",
        '"Inner_Iter",   "f"   ,   "g"\n   1,  9,  9\n   2,  1.5,  3\n',
        '"report"\n("Iteration" "f" "g")\n1 9 9\n2 1.5 3\n',
        "| t | f | g |\n|---|---|---|\n| 1 | 9 | 9 |\n| 2 | 1.5 | 3 |\n",
        "% Title\n% Time step    f    g\n1    9    9\n2    1.5D0    3\n",
        "t F G\n-----\n1 9 9\n\n2 1.5 3\nEnd\nIt took about 3 s\n",
        "t g f\n1 9 9\nt f g\n2 1.5 3\n",
        "case,f,g\nfirst,9,9\nlast,1.5,3\n",
        "t,f (std),f,g\n2,0.1,1.5,3\n",
        "t f (m) g\n2 0.0015 3\n",
        "t,f[m],g [-]\n2,0.0015,3\n",
        "t,f,g\ns,m,\n2,0.0015,3\n",
        "# t f g\n# [s] [m] [-]\n2 0.0015 3\n",
        "t f\n1 9\n2 1.5\ng = 3\n",
    ],
)
def test_the_last_row_counts_however_the_columns_are_written(text):
    outputs = parse_outputs(text, ["f", "g"], {"f": "mm"}, is_file=True)
    assert (outputs["f"], outputs["g"]) == (1.5, 3)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("t f g\n1 9 9\n2 1.", "2 1."),
        ("t f g\n1 9 9\n2", "2"),
        ("t f g\n1 9 9\n2 ***** 3", "2 ***** 3"),
        ("t f g\n1 9 9\nmean 5 5", "mean 5 5"),
        ("t f g\n1 9 9\n# t a b\n2 5 5", "# t a b"),
        ("t f g\n1 9 9\n--> FOAM FATAL ERROR:", "--> FOAM FATAL ERROR:"),
        ("t f f\n1 9 8", "t f f"),
        ("t,f (std)\n1,9", "t,f (std)"),
        ("t,f (min),f (max)\n1,8,9", "t,f (min),f (max)"),
        ("t,f\nmean,std\n1,9", "t,f"),
        ("t f g\n[m] [s]\n1 9 9", "[m] [s]"),
        ("t;f\n1;1,500", "1;1,500"),
        ("f = 3\nt f\n1 9", "1 9"),
    ],
)
def test_a_table_in_doubt_fails_with_its_line(text, line):
    with pytest.raises(ValueError, match=re.escape(repr(line))):
        parse_outputs(text, ["f"], is_file=True)


def test_a_column_without_a_declared_unit_keeps_its_own():
    assert parse_outputs("t,f (GPa)\n1,2", ["f"]) == {"f": 2, "f (unit)": "GPa", "t": 1}


def test_a_sentence_above_numbers_in_a_log_is_no_header():
    assert parse_outputs("Computing mass matrix\n1.5 2.5 3.5\n", ["mass"]) == {}
