"""Whole studies and the exported parts on a simulated device, and the faults that it must catch."""

import sys
from functools import partial
from unittest.mock import Mock, patch

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler

import mfbo
from mfbo import report
from mfbo.acquisitions import LogLearningCurveEHVI, LogMultiFidelityEHVI, LogMultiFidelityEI
from mfbo.methods.curves import CurvePolicy
from mfbo.models import FidelityRangeGP, HierarchicalKriging, LearningCurveGP, hessian
from mfbo.models.tensors import entries_at_once
from mfbo.optim import ISMA, PSO, SMA, optimize_acqf_population
from mfbo.optim.newton import newton
from mfbo.optim.polish import polish
from mfbo.optim.population import Swarm
from tests.support import training
from tests.support.agreement import CHECKS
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
from tests.support.device_checks import DEVICE, SimulatedDevice
from tests.support.studies import FORMS, STUDIES, run_on, simulate

EVERY = {**CRITERIA, **CONSTRAINED}
BOUNDS = tensor([[0, 0, 0], [1, 1, 1]])


def inferring(X):
    with torch.inference_mode():
        return bool(X.max() > 0)


FAULTS = {
    "no device": lambda X: X + torch.eye(3, dtype=X.dtype),
    "device=None": lambda X: X @ torch.eye(3, dtype=X.dtype, device=None),
    'device="cpu"': lambda X: torch.linalg.solve_ex(torch.eye(3, dtype=X.dtype, device="cpu"), X),
    "from_numpy": lambda X: torch.cat([X, torch.from_numpy(np.eye(3))]),
    "a mixed-in cpu()": lambda X: X.mul_(X.cpu()),
    "numpy()": lambda X: X.numpy(),
    "np.asarray": lambda X: np.asarray(X),
    "a generator": lambda X: torch.empty_like(X).uniform_(generator=torch.Generator()),
    "an index into the host": lambda X: torch.arange(3)[X.argmax(-1)],
    "float32": lambda X: X.float(),
}
WAITS = {
    "item": lambda X: X.max().item(),
    "bool": lambda X: bool(X.max() > 0),
    "bool under inference_mode": inferring,
    "tolist": lambda X: X.tolist(),
    "a mask": lambda X: X[X > 0],
    "a single index": lambda X: X[X[0].argmax()],
    "a list of indices": lambda X: X[[0, 2]],
    "a small upload": lambda X: X + X.new_tensor([1, 2, 3]),
    "bincount": lambda X: X.argmax(-1).bincount(),
    "unique": lambda X: X.unique(),
    "masked_select": lambda X: X.masked_select(X > 0),
    "cholesky": lambda X: torch.linalg.cholesky(X.T @ X),
}


def sound(X):
    scale, rows = torch.tensor(2.0, dtype=X.dtype), torch.arange(2, device=X.device)
    noise = torch.empty_like(X).uniform_(generator=torch.Generator(X.device))
    return torch.nn.Parameter(scale * X + noise)[rows, 1:]


@pytest.mark.parametrize("name", [*FAULTS, *WAITS, "sound"])
def test_the_simulated_device_catches_each_planted_fault_and_wait(name):
    X = rand(3, 3)
    with SimulatedDevice(root=__file__) as device:
        X = X.to(DEVICE)
        device.waits.clear()
        {**FAULTS, **WAITS, "sound": sound}[name](X)
    assert bool(device.faults) == (name in FAULTS)
    assert name in FAULTS or bool(device.waits) == (name in WAITS)


@pytest.mark.parametrize("form", ["carried", "published"])
def test_models_acquisitions_and_searches_keep_to_their_datas_device(form):
    data = design(), wavy(design()), queries(4), BOUNDS, torch.tensor([0]), tensor([1])
    with SimulatedDevice() as device:
        X, Y, points, bounds, *limit = (part.to(DEVICE) for part in data)
        model = fit(HierarchicalKriging(X, Y, form=form, noisy=None))
        sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
        model.fantasize(points.unsqueeze(0), sampler).posterior(points)
        hessian(model, points)
        for build in EVERY.values():
            build(model, X_pending=points[:2])(points)
        for search in (SMA, ISMA, PSO):
            best, _ = optimize_acqf_population(
                EVERY["LogVFEEI"](model),
                bounds,
                optimizer=search(generations=2),
                num_polished=1,
                inequality_constraints=[(*limit, 0.2)],
            )
        assert best.device == DEVICE
    assert not device.faults


