"""Training by steps from a study file."""

from pathlib import Path

import pytest

import mfbo
from mfbo.cli.printed_steps import parse_steps
from tests.support.training_script import WORDS, trained_twice, write_training

ALONE = {"extra": "start = { x = 0.5 }", "budget": 10}


def test_a_script_is_paused_and_resumed_and_trains_no_step_twice(command):
    write_training("workers = 2", budget=22)
    assert "The steps that it printed: 1." in command("check", "s.toml")
    command("run", "s.toml")
    study = mfbo.Study.load("s.db")
    assert study.trials[0].x == pytest.approx({"x": 0.4}) and not trained_twice()
    best = study.best
    assert best.previous and study.cost == len(Path("trained").read_text().splitlines()) <= 22
    expected = {k: (best.x["x"] - 0.3) ** 2 + 1 / k for k in range(1, 10)}
    assert best.curve == pytest.approx(expected, rel=1e-5) and list(best.outputs) == ["loss"]
    assert "trial_run_id" in command("export", "s.toml")
    assert command("suggest", "s.toml").splitlines()[0].strip("\ufeff") == "x,fidelity,loss"


@pytest.mark.parametrize("end", ["kill -9 $$", "kill -9 $PPID $$", "exit 1"])
def test_a_script_that_is_killed_goes_on_from_its_checkpoint(end, command):
    write_training(mishap=f'[ "$2 $step" = "0 5" ] && {end}', **ALONE)
    command("run", "s.toml")
    assert trained_twice() == ["0 5"] and mfbo.Study.load("s.db").best.previous.fidelity == 4


def test_a_script_that_stops_early_has_finished_and_its_best_step_counts(command):
    write_training(mishap="[ $step = 5 ] && exit 0", curve="($step - 3) ^ 2", score="best", **ALONE)
    assert "is 0.04, in trial 0 at step 3" in command("run", "s.toml")


def test_a_script_that_begins_anew_each_time_stops_the_study(command):
    write_training(
        words=WORDS.replace('"{trial_start}"', '"0"').replace('"{trial_previous}"', '""')
        + ', "{trial_previous}"'
    )
    assert "printed step 1 after step" in command("run", "s.toml", code=2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"words": '"{x}", "{fidelity}"'}, "{trial_previous}"),
        ({"words": '"{x}", "{trial_previous}"'}, "{fidelity}"),
        ({"extra": "continues = false"}, "must go on"),
        ({"extra": "timeout = { 1 = 5 }"}, "not a table"),
        ({"score": "lowest"}, "'last' or 'best'"),
        ({"extra": "gpus = 2"}, "must list"),
    ],
)
def test_a_study_file_that_cannot_work_is_refused(change, cause, command):
    write_training(**change)
    assert cause in command("run", "s.toml", code=2) and not Path("s.db").exists()


def test_steps_are_found_amid_what_else_a_training_prints():
    log = (
        "global_step=400 loss=9\nstep = 1, loss = 0.5\r\n"
        'saving step: 1\n{"step": 2, "loss": 0.25, "lr": 0.1}\nbest loss = 0.25\n'
    )
    assert parse_steps(log, ["loss"], {}, []) == [
        (1, {"loss": 0.5}),
        (2, {"loss": 0.25, "lr": 0.1}),
    ]
    with pytest.raises(ValueError, match="not a number"):
        parse_steps("step=3 loss=0,5", ["loss"], {}, [])
