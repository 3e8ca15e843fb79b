"""A job's script under bash alone. A `sleep` of the test's stands for its pause at the end."""

import subprocess

import pytest

from mfbo.execution.queue.script import ENDED, EXITED, RUNNING, Note, launcher, write_script


def note_of(folder, solver, during_the_pause=":", setup=""):
    script = write_script(
        folder,
        "job",
        [["sh", "-c", solver]],
        logs=("out", "errors"),
        stale=[],
        setup=[f"sleep() {{ {during_the_pause}; }}", setup],
        timeout=None,
    )
    subprocess.run(["bash", script])
    return Note.read(folder, "job")


@pytest.mark.parametrize("then", ["echo f = 1", "exit 3", "exit $?"])
def test_a_job_is_void_if_the_scheduler_reaches_the_solvers_child_first(tmp_path, then):
    solver = f"sh -c 'kill -TERM $$'; {then}"
    assert note_of(tmp_path, solver, "kill -TERM $$").state == ENDED


@pytest.mark.parametrize("code", [0, 3])
def test_the_pause_is_no_part_of_a_runs_time(tmp_path, code):
    a_far_later_clock = "date() { echo 99999999999; }"
    note = note_of(tmp_path, f"exit {code}", a_far_later_clock)
    assert (note.state, note.code) == (EXITED, code) and note.seconds < 1e6


@pytest.mark.parametrize("setup", ["set -euo pipefail", "cd /", "code=1 step=7"])
def test_a_setup_line_cannot_hide_the_solvers_exit_code(tmp_path, setup):
    assert note_of(tmp_path, "exit 3", setup=setup)[:3] == (EXITED, 1, 3)


def test_a_job_that_is_killed_outright_has_noted_how_long_it_ran(tmp_path, monkeypatch):
    monkeypatch.setattr("mfbo.execution.queue.script._HEARTBEAT", 0.2)
    solver = "for i in $(seq 99); do [ -e .job.alive ] || sleep 0.1; done; kill -9 $PPID"
    note = note_of(tmp_path, solver)
    assert note.state == RUNNING and note.seconds >= 0.2


def test_a_job_that_is_started_again_after_its_end_keeps_its_result(tmp_path):
    note_of(tmp_path, "echo f = 1; echo ran >> calls")
    subprocess.run(["sh"], input=launcher(tmp_path / "job.sh", "job"), text=True, check=True)
    assert (tmp_path / "calls").read_text() == "ran\n"
