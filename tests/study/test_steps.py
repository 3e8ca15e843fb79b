"""Training by steps: the loop, its costs, its checkpoints, and what a misuse gets."""

import gc
import math
import shutil
from collections import Counter

import numpy as np
import pytest

import mfbo
from mfbo.models import LearningCurveGP
from tests.support.training import SPACE, STEPS, final, loss, options, own_steps, trainer, tune


@pytest.fixture(scope="module")
def result():
    return tune()


def test_each_step_costs_one_and_a_resumed_run_goes_on_from_its_checkpoint(result):
    assert all(t.state == "done" and t.cost == len(own_steps(t)) for t in result.trials)
    assert result.cost == sum(trial.cost for trial in result.trials) <= 8 * STEPS
    assert result.stop_reason == "the budget is spent" and result.cost > 7 * STEPS
    assert sum(trial.previous is not None for trial in result.trials) >= 2
    assert sum(trial.fidelity < STEPS for trial in result.trials) > len(result.trials) / 2


def test_the_winner_comes_with_its_whole_curve_and_its_folder(result):
    assert result.trial.curve == {k: loss(result.x, k) for k in range(1, STEPS + 1)}
    assert result.trial.reports[3] == {"value": loss(result.x, 3)}
    assert result.value == final(result.x) < 0.02
    assert (result.folder / "steps").read_text() == str(STEPS)


def test_the_winners_temporary_folder_outlasts_its_study_and_the_others_do_not():
    folder = tune(budget=3 * STEPS).folder
    gc.collect()
    assert folder.parent.stat().st_mode & 0o077 == 0  # nobody else can read the checkpoint
    assert (folder / "steps").exists() and list(folder.parent.iterdir()) == [folder]
    shutil.rmtree(folder.parent)


def test_predict_gives_any_step_from_the_exported_model(result):
    assert isinstance(result.study.model(), LearningCurveGP)
    for step in (2, STEPS):
        mean, _ = result.study.predict(result.x, fidelity=step)
        assert mean == pytest.approx(loss(result.x, step), abs=0.03)  # the two differ by 0.3


def test_without_continues_no_run_is_resumed_and_no_folder_is_needed():
    def train(x, trial):
        assert trial.previous is None
        for step in trial.steps():
            trial.report(loss(x, step))

    result = tune(train, continues=False)
    assert all(list(t.curve) == list(range(1, t.fidelity + 1)) for t in result.trials)
    assert result.value < 0.05 and result.folder is None


def advance(study, count=math.inf):
    while count and (trials := study.ask()):
        (trial,), step, count = trials, len(trials[0].curve) + 1, count - 1
        assert step == (trial.previous.fidelity + 1 if trial.previous else 1)
        while study.report(trial, step, loss(trial.x, step)):
            step += 1
    return study


def test_ask_and_report_give_the_trials_of_run_even_if_the_study_is_reopened(result, tmp_path):
    advance(mfbo.Study(SPACE, storage=tmp_path / "s.db", **options()), 9)
    assert advance(mfbo.Study.load(tmp_path / "s.db")).trials == result.trials


def test_a_step_is_durable_and_charged_as_it_comes(tmp_path):
    study = mfbo.Study(SPACE, storage=tmp_path / "s.db", **options(start={"a": 0.5}))
    (trial,) = study.ask()
    assert study.report(trial, 1, 3.0) and study.report(trial, 4, {"value": 2.0, "time": 7})
    other = mfbo.Study.load(tmp_path / "s.db")
    assert other.cost == 4 and other.trials[0].curve == {1: 3.0, 4: 2.0}
    for step in (4, 2, STEPS + 1):
        with pytest.raises(ValueError, match=f"cannot report step {step}: it has reached step 4"):
            other.report(trial, step, 1.0)
    assert not other.report(trial, STEPS, 1.0) and study.best.value == 1.0
    assert study.tell(trial, 1.0).state == "done"  # a needless tell does no harm
    with pytest.raises(ValueError, match="told already"):
        study.tell(trial, 0.5)


def test_a_run_that_leaves_the_loop_by_itself_has_finished_its_training():
    def train(x, trial):
        for step in trial.steps():
            trial.report(loss(x, step))
            if step == 5:
                break

    result = tune(train, continues=False, budget=3 * STEPS)
    assert result.trial.fidelity == STEPS and result.trial.cost == 5
    assert result.value == loss(result.x, 5)


def test_steps_may_go_unreported_and_are_charged_all_the_same():
    trained = []

    def train(x, trial):
        for step in trial.steps():
            trained.append(step)
            if step % 4 == 0:
                trial.report(loss(x, step))

    result = tune(train)
    assert result.cost == len(trained) and list(result.trial.curve) == [4, 8, 12, 16]


def test_a_run_that_diverges_keeps_its_curve_and_is_not_tried_again():
    def curve(x, step):
        return math.nan if x["a"] > 0.6 and step == 4 else loss(x, step)

    result = tune(trainer(curve), retries=2, budget=12 * STEPS)
    failed = [trial for trial in result.trials if trial.state == "failed"]
    assert 0 < len(failed) < 16 and result.x["a"] <= 0.6
    for trial in failed:
        assert trial.fidelity == 4 and trial.curve[3] == loss(trial.x, 3)
        again = [later for later in result.trials[trial.id + 1 :] if later.x == trial.x]
        assert all(later.fidelity == 1 for later in again)  # at most, it checks the set-up