@pytest.mark.parametrize("name", STUDIES)
def test_a_whole_study_keeps_to_its_device(name):
    with SimulatedDevice() as device:
        run_on(DEVICE, name)
    assert not device.faults


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_each_real_device_gives_the_right_answers(check, device):
    check(device)


@pytest.mark.parametrize("check", CHECKS[1:4], ids=lambda check: check.__name__)
def test_large_work_keeps_to_its_device(check):
    with SimulatedDevice() as device:
        check(DEVICE)
    assert not device.faults


def test_a_slice_fits_a_small_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: Mock(total_memory=2**31))
    assert 20 * 8 * entries_at_once(torch.device("cuda")) < 2**31


@pytest.mark.parametrize("objective", ["f", ["f", "h"]], ids=str)
def test_and_the_report(objective, tmp_path):
    with SimulatedDevice() as device:
        options = {"fidelities": FORMS["levels"], "objective": objective, "device": DEVICE}
        study = mfbo.Study({"a": (0, 0.8)}, **options)
        for index, (a,) in enumerate((0.8 * rand(12, 1)).tolist()):
            study.add({"a": a}, simulate({"a": a}, 1 + index % 2), fidelity=1 + index % 2)
        report.write_report(study, tmp_path / "page.html")
    assert device.calls and not device.faults


def one_generation(search, criterion, device):
    """Return what would stall or fail in it."""
    X, bounds = queries(2 * search.population).view(2, -1, 3).to(DEVICE), BOUNDS.to(DEVICE)
    swarm = Swarm(X, X[..., 0], 0 * X, X, X[..., 0])
    criterion(X.unsqueeze(-2))  # which uploads the constants, once
    device.waits.clear()
    with torch.no_grad():
        swarm = search.step(
            swarm, lambda X: criterion(X.unsqueeze(-2)), bounds, 1, torch.Generator(DEVICE)
        )
    found = {*device.waits, *device.faults}
    assert swarm.values.isfinite().all() and swarm.values.device == DEVICE
    return found


@pytest.mark.parametrize("search", [SMA(), ISMA(), ISMA(as_printed=True), PSO()], ids=repr)
@pytest.mark.parametrize("form", ["carried", "published"])
def test_a_criterion_can_be_moved_and_a_generation_on_it_never_waits_for_the_host(search, form):
    for build in EVERY.values():
        criterion = build(fixed_model(form=form), X_pending=queries(2))
        with SimulatedDevice() as device:
            assert not one_generation(search, criterion.to(DEVICE), device)


def test_nor_with_a_warp_a_range_or_several_objectives():
    X, costs, limit = rand(24, 3), [1.0, 9.0], {2: (None, 1.0)}

    Y = converging(X) * tensor([1, -1, 2])

    def on_a_range():
        return ModelListGP(FidelityRangeGP(X, Y[:, :1]), FidelityRangeGP(X, Y[:, 1:]))

    levels = ModelListGP(fixed_model(), warped_model(), fixed_model(Y=-wavy(design())))
    for criterion in [
        LogMultiFidelityEI(warped_model(), costs=costs),
        LogMultiFidelityEI(on_a_range(), costs=costs, X_pending=X[:1] / 2),
        LogMultiFidelityEHVI(on_a_range(), costs=costs, constraints=limit),
        LogMultiFidelityEHVI(levels, costs=costs, constraints=limit),
    ]:
        with SimulatedDevice() as device:
            assert not one_generation(PSO(), criterion.to(DEVICE), device)


def test_nor_does_a_score_of_learning_curves():
    X = rand(24, 3)
    model = LearningCurveGP(X, converging(X) * tensor([1, -1, 2]), maximize=[True, False, None])
    options = {"front": tensor([[0, 0]]), "ref_point": tensor([-1, 1]), "constraints": {2: (0, 1)}}
    with SimulatedDevice():
        criterion = LogLearningCurveEHVI(model, **options).to(DEVICE)
        looks = rand(5, 1, 3, seed=1).to(DEVICE)
    assert not waits_of(lambda: criterion(looks))


def waits_of(function):
    with SimulatedDevice() as device:
        function()  # which uploads the constants, once
        device.waits.clear()
        function()
    assert not device.faults
    return device.waits


