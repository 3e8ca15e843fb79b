"""Studies through stand-ins for each scheduler's commands."""

import json
import subprocess
from pathlib import Path

import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.execution.queue import pool
from mfbo.execution.queue.scheduler import Scheduler
from mfbo.spec.trial import BY_SCHEDULER, notes_of
from tests.support.schedulers import COMMANDS, FIRST_ID, Cluster
from tests.support.shell import wait_for

KINDS = list(COMMANDS)
# The solver ends only once the scheduler has been asked about its job five times.
OUTLASTS_QUESTIONS = (
    "for i in $(seq 100); do"
    ' [ $(grep -oE "squeue|qstat|bjobs" ../../bin/state | wc -l) -ge 5 ] && break; sleep 0.1; done'
)
ELSEWHERE = {"slurm": '"--clusters=gpu"', "pbs": '"-q", "long@other"'}


@pytest.fixture
def start(command, tmp_path, monkeypatch):
    """Return a function that starts a scheduler, and writes a study for it."""
    for name, seconds in {"_GLANCE": 0.02, "_SOONEST": 0.05, "_GRACE": 0.2}.items():
        monkeypatch.setattr(pool, name, seconds)
    monkeypatch.setattr("mfbo.execution.queue.submission._PAUSES", (0,) * 9)
    cluster = Cluster(tmp_path / "bin")

    def started(kind, solver="", options="", **study):
        cluster.install(kind, monkeypatch)
        write_study(kind, solver, options, **study)
        return cluster

    yield started
    cluster.end_all()


def write_study(kind, solver="", options="", budget=1, workers=1):
    Path("solver.sh").write_text(f'echo "$1" >> ../../calls\n{solver}\necho f = "$1"\n')
    Path("s.toml").write_text(
        f'budget = {budget}\nworkers = {workers}\nminimize = "f"\nspace = {{ x = [0.0, 1.0] }}\n'
        'command = ["sh", "solver.sh", "{x}"]\n'
        f'[queue]\nscheduler = "{kind.replace("torque", "pbs")}"\noptions = [{options}]\n'
        'setup = ["sleep() { :; }"]\n'  # no pause at the job's end
    )


def trials():
    return mfbo.Study.load("s.db").trials


def assert_each_trial_ran_once(count=1):
    assert [trial.state for trial in trials()] == ["done"] * count
    assert len(Path("calls").read_text().split()) == count


def leave_jobs(command, monkeypatch, count=1, *, with_ids=True):
    """Run a driver that is stopped at its last submission, after or before it notes the id."""
    owner = pool.QueuePool if with_ids else Scheduler
    submit, submitted = owner.submit, []

    def stopping(*arguments):
        submitted.append(submit(*arguments))
        if len(submitted) == count:
            raise KeyboardInterrupt
        return submitted[-1]

    with monkeypatch.context() as patched:
        patched.setattr(owner, "submit", stopping)
        command("run", "s.toml", code=130)


def release_once_asked(cluster):
    asked = 'until grep -qE "squeue|qstat|bjobs" bin/state; do sleep 0.05; done; touch bin/open'
    return subprocess.Popen(["timeout", "20", "sh", "-c", asked], cwd=cluster.folder.parent)


@pytest.mark.parametrize("kind", KINDS)
def test_only_our_own_job_is_asked_about_and_others_jobs_do_not_matter(start, command, kind):
    cluster = start(kind, OUTLASTS_QUESTIONS)
    command("run", "s.toml")
    assert_each_trial_ran_once()
    questions = cluster.read("calls")[1:]
    assert len(questions) >= 5 and all(str(FIRST_ID) in words[-1] for words in questions)


@pytest.mark.parametrize(
    ("kind", "options", "variable"),
    [*((k, o, "UNUSED") for k, o in ELSEWHERE.items()), ("slurm", "", "SBATCH_CLUSTERS")],
)
def test_a_job_on_another_cluster_is_awaited(start, command, monkeypatch, kind, options, variable):
    monkeypatch.setenv(variable, "gpu")
    start(kind, OUTLASTS_QUESTIONS, options)
    command("run", "s.toml")
    assert_each_trial_ran_once()


