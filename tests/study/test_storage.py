import resource
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import mfbo
from tests.support.data import advance, all_distinct, forrester_study, minimize, path_of, simulate

ROOT = Path(__file__).parents[2]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "beam.db"


def test_the_same_call_resumes_and_the_budget_is_the_total(file):
    calls = []

    def counted(x, fidelity):
        calls.append(x)
        return simulate(x, fidelity)

    first, again, more = (minimize(counted, budget=b, storage=file) for b in (30, 30, 60))
    assert again.trials == first.trials == more.trials[: len(first.trials)]
    assert len(calls) == len(more.trials) and 50 < more.cost <= 60


def test_a_trial_stays_pending_until_another_process_tells_it_and_the_study_goes_on_alike(file):
    advance(forrester_study(storage=file), 3).ask()
    script = (
        "import sys, mfbo; from tests.support.data import advance, simulate;"
        "s = mfbo.Study.load(sys.argv[1]); t = s.trials[3];"
        "s.tell(3, simulate(t.x, t.fidelity)); advance(s, 10)"
    )
    subprocess.run([sys.executable, "-c", script, file], cwd=ROOT, check=True)
    assert path_of(mfbo.Study.load(file).trials) == path_of(advance(forrester_study(), 14).trials)


@pytest.mark.parametrize(
    "change",
    [
        {"method": "vfeei"},
        {"space": {"x": (0.5, 0.9)}},
        {"fidelities": {"coarse": 1, "medium": 3, "fine": 10}},
        {"fidelities": {"coarse": 1, "fine": 10, "finest": 20}},
    ],
)
def test_a_changed_study_keeps_all_its_runs(file, change):
    def function(x, fidelity):
        return simulate(x, "coarse" if fidelity == "coarse" else "fine")

    before = minimize(function, budget=40, storage=file).trials
    result = minimize(function, budget=200, storage=file, target=-6.02, **change)
    assert result.trials[: len(before)] == before and all_distinct(result.trials)
    assert (
        result.value < -6
        and result.study.best.fidelity == list(change.get("fidelities", ["fine"]))[-1]
    )


def test_a_moved_limit_judges_the_old_runs_anew(file):
    def opened(limit):
        return mfbo.Study({"x": (0, 1)}, objective="f", constraints={"g": limit}, storage=file)

    for x in (0.2, 0.6):
        opened(">= 0.5").add({"x": x}, {"f": x, "g": x})
    assert opened(">= 0.5").best.value == 0.6 and opened(">= 0.1").best.value == 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": {"y": (0, 1)}}, r"its variables are \['x'\], not \['y'\]"),
        ({"objective": "mass"}, "its objective is 'value', not 'mass'"),
        ({"fidelities": {"fine": 10}}, "runs at the fidelity 'coarse'"),
    ],
)
def test_another_study_is_refused_by_its_difference(file, change, message):
    trials = advance(forrester_study(storage=file), 2).trials
    with pytest.raises(ValueError, match=message):
        minimize(budget=50, storage=file, **change)
    assert mfbo.Study.load(file).trials == trials


@pytest.mark.parametrize("kind", ["text", "database", "truncated", "newer"])
def test_a_file_that_is_no_usable_study_is_refused_by_name_and_left_untouched(file, kind):
    stored = (ROOT / "tests/data/format-1/mixed.db").read_bytes()
    file.write_bytes(
        {"text": b"x,y\n" * 500, "database": b"", "truncated": stored[:9000]}.get(kind, stored)
    )
    if statement := {"database": "CREATE TABLE t (a)", "newer": "PRAGMA user_version = 99"}.get(
        kind
    ):
        with closing(sqlite3.connect(file)) as db:
            db.execute(statement)
    before = file.read_bytes()
    for opening in (mfbo.Study.load, lambda path: forrester_study(storage=path)):
        with pytest.raises(OSError, match=r"beam\.db"):
            opening(file)
    assert file.read_bytes() == before


def test_a_methods_state_from_another_release_is_dropped_and_the_runs_are_kept(file):
    trials = advance(forrester_study(storage=file), 12).trials
    with closing(sqlite3.connect(file)) as db, db:
        stale = "json_set(value, '$.state.layout', 0, '$.state.descent', 'in another form')"
        db.execute(f"UPDATE notes SET value = {stale}, checksum = 'checked' WHERE key = 'search'")
    resumed = advance(mfbo.Study.load(file), 8)
    assert resumed.trials[:12] == trials and resumed.best.value < -6


def test_a_reader_that_holds_the_file_blocks_nothing(file):
    study = advance(forrester_study(storage=file), 2)
    with closing(sqlite3.connect(file, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        assert reader.execute("SELECT count(*) FROM trials").fetchone() == (2,)
        advance(study, 8)
    assert [trial.state for trial in mfbo.Study.load(file).trials] == ["done"] * 10


def test_a_file_in_use_from_another_host_is_refused_with_the_safe_set_up(file, monkeypatch):
    study = advance(forrester_study(storage=file), 1)
    monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
    with pytest.raises(OSError, match="Run the study on one host"):
        forrester_study(storage=file)
    assert len(study.trials) == 1


def test_a_full_disk_is_an_error_that_loses_nothing(file):
    study = advance(forrester_study(storage=file), 3)
    (trial,), limits = study.ask(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**8, limits[1]))
    try:
        with pytest.raises(OSError, match="Nothing told before is lost"):
            study.tell(trial, {"value": 1.0, "log": "x" * 10**8})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [t.state for t in mfbo.Study.load(file).trials] == ["done"] * 3 + ["pending"]
    assert study.tell(trial, 1.0).state == "done"


SHARING = """
import sys, time, mfbo
def simulate(x, trial):
    time.sleep(0.05)
    print(trial.id, repr(x["a"]), flush=True)
    return x["a"]
mfbo.minimize(simulate, dict.fromkeys("abc", (0, 1)), budget=120, method="dycors",
              storage=sys.argv[1], progress=False)
"""


def test_four_processes_share_one_file(file):
    command = [sys.executable, "-c", SHARING, file]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(4)]
    logs = [process.communicate()[0].splitlines() for process in processes]
    assert [process.returncode for process in processes] == [0] * 4 and sum(map(bool, logs)) > 1
    stored = [f"{trial.id} {trial.value!r}" for trial in mfbo.Study.load(file).trials]
    assert sorted(line for log in logs for line in log) == sorted(stored) and len(stored) == 120


def test_kills_at_random_moments_lose_and_double_nothing():
    command = [sys.executable, "kills.py", "--kills", "9", "--methods", "auto", "mrso", "asim"]
    output = subprocess.check_output(command, cwd=ROOT / "benchmarks", text=True)
    assert output.splitlines()[-1].startswith("9 kills")