def test_newtons_steps_never_wait_and_an_ascent_only_between_its_rounds():
    def climbing(method, **effort):
        def score(X):
            return criterion.top_scores(X)

        with SimulatedDevice():
            criterion = LogMultiFidelityEI(warped_model().to(DEVICE), costs=[1, 9])
            X = queries(3)[None].to(DEVICE)
        return waits_of(lambda: method(score, X, **effort)).total()

    assert climbing(newton, steps=3) == 0
    assert climbing(polish, iterations=3) == 0 < climbing(polish, iterations=12, tolerance=-1) == 3


@pytest.mark.parametrize(
    "kind", [partial(HierarchicalKriging, form="published"), FidelityRangeGP, LearningCurveGP]
)
def test_a_fit_waits_as_seldom_for_many_outputs_as_for_one_and_not_for_each_iteration(kind):
    def fitting(outputs, iterations):
        X, effort = design(), {"optimizer_kwargs": {"iterations": iterations}}
        X[:, -1].clamp_(min=0.1)
        data = X, wavy(X).repeat(1, outputs)
        return waits_of(
            lambda: kind(*(t.to(DEVICE) for t in data)).custom_fit(None, **effort)
        ).total()

    assert fitting(6, 2) == fitting(1, 2) == fitting(1, 0)


def test_the_default_keeps_its_books_on_the_host():
    with SimulatedDevice() as device:
        study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, fidelities={0: 1, 1: 9}, device=DEVICE)
        for *x, level in design((30, 6)).tolist():
            study.add(dict(zip("ab", x, strict=True)), 9 * x[0] + x[1] ** 3, fidelity=level)
        study.ask()
        device.waits.clear()
        study.ask()
    policies = ("trust", "restart_policy", "level_choice", "subsets", "batch", "descent", "runs")
    assert device.waits and not [place for place in device.waits if place.startswith(policies)]


def test_on_a_gpu_searches_get_thousands_of_points_and_models_thousands_of_runs(monkeypatch):
    for module in [module for name, module in sys.modules.items() if name.startswith("mfbo.")]:
        if hasattr(module, "is_gpu"):
            monkeypatch.setattr(module, "is_gpu", lambda _: True)
    X = design((1200, 4))
    assert len(HierarchicalKriging(X, wavy(X))._solved()[0].rows) == len(X)
    with patch.object(ISMA, "step", autospec=True, side_effect=lambda _, swarm, *__: swarm) as step:
        optimize_acqf_population(EVERY["LogVFEEI"](fixed_model()), BOUNDS, num_polished=0)
        exported, study = step.call_count, mfbo.Study({"a": (0, 1)})
        for a in (0.1, 0.5, 0.7, 0.9):
            study.add({"a": a}, a * a)
        assert len(study.ask(4)) == 4
    assert 0 < exported < step.call_count
    assert min(call.args[1].X.shape[-2] for call in step.call_args_list) >= 2000


def test_a_tensor_that_a_move_leaves_behind_is_caught():
    criterion = EVERY["LogVFEEI"](fixed_model())
    weights = criterion.model._solved()[0].posterior.train_points.weights
    with SimulatedDevice() as device:
        vars(criterion.to(DEVICE).model._solved()[0].posterior.train_points)["weights"] = weights
        assert one_generation(PSO(), criterion, device)


@pytest.mark.parametrize("method", ["auto", "vfeei"])
def test_minimize_runs_on_each_real_device(method, device):
    options = {"fidelities": {0: 1, 1: 4}, "budget": 30, "method": method, "progress": False}
    result = mfbo.minimize(lambda x, k: x["a"] ** 2 + k, {"a": (-1, 1)}, device=device, **options)
    assert result.study.model().train_targets.device.type == device.type and result.value < 1.01


def test_a_device_that_is_not_there_is_refused_at_once():
    with pytest.raises(ValueError, match="device='cuda:99' cannot be used"):
        mfbo.Study({"a": (0, 1)}, device="cuda:99")


def test_a_training_that_cannot_be_judged_on_its_device_goes_on_on_the_cpu(monkeypatch):
    def review(self, history, *rest):
        if history.on_gpu:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return real(self, history, *rest)

    real, study = CurvePolicy.review, mfbo.Study(training.SPACE, **training.options(budget=40))
    study._core.planner().history().on_gpu = True
    monkeypatch.setattr(CurvePolicy, "review", review)
    with pytest.warns(mfbo.FallbackWarning, match="goes on on the CPU") as caught:
        study.run(training.trainer(), progress=False)
    result = study.run(training.trainer(), budget=60, progress=False)
    assert len(caught) == 1 and "went on on the CPU" in result.message
