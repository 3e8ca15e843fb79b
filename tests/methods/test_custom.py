"""The user's own model and acquisition in a study, and the study's model in the user's hands."""

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
)
from botorch.models import SingleTaskGP

import mfbo
from mfbo.cli.main import main
from mfbo.methods import Auto, Custom
from mfbo.models import HierarchicalKriging
from tests.support.data import advance, all_distinct, forrester_study, minimize, path_of, tensor
from tests.support.seeds import SHIFT

pytestmark = pytest.mark.filterwarnings(
    "error::mfbo.FallbackWarning",
    "ignore::linear_operator.utils.warnings.NumericalWarning",
    "ignore::botorch.exceptions.OptimizationWarning",
)
SQUARE = {"a": (0, 1), "b": (0, 1)}
GP = {"model": lambda X, Y: SingleTaskGP(X, Y)}
EI = {"acquisition": lambda model, X, Y: LogExpectedImprovement(model, Y.max())}
UCB = {"acquisition": lambda model, X, Y: UpperConfidenceBound(model, 1.0)}
NEI = {"acquisition": lambda model, X, Y: qLogNoisyExpectedImprovement(model, X)}


def bowl(x, fidelity="fine"):
    return {"f": (x["a"] - 0.7) ** 2 + (x["b"] - 0.4) ** 2 + 0.05 * (fidelity != "fine"), **x}


@pytest.mark.parametrize("parts", [{}, GP, EI, GP | EI])
@pytest.mark.parametrize("fidelities", [None, {"coarse": 0.25, "fine": 1}])
def test_either_part_or_both_find_the_optimum(parts, fidelities):
    options = {"fidelities": fidelities, "objective": "f", "budget": 30, "target": 2e-3}
    result = minimize(bowl, SQUARE, method=Auto(**parts), **options)
    assert result.value <= 2e-3 and all_distinct(result.trials)


def test_under_the_users_model_a_descent_ends_and_the_search_goes_on_elsewhere():
    def two_wells(x):
        return min((x["a"] - 0.45) ** 2, 9 * (x["a"] - 0.95) ** 2 - 0.05)

    options = {"fidelities": None, "budget": 30, "target": -0.045, "start": {"a": 0.45}}
    assert minimize(two_wells, {"a": (0, 1)}, method=Auto(**GP), **options).value <= -0.045


def test_auto_is_stored_by_its_name_unless_it_holds_the_users_code(tmp_path):
    for name, method in [("plain", Auto()), ("own", Auto(**EI))]:
        advance(forrester_study(method=method, storage=tmp_path / name), 1)
    assert mfbo.Study.load(tmp_path / "plain").ask()
    with pytest.raises(ValueError, match=r"method=Auto\("):
        mfbo.Study.load(tmp_path / "own").ask()


def test_the_parts_get_the_unit_cube_and_values_to_maximize_and_the_model_is_fitted():
    seen = {}

    def acquisition(model, X, Y):
        seen.update(X=X, Y=Y, fitted=model.covar_module.lengthscale.detach().clone())
        return PosteriorMean(model)

    levels, method = {"a": 1, "b": 2, "c": 4}, Custom(acquisition=acquisition, **GP)
    study = mfbo.Study({"x": (10, 20)}, fidelities=levels, method=method, seed=SHIFT)
    advance(study, 11, lambda x, _: x["x"])
    rows = [[(t.x["x"] - 10) / 10, "abc".index(t.fidelity) / 2, -t.value] for t in study.trials]
    torch.testing.assert_close(torch.cat([seen["X"], seen["Y"]], -1), tensor(rows[:10]))
    assert not torch.allclose(
        seen["fitted"], SingleTaskGP(seen["X"], seen["Y"]).covar_module.lengthscale
    )
    # The mean's optimum, which only that acquisition insists on.
    assert [trial.x["x"] for trial in study.trials[-2:]] == pytest.approx([10, 10], abs=1e-3)


@pytest.mark.parametrize("parts", [GP, EI, GP | UCB])
def test_constraints_and_rules_hold(parts):
    limits = {"objective": "f", "constraints": {"a": "<= 0.5"}, "rules": ["b >= 0.5"]}
    result = minimize(bowl, SQUARE, fidelities=None, budget=16, method=Custom(**parts), **limits)
    assert result.feasible and result.value < 0.09  # the optimum is 0.05
    assert all(trial.x["b"] >= 0.5 for trial in result.trials)


@pytest.mark.parametrize("parts", [{}, EI, GP | EI, NEI])
def test_pending_runs_are_heeded_whether_or_not_the_acquisition_takes_them(parts):
    study = mfbo.Study(SQUARE, method=Custom(**parts), seed=SHIFT)
    advance(study, 6, lambda x, _: np.sin(9 * x["a"]) * np.cos(7 * x["b"]))
    assert torch.pdist(tensor([list(trial.x.values()) for trial in study.ask(3)])).min() > 5e-3


def test_a_one_shot_acquisition_gives_designs_that_exist():
    method = Custom(acquisition=lambda model, X, Y: qKnowledgeGradient(model, num_fantasies=2))
    study = mfbo.Study({"n": mfbo.Integer(0, 30)}, method=method, seed=SHIFT)
    assert all_distinct(advance(study, 5, lambda x, _: (x["n"] - 9) ** 2).trials)
    assert len(study.trials) == 5


def test_a_resumed_study_asks_for_it_again_and_goes_on_the_same(tmp_path, capsys):
    file, before = tmp_path / "s.db", torch.get_rng_state()
    whole = advance(forrester_study(method=Custom(**NEI)), 11)
    advance(forrester_study(method=Custom(**NEI), storage=file), 9)
    assert main(["status", str(file)]) == main(["export", str(file)]) == 0
    with pytest.raises(ValueError, match=r"method=Custom\("):
        mfbo.Study.load(file).ask()
    resumed = advance(mfbo.Study.load(file, method=Custom(**NEI)), 2)
    assert path_of(resumed.trials) == path_of(whole.trials)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("parts", [{"model": "gp"}, {"acquisition": lambda model: None}])
def test_a_part_that_cannot_be_called_so_is_refused_at_once(parts):
    with pytest.raises(ValueError, match=r"must be a function that takes \((model, )?X, Y\)"):
        Custom(**parts)


def test_a_studys_model_has_any_output_in_its_units_and_choices_one_hot():
    space = {"kind": mfbo.Choice(["p", "q"]), "rate": mfbo.Real(1, 100, log=True)}
    study = mfbo.Study(space, fidelities={"a": 1, "b": 2, "c": 4}, objective="f")
    with pytest.raises(ValueError, match="No run has given 'f' yet"):
        study.model()
    for kind, rate, fidelity in [("p", 1, "a"), ("q", 10, "a"), ("p", 100, "b")]:
        study.add({"kind": kind, "rate": rate}, {"f": rate, "mass": -rate}, fidelity=fidelity)
    model, X = study.model(output="mass"), tensor([[0, 1, 0, 0], [0.5, 0, 1, 0], [1, 1, 0, 0.5]])
    assert isinstance(model, HierarchicalKriging) and model.fidelities.tolist() == [0, 0.5, 1]
    torch.testing.assert_close(model.posterior(X).mean[:, 0], tensor([-1, -10, -100]))

    x = {"kind": "q", "rate": 50}
    before = study.predict(x, fidelity="b", output="mass")
    model.train().log_lengthscale.data.fill_(-9)
    assert study.predict(x, fidelity="b", output="mass") == before
