from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from mfbo.models import FidelityRangeGP, HierarchicalKriging, Kriging, LearningCurveGP
from mfbo.models.fitting.joint import JointLikelihood, fit_jointly
from mfbo.models.fitting.level_likelihood import Carried, LevelLikelihood, Prior
from mfbo.models.warp import Warp
from tests.support.data import (
    converging,
    design,
    fit,
    fixed_model,
    forrester,
    forrester_rows,
    log_posterior,
    queries,
    rand,
    tensor,
    wavy,
)
from tests.support.dense import kernel
from tests.support.seeds import SHIFT


@pytest.mark.parametrize("kernel_index", [0, 1, 2])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("kind", ["published", "lowest", "upper"])
def test_the_likelihoods_gradient_is_that_of_finite_differences(kernel_index, noisy, kind):
    x, root = rand(12, 2), rand(12, 3, seed=1)
    likelihood = LevelLikelihood(
        x=x,
        y=(5 * x).sin().sum(-1)[None],
        columns=torch.ones(1, 12, 1).double(),
        known_noise=torch.zeros(1, 12).double(),
        carried=Carried(x[:, 0] - 0.5, 0.1 * root @ root.T) if kind == "upper" else None,
        nugget=1e-10,
        restricted=kind != "published",
        prior=Prior(
            tensor([[[-1, -1, 0, 1, -4]]]),
            tensor([[[1, 1, 0.2 * (kind == "upper"), 2, 0.1]]]),
            tensor([[0]]),
        ),
    )
    steps = 1e-6 * torch.eye(5).double()
    params = tensor([-1.4, -1.1, -0.3, 0.8, -3.0]) + torch.cat([0 * steps[:1], steps, -steps])
    result = likelihood(params, torch.full((11,), kernel_index), torch.full((11,), noisy))
    differences = (result.value[1:6] - result.value[6:]) / 2e-6
    torch.testing.assert_close(result.gradient[0], differences, rtol=1e-5, atol=1e-6)


def test_the_published_fit_finds_the_maximum_that_scipy_finds():
    x = rand(25, 2)
    y = (9 * x[:, 0]).sin() + (5 * x[:, 1] - 2).abs()

    def concentrated(log_lengthscale):
        R = kernel("gaussian", x.numpy(), x.numpy(), np.exp(log_lengthscale)) + 1e-10 * np.eye(25)
        weights = np.linalg.solve(R, np.ones(25))
        residual = y.numpy() - weights @ y.numpy() / weights.sum()
        variance = residual @ np.linalg.solve(R, residual) / 25
        return 12.5 * np.log(variance) + 0.5 * np.linalg.slogdet(R)[1], variance

    best = min(
        minimize(lambda p: concentrated(p)[0], [s, s], method="Nelder-Mead").fun for s in (-2, -1)
    )
    model = fit(Kriging(x, y.unsqueeze(-1), form="published"))
    value, variance = concentrated(model.log_lengthscale.detach().numpy()[0])

    assert value == pytest.approx(best, abs=5e-3)  # the fit's own tolerance, in nats
    assert model.log_variance.exp().item() == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize("form", ["carried", "published"])
def test_the_cheap_level_makes_four_top_runs_enough_for_forrester(form, device):
    X, Y = forrester_rows(torch.linspace(0, 1, 11), [0, 0.4, 0.6, 1])
    options = {"trend": "affine"} if form == "published" else {}
    model = fit(HierarchicalKriging(X.to(device), Y.to(device), form=form, **options))
    grid = torch.linspace(0, 1, 101).double().to(device)
    mean = model.moments(torch.stack([grid, 0 * grid + 1], dim=-1))[0]
    assert (mean - forrester(grid)).square().mean().sqrt() < 0.3  # its spread is 4.5


@pytest.mark.parametrize("noisy", [True, None])
def test_each_levels_noise_is_learned(noisy):
    X = design((150, 80))
    sd = torch.where(X[:, -1:] == 0, 0.3, 0.1)
    noise = sd * torch.randn(230, 1, generator=torch.Generator().manual_seed(SHIFT))
    model = fit(HierarchicalKriging(X, wavy(X) + noise, noisy=noisy))
    # A deviation estimated from 80 points is itself uncertain by about 10%.
    torch.testing.assert_close(
        (model.log_noise / 2).exp().detach(), tensor([0.3, 0.1]), rtol=0.3, atol=0
    )
    assert model.likelihood.noise.all()


def test_smooth_data_is_found_to_have_no_noise():
    assert not fit(
        HierarchicalKriging(design((40, 20)), wavy(design((40, 20))), noisy=None)
    ).likelihood.noise.any()


