"""Studies that earlier releases stored open whole. Those releases wrote the data used here."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import mfbo
from mfbo.cli.main import main
from tests.support import format_2, format_3

DATA = Path(__file__).parent / "data"
CONTENTS = json.loads((DATA / "format-1/contents.json").read_text())
CONTENTS_2 = json.loads((DATA / "format-2/contents.json").read_text())


def opened(name, folder):
    return mfbo.Study.load(shutil.copy(DATA / f"format-1/{name}.db", folder))


def bowl(x, fidelity="fine"):
    return (x["a"] - 0.3) ** 2 + (x["b"] - 0.6) ** 2 + 0.1 * x["a"] * (fidelity == "coarse")


@pytest.mark.parametrize("name", CONTENTS)
def test_a_file_of_format_1_opens_whole(name, tmp_path):
    study, stored = opened(name, tmp_path), CONTENTS[name]
    trials = [[t.x, t.fidelity, t.state, t.value, t.outputs, t.cost, t.error] for t in study.trials]
    assert trials == stored["trials"] and study.cost == stored["cost"]
    assert study.best.id == stored["best"]


def test_its_interrupted_trial_is_run_and_its_asked_ones_can_be_told(tmp_path):
    study = opened("pending", tmp_path)
    interrupted, *asked = [trial for trial in study.trials if trial.state == "pending"]
    for trial in asked:
        study.tell(trial, bowl(trial.x, trial.fidelity))
    result = study.run(bowl, progress=False)
    assert len(asked) == 2 and result.trials[interrupted.id].x == interrupted.x
    assert {trial.state for trial in result.trials} == {"done"} and result.value < 1e-3


@pytest.mark.parametrize("change", ["a retraction", "a new form of the method's state"])
def test_its_detected_noise_outlasts_a_change(change, tmp_path, monkeypatch):
    def noisy(x, trial):
        return x["a"] ** 2 + np.random.default_rng(trial.seed).normal()

    study = opened("noise", tmp_path)
    if change == "a retraction":
        study.retract(0)
    else:
        monkeypatch.setattr("mfbo.study.planner._STATE_LAYOUT", -1)
        monkeypatch.setattr("mfbo.methods.auto.replicate_test.judge", lambda *_: None)
    result = study.run(noisy, budget=42, progress=False)
    assert len(result.trials) == 42 and result.estimate_std > 0


def test_its_continued_runs_go_on_at_the_difference(tmp_path):
    before = opened("continued", tmp_path).trials
    cheap = next(t for t in before if [other.x for other in before].count(t.x) == t.fidelity == 1)
    options = {"fidelities": {1: 1, 3: 3, 9: 9}, "continues": True, "start": cheap.x}
    study = mfbo.Study(dict.fromkeys("ab", (0, 1)), storage=tmp_path / "continued.db", **options)
    result = study.run(lambda x, k: bowl(x) + 1 / k, budget=120, progress=False)
    assert result.trials[: len(before)] == before and result.trials[len(before)].cost == 9 - 1


def test_its_published_method_goes_on_with_its_options(tmp_path):
    study = opened("published", tmp_path)
    before, method = study.trials, mfbo.methods.VFEEI(optimizer="pso")
    assert study._core.method() == method
    result = study.run(bowl, budget=120, progress=False)
    assert result.trials[: len(before)] == before and 110 < result.cost <= 120


def test_its_mixed_space_keeps_its_rule(tmp_path):
    study = opened("mixed", tmp_path)
    study.tell(27, {"mass": 9.0, "stress": 100.0})
    assert [t.x["ribs"] * t.x["t"] <= 16 for t in study.ask(2)] == [True, True]


def test_a_stored_choice_under_noise_stands_only_while_the_runs_do(tmp_path):
    study, chosen = opened("noise", tmp_path), CONTENTS["noise"]["best"]
    assert study.best.id == chosen
    other = next(trial for trial in study.trials if trial.id != chosen)
    study.retract(other)
    study.add({"a": 0.9}, -100.0)  # as many runs as before
    assert study.best.x == {"a": 0.9}


@pytest.mark.parametrize("name", CONTENTS)
def test_it_is_left_as_it_is_by_reading_and_becomes_format_3_by_a_write(name, tmp_path):
    study, path = opened(name, tmp_path), tmp_path / f"{name}.db"
    before = study.trials
    assert path.read_bytes() == (DATA / f"format-1/{name}.db").read_bytes()
    study.retract(before[-1])  # which no other run continues
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (3,)
        assert db.execute("SELECT count(*) FROM steps").fetchone() == (0,)
    assert mfbo.Study.load(path).trials[:-1] == before[:-1]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "format-2", tmp_path / "stored")


@pytest.mark.parametrize("name", CONTENTS_2)
def test_a_file_of_format_2_opens_whole(name, stored):
    assert format_2.contents(mfbo.Study.load(stored / f"{name}.db")) == CONTENTS_2[name]


def test_its_training_goes_on_in_mid_curve(stored):
    study = mfbo.Study.load(stored / "steps.db")
    *before, paused = study.trials
    assert list(paused.curve) == [1]
    step = 2
    while study.report(paused, step, format_2.outputs(paused.x, step)):
        step += 1
    result = study.run(format_2.train, progress=False)
    assert result.trials[: len(before)] == before and 110 < result.cost <= 120
    assert list(result.trials[paused.id].curve) == list(range(1, step + 1))


def test_its_noisy_front_on_a_range_goes_on_with_its_formulas(stored):
    study = mfbo.Study.load(stored / "range.db")
    pending = study.trials[-1]
    told = study.tell(pending, format_2.outputs(pending.x, pending.fidelity))
    assert told.outputs["usage"] == pytest.approx(told.outputs["stress"] / 250)
    result = study.run(format_2.meshed, budget=200, progress=False)
    assert 184 < result.cost <= 200 and {trial.fidelity for trial in result.front} == {9.0}
    assert result.estimate_std is not None and study._core.settings.units == {"stress": "MPa"}


def test_its_own_method_is_taken_again(stored):
    study = mfbo.Study.load(stored / "own.db", method=format_2.Spread())
    assert len(study.run(lambda x: x["a"], budget=6, progress=False).trials) == 6


def test_its_job_in_a_queue_is_found(stored, capsys):
    assert main(["status", str(stored / "queue.db")]) == 0
    assert "Trial 0 has job 41" in capsys.readouterr().out


@pytest.mark.parametrize("name", format_3.STUDIES)
def test_a_file_of_format_3_opens_whole_and_goes_on(name, tmp_path):
    expected = json.loads((DATA / "format-3/contents.json").read_text())[name]
    path = shutil.copy(DATA / f"format-3/{name}.db", tmp_path)
    assert format_3.trials(mfbo.Study.load(path)) == expected
    after = format_3.trials(format_3.run(name, path, budget=42).study)
    assert after[: len(expected)] == expected and len(after) > len(expected)
