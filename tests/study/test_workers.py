import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import combinations
from multiprocessing import get_context

import psutil
import pytest

import mfbo
from tests.support.data import minimize


def light(special=None):
    """A closure, as from a notebook, that needs no torch in its worker."""

    def simulate(x, fidelity, trial):
        start = time.time()
        if special:
            special(trial)
        value = (x["x"] - 0.3) ** 2 + (fidelity == "coarse")
        return {"value": value, "start": start, "end": time.time(), "slot": trial.slot}

    return simulate


def has_ended(pid):
    for _ in range(100):
        if not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
            return True
        time.sleep(0.1)
    return False


def test_runs_that_overlap_have_different_slots_and_a_slow_one_holds_up_no_other(tmp_path):
    def wait(trial):
        (tmp_path / str(trial.id)).touch()
        while trial.id < 3 and not (tmp_path / "8").exists():
            time.sleep(0.02)

    trials = minimize(light(wait), budget=80, workers=4, timeout=120).trials
    runs = [trial.outputs for trial in trials]
    overlapping = [
        (a, b) for a, b in combinations(runs, 2) if a["start"] < b["end"] and b["start"] < a["end"]
    ]
    assert all(a["slot"] != b["slot"] for a, b in overlapping)
    assert {run["slot"] for run in runs} == {0, 1, 2, 3} and runs[7]["end"] < runs[0]["end"]


def test_a_dying_worker_fails_its_own_trial_alone_and_the_design_is_not_blamed():
    result = minimize(light(lambda trial: trial.id == 2 and os._exit(9)), budget=40, workers=2)
    (failed,) = [trial for trial in result.trials if trial.state != "done"]
    assert failed.id == 2 and "exit code 9" in failed.error and failed._void


def test_a_time_out_is_by_fidelity_and_ends_the_runs_own_children(tmp_path):
    def hang(trial):
        if trial.id == 1:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / "pid").write_text(str(child.pid))
            child.wait()

    result = minimize(light(hang), budget=20, timeout={"coarse": 2.0})
    assert [t.error for t in result.trials if t.error] == ["timed out after 2 s"]
    assert has_ended(int((tmp_path / "pid").read_text()))


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize("how", ["time limit", "interrupted"])
def test_an_early_end_keeps_finished_runs_and_leaves_no_child(how):
    before, parent = set(psutil.Process().children()), os.getpid()

    def hang(trial):
        if trial.id == 4 and how == "interrupted":
            os.kill(parent, signal.SIGTERM)
        time.sleep(600 * (trial.id >= 3))

    limit = 8 if how == "time limit" else None
    result = minimize(light(hang), budget=100, workers=2, time_limit=limit)
    assert how in result.stop_reason and set(psutil.Process().children()) <= before
    assert [trial.state for trial in result.trials[:4]] == ["done"] * 3 + ["pending"]


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_any_executor_serves_and_is_left_running(kind):
    pool = (
        ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, get_context("spawn"))
    )
    with pool:
        assert minimize(light(), budget=60, workers=2, executor=pool).value < 0.01
        assert pool.submit(abs, -1).result() == 1


def test_a_simulator_that_cannot_be_sent_is_refused_before_any_run():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to a worker"):
        minimize(lambda x, k: lock.locked(), budget=20, workers=2)


@pytest.mark.parametrize("allowed_failures", [0, 3])
def test_a_dask_worker_killed_in_mid_run_does_not_end_the_study(allowed_failures, tmp_path):
    import dask
    from distributed import Client, LocalCluster

    def die_once(trial):
        if trial.id == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": allowed_failures}),
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        shared = {"executor": client, "workers": 2, "retries": 1, "storage": tmp_path / "s.db"}
        result = minimize(light(die_once), budget=60, **shared)
    assert (tmp_path / "died").exists() and result.value < 0.01
    assert all(trial.state == "done" for trial in result.trials)


DRIVER = """
import os, sys, time, pathlib, mfbo
folder, driver = pathlib.Path(sys.argv[1]), os.getpid()

def simulate(x, trial):
    with open(folder / "calls", "a") as calls:
        print(trial.id, file=calls)
    if trial.id == 2 and not (folder / "killed").exists():
        (folder / "killed").touch()
        os.kill(driver, 9)
        time.sleep(0.5)
    return x["x"]

mfbo.minimize(simulate, {"x": (0, 1)}, budget=5, timeout=60, storage=folder / "s.db")
"""


def test_a_result_that_a_worker_left_after_its_study_died_is_not_run_again(tmp_path):
    codes = [subprocess.call([sys.executable, "-c", DRIVER, tmp_path]) for _ in range(2)]
    assert codes == [-9, 0] and (tmp_path / "calls").read_text().split() == list("01234")
    assert [trial.state for trial in mfbo.Study.load(tmp_path / "s.db").trials] == ["done"] * 5