def test_known_noise_discounts_a_wild_run():
    X = design((30, 15))
    Y, Yvar = wavy(X), torch.full((45, 1), 1e-6).double()
    Y[0], Yvar[0] = Y[0] + 50, 1e4
    mean = fit(HierarchicalKriging(X, Y, Yvar)).moments(X[:1])[0]
    assert (mean - wavy(X)[0]).abs() < 0.5


def test_a_warm_start_on_other_rows_takes_fewer_evaluations(monkeypatch):
    X = design((40, 15))
    earlier = fit(HierarchicalKriging(X[:-1], wavy(X[:-1])))
    sizes, evaluate = [], LevelLikelihood.__call__
    monkeypatch.setattr(
        LevelLikelihood, "__call__", lambda s, p, *a: sizes.append(len(p)) or evaluate(s, p, *a)
    )
    cold = fit(HierarchicalKriging(X, wavy(X)))
    cold_count, warm = sum(sizes), HierarchicalKriging(X, wavy(X))
    warm.load_state_dict(earlier.state_dict())
    fit(warm)

    assert sum(sizes) - cold_count < 0.6 * cold_count
    points = queries(200)
    errors = [
        (model.posterior(points).mean - wavy(points)).std() for model in (warm, cold, earlier)
    ]
    assert errors[0] < 1.5 * max(errors[1:])


def test_every_route_through_botorch_reaches_the_same_fit():
    direct, own, listed = (HierarchicalKriging(design(), wavy(design())) for _ in range(3))
    fit(direct)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(own.likelihood, own))
    both = ModelListGP(listed, HierarchicalKriging(design(), -wavy(design())))
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both))

    assert direct.fitted
    for other in (own, listed):
        torch.testing.assert_close(other.state_dict(), direct.state_dict())


def test_the_mll_is_the_density_with_the_constant_integrated_out_times_the_priors():
    model = fixed_model((20,), noisy=True, kernel="gaussian")
    x, y = model.train_inputs[0][:, :2].numpy(), model.train_targets.numpy()
    K = 0.8 * kernel("gaussian", x, x, np.array([0.2, 0.25])) + 0.01 * np.eye(20)
    constants = np.linspace(-6, 6, 2001)
    density = np.trapezoid(multivariate_normal(0 * y, K).pdf(y - constants[:, None]), constants)
    priors = sum(prior.log_prob(of(owner)).sum() for _, owner, prior, of, _ in model.named_priors())
    expected = np.log(density / np.sqrt(2 * np.pi)) + priors.item()
    assert priors < -0.1 and log_posterior(model).item() == pytest.approx(expected, rel=1e-6)


def noise(count):
    return 0.1 * torch.special.ndtri(rand(count, 1, seed=11))


def one_hot(X):
    return torch.cat([torch.eye(3).double()[(3 * X[:, 0]).long()], X[:, 1:]], dim=-1)


