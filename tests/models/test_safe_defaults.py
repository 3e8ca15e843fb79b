"""With default arguments a model must not mislead."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Beale, Hartmann
from torch.quasirandom import SobolEngine

from mfbo.models import FidelityRangeGP, HierarchicalKriging, Kriging
from tests.support.data import converging, design, fit, queries, rand, tensor, warped_model, wavy
from tests.support.seeds import SHIFT

close = torch.testing.assert_close


def sampler(count=2**14):
    return SobolQMCNormalSampler(torch.Size([count]), seed=SHIFT)


def normal(count):
    return torch.special.ndtri(rand(count, 1, seed=9))


def routes(model, best):
    """Three ways in which BoTorch takes the expected improvement of a model's one output."""
    first = LinearMCObjective(tensor([1, 0]))
    scalarized = ScalarizedPosteriorTransform(tensor([1]))
    return [
        qLogExpectedImprovement(model, best, sampler()),
        qLogExpectedImprovement(ModelListGP(model, model), best, sampler(), first),
        qLogExpectedImprovement(model, best, sampler(), posterior_transform=scalarized),
    ]


def test_on_a_long_tail_every_acquisition_agrees_with_samples():
    X = 9 * SobolEngine(2, scramble=True, seed=SHIFT).draw(20).double() - 4.5
    Y, points = -Beale()(X).unsqueeze(-1), 6 * rand(8, 1, 2) - 3
    model = fit(Kriging(X, Y))
    sampled = (sampler()(model.posterior(points)) - Y.max()).clamp_min(0).mean(0).flatten()
    for criterion in [LogExpectedImprovement(model, Y.max()), *routes(model, Y.max())]:
        close(criterion(points).exp(), sampled, rtol=0.02, atol=0.01 * sampled.max().item())


@pytest.mark.parametrize("route", range(3))
def test_under_a_warp_a_sampling_route_is_right_or_refused(route):
    model, points, best = warped_model(-1), queries(4).unsqueeze(1), tensor(-3.0)
    sampled = (sampler()(model.posterior(points)) - best).clamp_min(0).mean(0).flatten()
    if route == 0:
        close(routes(model, best)[route](points).exp(), sampled, rtol=0.02, atol=1e-3)
    else:
        with pytest.raises(UnsupportedError, match="warp=False"):
            routes(model, best)[route](points)


def test_noise_is_not_interpolated():
    X, points, truth = rand(150, 3), rand(300, 3, seed=1), Hartmann(3)
    Y = truth(X).unsqueeze(-1) + 0.5 * normal(150)
    default, exact = (
        (fit(Kriging(X, Y, **options)).moments(points)[0] - truth(points)).std()
        for options in ({}, {"noisy": False})
    )
    assert default < 0.4 and default < 0.7 * exact


def test_a_fidelity_beyond_the_levels_is_uncertain():
    X = design()
    X[:, -1] = 0.5 + 0.25 * X[:, -1]
    model, top = fit(HierarchicalKriging(X, wavy(X))), X[X[:, -1] == 0.75]
    beyond = top.index_fill(-1, torch.tensor(2), 1.0)
    assert model.moments(top)[1].max() < 1e-4
    for variance in (model.moments(beyond)[1], model.posterior(beyond).variance):
        assert variance.sqrt().min() > 0.2 * wavy(X).std()
    with pytest.raises(ValueError, match="FidelityRangeGP for a continuous fidelity"):
        HierarchicalKriging(rand(30, 3), rand(30, 1))


def test_new_training_data_moves_the_moments_and_the_posterior_of_a_range_alike():
    X, points = rand(20, 3), rand(5, 3, seed=1)
    model = fit(FidelityRangeGP(X, converging(X)))
    model.moments(points)
    model.set_train_data(X, 3 * model.train_targets + 1)
    close(model.moments(points)[0], model.posterior(points).mean[:, 0])
    close(model.posterior(X).mean, 3 * converging(X) + 1, rtol=0, atol=0.1)


def test_a_model_passes_through_all_of_1500_runs():
    X = rand(1500, 6)
    Y = (7 * X).sin().sum(-1, keepdim=True)
    close(Kriging(X, Y).posterior(X.unsqueeze(1)).mean[:, 0], Y, rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", [HierarchicalKriging, FidelityRangeGP])
def test_with_inducing_points_every_run_counts_and_one_more_changes_little(kind):
    X, points = design((600, 10)), queries(30)
    X = X[X[:, -1].argsort(descending=True, stable=True)]
    Y = wavy(X) + 0.2 * normal(610) * (X[:, -1:] == 0)
    exact = fit(kind(X, Y))

    def moments(count, max_rows):
        model = kind(X[:count], Y[:count], max_rows=max_rows)
        model.load_state_dict(exact.state_dict())
        return model.moments(points)

    (mean, variance), sparse, fewer = exact.moments(points), moments(610, 100), moments(609, 100)
    assert ((sparse[0] - mean).abs() < 0.5 * variance.sqrt()).all()
    close(sparse[1], variance, rtol=0.25, atol=0)
    assert ((sparse[0] - fewer[0]).abs() < variance.sqrt()).all()
    close(sparse[1], fewer[1], rtol=0.25, atol=0)
    assert (moments(110, None)[1] / variance).max() > 3  # so dropping the others would show


@pytest.mark.parametrize("q", [1, 2])
def test_many_points_go_through_the_factor_in_slices(q, monkeypatch):
    model, sizes, solve = Kriging(rand(300, 2), rand(300, 1)), [], torch.linalg.solve_triangular
    model.posterior(rand(1, 2))
    monkeypatch.setattr(
        torch.linalg,
        "solve_triangular",
        lambda a, b, **k: sizes.append(b.numel()) or solve(a, b, **k),
    )
    assert model.posterior(rand(5000, q, 2)).variance.shape == (5000, q, 1)
    assert max(sizes) <= 2**18 and sum(sizes) == 5000 * q * 300
