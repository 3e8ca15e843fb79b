"""Two deviations should cover the truth, also on the runs that a search leaves behind."""

import pytest
import torch

from mfbo.models import HierarchicalKriging, Kriging
from mfbo.models.fitting.error_bars import distinct_places, log_optimism
from mfbo.models.fitting.level_likelihood import LevelLikelihood, Prior
from mfbo.models.fitting.newton import descend
from mfbo.models.kernels import KERNEL_NAMES
from tests.support.data import design, fit, rand, tensor
from tests.support.seeds import SHIFT


def covered(model, points, truth):
    posterior = model.posterior(points)
    return ((posterior.mean - truth).abs() <= 2 * posterior.variance.sqrt()).double().mean()


def peak(X):
    """The largest of two smooth parts, as a peak stress is."""
    a, b = X[:, :1], X[:, 1:2]
    return torch.maximum((3 * a).sin() + b, 1.8 - a - 0.6 * b**2)


def closing_in(count, seed):
    """Runs that gather ever closer about a point on the kink of `peak`."""
    radius = torch.logspace(0, -2.5, count).double().unsqueeze(-1)
    return tensor([0.3315, 0.5]) + radius * (rand(count, 2, seed=seed) - 0.5)


def test_a_kink_gets_the_rough_kernel_and_error_bars_that_hold():
    shares, kernels = [], []
    for seed in range(0, 50, 10):
        X, near = closing_in(80, seed), closing_in(200, seed + 1)
        model = fit(Kriging(X, peak(X)))
        shares.append(covered(model, near, peak(near)))
        kernels.append(KERNEL_NAMES[int(model.kernel_index)])
    assert kernels.count("matern32") >= 3 and torch.stack(shares).mean() > 0.8


def test_a_short_fit_reaches_a_variance_far_above_its_start():
    x = rand(20, 2)
    likelihood = LevelLikelihood(
        x=x,
        y=(5 * x).sin().sum(-1)[None],
        columns=torch.ones(1, 20, 1).double(),
        known_noise=torch.full((1, 20), 1e-30).double(),
        carried=None,
        nugget=1e-10,
        restricted=True,
        prior=Prior(tensor([[-1, -1, 0, 1, -4]]), tensor([[1e4, 1e4, 0, 1, 1]]), tensor([0])),
    )
    starts = tensor([[-1, -1, 0, 1, -4], [-1, -1, -14, 1, -4]])
    variant, box = (torch.tensor([1]), torch.tensor([False])), tensor([[-30] * 5, [30] * 5])
    near, far = (
        descend(likelihood, start[None, None], *variant, box, iterations=6, tolerance=0.01)[0][
            0, 0, 2
        ]
        for start in starts
    )
    assert (far - near).abs() < 0.3


def test_noise_that_the_model_was_not_told_of_leaves_no_false_certainty():
    def truth(X):
        return (3 * X[:, :1]).sin() + X[:, 1:2] ** 2

    X, points = design((20, 40)), rand(200, 3, seed=9).index_fill(-1, torch.tensor(2), 1)
    noise = 0.03 * torch.randn(60, 1, generator=torch.Generator().manual_seed(SHIFT))
    assert covered(fit(HierarchicalKriging(X, truth(X) + noise)), points, truth(points)) > 0.7


def test_runs_that_crowd_count_as_one_place():
    apart = torch.arange(12).double().unsqueeze(-1)
    assert distinct_places(apart, 1) == 12 and distinct_places(apart // 6, 1) == pytest.approx(2)
    # 3 fitted numbers, and 12 runs in 2 places: (1 + 6/2) / (1 + 6/12)
    assert log_optimism(tensor(2), 12, 1).exp() == pytest.approx(4 / 1.5)


def test_runs_along_a_ridge_leave_wider_error_bars_across_it_and_a_spread_design_does_not():
    def deviations(X):
        models = [Kriging(X, (3 * X[:, :1]).sin() * (2 * X[:, 1:]).cos()) for _ in range(2)]
        for model, cautious in zip(models, (True, False), strict=True):
            model.custom_fit(None, optimizer_kwargs={"cautious": cautious})
        return [model.moments(tensor([[0.5, 0.4]]))[1].sqrt() for model in models]

    ridge = torch.cat([rand(30, 2) * tensor([1, 0.01]), tensor([[0.1, 1], [0.9, 0.9]])])
    cautious, likeliest = deviations(ridge)
    assert cautious > 1.2 * likeliest
    assert torch.equal(*deviations(torch.cartesian_prod(*[tensor([0, 0.3, 0.6, 1])] * 2)))
