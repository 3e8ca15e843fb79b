"""Outputs that formulas give."""

import math
import pickle

import pandas
import pytest
import torch

import mfbo
from mfbo.methods import MAM, Custom
from mfbo.methods.curves.criteria import CurveCriteria
from mfbo.methods.curves.models import Curves, Fit
from tests.support.data import rand, tensor
from tests.support.seeds import SHIFT

SPACE = {"width": (1.0, 4.0), "height": (1.0, 4.0)}
DERIVED = {"area": "width * height", "usage": "stress / 250", "reserve": "1 - usage"}
LEVELS = {"coarse": 1, "fine": 10}


def beam(x, fidelity="fine"):
    return {"stress": 3000 / (x["width"] * x["height"] ** 2) * (1 if fidelity == "fine" else 0.9)}


def study_of(**options):
    options = {"derived": DERIVED, "objective": "area", "constraints": {"usage": "<= 1"}} | options
    return mfbo.Study(SPACE, seed=SHIFT, **options)


def test_a_run_gets_every_derived_output_and_is_judged_by_them():
    study = study_of()
    trial = study.add({"width": 2, "height": 3}, {"stress": 200})
    assert trial.outputs == {"stress": 200, "area": 6, "usage": 0.8, "reserve": 0.2}
    study.add({"width": 1, "height": 2}, 750)  # one number is the one output that is needed
    assert study.best.id == 0 and study.trials[1].outputs["usage"] == 3


def test_a_missing_output_is_named_as_the_simulator_knows_it_and_a_bad_formula_fails_the_run():
    with pytest.raises(mfbo.OutputError, match="no output 'stress'"):
        study_of().add({"width": 2, "height": 3}, {"usage": 0.8})
    study = study_of(derived={"root": "sqrt(stress)"}, objective="root", constraints=None)
    assert study.add({"width": 2, "height": 3}, {"stress": -1}).error == "root is nan"


def test_a_simulators_output_of_the_same_name_is_kept_beside_it():
    outputs = study_of().add({"width": 2, "height": 3}, {"stress": 200, "area": 5.9}).outputs
    assert (outputs["area"], outputs["area (output)"]) == (6, 5.9)


@pytest.mark.parametrize(
    "fidelities", [LEVELS, mfbo.FidelityRange(0.0, 1.0, cost=(1, 10))], ids=str
)
def test_an_exact_objective_leads_to_the_optimum_and_needs_no_run_to_be_predicted(fidelities):
    study = study_of(fidelities=fidelities, budget=160)
    assert study.predict({"width": 1.5, "height": 3}) == (4.5, 0)
    result = study.run(lambda x, at: beam(x, "fine" if at in ("fine", 1) else at), progress=False)
    assert result.feasible and result.value == pytest.approx(12**0.5, rel=0.01)  # at a width of 1


def test_the_default_never_models_it():
    study = study_of()
    for trial in (study.ask()[0] for _ in range(6)):
        study.tell(trial, beam(trial.x))
    assert list(study._core.records.search["state"]["fits"]["whole"]) == ["[1]"]  # the limit's


# Its least lies in a dent that no model of a few runs would find.
DENTED = {"cost": "1 + width / 10 - exp(-400 * (width - 3.3) ** 2)"}


@pytest.mark.parametrize(
    "method", ["vfeei", "vf-ei", "vf-lcb", "aei", "cei", "vf-clcb", Custom()], ids=str
)
def test_other_methods_search_on_the_formula_itself(method):
    loose = {"objective": "cost", "constraints": {"usage": "<= 1e4"}}  # no model doubts that
    study = study_of(derived=DERIVED | DENTED, fidelities=LEVELS, method=method, **loose)
    for level, count in [("coarse", 12), ("fine", 6)]:
        for width, height in (1 + tensor([2, 3]) * rand(count, 2, seed=count)).tolist():
            x = {"width": width, "height": height}
            study.add(x, beam(x, level), fidelity=level)
    widths = [trial.x["width"] for _ in range(2) for trial in study.ask()]
    assert min(abs(width - 3.3) for width in widths) < 0.02


