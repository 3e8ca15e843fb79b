import copy

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.cost import AffineFidelityCostModel
from botorch.sampling import SobolQMCNormalSampler

from mfbo.acquisitions import LogMultiFidelityEI, LogVFEEI
from mfbo.models import FidelityRangeGP
from tests.support.data import converging, fit, rand, tensor


def runs(cheap=40, top=0, highest=0.6):
    X = rand(cheap + top, 3)
    X[:, -1] = (highest * X[:, -1]).where(torch.arange(len(X)) < cheap, 1.0)
    return X


def at(place, count=50):
    return torch.cat([rand(count, 2, seed=3), torch.full((count, 1), place)], dim=-1)


@pytest.fixture(scope="module")
def model():
    X = runs(30, 4)
    return fit(FidelityRangeGP(X, converging(X)))


def test_runs_far_from_the_truth_point_at_it():
    X, truth = runs(70), converging(at(1.0)).flatten()
    mean, variance = fit(FidelityRangeGP(X, converging(X))).moments(at(1.0))
    error_of_the_finest_run = (converging(at(0.6)).flatten() - truth).abs().mean()
    assert (mean - truth).abs().mean() < 0.4 * error_of_the_finest_run
    assert ((mean - truth).abs() < 3 * variance.sqrt()).double().mean() > 0.8


def test_the_order_of_convergence_is_learned():
    X = runs(60, 6, highest=1.0)
    order = fit(FidelityRangeGP(X, converging(X))).covar_module.log_order.exp().item()
    assert order / tensor(8).log().item() == pytest.approx(2, abs=0.3)


def test_the_moments_are_those_of_the_posterior(model):
    points = rand(7, 3, seed=5)
    posterior, (mean, variance) = model.posterior(points), model.moments(points)
    assert torch.allclose(mean, posterior.mean.flatten(), atol=1e-6)
    assert torch.allclose(variance, posterior.variance.flatten(), rtol=1e-2, atol=1e-8)


def test_units_direction_and_the_columns_place_change_nothing(model):
    def mapped(X):
        return torch.cat([9 - 4 * X[:, 2:], 1e4 + 50 * X[:, :2]], dim=-1)

    X = runs(30, 4)
    other = FidelityRangeGP(mapped(X), 1e-9 * converging(X), fidelity_feature=0, fidelities=(9, 5))
    means = fit(other).moments(mapped(at(0.8)))[0], model.moments(at(0.8))[0]
    assert torch.allclose(1e9 * means[0], means[1], atol=1e-3)


def test_a_fantasy_is_the_model_with_that_run_and_the_same_parameters(model):
    point, others = tensor([[0.9, 0.1, 0.5]]), at(1.0, 5)
    fantasy = model.fantasize(point, SobolQMCNormalSampler(torch.Size([64]), seed=0))
    believed = model._solved()[0].believing(point[:, :2], point[:, 2])
    mean, variance = believed.moments(others[:, :2], others[:, 2])
    posterior = fantasy.posterior(others)
    assert torch.allclose(posterior.variance[0, :, 0], variance, rtol=0.02, atol=1e-8)
    assert ((posterior.mean.mean(0)[:, 0] - mean).abs() < 0.2 * variance.sqrt() + 1e-5).all()


def test_a_copy_and_a_state_dict_predict_the_same(model):
    X = runs(30, 4)
    fresh = FidelityRangeGP(X, converging(X))
    assert not torch.allclose(fresh.moments(at(1.0))[0], model.moments(at(1.0))[0])
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, copy.deepcopy(model)):
        assert torch.allclose(other.moments(at(1.0))[0], model.moments(at(1.0))[0])


def test_noise_at_the_truth_is_found_and_roughness_that_vanishes_there_is_not_taken_for_it():
    X = runs(60, 25, highest=0.3)
    scatter = 0.1 * torch.special.ndtri(rand(len(X), 1, seed=9))
    noisy, rough = (
        fit(FidelityRangeGP(X, converging(X) + errors, noisy=None))
        ._solved()[0]
        .learned_noise(tensor([0, 1]))
        .sqrt()
        for errors in (scatter, scatter * (1 - X[:, 2:]) ** 2)
    )
    assert 0.05 < noisy[1] < 0.2 and rough[1] < 0.02 < rough[0]


@pytest.mark.parametrize("rows", [1, 6])
def test_constant_outputs_are_predicted(rows):
    X = runs(rows)
    mean, variance = fit(FidelityRangeGP(X, 0 * X[:, :1] + 0.1)).moments(at(1.0))
    assert torch.allclose(mean, tensor(0.1)) and variance.isfinite().all()


def test_the_criterion_weighs_a_fidelity_by_botorchs_cost_model_or_by_the_ends_costs(model):
    points = at(0.25, 6).unsqueeze(-2)
    affine = LogMultiFidelityEI(model, costs=AffineFidelityCostModel({2: 15.0}, fixed_cost=1.0))
    geometric = LogMultiFidelityEI(model, costs=[1.0, 16.0])
    expected = 1.25 * tensor(2 / 4.75).log()  # the two costs of a run at a quarter of the way
    assert torch.allclose(affine(points) - geometric(points), expected)
    assert torch.allclose(affine(at(1.0).unsqueeze(-2)), geometric.top_scores(at(0.3)), rtol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X: FidelityRangeGP(3 * X, X[:, :1]), "beyond fidelities"),
        (lambda X: FidelityRangeGP(X, X[:, :1], fidelities=(0, 0.5, 1)), "cheapest end, then"),
        (lambda X: FidelityRangeGP(X.float(), X[:, :1].float()), "float64"),
        (lambda X: LogVFEEI(FidelityRangeGP(X, X[:, :1]), costs=[1, 2]), "list of levels"),
        (lambda X: LogMultiFidelityEI(FidelityRangeGP(X, X[:, :1]), costs=torch.neg), "positive"),
    ],
)
def test_what_cannot_work_says_what_is_needed(build, message):
    with pytest.raises((ValueError, TypeError, UnsupportedError), match=message):
        build(runs())
