"""Studies through a real scheduler."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import pytest

import mfbo
from mfbo.execution.queue import pool
from mfbo.execution.queue.scheduler import Scheduler
from mfbo.spec.trial import notes_of
from tests.support import slurm
from tests.support.data import TWO_LEVELS, simulate
from tests.support.shell import wait_for
from tests.support.slurm import ask
from tests.support.training_script import trained_twice, write_training
from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.skipif(not slurm.CAN_START, reason="needs root, and SLURM on the PATH")
RESULT = 'echo "$1" >> ../../calls; awk "BEGIN { print \\"f =\\", ($2 - 0.3) ^ 2 }"'


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with pytest.MonkeyPatch.context() as monkeypatch, slurm.one_node(monkeypatch):
        yield


def write_study(script="", queue="", extra="", budget=3):
    """Its solver needs no Python. It is given the trial's id and x."""
    Path("solver.sh").write_text(f"{script}\n{RESULT}\n")
    Path("s.toml").write_text(
        f'budget = {budget}\nminimize = "f"\n'
        'command = ["sh", "solver.sh", "{trial_id}", "{x}"]\n'
        f'workers = 3\nqueue = {{ scheduler = "slurm"{queue} }}\n{extra}\n[space]\nx = [0.0, 1.0]\n'
    )


def jobs(field="%i"):
    """Return a field of each job of this test, by its trial. Ended ones are among them."""
    rows = [row.split("|") for row in ask("squeue", "-h", "-t", "all", "-o", f"%Z|{field}")]
    own = [(Path(folder), value) for folder, value in rows]
    return sorted((int(path.name), value) for path, value in own if path.is_relative_to(Path.cwd()))


def states():
    return [state for _, state in jobs("%t")]


def driver():
    command = [sys.executable, "-m", "mfbo", "run", "s.toml"]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def test_a_killed_driver_finds_its_jobs_again_and_the_schedulers_doings_blame_no_design(command):
    ignores_the_signal = "trap '' TERM; exec sleep 600"
    cases = f"0) until [ -e ../../gate ]; do sleep 0.1; done;; 1|2) {ignores_the_signal};;"
    write_study(f"touch began; case $1 in {cases} esac", ', time = "00:01:00"', budget=9)
    with driver() as first:
        wait_for(lambda: len(list(Path().glob("s.db.trials/*/began"))) == 3)
        first.kill()
    Path("gate").touch()
    ask("scancel", jobs()[2][1])
    wait_for(lambda: states() == ["CD", "R", "CA"])
    assert f"Trial 1 has job {jobs()[1][1]}" in command("status", "s.toml")

    command("run", "s.toml")
    trials = mfbo.Study.load("s.db").trials
    assert [trial for trial, _ in jobs()] == [trial.id for trial in trials] == list(range(9))
    assert sorted(Path("calls").read_text().split()) == list("0345678")
    assert all(
        t.value == pytest.approx((t.x["x"] - 0.3) ** 2, abs=1e-5) for t in trials if not t.error
    )
    assert "exceeded the 60 s" in trials[1].error and "cancelled" in trials[2].error
    assert [notes_of(trial).void for trial in trials if trial.error] == [True, True]
    assert wait_for(lambda: states()[1] == "TO")


@pytest.mark.usefixtures("heeded_sigint")
def test_ctrl_c_leaves_jobs_in_the_queue_and_says_how_to_cancel_them(command):
    write_study(queue=', partition = "held"')
    with driver() as process:
        wait_for(lambda: states() == ["PD"] * 3)
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == 130 and states() == ["PD"] * 3
    assert all(job in said for _, job in jobs()) and "mfbo cancel" in said

    Path("local.toml").write_text(Path("s.toml").read_text().replace("queue =", "# "))
    assert "has jobs in a queue" in command("run", "local.toml", "--storage", "s.db", code=2)
    command("retract", "s.db", 0)
    assert states() == ["CA", "PD", "PD"] and "2 jobs" in command("cancel", "s.toml")
    assert states() == ["CA"] * 3 and mfbo.Study.load("s.db").cost == 0