def test_the_multipoint_method_solves_a_region_on_it():
    kinked = {"cost": "abs(width - 3.3) + abs(height - 3.1)"}  # which its regressors cannot follow
    study = study_of(derived=DERIVED | kinked, objective="cost", method=MAM(side=1), budget=9)
    assert study.run(beam, progress=False).value < 0.01  # the ninth run is the first solution


@pytest.mark.parametrize("method", ["ego", "kso-his", "dycors", "mrso", "asim"])
def test_with_nothing_to_model_a_papers_method_leaves_the_search_to_the_default(method):
    options = {"derived": DENTED, "objective": "cost", "constraints": None, "fidelities": LEVELS}
    ours, default = (study_of(method=own, budget=80, **options) for own in (method, "auto"))
    runs = [[t.x for t in study.run(beam, progress=False).trials] for study in (ours, default)]
    assert runs[0] == runs[1]


def train(x, trial):
    for step in trial.steps():
        size = x["width"] * x["height"]
        trial.report({"loss": 4 / size + 0.1 / step, "weights": size})


def test_by_steps_it_is_scored_exactly_beside_the_curves():
    options = {"objective": "cost", "constraints": {"loss": "<= 3"}, "fidelities": mfbo.Steps(3)}
    study = study_of(derived=DENTED, budget=24, **options)
    study.run(train, progress=False)
    history = study._core.planner().history()
    curves = Curves(history)
    criterion = CurveCriteria(curves, [Fit(), Fit()], continues=False).plain
    designs = tensor([[0.2, 0.5], [2.3 / 3, 0.5], [0.9, 0.5]])
    mean, settled, left = criterion.forecast(curves.inputs(designs, torch.tensor([0, 0, 0])))
    assert mean[:, 0].argsort().tolist() == [2, 0, 1] and not settled[:, 0].any()
    assert left[:, 0].max() < 1e-6 < left[:, 1].min()


@pytest.mark.parametrize("objective", ["area", "weights"])
def test_by_steps_a_feasible_design_is_found_though_all_such_are_poor(objective):
    options = {"constraints": {"loss": "<= 0.36"}, "fidelities": mfbo.Steps(3), "budget": 60}
    result = study_of(objective=objective, **options).run(train, progress=False)
    assert result.feasible and result.value < 15.5  # of the areas up to 16, those from 12.2 are


def test_by_steps_its_failures_are_learned_by_a_model_of_their_own():
    def fragile(x, trial):
        if x["width"] < 2:
            raise RuntimeError("diverged")
        train(x, trial)

    study = study_of(constraints={"loss": "<= 9"}, fidelities=mfbo.Steps(3), budget=30)
    study.run(fragile, progress=False)
    curves = Curves(study._core.planner().history())
    criterion = CurveCriteria(curves, [Fit(), Fit()], continues=False).plain
    X = curves.inputs(tensor([[0.1, 0.3], [0.7, 0.3]]), torch.tensor([0, 0]))
    failing, working = criterion.log_feasible(criterion.forecast(X)).exp()
    assert failing < 0.3 < 0.5 < working


def test_by_steps_it_can_be_one_of_several_objectives():
    options = {"constraints": {"area": "<= 12"}, "fidelities": mfbo.Steps(3), "budget": 36}
    front = study_of(objective=["area", "loss"], **options).run(train, progress=False).front
    areas = [trial.outputs["area"] for trial in front]
    assert len(front) >= 4 and min(areas) < 4 and 8 < max(areas) <= 12


@pytest.mark.parametrize("method", ["auto", "vf-clcb", "vfeei", "mam"])
def test_no_run_breaks_a_limit_on_an_exact_output(method):
    options = {"objective": "stress", "constraints": {"area": (2, 4)}, "method": method}
    study = study_of(fidelities=LEVELS, budget=100, **options)
    areas = [trial.outputs["area"] for trial in study.run(beam, progress=False).trials]
    assert len(areas) >= 10 and 2 <= min(areas) <= max(areas) <= 4


