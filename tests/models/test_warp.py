"""Outputs with a long tail: whatever a warped model gives is in their own units."""

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from scipy.integrate import quad
from scipy.stats import norm

import mfbo
from mfbo.models import HierarchicalKriging, Kriging, gradient
from mfbo.models.warp import Warp
from tests.support.data import design, fit, queries, rand, steep, tensor, warped_model, wavy
from tests.support.seeds import SHIFT

close = torch.testing.assert_close
both_tails = pytest.mark.parametrize("sign", [1, -1])


@pytest.mark.parametrize("side", [1, 0, -1])
@pytest.mark.parametrize("cap", [0.0, 5.0, 25.0])
def test_the_warp_has_its_inverse_and_its_slope(side, cap):
    warp = Warp(*tensor([3.0, 0.2, side, cap]))
    z = torch.linspace(-60, 60, 241).double().requires_grad_()
    close(warp.latent(warp.output(z)), z, rtol=1e-10, atol=1e-10)
    close(torch.autograd.grad(warp.output(z).sum(), z)[0].log(), warp.log_slope(z))


@both_tails
@pytest.mark.parametrize(("mean", "sigma"), [(0.0, 1.0), (3.0, 2.0), (-2.0, 0.01)])
def test_its_moments_are_those_of_adaptive_quadrature(sign, mean, sigma):
    warp = Warp(*tensor([3.0, 0.2, sign, 4.0]))

    def expected(function):
        return quad(
            lambda u: function(float(warp.output(tensor(mean + sigma * u)))) * norm.pdf(u), -9, 9
        )[0]

    first = expected(lambda y: y)
    ours = warp.moments(tensor([mean]), tensor([sigma**2]))
    assert [*map(float, ours)] == pytest.approx([first, expected(lambda y: (y - first) ** 2)], 1e-4)


@both_tails
def test_a_long_tail_is_found_and_predicted_far_better(sign):
    x, points = rand(60, 2), 0.1 + 0.8 * rand(200, 2, seed=5)

    def truth(x):
        return sign * (12 * (x - 0.4).square().sum(-1, keepdim=True)).exp()

    def error(**options):
        model = fit(Kriging(x, truth(x), **options))
        return (model.posterior(points).mean / truth(points) - 1).abs().median(), model.warp_side

    (warped, side), (plain, _) = error(warp=True), error()
    assert side == sign and warped < 0.03 and warped < plain / 3
    assert error(warp="lower" if sign > 0 else "upper")[1] == 0


def test_outputs_are_warped_only_if_that_is_asked_for_and_they_have_a_tail():
    X = design((40, 20))
    assert not fit(HierarchicalKriging(X, wavy(X), warp=True)).warp_side
    assert not fit(HierarchicalKriging(X, steep(X))).warp_side


def test_far_from_all_runs_the_prediction_stays_near_their_range():
    x = 0.5 * rand(60, 2)
    y = (20 * x.sum(-1, keepdim=True)).exp()
    model = fit(Kriging(x, y, bounds=tensor([[0, 0], [1, 1]]), warp=True))
    mean, variance = model.moments(rand(100, 2, seed=2))
    assert model.warp_side and (mean.abs() + variance.sqrt()).max() < 1e3 * y.max()


@both_tails
def test_it_passes_through_its_data_and_all_routes_give_the_same_moments(sign, device):
    model, X = warped_model(sign, device), queries(6, device=device)
    train_points, posterior = model.train_inputs[0], model.posterior(X)
    close(model.moments(train_points)[0], sign * steep(train_points)[:, 0], rtol=1e-6, atol=1e-6)
    close((posterior.mean[:, 0], posterior.variance[:, 0]), model.moments(X))


@both_tails
def test_samples_have_the_posteriors_mean_and_variance_and_its_skew(sign):
    X = tensor([[0.5, 0.02, 0], [0.5, 0.02, 1], [0.55, 0.05, 1]])
    posterior = warped_model(sign).posterior(X)
    draws = SobolQMCNormalSampler(torch.Size([2**15]), seed=SHIFT)(posterior)[..., 0]
    close(draws.mean(0), posterior.mean[:, 0], rtol=1e-3, atol=0)
    close(draws.var(0), posterior.variance[:, 0], rtol=0.01, atol=0)
    assert (sign * (draws.mean(0) - draws.median(0).values) > 0).all()


