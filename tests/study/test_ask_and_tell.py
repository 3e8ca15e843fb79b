import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

import mfbo
from tests.support.data import (
    advance,
    all_distinct,
    forrester,
    forrester_study,
    minimize,
    path_of,
    simulate,
)
from tests.support.seeds import SHIFT


def test_minimize_equals_ask_and_tell_and_maximize_mirrors_it():
    result = minimize(budget=60)
    assert path_of(advance(forrester_study(budget=60), 100).trials) == path_of(result.trials)
    levels = {"coarse": 1, "fine": 10}
    options = {"fidelities": levels, "budget": 60, "progress": False, "seed": SHIFT}
    mirrored = mfbo.maximize(lambda x, k: -simulate(x, k), {"x": (0, 1)}, **options)
    assert (mirrored.x, mirrored.value) == (result.x, -result.value)
    assert result.cost == sum(trial.cost for trial in result.trials) <= 60


def test_pending_trials_count_against_the_budget():
    study = forrester_study(budget=35)
    trials = study.ask(10, fidelity="fine")
    assert len(trials) == 3 and study.ask(fidelity="fine") == [] and study.stop_reason is None
    for trial in trials:
        study.tell(trial.id, 1.0)
    assert study.stop_reason == "the budget is spent"


def test_start_designs_run_first_at_the_top_and_a_target_ends_the_study():
    result = minimize(budget=200, start=[{"x": 0.2}, {"x": 0.757}], target=-6)
    assert [(t.x["x"], t.fidelity) for t in result.trials] == [(0.2, "fine"), (0.757, "fine")]
    assert result.stop_reason == "the target is reached"


def test_a_callback_sees_each_trial_and_can_stop():
    seen = []
    result = minimize(budget=200, callback=lambda study, t: seen.append(t.id) or len(seen) == 3)
    assert seen == [0, 1, 2] and result.x is None
    assert "no allowed run at the top fidelity 'fine'" in result.message


@pytest.mark.parametrize(("answer", "runs"), [(np.True_, 1), (torch.tensor(True), 1), (1, 5)])
def test_a_callback_stops_by_any_boolean_and_by_nothing_else(answer, runs):
    result = minimize(lambda x: x["x"], fidelities=None, budget=5, callback=lambda *_: answer)
    assert len(result.trials) == runs


def test_runs_that_were_added_cost_nothing_and_are_not_run_again():
    first, second = advance(forrester_study(), 15), forrester_study()
    for trial in first.trials:
        second.add(trial.x, trial.value, fidelity=trial.fidelity)
    assert second.cost == 0 and all_distinct(advance(second, 10).trials)


def test_a_run_outside_the_bounds_informs_the_model_and_is_never_the_best():
    study = forrester_study()
    study.add({"x": 0.5}, 3.0)
    study.add({"x": 1.2}, -50.0)
    assert study.best.value == 3 and study.predict({"x": 1.2}).mean == pytest.approx(-50, abs=0.01)


def test_a_retracted_result_is_forgotten():
    study = advance(forrester_study(), 14)
    best, wrong = study.best, study.add({"x": 0.3}, -987.6)
    assert advance(study, 1).best == wrong
    study.retract(wrong)
    assert study.best.value <= best.value and study.best.value > -7
    assert abs(study.predict({"x": 0.3}).mean) < 20


def test_predictions_are_in_the_users_units_and_direction():
    study = mfbo.Study({"r": mfbo.Real(1e-3, 1e3, log=True)}, objective="y", direction="maximize")
    for power in np.linspace(-3, 3, 13):
        study.add({"r": 10**power}, {"y": 1e6 * math.sin(power), "z": power})
    mean, std = study.predict({"r": 10**0.7})
    assert mean == pytest.approx(1e6 * math.sin(0.7), rel=1e-3) and 0 < std < 1e4
    assert study.predict([{"r": 10**0.7}], output="z").mean == pytest.approx([0.7], abs=1e-2)


@pytest.mark.parametrize(("limit", "best"), [("<= 0.3", 0.3), (">= 0.6", 0.6), ((0.1, 0.2), 0.2)])
def test_each_kind_of_constraint_holds_at_the_result(limit, best):
    def function(x):
        return {"f": (x["x"] - 0.45) ** 2, "x": x["x"]}

    result = minimize(function, fidelities=None, objective="f", constraints={"x": limit}, budget=14)
    assert result.feasible and result.x["x"] == pytest.approx(best, abs=0.005)


def test_with_no_feasible_run_the_result_says_so():
    options = {"fidelities": None, "objective": "f", "constraints": {"g": "<= -1"}, "budget": 8}
    result = minimize(lambda x: {"f": -x["x"], "g": x["x"]}, **options)
    assert not result.feasible and result.study.best is None and result.x["x"] < 0.05
    assert "No feasible design was found" in result.message and "g <= -1" in result.message


@pytest.mark.parametrize("value", [np.float32(2), np.array([2.0]), torch.tensor(2.0), 2, {"y": 2}])
def test_any_form_of_one_number_is_a_result(value):
    study = forrester_study()
    assert study.tell(study.ask()[0], value).value == 2.0