def test_a_job_whose_id_was_never_stored_is_found_by_its_name_and_waiting_is_free(
    command, monkeypatch
):
    def cut_off(*arguments):
        submit(*arguments)
        raise KeyboardInterrupt

    submit, timed = Scheduler.submit, 'fidelities = ["only"]\ntimeout = 2\ntarget = 1'
    write_study(queue=', partition = "held"', extra=timed, budget=100)
    with monkeypatch.context() as patched:
        patched.setattr(Scheduler, "submit", cut_off)
        command("run", "s.toml", "--workers", 1, code=130)
    assert json.loads(Path("s.db.trials/0/.mfbo-job.json").read_text())["job"]["id"] is None

    move = f"sleep 4; scontrol update JobId={jobs()[0][1]} Partition=short"
    with subprocess.Popen(["sh", "-c", move]):
        start = time.monotonic()
        command("run", "s.toml", "--workers", 1)
    (trial,) = mfbo.Study.load("s.db").trials
    assert len(jobs()) == 1 and trial.state == "done"
    assert trial.cost < time.monotonic() - start - 3


def test_a_time_out_and_a_crash_are_the_designs_and_a_job_that_never_ran_is_free(
    command, monkeypatch
):
    monkeypatch.setattr(pool, "_GRACE", 1.0)
    script = "case $1 in 0) exec sleep 600;; 1) exit 3;; esac"
    write_study(script, ", cores = 16", "timeout = 4", budget=4)
    submit = Scheduler.submit

    def cancelled(self, script, *arguments):
        self._options = ["--hold"] * (script.parent.name == "2")
        job = submit(self, script, *arguments)
        self._options and self.cancel(job)
        return job

    monkeypatch.setattr(Scheduler, "submit", cancelled)
    command("run", "s.toml")
    slow, crashed, unrun = mfbo.Study.load("s.db").trials[:3]
    assert (slow.error, slow.cost, notes_of(slow).void) == ("timed out after 4 s", 1, False)
    assert "exited with code 3" in crashed.error and not notes_of(crashed).void
    assert (unrun.cost, notes_of(unrun).void) == (0, True)


def test_a_users_filters_and_a_bar_in_another_jobs_name_hide_no_job(command, monkeypatch):
    monkeypatch.setattr(pool, "_GRACE", 0.5)
    monkeypatch.setattr(pool, "_SOONEST", 0.2)
    (other,) = ask("sbatch", "--parsable", "-D", "/", "-p", "held", "-J", "a|b|c", "--wrap=true")
    write_study("sleep 2", budget=1)
    with monkeypatch.context() as patched:
        for name, value in {"PARTITION": "held", "ACCOUNT": "none", "STATES": "S"}.items():
            patched.setenv(f"SQUEUE_{name}", value)
        command("run", "s.toml")
    assert [trial.state for trial in mfbo.Study.load("s.db").trials] == ["done"]
    assert len(jobs()) == 1 and ask("squeue", "-h", "-j", other, "-o", "%t") == ["PD"]


def test_a_users_filters_do_not_keep_a_job_from_being_cancelled(command, monkeypatch):
    write_study(queue=', partition = "held"', budget=1)
    with driver() as process:
        wait_for(lambda: states() == ["PD"])
        process.kill()
    with monkeypatch.context() as patched:
        patched.setenv("SQUEUE_PARTITION", "short")
        patched.setenv("SCANCEL_PARTITION", "short")
        command("cancel", "s.db")
    assert states() == ["CA"]