def test_conditioning_on_outputs_in_their_own_units_makes_it_pass_through_them():
    X, Y = queries(3), tensor([[-40.0], [5.0], [1e4]])  # beyond both ends of the data
    model = warped_model().condition_on_observations(X, Y)
    for version in (model, model.train().eval()):
        close(version.posterior(X).mean, Y, rtol=1e-4, atol=1e-4)


def test_noise_that_is_given_is_in_the_outputs_units():
    known = torch.full((28, 1), 1e-4).double()
    model = warped_model(Yvar=known)
    close(model.posterior(design(), observation_noise=True).variance, 2 * known, rtol=0.05, atol=0)
    # So little noise is far below the prior's variance, and is all that is left at a run.
    close(model.posterior(design()).variance, known, rtol=0.05, atol=0)


def test_its_gradient_is_that_of_the_posterior_mean():
    model, X = warped_model(), queries(4).requires_grad_()
    (expected,) = torch.autograd.grad(model.posterior(X).mean.sum(), X)
    close(gradient(model, X.detach()), expected[:, :2])


def test_gpytorchs_likelihood_counts_the_slope_of_the_warp():
    X = design((20,))
    warp = Warp(*tensor([0.1, 2.0, 1, 4.0]))
    z = wavy(X).requires_grad_()
    (slopes,) = torch.autograd.grad(warp.output(z).sum(), z)
    plain, bent = (HierarchicalKriging(X, Y.detach(), noisy=True) for Y in (z, warp.output(z)))
    bent.load_state_dict(
        plain.state_dict()
        | {f"warp_{k}": v.expand_as(getattr(plain, f"warp_{k}")) for k, v in vars(warp).items()}
    )
    values = [m.train().mll()(m(X), m.train_targets) for m in (plain, bent)]
    close(values[1], values[0] - slopes.log().mean())


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
def test_botorchs_noisy_improvement_draws_through_the_warp():
    model, X = warped_model(-1), tensor([[0.9, 0.99, 1]])
    top = design()[design()[:, -1] == 1]
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=SHIFT)
    best = -steep(top).min()
    expected = (sampler(model.posterior(X)) - best).clamp_min(0).mean()
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=SHIFT)
    value = qLogNoisyExpectedImprovement(model, top, sampler=sampler, prune_baseline=False)(X)
    close(value.exp()[0], expected, rtol=0.05, atol=2e-3)


def test_a_studys_model_is_what_predict_uses_and_a_botorch_user_gets():
    X, points = design((60, 25)), queries(40)
    study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, fidelities={0: 1, 1: 9}, direction="maximize")
    for (a, b, level), y in zip(X.tolist(), steep(X)[:, 0].tolist(), strict=True):
        study.add({"a": a, "b": b}, y, fidelity=int(level))
    points[:, -1] = 1
    predicted = study.predict([{"a": a, "b": b} for a, b, _ in points.tolist()])
    posterior = study.model(warp=True).posterior(points.unsqueeze(1))
    close(posterior.mean.flatten(), torch.as_tensor(predicted.mean))
    close(posterior.variance.flatten().sqrt(), torch.as_tensor(predicted.std))
    assert not study.model().warp_side
    for model in (study.model(warp=True), fit(HierarchicalKriging(X, steep(X), warp=True))):
        assert (model.posterior(points).mean / steep(points) - 1).abs().median() < 0.05


def test_top_runs_that_crowd_at_the_optimum_leave_the_cheap_ones_to_show_the_tail():
    X = design((60, 15))
    X[X[:, -1] == 1, :2] = tensor([0.95, 0.8]) + 0.02 * rand(15, 2, seed=3)
    assert fit(HierarchicalKriging(X, steep(X), warp=True)).warp_side == 1


def test_wide_error_bars_do_not_pull_a_warped_mean_far_beyond_the_runs():
    def peak(x):
        return (-14 * (x - 0.4).square().sum(-1, keepdim=True)).exp()

    points = rand(300, 6, seed=5)
    for x in rand(16 * 20, 6).split(16):
        model = fit(Kriging(x, peak(x), warp=True))
        assert model.posterior(points.unsqueeze(1)).mean.mean() < 0.5 * peak(x).max()