def test_it_can_be_one_of_several_objectives_beside_a_choice():
    space = {"alloy": mfbo.Choice([2.7, 7.8]), **SPACE}
    options = {"derived": {"mass": "alloy * width * height"}, "objective": ["mass", "stress"]}
    result = mfbo.minimize(beam, space, budget=14, seed=SHIFT, progress=False, **options)
    assert sum(trial.x["alloy"] == 2.7 for trial in result.trials[-4:]) >= 3
    assert all(t.value == pytest.approx(math.prod(t.x.values())) for t in result.front)


def test_with_nothing_to_learn_no_cheap_run_is_made():
    study = study_of(constraints=None, fidelities=LEVELS, budget=70)
    result = study.run(beam, progress=False)
    assert result.value == 1 and {trial.fidelity for trial in result.trials} == {"fine"}


def test_rules_and_conditions_may_name_an_exact_one():
    space = {**SPACE, "rib": mfbo.Real(0, 1, when="area > 6")}
    study = mfbo.Study(space, derived=DERIVED, objective="stress", rules=["area <= 9"], seed=SHIFT)
    for trial in pickle.loads(pickle.dumps(study)).ask(12):
        area = trial.x["width"] * trial.x["height"]
        assert area <= 9 and ("rib" in trial.x) == (area > 6)


def test_a_limit_holds_where_only_rounding_breaks_it():
    options = {"derived": {"sum": "a + b"}, "objective": "f", "constraints": {"sum": "<= 0.3"}}
    study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, **options)
    assert study.add({"a": 0.1, "b": 0.2}, 1.0) == study.best


def test_each_step_of_a_training_has_them():
    options = {"derived": {"error": "1 - accuracy"}, "objective": "error"}
    study = mfbo.Study({"rate": (0, 1)}, fidelities=mfbo.Steps(9), **options)
    study.report(study.ask()[0], 1, {"accuracy": 0.75})
    assert study.trials[0].curve == {1: 0.25}


def test_a_stored_study_follows_a_changed_formula_and_loses_no_output(tmp_path):
    study_of(storage=tmp_path / "a.db").add({"width": 2, "height": 3}, {"stress": 200, "area": 5})
    changed = {"usage": "stress / 100", "volume": "10 * width * height"}
    study_of(storage=tmp_path / "a.db", derived=changed, objective=["area", "volume"])
    study = mfbo.Study.load(tmp_path / "a.db")
    assert study.trials[0].outputs == {"stress": 200, "area": 5, "usage": 2, "volume": 60}
    assert study.best is None


def test_a_table_needs_only_the_simulators_columns_and_an_export_reads_back():
    study = study_of(units={"stress": "MPa", "sag": "mm"})
    columns = {"width": [2, 3], "height": [3, 3], "stress": [200, None], "sag": [0.5, None]}
    done, pending = study.add_results(pandas.DataFrame(columns))
    assert (done.value, done.outputs["sag"], pending.state) == (6, 0.5, "pending")
    assert not study.add_results(study.to_dataframe()) and "stress (MPa)" in study._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derived": {"area": "widht * height"}}, "Did you mean the variable 'width'"),
        ({"derived": {"area": "2 * half", "half": "area / 2"}}, "circle: area -> half -> area"),
        ({"derived": {"width": "height"}}, "'width' cannot be derived"),
        ({"derived": {"area": "width >= 2"}}, "not arithmetic"),
        ({"derived": {"area": "__import__('os')"}}, "not arithmetic"),
        ({"derived": {"area": 3}}, "is a text"),
        ({"derived": ["area"]}, "must map names to formulas"),
        ({"derived": {f"a{k}": f"a{k + 1} + a{k + 1}" for k in range(40)}}, "more than 200"),
        ({"rules": ["usage <= 1"]}, "known only after a run"),
        ({"constraints": {"area": ">= 17"}}, "No design within the bounds"),
        ({"units": {"stress": 1}}, "units must map"),
    ],
)
def test_what_cannot_be_meant_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        study_of(**options)


def test_so_is_a_formula_of_a_variable_that_may_be_inactive():
    space = {**SPACE, "rib": mfbo.Real(0, 1, when="width > 2")}
    with pytest.raises(ValueError, match="where the variable 'rib' is inactive"):
        mfbo.Study(space, derived={"mass": "width + rib"}, objective="mass")
