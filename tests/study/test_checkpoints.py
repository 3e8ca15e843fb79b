"""A training that is interrupted goes on from its checkpoint, as one run."""

import os
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

import mfbo
from tests.support.training import SPACE, STEPS, loss, options, trainer, tune

ALONE = {"start": {"a": 0.3}, "budget": STEPS + 2}


def checkpointing(log, mishap=lambda trial, step: None, every=1):
    """Logs each step that it trains. The mishap strikes while the state is half written."""

    def train(x, trial):
        done = int((trial.previous.folder / "state").read_text()) if trial.previous else 0
        for step in trial.steps():
            done += 1
            assert step == done
            with log.open("a") as file:
                print(trial.run_id, trial.run_seed, step, file=file)
            trial.report(loss(x, step))
            if step % every == 0:
                (trial.folder / "state").write_text("torn")
                mishap(trial, step)
                (trial.folder / "state").write_text(str(done))
                trial.checkpoint()
        (trial.folder / "state").write_text(str(done))

    return train


def trained_twice(log):
    counts = Counter(log.read_text().splitlines())
    return [int(line.split()[-1]) for line, count in counts.items() if count > 1]


def strikes(how, at=9):
    def mishap(trial, step):
        if (trial.id, step) == (0, at):
            if how == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise how

    return mishap


@pytest.mark.parametrize("continues", [True, False])
@pytest.mark.parametrize(
    ("how", "where"), [(OSError("disk"), {}), ("kill", {"timeout": 60}), (OSError(), "threads")]
)
def test_only_the_step_after_the_checkpoint_is_trained_again(how, where, continues, tmp_path):
    log = tmp_path / "log"
    with ThreadPoolExecutor(1) as threads:
        where = {"executor": threads} if where == "threads" else where
        result = tune(checkpointing(log, strikes(how)), continues=continues, **ALONE, **where)
    first, second = result.trials[:2]
    assert (first.fidelity, first.cost, second.previous.id, second.cost) == (8, 9, 0, STEPS - 8)
    assert (
        trained_twice(log) == [9]
        and len({line[:-2].strip() for line in log.read_text().splitlines()}) == 1
    )
    assert result.trial.curve == {k: loss(result.x, k) for k in range(1, STEPS + 1)}
    assert (result.folder / "state").read_text() == str(STEPS)
    assert not list(result.folder.glob(".mfbo-checkpoint*"))


@pytest.mark.parametrize("at", [9, STEPS])
def test_a_study_that_was_ended_goes_on_from_the_checkpoint_at_no_cost(at, tmp_path):
    log, stored = tmp_path / "log", {**ALONE, "storage": tmp_path / "s.db"}
    with pytest.warns(mfbo.StudyWarning, match="Interrupted"):
        tune(checkpointing(log, strikes(KeyboardInterrupt(), at), every=3), **stored)
    result = tune(checkpointing(log, every=3), **stored)
    assert trained_twice(log) == [at - 2, at - 1, at] and result.cost == STEPS
    assert (result.folder / "state").read_text() == str(STEPS)


def test_a_kill_after_the_last_checkpoint_leaves_a_finished_run_with_its_state(tmp_path):
    def train(x, trial):
        checkpointing(tmp_path / "log")(x, trial)
        (trial.folder / "state").write_text("torn")
        raise OSError

    result = tune(train, **ALONE)
    assert len(result.trials) == 1 and (result.folder / "state").read_text() == str(STEPS)


def test_a_step_that_always_raises_fails_its_design_and_the_cause_is_shown(tmp_path, capsys):
    def mishap(trial, step):
        if trial.run_id == 0 and step == 5:
            raise MemoryError("too wide")

    result = tune(checkpointing(tmp_path / "log", mishap), start={"a": 0.3}, budget=3 * STEPS)
    own = [trial for trial in result.trials if trial.run_id == 0]
    assert [trial.state for trial in own] == ["done", "failed", "failed"]
    assert "too wide" in capsys.readouterr().err and result.x["a"] != 0.3


def test_a_start_design_that_diverges_is_run_once():
    def curve(x, step):
        return float("nan") if (x["a"], step) == (0.3, 5) else loss(x, step)

    result = tune(trainer(curve), start={"a": 0.3}, budget=3 * STEPS)
    assert [trial.x["a"] for trial in result.trials].count(0.3) == 1


def test_a_timeout_still_fails_a_run(tmp_path):
    def hang(trial, step):
        time.sleep(60 * ((trial.id, step) == (0, 3)))

    result = tune(checkpointing(tmp_path / "log", hang), timeout=2, start={"a": 0.3}, budget=40)
    assert result.trials[0].error.startswith("timed out")


def test_kills_of_many_stretches_blame_no_design():
    def train(x, trial):
        trainer()(x, trial)
        if trial.id % 5 == 1:
            raise OSError("preempted")

    result = tune(train)
    struck = [trial for trial in result.trials[:-1] if trial.error]
    assert len(struck) > 3 and all(result.trials[t.id + 1].x == t.x for t in struck)


def test_a_checkpoint_before_its_report_is_refused():
    def train(x, trial):
        for step in trial.steps():
            trial.checkpoint()
            trial.report(loss(x, step))

    with pytest.raises(mfbo.SimulatorError, match="before its step was reported"):
        tune(train)


def test_a_run_that_pauses_with_an_older_state_is_refused():
    def train(x, trial):
        for step in trial.steps():
            trial.report(loss(x, step))
            if step == 1:
                (trial.folder / "state").write_text("1")
                trial.checkpoint()

    with pytest.raises(mfbo.SimulatorError, match=r"stopped after step 2.*state of step 1"):
        tune(train, fidelities=mfbo.Steps(54), budget=500)


def test_all_stretches_of_a_training_share_its_id_and_seed_also_in_the_table():
    seen = {}

    def train(x, trial):
        seen[trial.id] = trial.run_id, trial.run_seed
        trainer()(x, trial)

    result = tune(train, noisy=False)
    table = result.to_dataframe()
    assert list(zip(table.trial_run_id, table.trial_run_seed, strict=True)) == list(seen.values())
    designs = table.groupby(["a", "b"])[["trial_run_id", "trial_run_seed"]]
    assert (designs.nunique() == 1).all().all() and len(designs) < len(table)
    assert len(set(seen.values())) == table.trial_run_seed.nunique() == len(designs)
    assert len(mfbo.Study(SPACE, **options()).add_results(table)) == len(table)


def sees_gpu(x):
    time.sleep(0.2)
    return {"f": x["a"], "gpu": os.environ["CUDA_VISIBLE_DEVICES"]}


@pytest.mark.parametrize(("ours", "seen"), [(None, {"0", "2"}), ("5,6,GPU-7", {"5", "GPU-7"})])
def test_each_worker_sees_its_own_gpu_among_those_of_the_study(ours, seen, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if ours:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", ours)
    result = mfbo.minimize(sees_gpu, SPACE, objective="f", budget=4, gpus=[0, 2], progress=False)
    assert {trial.outputs["gpu"] for trial in result.trials} == seen
    assert os.environ.get("CUDA_VISIBLE_DEVICES") == ours


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"gpus": 2}, "must list"),
        ({"gpus": "0,1"}, "must list"),
        ({"gpus": [-1]}, "whole number"),
        ({"gpus": [2]}, "shows this process 2"),
        ({"gpus": [0], "executor": object()}, "on this machine"),
    ],
)
def test_bad_gpus_are_refused_before_any_run(bad, cause, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    with pytest.raises(ValueError, match=cause):
        mfbo.minimize(pytest.fail, SPACE, budget=4, **bad)
