import math
import os
import signal

import pytest

from mfbo.extras import require
from mfbo.methods.auto import Auto
from mfbo.study.runner import SimulatorError
from tests.support.data import advance, forrester_study, minimize, simulate


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: math.nan, "value is nan"),
        (lambda: -math.inf, "value is -inf"),
        (lambda: None, "returned None"),
        (lambda: exit(3), "SystemExit"),
    ],
)
def test_a_bad_run_fails_with_its_reason_and_costs_its_price(bad, reason):
    result = minimize(lambda x, k, trial: bad() if trial.id == 1 else simulate(x, k), budget=25)
    failed = result.trials[1]
    assert failed.state == "failed" and reason in failed.error and failed.cost == 1
    assert result.x is not None


def test_a_coarse_crash_does_not_rule_out_a_fine_run():
    def crashing(x, fidelity):
        return 1 / 0 if fidelity == "coarse" and x["x"] > 0.7 else simulate(x, fidelity)

    assert minimize(crashing, budget=200, target=-6).value <= -6


def test_a_passing_fault_is_retried_and_its_region_is_not_shunned():
    calls = []

    def licensed(x, fidelity):
        if 0.7 <= x["x"] <= 0.8:
            calls.append((x, fidelity))
            if len(calls) == 1:
                raise OSError("no licence")
        return simulate(x, fidelity)

    result = minimize(licensed, budget=200, target=-6, retries=1)
    assert calls[0] == calls[1] and result.value <= -6
    assert all(trial.state == "done" for trial in result.trials)


def test_one_failure_at_the_optimum_does_not_bar_it_for_good():
    failures = []

    def unlucky(x, fidelity):
        if fidelity == "fine" and 0.72 < x["x"] < 0.79 and not failures:
            failures.append(x)
            return None
        return simulate(x, fidelity)

    assert minimize(unlucky, budget=250, target=-6.01).value <= -6.01 and failures


def test_where_a_third_of_the_space_crashes_the_search_learns_to_keep_out():
    def crashing(x, fidelity):
        if x["a"] + x["b"] > 1.18:
            raise RuntimeError("diverged")
        return (x["a"] - 0.6) ** 2 + (x["b"] - 0.45) ** 2 + 0.1 * x["a"] * (fidelity == "coarse")

    results = [minimize(crashing, {"a": (0, 1), "b": (0, 1)}, budget=200, seed=s) for s in range(3)]
    later = [t.state for result in results for t in result.trials if t._tag != "design"]
    assert later.count("failed") < 0.15 * len(later)
    assert max(result.value for result in results) < 1e-3


def test_if_the_first_runs_all_fail_the_study_stops_with_the_first_traceback():
    with pytest.raises(SimulatorError, match=r"(?s)Traceback.*KeyError: 'y'") as caught:
        minimize(lambda x, k: x["y"], budget=1000)
    study = caught.value.study
    assert len(study.trials) == 6
    mended = study.run(simulate, budget=110, progress=False)
    assert mended.trials[6].x == mended.trials[0].x and mended.value < -6  # no design was blamed


def test_a_model_that_cannot_be_fitted_never_ends_a_study(monkeypatch):
    study = advance(forrester_study(), 8)
    monkeypatch.setattr(Auto, "propose", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="goes on with a design far from the others"):
        assert len(advance(study, 2).trials) == 10


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_and_keeps_what_had_finished(number, heeded_sigint):
    def interrupted(x, fidelity, trial):
        if trial.id == 4:
            os.kill(os.getpid(), number)
        return simulate(x, fidelity)

    before = signal.getsignal(number)
    with pytest.warns(UserWarning, match="Interrupted"):
        result = minimize(interrupted, budget=40)
    assert [trial.state for trial in result.trials] == ["done"] * 4 + ["pending"]
    assert signal.getsignal(number) is before
    assert result.study.run(simulate, progress=False).trials[4].state == "done"


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"mfbo-torch\[report\]"):
        require("no_such_library", "report")


@pytest.mark.parametrize("objective", ["f", ["f", "h"]], ids=str)
def test_top_runs_leave_a_crashing_optimum_before_any_of_them_has_worked(objective):
    def simulate(x, fidelity):
        crashes = fidelity == "fine" and x["x"] > 0.9
        return None if crashes else {"f": -x["x"], "h": (x["x"] - 0.95) ** 2}

    trials = minimize(simulate, objective=objective, budget=60).trials
    assert [t.state for t in trials if t.fidelity == "fine"][:2] == ["failed", "done"]
