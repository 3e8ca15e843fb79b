"""Checks that a real device gives what the CPU does. They need the core alone."""

import numpy as np
import torch

import mfbo
from mfbo.acquisitions import LogMultiFidelityEI, LogVFEEI
from mfbo.models import HierarchicalKriging, hessian
from tests.support.data import design, fit, queries, rand, wavy


def predictions_criteria_and_gradients(device):
    X, points = design((60, 20)), queries(12)
    on_cpu = fit(HierarchicalKriging(X, wavy(X), kernel="matern52"))
    moved = HierarchicalKriging(X.to(device), wavy(X).to(device), kernel="matern52")
    moved.load_state_dict(on_cpu.state_dict())

    def results(model, points):
        points = points.clone().requires_grad_()
        found = [*model.moments(points), hessian(model, points.detach())]
        for kind in (LogMultiFidelityEI, LogVFEEI):
            scores = kind(model, costs=[1, 9], X_pending=points[:2].detach())(points[2:, None])
            found += [scores, *torch.autograd.grad(scores.sum(), points)]
        return [part.detach().cpu() for part in found]

    expected = results(on_cpu, points)
    # Two solvers agree to about the condition number times the rounding.
    torch.testing.assert_close(results(moved, points.to(device)), expected, rtol=1e-2, atol=1e-5)


def _linear_study(device, scatter=None):
    """Its output a + 2b is known so well that the answers below have closed forms."""
    space = dict.fromkeys("ab", mfbo.Real(0, 1, scatter=scatter))
    study = mfbo.Study(space, objective="f", constraints={"g": "<= 1.7"}, device=device)
    for a, b in rand(40, 2).tolist():
        study.add({"a": a, "b": b}, {"f": a + 2 * b, "g": a + 2 * b})
    return study


def many_predictions_and_sobol_indices(device):
    study, points = _linear_study(device), rand(20_000, 2, seed=1).numpy()
    np.testing.assert_allclose(study.predict(points).mean, points @ [1, 2], atol=0.02)
    indices = study.surrogate().sobol(samples=2**13)["f"]
    np.testing.assert_allclose([indices[name].total for name in "ab"], [0.2, 0.8], atol=0.02)


def a_reliability_from_many_samples(device):
    found = _linear_study(device, 0.05).reliability({"a": 0.5, "b": 0.5}, samples=20_000)
    exact = torch.special.ndtr(torch.tensor(0.2 / (0.05 * 5**0.5))).item()
    assert abs(found["g"].value - exact) < 2e-3


def inducing_points(device):
    X, points = design((400, 40)).to(device), queries(50).to(device)
    model = fit(HierarchicalKriging(X, wavy(X), max_rows=100))
    assert (model.moments(points)[0] - wavy(points).squeeze(-1)).abs().max() < 0.05


def workers_that_use_the_device_after_the_study_has(device):
    def simulate(x):
        return (torch.tensor(x["a"], device=device) - 0.3).square().item()

    torch.ones(1, device=device).sum().item()
    workers = {"gpus": [device.index or 0] * 2} if device.type == "cuda" else {"workers": 2}
    device = torch.device(device.type)  # a worker sees its own GPU as the first
    result = mfbo.minimize(simulate, {"a": (0, 1)}, budget=6, progress=False, **workers)
    assert [trial.state for trial in result.trials] == ["done"] * 6


CHECKS = [
    predictions_criteria_and_gradients,
    many_predictions_and_sobol_indices,
    a_reliability_from_many_samples,
    inducing_points,
    workers_that_use_the_device_after_the_study_has,
]
