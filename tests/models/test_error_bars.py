"""Two deviations should cover the truth, also on the runs that a search leaves behind."""

import math

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from torch.nn.functional import pad

from mfbo.models import HierarchicalKriging, Kriging
from mfbo.models.fitting.error_bars import log_optimism, shares_of_places
from mfbo.models.fitting.level_likelihood import LevelLikelihood, Prior
from mfbo.models.fitting.newton import descend
from mfbo.models.kernels import KERNEL_NAMES
from tests.support.data import design, fit, log_posterior, rand, tensor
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
        kernels.append(KERNEL_NAMES[int(model.covar_module.kernel_index)])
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
    assert shares_of_places(apart, 1).sum() == 12
    assert shares_of_places(apart // 6, 1).sum() == pytest.approx(2)
    # 3 fitted numbers and 4 places. With 5 degrees of freedom, 95% lie within 2.571 deviations.
    assert math.exp(log_optimism(4, 1)) == pytest.approx(2.5 * (2.571 / 1.96) ** 2, rel=1e-3)


@pytest.mark.parametrize("count", [10, 40])
def test_top_runs_that_crowd_at_the_bottom_of_a_bowl_do_not_flatten_the_model(count):
    def bowl(X):
        return ((X[:, :3] - 0.4) ** 2 * tensor([1, 2, 4])).sum(-1, keepdim=True) + 0.01 * X[
            :, :1
        ] * (1 - X[:, 3:])

    radius = torch.logspace(-1.5, -4, count).double().unsqueeze(-1)
    designs = torch.cat([rand(40, 3), 0.4 + radius * (rand(count, 3, seed=1) - 0.5)])
    X = torch.cat([designs, (torch.arange(len(designs)) >= 40).unsqueeze(-1)], dim=-1)
    model, points = (
        fit(HierarchicalKriging(X, bowl(X))),
        rand(200, 4, seed=2).index_fill(-1, torch.tensor(3), 1),
    )
    assert (model.posterior(points).mean - bowl(points)).std() < 0.3 * bowl(points).std()
    assert covered(model, points, bowl(points)) > 0.75


def test_runs_along_a_ridge_leave_wider_error_bars_across_it():
    X = torch.cat([rand(30, 2) * tensor([1, 0.01]), tensor([[0.1, 1], [0.9, 0.9]])])
    model, point = (
        fit(Kriging(X, (3 * X[:, :1]).sin() * (2 * X[:, 1:]).cos())),
        tensor([[0.5, 0.4]]),
    )
    assert model.moments(point)[1] > 1.5 * model.widen_error_bars(False).moments(point)[1]


def test_widening_leaves_the_parameters_and_the_likelihood_alone():
    X = closing_in(40, 0)
    wide, plain = Kriging(X, peak(X)), Kriging(X, peak(X))
    fit_gpytorch_mll(wide.mll())
    fit_gpytorch_mll(plain.mll(), optimizer_kwargs={"widen": False})
    torch.testing.assert_close(dict(wide.named_parameters()), dict(plain.named_parameters()))
    assert log_posterior(wide) == log_posterior(plain)
    points = rand(20, 2, seed=5)
    assert (wide.moments(points)[1] > plain.moments(points)[1]).all()
    torch.testing.assert_close(plain.widen_error_bars().moments(points), wide.moments(points))


def test_a_factor_between_levels_is_not_trusted_beyond_the_values_where_it_was_learned():
    def cheap(X):
        return ((X[:, :2] - 0.4) ** 2).sum(-1, keepdim=True)

    def truth(X):  # four times as steep at the bottom, and flatter than the cheap level far off
        return 0.1 * (1 + 40 * cheap(X)).log()

    designs = torch.cat([rand(40, 2), 0.4 + 0.03 * (rand(12, 2, seed=1) - 0.5)])
    X = torch.cat([designs, (torch.arange(52) >= 40).unsqueeze(-1)], dim=-1)
    model = fit(HierarchicalKriging(X, torch.cat([cheap(X[:40]), truth(X[40:])])))
    points = rand(200, 3, seed=2).index_fill(-1, torch.tensor(2), 1)
    assert covered(model, points, truth(points)) > 0.75


def test_a_bend_between_levels_that_a_few_crowds_take_for_a_trend_is_allowed_for():
    def wells(X):
        bottoms = tensor([[0.2, 0.2, 0.3, 0.7], [0.8, 0.7, 0.6, 0.2]])
        return -(tensor([1, 0.8]) * (-5 * torch.cdist(X[:, :4], bottoms) ** 2).exp()).sum(-1)

    def truth(X):  # four times as steep as the cheap level at the bottom, and alike far off
        return (wells(X) - 1.5 * wells(X) ** 2).unsqueeze(-1)

    shares = []
    for seed in range(0, 150, 10):
        centres = torch.cat([tensor([[0.2, 0.2, 0.3, 0.7], [0.8, 0.7, 0.6, 0.2]])] * 8)
        top = torch.cat(
            [centres + 0.05 * (rand(16, 4, seed=seed) - 0.5), rand(2, 4, seed=seed + 1)]
        )
        designs = torch.cat([rand(120, 4, seed=seed + 2), top, top])
        X = torch.cat([designs, (torch.arange(156) >= 138).unsqueeze(-1)], dim=-1)
        model = fit(HierarchicalKriging(X, torch.cat([wells(X[:138]).unsqueeze(-1), truth(top)])))
        points = rand(200, 5, seed=seed + 3).index_fill(-1, torch.tensor(4), 1)
        shares.append(covered(model, points, truth(points)))
    assert torch.stack(shares).mean() > 0.93


def test_top_runs_at_two_values_of_the_level_below_cannot_rule_out_a_bend():
    def cheap(x):
        return (2 * x[:, :1]).exp()

    def truth(x):
        return 1.3 * cheap(x) + 0.02 * cheap(x) ** 2

    top, points = rand(12, 4, seed=1), rand(200, 4, seed=5)
    top[:, 0] = torch.arange(12) == 0
    x = torch.cat([rand(40, 4), top])
    X = torch.cat([pad(x, (0, 1)), pad(top, (0, 1), value=1.0)])
    model = fit(HierarchicalKriging(X, torch.cat([cheap(x), truth(top)])))
    assert covered(model, pad(points, (0, 1), value=1.0), truth(points)) > 0.75