def test_a_job_is_not_doubled_if_sbatch_times_out_after_submitting_it(command, monkeypatch):
    Path("bin").mkdir()
    Path("bin/sbatch").write_text(
        f'#!/bin/sh\n{shutil.which("sbatch")} "$@" > /dev/null\n'
        "echo 'sbatch: error: Socket timed out on send/recv operation' >&2; exit 1\n"
    )
    Path("bin/sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    write_study(budget=1)
    command("run", "s.toml")
    assert len(jobs()) == 1 and [t.state for t in mfbo.Study.load("s.db").trials] == ["done"]


def test_a_design_whose_whole_job_is_killed_is_blamed_the_second_time(command, monkeypatch):
    monkeypatch.setattr(pool, "_GRACE", 0.2)
    monkeypatch.setattr(pool, "_SOONEST", 0.2)
    write_study('[ -e ../../x ] || echo "$2" > ../../x; [ "$2" != "$(cat ../../x)" ] || kill -9 0')
    command("run", "s.toml", "--workers", 1)
    first, second, third = mfbo.Study.load("s.db").trials
    assert first.x == second.x != third.x and third.state == "done"
    assert (notes_of(first).void, notes_of(second).void) == (True, False)


def test_a_preempted_job_that_is_started_again_gives_its_result(command):
    preempt = "touch ../../again; scontrol requeue $SLURM_JOB_ID && exec sleep 600; exit"
    write_study(f"[ -e ../../again ] || {{ {preempt}; }}", budget=1)
    with driver() as process:
        wait_for(lambda: Path("again").exists() and states() == ["PD"])
        time.sleep(1)  # a node refuses a job in the very second in which it has ended it
        ask("scontrol", "update", f"JobId={jobs()[0][1]}", "StartTime=now")
        process.communicate()
    assert len(jobs()) == 1 and [t.state for t in mfbo.Study.load("s.db").trials] == ["done"]


def test_resources_go_by_fidelity_and_values_stay_text(command, monkeypatch):
    Path("a b's").mkdir()
    monkeypatch.chdir("a b's")
    odd = "$(touch ran) `touch ran`; '\"\n#SBATCH --hold\n{x}"
    Path("s.toml").write_text(
        f"""budget = 20\nminimize = "f"\nworkers = 4\nstart = {{ x = 0.5 }}
command = [["sh", "-c", 'printf %s "$1" > word', "{{x}}", "{{word}}"], ["printenv", "RESULT"]]
fidelities = {{ coarse = 1, fine = 8 }}
space = {{ x = [0.0, 1.0], word = {{ choices = {json.dumps([odd, odd + "2"])} }} }}
[queue]
scheduler = "slurm"\nsetup = ["export RESULT='f = 1'"]\noptions = ["--comment=tried"]
cores = {{ fine = 4 }}\nmemory = {{ coarse = "500M", fine = "2 GB" }}\ntime = 5400"""
    )
    command("run", "s.toml")
    trials, asked = mfbo.Study.load("s.db").trials, dict(jobs("%c %m %l %k"))
    assert all((trial.folder / "word").read_text() == trial.x["word"] for trial in trials)
    assert not list(Path().rglob("ran")) and all(trial.value == 1 for trial in trials)
    expected = {("coarse", "1 500M 1:30:00 tried"), ("fine", "4 2G 1:30:00 tried")}
    assert {(trial.fidelity, asked[trial.id]) for trial in trials} == expected


def test_a_refusal_has_the_schedulers_words_and_check_runs_as_a_job(command):
    write_study(queue=', partition = "none"')
    assert "invalid partition" in command("run", "s.toml", code=2)
    write_study("echo job = $SLURM_JOB_ID")
    assert "job = " in command("check", "s.toml")
    command("run", "s.toml")
    assert [trial.state for trial in mfbo.Study.load("s.db").trials] == ["done"] * 3


def test_the_manuals_dask_recipe_runs_on_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    (recipe,) = [
        code for code in blocks(ROOT / "docs/tasks/clusters.md", "python") if "SLURM" in code
    ]
    problem = {"space": {"x": (0, 1)}, "fidelities": TWO_LEVELS, "budget": 40, "progress": False}
    loopback = {
        "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker-extra-args": ["--host 127.0.0.1", "--dashboard-address 127.0.0.1:0"],
    }
    settings = {f"jobqueue.slurm.{key}": value for key, value in loopback.items()}
    pytest.importorskip("dask_jobqueue")
    with dask.config.set({**settings, "distributed.scheduler.allowed-failures": 3}):
        exec(recipe, {"mfbo": mfbo, "simulate": simulate, "problem": problem})
    trials = mfbo.Study.load("beam.db").trials
    assert len(trials) > 5 and all(t.value == simulate(t.x, t.fidelity) for t in trials)
    assert ask("squeue", "-h", "-t", "all", "-n", "dask-worker")


@pytest.mark.parametrize("end", ["scancel $SLURM_JOB_ID", "scontrol requeue $SLURM_JOB_ID"])
def test_a_preempted_training_goes_on_from_its_checkpoint_in_a_new_job(end, command):
    mishap = f'[ "$2 $step" = "0 5" ] && {{ {end}; sleep 600; }}'
    write_training('queue = { scheduler = "slurm" }\nstart = { x = 0.5 }', mishap, budget=10)
    with driver() as process:
        if "requeue" in end:  # SLURM holds such a job back for two minutes
            wait_for(lambda: Path("trained").exists() and states() == ["PD"])
            ask("scontrol", "update", f"JobId={jobs()[0][1]}", "StartTime=now")
        assert process.wait() == 0
    best = mfbo.Study.load("s.db").best
    assert trained_twice() == ["0 5"] and best.previous.fidelity == 4 and len(best.curve) == 9
