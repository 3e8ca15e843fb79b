"""Runs of a solver that has changed count only once a repeat, or the user, says that they do."""

from pathlib import Path

import pytest

import mfbo
from mfbo.cli.main import main
from tests.support.shell import write_study

SOLVER = "print('f =', float(sys.argv[1]) + float(open('job.in').read()) + 0)"
EXTRA = """templates = { "job.in" = "in.template" }
derived = { half = "x / 2" }
start = [{ x = 0.2 }, { x = 0.6 }]"""


def edit(file, old, new):
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


@pytest.fixture
def first_runs(command):
    Path("in.template").write_text("1")
    write_study(SOLVER, EXTRA, '"{half}"', budget=2)
    command("run", "s.toml")
    edit("s.toml", "budget = 2", "budget = 5")


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("solver.py", "+ 0", "+ 7", "the file solver.py"),
        ("in.template", "1", "8", "the template of job.in"),
        ("s.toml", '"{half}"', '"{x}"', "the command"),
        ("s.toml", "x / 2", "x / 2 + 7", "the formula of half"),
    ],
)
def test_a_changed_result_stops_the_study_after_one_repeat_of_the_best_run(
    first_runs, capsys, file, old, new, named
):
    edit(file, old, new)
    for _ in range(2):  # the question stays open, and costs no more
        assert main(["run", "s.toml"]) == 1
        shown = "".join(capsys.readouterr())
        assert named in shown and "--old-runs keep" in shown
    study = mfbo.Study.load("s.db")
    assert [trial.x["x"] for trial in study.trials] == [0.2, 0.6, 0.2]
    assert study.best.id == 2


def test_discarded_runs_never_win(first_runs, command):
    edit("solver.py", "+ 0", "+ 7")
    command("run", "s.toml", code=1)
    command("run", "s.toml", "--old-runs", "discard")
    assert mfbo.Study.load("s.db").best.value >= 8


def test_kept_runs_count_but_for_the_one_that_was_repeated(first_runs, command):
    edit("solver.py", "+ 0", "+ 7")
    command("run", "s.toml", code=1)
    command("run", "s.toml", "--old-runs", "keep")
    assert mfbo.Study.load("s.db").best.id == 1


def test_an_edit_that_changes_no_result_costs_one_run_and_no_question(first_runs, command):
    edit("solver.py", "+ 0", "+ 0.0")
    command("run", "s.toml")
    assert [trial.state for trial in mfbo.Study.load("s.db").trials] == ["done"] * 5


@pytest.mark.parametrize("is_real", [True, False])
def test_a_far_round_value_is_settled_from_the_shell(command, is_real):
    solver = "x = float(sys.argv[1]); print('f =', -9999 if x == 0.5 else 2 + x)"
    write_study(solver, "start = [{ x = 0.1 }, { x = 0.9 }, { x = 0.5 }]", budget=4)
    assert "mfbo accept" in command("run", "s.toml", code=1)
    if is_real:
        command("accept", "s.toml", 2)
    else:
        edit("s.toml", "budget", "failure_values = [-9999]\nbudget")
    command("run", "s.toml")
    assert (mfbo.Study.load("s.db").best.value == -9999) == is_real
