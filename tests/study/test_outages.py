"""A broken set-up or method stops a study early. A region that crashes does not."""

import itertools
import math
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import mfbo
from mfbo.methods.auto import Auto
from tests.support.data import advance, forrester_study, minimize, simulate
from tests.support.seeds import SHIFT

SQUARE = {"a": (0, 1), "b": (0, 1)}


def bowl(x, fidelity="fine"):
    return (x["a"] - 0.6) ** 2 + (x["b"] - 0.45) ** 2 + 0.1 * x["a"] * (fidelity == "coarse")


def no_licence():
    raise OSError("the licence server does not answer")


class Outage:
    """Works for `good` runs, and then fails at the fidelities `at`."""

    def __init__(self, good=5, at=("coarse", "fine"), fault=no_licence, seconds=0.0):
        self.good, self.at, self.fault, self.seconds = good, at, fault, seconds
        self.calls, self.failures = itertools.count(), []

    def __call__(self, x, fidelity="fine"):
        if next(self.calls) >= self.good and fidelity in self.at:
            self.failures.append(x)
            return self.fault()
        time.sleep(self.seconds)
        return bowl(x, fidelity)


def stopped(outage, match="licence server", **options):
    with pytest.raises(mfbo.SimulatorError, match=match) as caught:
        minimize(outage, SQUARE, **options)
    return caught.value.study


def paid_for(study):
    return [trial for trial in study.trials if trial.state != "pending" and trial.cost]


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 200},
        {"budget": 30, "fidelities": None},
        {"budget": 8, "fidelities": None},  # it would be spent before five had failed
        {"budget": 200, "method": "vfeei"},
        {"budget": 120, "fidelities": None, "method": "dycors"},
        {"budget": 120, "fidelities": None, "method": "mam"},
    ],
    ids=str,
)
def test_an_outage_stops_the_study_within_ten_runs_and_costs_nothing(options, tmp_path):
    outage, options = Outage(), {**options, "storage": tmp_path / "s.db"}
    assert len(paid_for(stopped(outage, **options))) == 5 and len(outage.failures) <= 10
    assert len(paid_for(stopped(Outage(good=0), **options))) == 5  # not mended yet
    mended = minimize(bowl, SQUARE, **options)
    assert mended.cost == sum(trial.cost for trial in mended.trials if trial.state == "done")
    assert mended.stop_reason == "the budget is spent"
    assert mended.value < 1e-3 or options["budget"] == 8


@pytest.mark.parametrize(
    ("fault", "cause"), [(lambda: math.nan, "value is nan"), (lambda: 1e30, r"value is 1e\+30")]
)
def test_so_does_one_that_the_simulator_hides(fault, cause):
    options = {"budget": 30, "fidelities": None, "failure_values": [1e30]}
    assert stopped(Outage(fault=fault), cause, **options).cost == 5


@pytest.mark.parametrize("good", [0, 22])
def test_so_does_one_of_the_top_level_alone(good):
    outage = Outage(good, at=["fine"])
    study = stopped(outage, budget=400)
    assert len(outage.failures) <= 10 and {t.state for t in paid_for(study)} == {"done"}


def test_so_does_one_after_past_runs_were_added():
    study = mfbo.Study(SQUARE, budget=50, seed=SHIFT)
    study.add({"a": 0.5, "b": 0.5}, 1.0)
    with pytest.raises(mfbo.SimulatorError, match="licence server"):
        study.run(Outage(good=0), progress=False)
    assert study.cost == 0 and len(study.trials) <= 11


@pytest.mark.parametrize("budget", [10, 60])
def test_runs_under_way_on_workers_are_awaited_and_kept(budget):
    outage = Outage(seconds=0.3)
    with ThreadPoolExecutor(4) as pool:
        study = stopped(outage, budget=budget, fidelities=None, workers=4, executor=pool)
    assert study.cost == 5 and len(outage.failures) <= 10


def test_a_study_that_is_stopped_once_a_check_has_failed_is_charged_nothing_for_the_outage():
    outage = Outage()
    options = {"fidelities": None, "budget": 30, "callback": lambda *_: len(outage.failures) == 6}
    assert minimize(outage, SQUARE, **options).cost == 5