@pytest.mark.parametrize("retries", [0, 2])
def test_a_design_that_always_crashes_is_given_up_after_its_attempts(retries):
    def curve(x, step):
        return 1 / 0 if x["a"] > 0.6 and step == 4 else loss(x, step)

    result = tune(trainer(curve), retries=retries, budget=12 * STEPS)
    attempts = Counter(trial.x["a"] for trial in result.trials if trial.error)
    assert max(attempts.values()) == max(retries, 1) + 1 and result.x["a"] <= 0.6
    again = sorted(a for a, count in attempts.items() if count > 1)
    assert retries or all(np.diff(again) > 0.02)  # only a lone crash is tried again


@pytest.mark.parametrize("retries", [0, 3])
@pytest.mark.parametrize("at", [1, 7, 14])
def test_one_passing_exception_costs_one_stretch_and_misleads_nothing(at, retries):
    raised = []

    def curve(x, step):
        if step == at and not raised:
            raised.append(x)
            raise OSError("the disk was away")
        return loss(x, step)

    disturbed = tune(trainer(curve), retries=retries, budget=9 * STEPS)
    own = [trial for trial in disturbed.trials if trial.x == raised[0]]
    failed = [trial for trial in disturbed.trials if trial.error]
    assert len(failed) <= 1 and any(t.state == "done" and at in t.curve for t in own)
    assert all(trial.cost <= at for trial in failed) and disturbed.cost <= 9 * STEPS
    assert disturbed.value < 0.02  # as without the exception


def test_more_steps_than_can_be_stored_are_refused():
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        mfbo.Steps(10**8)


def twice(x, trial):
    for _ in trial.steps():
        trial.report(1.0)
        trial.report(2.0)


def outside(x, trial):
    for _ in range(STEPS):
        trial.report(1.0)


def caught(x, trial):
    with pytest.raises(mfbo.OutputError):
        twice(x, trial)


@pytest.mark.parametrize(
    ("train", "words"),
    [
        (lambda x, trial: 1.0, "No step was reported"),
        (lambda x, trial: len(list(trial.steps())), "No step was reported"),
        (twice, "Step 1 was reported twice"),
        (caught, "Step 1 was reported twice"),
        (outside, "outside the loop"),
        (lambda x, trial: [trial.steps(), trial.steps()], "called twice"),
        (lambda x, trial: [trial.report("good") for _ in trial.steps()], "must be one number"),
        (lambda x, trial: trial.charge(3), "each step costs 1"),
    ],
)
def test_a_misused_loop_stops_the_study_at_its_first_run_and_costs_nothing(train, words):
    with pytest.raises(mfbo.SimulatorError, match=words) as error:
        tune(train)
    assert len(error.value.study.trials) == 1 and error.value.study.cost == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"train": lambda x, epochs: 0.0}, "called as train"),
        ({"method": "vfeei"}, "cannot handle steps"),
        ({"method": mfbo.methods.Custom()}, "cannot handle steps"),
        ({"timeout": {3: 1.0}}, "one number"),
        ({"budget": STEPS - 1}, "cannot pay"),
    ],
)
def test_what_steps_cannot_do_is_refused_before_any_run(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tune(**arguments)


def test_a_returned_dict_adds_outputs_and_another_value_is_pointed_out():
    def train(x, trial):
        trainer()(x, trial)
        return {"value": -1.0, "size": x["a"]}

    with pytest.warns(mfbo.StudyWarning, match="result is its last report"):
        result = tune(train, objective="value", constraints={"size": "<= 0.5"}, budget=12 * STEPS)
    assert result.outputs == {"value": final(result.x), "size": result.x["a"]}
    assert 0.3 < result.x["a"] <= 0.5


def test_checkpoints_that_cannot_be_loaded_stop_the_study_and_cost_no_design():
    def forgetful(x, trial):
        if trial.previous:
            raise FileNotFoundError("model.pt")
        trainer()(x, trial)

    with pytest.raises(mfbo.SimulatorError, match=r"(?s)went on from.*model\.pt") as error:
        tune(forgetful, budget=40 * STEPS)
    assert all(trial.cost == 0 for trial in error.value.study.trials if trial.error)


def test_an_outage_is_told_from_bad_designs():
    calls = []

    def train(x, trial):
        calls.append(x)
        if len(calls) > 6:
            raise OSError("no GPU")
        trainer()(x, trial)

    with pytest.raises(mfbo.SimulatorError, match="no GPU") as error:
        tune(train, continues=False, budget=20 * STEPS)
    study = error.value.study
    assert study.cost == sum(trial.cost for trial in study.trials[:6]) and len(calls) <= 16
    assert study.run(trainer(), budget=8 * STEPS, progress=False).value < 0.05


def test_the_losers_checkpoints_can_be_dropped_and_are_then_never_resumed(tmp_path):
    first = tune(storage=tmp_path / "s.db", budget=5 * STEPS)
    assert first.study.drop_checkpoints() == len(first.trials) - 1
    assert [path for path in first.folder.parent.iterdir() if path.is_dir()] == [first.folder]
    later = tune(storage=tmp_path / "s.db", budget=9 * STEPS).trials[len(first.trials) :]
    assert later and all(trial.state == "done" for trial in later)
    assert all(t.previous.id >= len(first.trials) for t in later if t.previous)


def test_a_stored_study_takes_more_steps_but_no_list_of_levels(tmp_path):
    first = tune(storage=tmp_path / "s.db", budget=3 * STEPS)
    with pytest.raises(ValueError, match="its fidelities are the steps from 1 to 18"):
        mfbo.Study(SPACE, fidelities={k: k for k in range(1, 19)}, storage=tmp_path / "s.db")
    longer = tune(storage=tmp_path / "s.db", fidelities=mfbo.Steps(24), budget=6 * STEPS)
    assert len(longer.trial.curve) == 24 and longer.trials[: len(first.trials)] == first.trials