@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.parametrize(("kind", "options"), [*ELSEWHERE.items(), ("lsf", "")])
def test_cancel_finds_a_job_on_its_cluster_even_without_its_id(
    start, command, monkeypatch, kind, options, with_ids
):
    cluster = start(kind, options=options)
    cluster.hold()
    leave_jobs(command, monkeypatch, with_ids=with_ids)
    command("cancel", "s.db")
    assert [job["end"] for job in cluster.read("jobs")] == ["cancelled"]


@pytest.mark.parametrize("kind", ["pbs", "torque", "lsf"])
def test_cancel_skips_a_finished_job_and_ends_the_rest(start, command, monkeypatch, kind):
    cluster = start(kind, budget=3, workers=3)
    cluster.hold()
    leave_jobs(command, monkeypatch, 3)
    subprocess.run([COMMANDS[kind][2], str(FIRST_ID)], check=True)
    command("cancel", "s.db")
    assert [job["end"] for job in cluster.read("jobs")] == ["cancelled"] * 3


def test_a_job_that_cannot_be_cancelled_is_named_and_the_rest_are_ended(
    start, command, monkeypatch
):
    cluster = start("lsf", budget=2, workers=2)
    cluster.hold()
    leave_jobs(command, monkeypatch, 2)
    cluster.fail("bkill", "refused")
    assert f"Still in the queue: {FIRST_ID}." in command("cancel", "s.db", code=2)
    assert [job["end"] for job in cluster.read("jobs")] == [None, "cancelled"]


@pytest.mark.parametrize(("owner", "end"), [({"owner": "ann"}, None), ({}, "cancelled")])
def test_a_job_with_our_id_and_another_name_is_ours_only_if_we_own_it(
    start, command, monkeypatch, owner, end
):
    cluster = start("slurm")
    cluster.hold()
    leave_jobs(command, monkeypatch)
    with cluster.state() as state:
        state["jobs"][0] |= {"name": "other", **owner}
    command("cancel", "s.db")
    assert cluster.read("jobs")[0]["end"] == end


@pytest.mark.parametrize(
    ("kind", "fault"), [("slurm", "refused"), *((kind, "unanswered") for kind in KINDS)]
)
def test_a_submission_that_times_out_gives_exactly_one_job(start, command, kind, fault):
    cluster = start(kind, OUTLASTS_QUESTIONS, '"-J", "mine"' if kind == "lsf" else "")
    cluster.fail(COMMANDS[kind][0], fault)
    command("run", "s.toml")
    assert_each_trial_ran_once()
    assert len(cluster.read("jobs")) == 1


def test_a_job_that_is_accepted_after_its_replacement_does_not_run(start, command):
    cluster = start("slurm")
    cluster.hold()
    cluster.fail("sbatch", "late")
    opens = f"until [ -e bin/{FIRST_ID + 1}.sh ]; do sleep 0.05; done; touch bin/open"
    with subprocess.Popen(["timeout", "20", "sh", "-c", opens]):
        command("run", "s.toml")
    wait_for(lambda: [job["end"] for job in cluster.read("jobs")] == ["done"] * 2)
    assert_each_trial_ran_once()


def test_a_study_outlasts_an_outage_once_its_request_has_been_accepted(start, command):
    cluster = start("slurm", budget=2)
    cluster.fail("sbatch", None, *["refused"] * 6)
    command("run", "s.toml")
    assert_each_trial_ran_once(2)


def test_nothing_is_submitted_again_while_the_scheduler_cannot_be_asked(start, command):
    cluster = start("slurm")
    cluster.hold()
    cluster.fail("sbatch", "unanswered")
    cluster.fail("squeue", *["refused"] * 99)
    assert "Socket timed out" in command("run", "s.toml", code=2)
    cluster.fail("squeue")
    cluster.release()
    command("run", "s.toml")
    assert_each_trial_ran_once()
    assert len(cluster.read("jobs")) == 1


