"""A job's script under bash alone. A `sleep` of the test's stands for its pause at the end."""

import subprocess

import pytest

from mfbo.execution.queue.script import ENDED, EXITED, Note, write_script


def note_of(folder, solver, during_the_pause):
    script = write_script(
        folder,
        "job",
        [["sh", "-c", solver]],
        logs=("out", "errors"),
        stale=[],
        setup=[f"sleep() {{ {during_the_pause}; }}"],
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