def test_an_outage_that_ends_during_the_checks_is_excused_and_the_study_goes_on():
    outage = Outage(fault=lambda: None if len(outage.failures) < 6 else setattr(outage, "at", ()))
    result = minimize(outage, SQUARE, fidelities=None, budget=20)
    assert [trial.cost for trial in result.trials if trial.error] == [0] * 6
    assert result.cost == 20


@pytest.mark.parametrize("seed", range(3))
def test_a_space_that_crashes_nearly_everywhere_ends_no_study(seed):
    def narrow(x):
        return bowl(x) if abs(x["a"] - 0.6) < 0.03 else None

    start = {"a": 0.6, "b": 0.1}
    result = minimize(narrow, SQUARE, fidelities=None, budget=30, start=start, seed=seed)
    assert result.cost == len(result.trials) == 30
    assert sum(trial.state == "failed" for trial in result.trials) >= 3


def test_a_solver_that_fails_one_run_in_four_at_random_ends_no_study():
    luck = random.Random(SHIFT)
    options = {"fidelities": None, "budget": 300, "method": "dycors"}
    result = minimize(lambda x: None if luck.random() < 0.25 else bowl(x), SQUARE, **options)
    assert result.cost == 300


def out_of_memory(*_):
    raise torch.OutOfMemoryError("CUDA out of memory")


@pytest.mark.filterwarnings("ignore::mfbo.FallbackWarning")
def test_a_method_that_keeps_raising_stops_the_study_and_the_result_says_so(monkeypatch, tmp_path):
    study = advance(forrester_study(budget=400, storage=tmp_path / "s.db"), 8)
    with monkeypatch.context() as patch:
        patch.setattr(Auto, "propose", out_of_memory)
        result = study.run(simulate, progress=False)
        assert len(result.trials) == 8 + 3 and "out of memory" in result.stop_reason
        assert "failed to choose 3 of the runs" in result.message
        with pytest.raises(mfbo.MethodError, match="out of memory"):
            mfbo.Study.load(tmp_path / "s.db").ask()
    assert study.run(simulate, budget=200, progress=False).value < -6


def test_a_method_that_raises_on_its_device_goes_on_on_the_cpu(monkeypatch):
    def propose(self, history, state, n):
        return (out_of_memory if history.device.type == "cuda" else real)(self, history, state, n)

    real, study = Auto.propose, forrester_study(budget=120)
    study._core.planner().history().device = torch.device("cuda")
    monkeypatch.setattr(Auto, "propose", propose)
    with pytest.warns(mfbo.FallbackWarning, match="goes on on the CPU"):
        result = study.run(simulate, progress=False)
    assert result.trials == minimize(budget=120).trials and "failed on cuda" in result.message


def interrupted(file, **options):
    """Leave trial 0 pending at x = 0.9, as Ctrl-C does."""

    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="Interrupted"):
        minimize(interrupt, fidelities=None, budget=3, start={"x": 0.9}, storage=file, **options)


@pytest.mark.parametrize("change", [{"space": {"x": (0, 0.5)}}, {"rules": ["x <= 0.5"]}])
def test_a_pending_design_that_new_settings_bar_is_withdrawn(change, tmp_path):
    interrupted(tmp_path / "s.db")
    run = []
    options = {"fidelities": None, "budget": 3, "storage": tmp_path / "s.db", **change}
    result = minimize(lambda x: run.append(x["x"]) or x["x"], **options)
    assert len(run) == 3 and max(run) <= 0.5 and result.trials[0].error.startswith("withdrawn")


def test_a_withdrawn_trial_that_was_under_way_elsewhere_can_still_be_told(tmp_path):
    (trial,) = mfbo.Study({"x": (0, 1)}, start={"x": 0.9}, storage=tmp_path / "s.db").ask()
    study = mfbo.Study({"x": (0, 0.5)}, storage=tmp_path / "s.db")
    assert study.trials[0].state == "failed" and study.cost == 0
    assert study.tell(trial, 2.0).value == 2 and study.cost == 1 and study.best is None