def test_a_corrected_cluster_name_is_used_though_the_wrong_one_never_answers(start, command):
    cluster = start("slurm", options='"--clusters=wrong"')
    cluster.fail("sbatch", "refused")
    cluster.fail("squeue", *["refused"] * 99)
    command("run", "s.toml", code=2)
    write_study("slurm", options='"--clusters=gpu"')
    command("run", "s.toml")
    assert_each_trial_ran_once()


@pytest.mark.parametrize("kind", KINDS)
def test_a_waiting_job_whose_id_was_never_noted_is_not_doubled(start, command, monkeypatch, kind):
    cluster = start(kind)
    cluster.hold()
    leave_jobs(command, monkeypatch, with_ids=False)
    with release_once_asked(cluster):
        command("run", "s.toml")
    assert_each_trial_ran_once()
    assert len(cluster.read("jobs")) == 1


@pytest.mark.parametrize("id", [FIRST_ID, None])
@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_a_ticket_with_no_cluster_and_a_number_for_its_id_finds_its_job(
    start, command, monkeypatch, kind, id
):
    cluster = start(kind, OUTLASTS_QUESTIONS, ELSEWHERE[kind] if kind == "slurm" else "")
    cluster.hold()
    leave_jobs(command, monkeypatch)
    file = Path("s.db.trials/0/.mfbo-job.json")
    stored = json.loads(file.read_text())
    kept = {key: stored["job"][key] for key in ("scheduler", "timeout", "time", "name")}
    file.write_text(json.dumps(stored | {"job": kept | {"id": id}}))
    with release_once_asked(cluster):
        command("run", "s.toml")
    assert_each_trial_ran_once()
    assert len(cluster.read("jobs")) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_scheduler_that_gives_no_answer_declares_no_job_dead(start, command, kind):
    cluster = start(kind, OUTLASTS_QUESTIONS)
    cluster.fail(COMMANDS[kind][1], *["refused"] * 99)
    command("run", "s.toml")
    assert_each_trial_ran_once()


def run_with_a_fatal_design(start, kind, ending, *, forgets=True, options=""):
    """Return the trials of the first design, whose job always ends in this way."""
    cluster = start(kind, f'[ "$1" != "$(head -n 1 ../../calls)" ] || {ending}', options, budget=3)
    with cluster.state() as state:
        state["forgets"] = forgets
    main(["run", "s.toml"])
    return [trial for trial in trials() if trial.x == trials()[0].x]


@pytest.mark.parametrize(
    ("kind", "ending", "words"),
    [
        *((kind, "end_job memory TERM", "its memory") for kind in ("slurm", "pbs", "lsf")),
        *((kind, "end_job time TERM", "time limit") for kind in ("slurm", "pbs", "lsf")),
        ("slurm", "end_job memory KILL", "its memory"),
        ("slurm", "end_job time KILL", "time limit"),
        ("pbs", "end_job killed KILL", "was killed"),
        ("pbs", "kill -TERM $$", "was killed"),
    ],
)
def test_a_design_whose_job_is_killed_is_blamed_the_second_time(start, kind, ending, words):
    runs = run_with_a_fatal_design(start, kind, ending)
    assert [notes_of(trial).void for trial in runs] == [True, False]
    assert all(words in trial.error for trial in runs)


@pytest.mark.parametrize("kind", ["slurm", "torque"])
def test_the_listing_gives_the_reason_if_the_log_is_elsewhere(start, kind):
    ending, options = "end_job memory TERM", '"-o", "mine.log"'
    runs = run_with_a_fatal_design(start, kind, ending, forgets=False, options=options)
    assert ["exceeded its memory" in trial.error for trial in runs] == [True, True]


@pytest.mark.parametrize(("kind", "signal"), [("slurm", "KILL"), ("lsf", "KILL"), ("pbs", "TERM")])
def test_a_design_whose_job_is_cancelled_is_never_blamed(start, kind, signal):
    runs = run_with_a_fatal_design(start, kind, f"end_job cancelled {signal}")
    assert len(runs) == 3 and all(BY_SCHEDULER in trial.error for trial in runs)