TWO, THREE, RANGE = design((25, 9)), design((30, 14, 6)), 0.05 + 0.95 * rand(30, 3)
MODELS = {
    "one level": lambda: Kriging(TWO[:, :2], wavy(TWO)),
    "two levels": lambda: HierarchicalKriging(TWO, wavy(TWO)),
    "three levels and noise": lambda: HierarchicalKriging(THREE, wavy(THREE) + noise(50)),
    "known noise": lambda: HierarchicalKriging(TWO, wavy(TWO) + noise(34), 0 * noise(34) + 0.01),
    "an empty level": lambda: HierarchicalKriging(TWO, wavy(TWO), fidelities=[-1, 0, 1]),
    "a warp": lambda: HierarchicalKriging(TWO, (3 * wavy(TWO)).exp(), warp="upper"),
    "a choice": lambda: HierarchicalKriging(one_hot(TWO), wavy(TWO), one_hot=[range(3)]),
    "a shared kernel": lambda: HierarchicalKriging(
        TWO, (wavy(TWO) * tensor([1, 2, 3])).sin(), shared_kernel=True
    ),
    "a range": lambda: FidelityRangeGP(RANGE, converging(RANGE) + noise(30), noisy=True),
    "curves": lambda: LearningCurveGP(RANGE, converging(RANGE)),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_after_a_fit_scipy_gains_less_than_a_nat(name):
    model = MODELS[name]()
    before, fitted = log_posterior(model), log_posterior(fit(model))
    fit_gpytorch_mll_scipy(model.mll())
    assert fitted > before + 1 and log_posterior(model) < fitted + 1


@pytest.mark.parametrize("name", MODELS)
def test_the_closed_forms_give_the_gradient_of_the_mll(name, monkeypatch):
    model, seen, evaluate = fit(MODELS[name]()), [], JointLikelihood.__call__
    with torch.no_grad():
        for k, parameter in enumerate(model.parameters()):
            parameter -= 0.3 * rand(*parameter.shape, seed=k)
    monkeypatch.setattr(
        JointLikelihood, "__call__", lambda *own: seen.append(own) or evaluate(*own)
    )
    (values,), (rows,) = model._members.parts(model._values(priors=True)), model._training_sets()
    warp = model._solved()[0].warp and Warp.among(values)
    with torch.no_grad():
        trend, latent = (
            model.mean_module.trend(values, rows.counts),
            rows.warped(warp) if warp else rows,
        )
        fit_jointly(
            model.covar_module.process,
            trend,
            values,
            latent,
            replace(model._settings, iterations=0),
        )
        found = seen[0][0].split(evaluate(*seen[0]).gradient)
    (-log_posterior(model)).backward()
    for key, gradient in found.items():
        expected = model._values()[key].grad
        if gradient.numel():  # one level has no beta
            close = torch.testing.assert_close
            close(gradient.view_as(expected), expected, rtol=1e-3, atol=1e-3)


def test_appended_runs_are_refitted_by_how_much_their_level_has_grown(monkeypatch):
    X = torch.cat([design((60, 12)), design((30, 6), seed=3)])
    earlier, sizes = fit(HierarchicalKriging(X[:72], wavy(X[:72]))), []
    evaluate = LevelLikelihood.__call__
    monkeypatch.setattr(
        LevelLikelihood, "__call__", lambda s, p, *a: sizes.append(len(p)) or evaluate(s, p, *a)
    )

    def starts(added, Y=wavy):
        rows = torch.cat([X[:72], added])
        model = HierarchicalKriging(rows, Y(rows))
        model.load_state_dict(earlier.state_dict())
        sizes.clear()
        return fit(model), max(sizes, default=0)

    cheap, top = X[72:][X[72:, -1] == 0], X[72:][X[72:, -1] == 1]
    assert starts(cheap[:1])[1] == 0
    tuned, count = starts(top[:1])
    assert count == 1 and tuned.fit_runs_tuned.tolist() == [60, 13]
    assert starts(top[:4])[1] > 1
    other, count = starts(cheap[:1], lambda rows: 1e3 * wavy(rows))  # not the same runs any more
    assert count > 1 and other.log_variance[0] > earlier.log_variance[0] + 10


def test_levels_that_are_alike_learn_from_each_others_runs():
    X, points = (
        design((12, 12, 12)),
        torch.cat([0.2 + 0.6 * rand(50, 2, seed=9), tensor([[2]]).expand(50, 1)], dim=-1),
    )

    def truth(points):
        return (5 * points[:, :1]).sin() * points[:, 1:2]

    assert (
        fit(HierarchicalKriging(X, truth(X))).posterior(points).mean - truth(points)
    ).std() < 0.01


@pytest.mark.parametrize("good", [0, 1])
def test_the_top_learns_which_cheap_level_explains_it_whatever_their_order(good):
    X, points = design((40, 40, 7)), queries(50).index_fill(-1, torch.tensor(2), 2)

    def truth(X):
        return wavy(X * tensor([1, 1, 0]))

    useless = (9 * X[:, :1] - 7 * X[:, 1:2]).cos()
    Y = torch.where(X[:, 2:] == 1 - good, useless, truth(X) * (0.8 + 0.2 * (X[:, 2:] == 2)))
    for declared in ([0, 1, 2], [-1, 0, 0.5, 1, 1.5, 2]):
        model = fit(fit(HierarchicalKriging(X, Y, fidelities=declared)))
        assert (model.posterior(points).mean - truth(points)).std() < 0.05  # its spread is 0.8


def test_the_columns_of_a_choice_share_one_length_scale():
    option = (rand(60, seed=1) * 20).long()
    X = torch.cat([torch.eye(20).double()[option], rand(60, 1)], dim=-1)
    Y = (5 * X[:, -1:]).sin() + 0.02 * rand(20, 1, seed=2)[option]
    model = fit(Kriging(X, Y, one_hot=[range(20)], bounds=tensor([[0] * 21, [1] * 21])))
    choice, real = model.log_lengthscale.detach()[0].split([20, 1])
    assert choice.std() < 1e-6 and choice[0] > real + 2  # the choice hardly matters
    with pytest.raises(ValueError, match="distinct columns, other than the fidelity"):
        HierarchicalKriging(design(), wavy(design()), one_hot=[[1, 2]])


def test_many_runs_show_that_an_input_is_ignored_whatever_the_usual_prior():
    x = rand(50, 6)
    model = fit(Kriging(x, (3 * x[:, :1]).sin() * x[:, 1:2].exp() + (2 * x[:, 2:3]).cos()))
    assert model.covar_module.lengthscale[0, 3:].min() > 90  # the usual prior stops near 40
