"""Three checks that stand in for a GPU, each with the planted bugs that it must catch."""

import pytest
import torch
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler

import mfbo
from mfbo.acquisitions import LogMultiFidelityEHVI, LogMultiFidelityEI
from mfbo.methods.catalog import CATALOG
from mfbo.methods.history import History
from mfbo.models import FidelityRangeGP, HierarchicalKriging, hessian
from mfbo.optim import ISMA, PSO, SMA, optimize_acqf_population
from mfbo.optim.population import Swarm
from mfbo.study import planner
from tests.support.criteria import CONSTRAINED, CRITERIA
from tests.support.data import (
    converging,
    design,
    fit,
    fixed_model,
    queries,
    rand,
    tensor,
    warped_model,
    wavy,
)
from tests.support.device_checks import RoundTrip, StrayTensors, without_round_trips

EVERY = {**CRITERIA, **CONSTRAINED}
BOUNDS = tensor([[0, 0, 0], [1, 1, 1]])


@pytest.mark.parametrize("form", ["carried", "published"])
def test_models_acquisitions_and_searches_make_every_tensor_on_the_datas_device(form):
    X, Y, points = design(), wavy(design()), queries(4)
    limit = [(torch.tensor([0]), tensor([1]), 0.2)]
    with StrayTensors() as check:
        model = fit(HierarchicalKriging(X, Y, form=form, noisy=None))
        model.fantasize(
            points.unsqueeze(0), SobolQMCNormalSampler(torch.Size([2]), seed=0)
        ).posterior(points)
        hessian(model, points)
        for build in EVERY.values():
            build(model, X_pending=points[:2])(points)
        for search in (SMA, ISMA, PSO):
            optimize_acqf_population(
                EVERY["LogVFEEI"](model),
                BOUNDS,
                optimizer=search(generations=2),
                num_polished=1,
                inequality_constraints=limit,
            )
    assert check.calls > 1000 and not check.found


@pytest.mark.parametrize("method", CATALOG)
def test_so_does_every_method(method):
    entry = CATALOG[method]

    def simulate(x, fidelity):
        return (
            None
            if x["a"] > 0.85
            else {"f": (x["a"] - 0.3) ** 2 + x["b"] + 0.1 * fidelity, "g": x["a"] + x["b"]}
        )

    with StrayTensors() as check:
        mfbo.minimize(
            simulate,
            {"a": (0, 1), "b": mfbo.Integer(0, 9) if "integers" in entry.takes else (0, 1)},
            fidelities={0: 0.5, 1: 1},
            objective="f",
            constraints={"g": ">= 0.5"} if "constraints" in entry.takes else None,
            rules=["a + b < 9"],
            budget=60 if method in ("mrso", "asim") else 10,
            method=method,
            progress=False,
        ).study.predict({"a": 0.5, "b": 1})
    assert check.calls > 100 and not check.found


@pytest.mark.parametrize("bug", [lambda X: X + torch.eye(3, dtype=X.dtype), lambda X: X.float()])
def test_that_check_catches_a_stray_tensor_and_float32(bug):
    X = rand(3, 3)
    with StrayTensors(root=__file__) as check:
        bug(X)
    assert check.found


@pytest.mark.parametrize("form", ["carried", "published"])
@pytest.mark.parametrize("name", EVERY)
def test_scoring_works_once_everything_is_moved_to_another_device(form, name):
    criterion = EVERY[name](fixed_model(form=form), X_pending=queries(2)).to("meta")
    assert criterion(queries(6).view(3, 2, 3).to("meta")).device.type == "meta"


def test_that_check_catches_a_tensor_left_behind():
    model = fixed_model()
    centre = model._solved()[0].solution.predictor.sites.centre
    vars(model.to("meta")._solved()[0].solution.predictor.sites)["centre"] = centre
    with pytest.raises(RuntimeError, match="device"):
        model.moments(queries(6).to("meta"))


def one_generation(search, function):
    X = queries(2 * search.population).view(2, -1, 3)
    swarm, generator = Swarm(X, X[..., 0], 0 * X, X, X[..., 0]), torch.Generator().manual_seed(0)
    with torch.no_grad():
        return without_round_trips(lambda: search.step(swarm, function, BOUNDS, 1, generator))