def test_the_table_keeps_users_names_apart_from_ours():
    study = mfbo.Study({"cost": (0, 1)}, objective="state")
    study.add({"cost": 0.5}, {"state": 3.0, "cost": 7.0})
    row = study.to_dataframe().iloc[0].to_dict()
    assert (row["cost"], row["cost (output)"], row["state"], row["trial_cost"]) == (0.5, 7, 3, 0)


def test_the_progress_bar_shows_the_cost_and_the_best_value(capsys):
    result = minimize(budget=30, progress=True)
    shown = capsys.readouterr().err
    assert f"cost {result.cost:g} of 30" in shown and f"best {result.value:.6g}" in shown


def test_a_notebook_gets_a_summary_in_which_names_stay_text():
    study = mfbo.Study({"<b>x": (0, 1)})
    study.add({"<b>x": 0.25}, 1.5)
    assert "&lt;b&gt;x</td><td>0.25" in study._repr_html_() and "<b>" not in study._repr_html_()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_a_copy_of_a_study_goes_on_alike(duplicate):
    study = advance(forrester_study(), 9)
    assert path_of(advance(duplicate(study), 3).trials) == path_of(advance(study, 3).trials)


def test_torch_is_loaded_only_when_a_point_is_asked_for():
    script = (
        "import sys, mfbo; s = mfbo.Study({'x': (0, 1)}, rules=['x < 1']); s.add({'x': 0}, 1);"
        "s.best; print('torch' in sys.modules); s.ask(); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"False", b"True"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": {"x": (1, 0)}}, "'x': The lower bound 1 must be below"),
        ({"space": {"x": (0, math.inf)}}, "'x': The upper bound must be a finite number"),
        ({"space": {"fidelity": (0, 1)}}, "tables of trials use that column"),
        ({"fidelities": {"coarse": 0, "fine": 1}}, "cost of 'coarse' must be positive"),
        ({"fidelities": {"fine": 9, "coarse": 1}}, "from the cheapest up"),
        ({"budget": 5}, "cannot pay for one run at 'fine'"),
        ({"budget": None}, "Nothing would end this study"),
        ({"method": "vfeie"}, "Did you mean 'vfeei'"),
        ({"constraints": {"g": "< = 3"}, "objective": "f"}, "must be like '<= 250'"),
        ({"rules": ["x <= 0.2", "x >= 0.3"]}, "No design within the bounds"),
        ({"rules": ["y <= 0.2"]}, "'y', which is no variable"),
        ({"start": {"x": 2}}, "start design"),
        ({"workers": 0}, "workers must be a whole number"),
        ({"timeout": {"medium": 1}}, "no fidelity 'medium'"),
        ({"fidelities": None}, r"called as simulate\(x\)"),
    ],
)
def test_bad_input_is_refused_by_its_cause_before_any_run_or_file(options, message, tmp_path):
    calls = []
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(
            lambda x, k: calls.append(x), **{"budget": 50, "storage": tmp_path / "s", **options}
        )
    assert not calls and not list(tmp_path.iterdir())


def test_telling_twice_or_an_unknown_trial_or_a_wrong_output_loses_nothing():
    study = forrester_study(objective="mass")
    (trial,) = study.ask()
    with pytest.raises(ValueError, match=r"no output 'mass'\. Did you mean 'Mass'"):
        study.tell(trial, {"Mass": 1.0})
    study.tell(trial, {"mass": forrester(0.5)})
    with pytest.raises(ValueError, match="told already"):
        study.tell(trial, 2.0)
    with pytest.raises(ValueError, match="no trial 7"):
        study.tell(7, 2.0)
    assert study.trials[0].value == forrester(0.5)


def test_a_constraint_on_an_output_that_old_runs_lack_is_unknown_and_can_be_filled_in(tmp_path):
    options = {"objective": "f", "storage": tmp_path / "s.db", "fidelities": None, "budget": 3}
    minimize(lambda x: {"f": x["x"]}, **options)
    result = minimize(lambda x: 1 / 0, constraints={"g": "<= 1"}, **options)
    assert not result.feasible and "did not give g, so that is unknown" in result.message
    assert result.study.add_results(result.to_dataframe()) == []
    result.study.add_results(result.to_dataframe().assign(g=0.5))
    assert result.study.best.value == result.value and len(result.study.trials) == 3


def test_a_later_constraint_judges_an_array_of_one_number_that_was_kept(tmp_path):
    options = {"objective": "f", "storage": tmp_path / "s.db"}
    mfbo.Study({"x": (0, 1)}, **options).add({"x": 0.5}, {"f": 1.0, "g": np.array([0.5])})
    assert mfbo.Study({"x": (0, 1)}, constraints={"g": "<= 1"}, **options).best.value == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfbo.Study({"a": (0, 1)}, budgte=3), r"Study\(\) .* Did you mean 'budget'"),
        (
            lambda: mfbo.maximize(abs, {"a": (0, 1)}, direction="minimize"),
            "no argument 'direction'",
        ),
        (lambda: mfbo.minimize(abs, {"a": (0, 1)}, worker=2), "Did you mean 'workers'"),
        (lambda: mfbo.Study({"a": (0, 1)}).run(abs, pool=1), r"Study.run\(\) has no argument"),
    ],
)
def test_an_option_that_a_function_does_not_have_is_refused_by_its_name(call, message):
    with pytest.raises(TypeError, match=message):
        call()
