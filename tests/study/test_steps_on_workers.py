"""Training by steps apart from the study, and across its death."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import mfbo
from mfbo.execution.step_log import StepLog
from tests.support.training import STEPS, loss, own_steps, trainer, tune

SCRIPT = """
import sys, time
from pathlib import Path
from tests.support.training import loss, tune

def train(x, trial):
    for step in trial.steps():
        trial.report(loss(x, step))
        if step == 7:
            Path(sys.argv[1], "reached").touch()
            time.sleep(600)

timeout = 900 if sys.argv[2] == "worker" else None
tune(train, storage=f"{sys.argv[1]}/s.db", start={"a": 0.3}, timeout=timeout)
"""


def check(result):
    assert all(t.state == "done" and t.cost == len(own_steps(t)) for t in result.trials)
    assert all(
        t.curve == {k + 1: loss(t.x, k + 1) for k in range(t.fidelity)} for t in result.trials
    )
    assert result.cost <= 8 * STEPS and result.value < 0.1
    assert any(trial.previous for trial in result.trials)
    # Some run went past a rung without a pause, which takes the study's answer.
    assert any(
        own_steps(t)[0] <= rung < t.fidelity for t in result.trials for rung in (1, 2, 6, 12)
    )


def test_one_worker_gives_the_trials_of_one_process():
    with ThreadPoolExecutor(1) as executor:
        assert tune(executor=executor).trials == tune().trials


def test_runs_are_stopped_and_resumed_on_workers(tmp_path):
    check(tune(workers=3, storage=tmp_path / "s.db"))


def test_runs_are_stopped_and_resumed_on_dask():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
    ):
        check(tune(executor=client, workers=2))


def test_where_the_study_cannot_see_a_workers_folder_the_steps_come_at_the_end(monkeypatch):
    monkeypatch.setattr(StepLog, "answer", lambda *_: None)
    with ThreadPoolExecutor(1) as executor:
        result = tune(executor=executor, continues=False)
    assert all(len(t.curve) == t.cost == t.fidelity for t in result.trials) and result.x


@pytest.mark.parametrize("end", ["dies", "hangs"])
def test_a_worker_that_is_lost_in_mid_curve_leaves_its_steps(end):
    def train(x, trial):
        def curve(x, step):
            if (trial.id, step) == (0, 5):
                os._exit(9) if end == "dies" else time.sleep(60)
            return loss(x, step)

        trainer(curve)(x, trial)

    result = tune(train, start={"a": 0.3}, timeout=2, budget=4 * STEPS)
    lost = result.trials[0]
    assert lost.state == "failed" and list(lost.curve) == [1, 2, 3, 4] and lost.cost == 4
    assert result.x is not None


@pytest.mark.parametrize("where", ["process", "worker"])
def test_kill_9_in_mid_curve_loses_no_reported_step(where, tmp_path):
    command, root = [sys.executable, "-c", SCRIPT, tmp_path, where], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root) as child:
        while not (tmp_path / "reached").exists():
            assert child.poll() is None
            time.sleep(0.001)
        for process in [psutil.Process(child.pid), *psutil.Process(child.pid).children(True)]:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)
    result = mfbo.Study.load(tmp_path / "s.db").run(trainer(), budget=4 * STEPS, progress=False)
    killed, again = result.trials[:2]
    assert killed.curve == {k: loss(killed.x, k) for k in range(1, 8)} and killed.cost == 0
    assert again.x == killed.x and again.fidelity == STEPS  # the design was not at fault


def test_ctrl_c_in_mid_curve_keeps_the_steps_and_the_study_goes_on(heeded_sigint):
    def curve(x, step):
        if step == 5:
            signal.raise_signal(signal.SIGINT)
        return loss(x, step)

    with pytest.warns(mfbo.StudyWarning, match="Interrupted"):
        result = tune(trainer(curve), start={"a": 0.3}, budget=3 * STEPS)
    assert result.cost == 4 and result.trials[0].state == "pending"
    assert result.study.run(trainer(), progress=False).trial.fidelity == STEPS


def interrupted_at(last_step, **options):
    """Return a study whose first run to report this step was then ended by Ctrl-C."""

    def train(x, trial):
        for step in trial.steps():
            trial.report(loss(x, step))
            if step == last_step:
                raise KeyboardInterrupt

    with pytest.warns(mfbo.StudyWarning, match="Interrupted"):
        return tune(train, **options).study


def test_a_run_that_was_cut_off_near_its_end_is_redone_from_its_checkpoint_at_no_cost():
    study = interrupted_at(STEPS - 2, budget=3 * STEPS)
    cut = study.trials[-1]
    result = study.run(lambda x, trial: [trial.report(loss(x, k)) for k in trial.steps()])
    again = result.trials[cut.id + 1]
    assert (again.x, again.previous, again.fidelity) == (cut.x, cut.previous, STEPS)
    assert result.trials[cut.id].cost == 0 and result.value <= again.value


def test_a_curve_that_was_reported_to_its_end_counts_although_its_run_was_cut_off():
    study = interrupted_at(STEPS, start={"a": 0.3}, budget=STEPS)
    result = study.run(trainer(), progress=False)
    assert result.value == loss(result.x, STEPS) and len(result.trials) == 1