@pytest.mark.parametrize("search", [SMA(), ISMA(), ISMA(as_printed=True), PSO()], ids=repr)
@pytest.mark.parametrize("form", ["carried", "published"])
def test_a_generation_makes_no_round_trip_to_the_host(search, form):
    for build in EVERY.values():
        criterion = build(fixed_model(form=form), X_pending=queries(2))
        assert (
            one_generation(search, lambda X, c=criterion: c(X.unsqueeze(-2)))
            .values.isfinite()
            .all()
        )


@pytest.mark.parametrize(
    "bug",
    [
        lambda X: X.max().item(),
        lambda X: bool(X.max() > 0),
        lambda X: X[X > 0],
        lambda X: X.tolist(),
        lambda X: torch.linalg.cholesky(X[0].T @ X[0]),
    ],
)
def test_that_check_catches_each_kind_of_round_trip(bug):
    with pytest.raises(RoundTrip):
        one_generation(PSO(), lambda X: (bug(X), X[..., 0])[1])


@pytest.mark.parametrize("method", ["auto", "vfeei"])
def test_the_device_of_minimize_reaches_the_fit_and_the_search(method, device, monkeypatch):
    """Both take their device from the history's tensors and generators: see the first check."""
    asked, wanted = [], torch.device(device.type, 0)
    monkeypatch.setattr(
        planner, "History", lambda *a, **k: asked.append(History(*a, **k)) or asked[-1]
    )
    result = mfbo.minimize(
        lambda x, k: x["a"] ** 2 + k,
        {"a": (-1, 1)},
        fidelities={0: 1, 1: 4},
        budget=30,
        method=method,
        device=wanted,
        progress=False,
    )
    (history,) = asked
    assert history.device == wanted and history.generator().device.type == device.type
    assert history.X.device.type == device.type and result.value < 1.01


def test_a_device_that_is_not_there_is_refused_at_once():
    with pytest.raises(ValueError, match="device='cuda:99' cannot be used"):
        mfbo.Study({"a": (0, 1)}, device="cuda:99")


FORMS = {
    "levels": {"fidelities": {0: 1, 1: 5}},
    "range": {"fidelities": mfbo.FidelityRange(0, 1, cost=(0.25, 5))},
    "steps": {"fidelities": mfbo.Steps(5)},
}


@pytest.mark.parametrize("objective", ["f", ["f", "h"]], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_fronts_and_ranges_make_every_tensor_on_the_datas_device(form, objective):
    options = {"objective": objective, "constraints": {"g": "<= 1.5"}, "budget": 45, "noisy": True}
    with StrayTensors() as check:
        study = mfbo.Study({"a": (0, 1), "b": mfbo.Choice([0, 1])}, **FORMS[form], **options)
        while trials := study.ask(2):
            for trial in trials:
                a, b = trial.x.values()
                study.tell(trial, {"f": a * a + b, "h": 1 - a + 0.1 * trial.fidelity, "g": a + b})
        assert study.front and study.predict({"a": 0.5, "b": 1}).std > 0
    assert check.calls > 100 and not check.found


def newer_criteria():
    X, costs = rand(24, 3), [1.0, 9.0]
    dials = [FidelityRangeGP(X, sign * converging(X)) for sign in (1, -1, 2)]
    levels = [fixed_model(), warped_model(), fixed_model(Y=-wavy(design()))]
    return [
        LogMultiFidelityEI(ModelListGP(*dials), costs=costs, X_pending=X[:1] / 2),
        *(
            LogMultiFidelityEHVI(ModelListGP(*models), costs=costs, constraints={2: (None, 1.0)})
            for models in (dials, levels)
        ),
    ]


def test_their_criteria_can_be_moved_and_make_no_round_trip():
    for criterion in newer_criteria():
        swarm = one_generation(PSO(), lambda X, c=criterion: c(X.unsqueeze(-2)))
        assert swarm.values.isfinite().all()
        assert criterion.to("meta")(queries(6).view(6, 1, 3).to("meta")).device.type == "meta"
