"""What a BoTorch user sets takes effect, or is refused."""

import math

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.risk_measures import CVaR
from botorch.exceptions import ModelFittingError, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_torch
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.priors import GammaPrior, NormalPrior, UniformPrior
from linear_operator.utils.errors import NotPSDError

from mfbo.acquisitions import LogMultiFidelityEI, LogVFEEI
from mfbo.models import FidelityRangeGP, HierarchicalKriging, Kriging, LearningCurveGP
from tests.support.data import converging, design, fit, fixed_model, queries, rand, tensor, wavy
from tests.support.dense import kernel
from tests.support.seeds import SHIFT

close = torch.testing.assert_close
CUBE = tensor([[0, 0, 0], [1, 1, 1]])
x = rand(25, 2)
y = (5 * x[:, :1]).sin() + x[:, 1:] ** 2


@pytest.mark.parametrize("levels", [1, 2])
def test_a_periodic_kernel_extrapolates_a_periodic_function(levels):
    def truth(X):
        phase = 2 * math.pi * X[:, :1] / 0.7
        return phase.sin() * (1 + X[:, 1:]) + 0.4 * (2 * phase + X[:, 1:]).cos()

    X = torch.cat([3 * rand(50, 1), (torch.arange(50) % levels).unsqueeze(-1)], dim=-1)
    far = torch.cat([4 + 2 * rand(30, 1, seed=1), X[-1:, 1:].expand(30, 1)], dim=-1)
    periodic, usual = (
        (
            fit(HierarchicalKriging(X, truth(X), covar_module=own)).posterior(far).mean - truth(far)
        ).std()
        for own in (PeriodicKernel(), None)
    )
    assert periodic < 0.05 and usual > 0.4


def test_a_users_kernel_gives_the_posterior_of_the_same_kernel_of_ours():
    bounds = tensor([[-1, 0, 0], [1, 4, 1]])
    ours = fixed_model(kernel="matern52", bounds=bounds)
    theirs = HierarchicalKriging(
        design(), wavy(design()), covar_module=MaternKernel(ard_num_dims=2), bounds=bounds
    )
    theirs.posterior(queries(3))  # what is set later must still count
    for own, lengths in zip(
        theirs.covar_module.kernels[0], ours.covar_module.lengthscale, strict=True
    ):
        own.lengthscale = lengths.detach() / tensor([2, 4])
    theirs.covar_module.initialize(log_variance=ours.log_variance.data, beta=ours.beta.data)
    points = queries(6)
    close(theirs.moments(points), ours.moments(points))
    for criterion in (LogMultiFidelityEI, LogVFEEI):
        scores = (criterion(model, costs=[1, 5], X_pending=points[:2]) for model in (theirs, ours))
        close(*(score(points[2:, None]) for score in scores), rtol=1e-5, atol=1e-5)


def test_a_kernel_that_a_user_wrote_is_fitted_with_its_prior_for_each_output():
    class Exponential(Kernel):
        has_lengthscale = True

        def forward(self, x1, x2, **options):
            return (-self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, **options)).exp()

    given = Exponential(lengthscale_prior=NormalPrior(0.3, 1e-3))
    model = fit(Kriging(x, torch.cat([y, -(y**2)], dim=-1), covar_module=given))
    for (own,) in model.covar_module.kernels:
        assert own.lengthscale.item() == pytest.approx(0.3, abs=0.01)
    close(model.posterior(x).mean[:, 0], y[:, 0], rtol=0, atol=0.1)


def test_a_trust_region_loop_reads_its_own_kernel_and_likelihood():
    likelihood = GaussianLikelihood(noise_constraint=Interval(1e-8, 1e-3))
    given = ScaleKernel(MaternKernel(ard_num_dims=2, lengthscale_constraint=Interval(0.005, 4.0)))
    model = fit(Kriging(x, y, covar_module=given, likelihood=likelihood))
    across, along = model.covar_module.base_kernel.lengthscale.squeeze()
    assert across < along <= 4 and model.likelihood.noise == likelihood.noise < 1e-3
    candidates = rand(500, 2, seed=2)
    best = MaxPosteriorSampling(model=model, replacement=False)(candidates, num_samples=2)
    assert ((best - tensor([math.pi / 10, 1])).abs() < 0.15).all()


@pytest.mark.parametrize("kind", [HierarchicalKriging, FidelityRangeGP, LearningCurveGP])
def test_a_prior_that_is_assigned_rules_the_fit(kind):
    X = design() if kind is HierarchicalKriging else 0.1 + 0.9 * rand(25, 3)
    model = kind(X, converging(X))
    model.covar_module.log_lengthscale_prior = NormalPrior(-2.0, 1e-3)
    assert (fit(model).covar_module.log_lengthscale + 2).abs().max() < 0.01


def test_priors_that_are_registered_rule_the_fit():
    model = Kriging(x, y, bounds=CUBE[:, :2])
    model.covar_module.register_prior("short", GammaPrior(1e4, 1e5), "lengthscale")
    model.likelihood.register_prior("loud", GammaPrior(1e4, 2e4), "noise")
    fit(model)
    close(model.covar_module.lengthscale.data, tensor([[0.1, 0.1]]), rtol=0.02, atol=0)
    close(model.likelihood.noise.data, tensor([0.5]), rtol=0.02, atol=0)


def test_a_prior_that_no_start_can_meet_is_an_error():
    model = Kriging(x, y)
    model.covar_module.register_prior("far", UniformPrior(1e3, 2e3), "lengthscale")
    with pytest.raises(Exception, match="starts at a value which its prior allows"):
        fit(model)


def test_a_noise_that_is_set_counts_at_once_and_if_frozen_outlasts_a_fit():
    model = Kriging(x, y, kernel="gaussian")
    model.posterior(x)
    model.likelihood.noise, model.covar_module.lengthscale = 0.2, 0.3
    K = model.log_variance.exp().item() * kernel("gaussian", x.numpy(), x.numpy(), 0.3) + 1e6
    expected = K @ np.linalg.solve(K + 0.2 * np.eye(25), y.numpy())
    close(model.posterior(x).mean, tensor(expected), rtol=0, atol=1e-5)
    model.likelihood.raw_noise.requires_grad_(False)
    assert fit(model).likelihood.noise.item() == pytest.approx(0.2)


def test_an_optimizer_and_its_options_are_used():
    steps = []
    options = {"step_limit": 7, "callback": lambda *_: steps.append(1)}
    fit_gpytorch_mll(
        Kriging(x, y).mll(), optimizer=fit_gpytorch_mll_torch, optimizer_kwargs=options
    )
    assert len(steps) == 7
    with pytest.raises(TypeError, match="restart"):
        fit_gpytorch_mll(Kriging(x, y).mll(), optimizer_kwargs={"restart": 3})


def test_a_learned_input_transform_is_fitted():
    X, points = rand(20, 1), rand(200, 1, seed=3).clamp(0.05, 0.95)
    warp = Warp(d=1, indices=[0], bounds=CUBE[:, :1])
    warped, plain = (
        (
            fit(Kriging(X, (12 * X**0.25).sin(), input_transform=own)).posterior(points).mean
            - (12 * points**0.25).sin()
        )
        .abs()
        .median()
        for own in (warp, None)
    )
    assert warp.concentration1 < 0.7 and warped < plain / 2


@pytest.mark.parametrize("kind", [HierarchicalKriging, FidelityRangeGP])
def test_input_perturbation_predicts_at_the_shifted_points(kind):
    shifts, X = 0.1 * rand(4, 3, seed=3) * tensor([1, 1, 0]), design()
    model, plain = (
        fit(kind(X, wavy(X), input_transform=own)) for own in (InputPerturbation(shifts), None)
    )
    points = queries(6).view(3, 2, 3)
    ours, expected = (
        model.posterior(points),
        plain.posterior((points.unsqueeze(-2) + shifts).flatten(1, 2)),
    )
    close((ours.mean, ours.variance), (expected.mean, expected.variance))
    with pytest.raises(UnsupportedError, match="InputPerturbation makes several points"):
        LogMultiFidelityEI(model, costs=[1, 5])


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning", "ignore:Optimization")
@pytest.mark.parametrize("appended", [False, True])
def test_a_risk_averse_search_prefers_the_broad_peak(appended):
    def peaks(t):
        return (-(((t - 0.25) / 0.2) ** 2)).exp() + 1.4 * (-(((t - 0.8) / 0.06) ** 2)).exp()

    torch.manual_seed(SHIFT)
    shifts, X = torch.linspace(-0.1, 0.1, 9).double().unsqueeze(-1), rand(120, 2)
    X[:, 1] = 0.2 * X[:, 1] - 0.1
    transform = AppendFeatures(shifts) if appended else InputPerturbation(shifts)
    X = X if appended else X[:, :1]
    model = fit(
        Kriging(
            X,
            peaks(X.sum(-1, keepdim=True)),
            input_transform=transform,
            outcome_transform=Standardize(1),
        )
    )
    sampler, risk = SobolQMCNormalSampler(torch.Size([32])), CVaR(alpha=0.7, n_w=9)
    criterion = qLogNoisyExpectedImprovement(model, tensor([[0.5], [0.8]]), sampler, risk)
    found, _ = optimize_acqf(criterion, CUBE[:, :1], q=1, num_restarts=3, raw_samples=32)
    assert found.item() == pytest.approx(0.25, abs=0.05)


def test_under_standardize_a_noise_is_in_its_units_as_in_botorch():
    Y, points, noise = 100 * y, rand(3, 2, seed=4), torch.full((3, 1), 0.05).double()
    for kind in (SingleTaskGP, Kriging):
        model = kind(x, Y, 0 * Y + 1.0, outcome_transform=Standardize(1))
        before = model.posterior(points)
        added = model.posterior(points, observation_noise=noise).variance - before.variance
        close(added, noise * Y.var())
        after = model.condition_on_observations(points[:1], Y[:1], noise=noise[:1]).posterior(
            points
        )
        close(1 / after.variance[0], 1 / before.variance[0] + 1 / (0.05 * Y.var()))


@pytest.mark.parametrize("kind", [HierarchicalKriging, FidelityRangeGP, LearningCurveGP])
@pytest.mark.parametrize("name", ["covar_module", "mean_module", "likelihood", "input_transform"])
def test_a_module_cannot_be_replaced_afterwards(kind, name):
    X = design().clamp_min(0.5)
    with pytest.raises(AttributeError, match=f"{name} cannot be replaced"):
        setattr(kind(X, wavy(X)), name, ZeroMean())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covar_module": RBFKernel(batch_shape=torch.Size([2]))}, "without a batch_shape"),
        ({"covar_module": RBFKernel(), "kernel": "gaussian"}, "kernel= needs"),
        ({"covar_module": RBFKernel(), "warp": True}, "warp= needs"),
        ({"likelihood": FixedNoiseGaussianLikelihood(torch.ones(25))}, "as train_Yvar"),
        ({"likelihood": GaussianLikelihood(), "noisy": False}, "does not go with noisy=False"),
        ({"mean_module": ZeroMean()}, "mean_module"),
    ],
)
def test_what_would_not_take_effect_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Kriging(x, y, **options)


def test_an_analytic_acquisition_works_on_a_users_kernel():
    model = fit(Kriging(x, y, covar_module=RBFKernel(ard_num_dims=2)))
    criterion, starts = LogExpectedImprovement(model, y.max()), x[y[:, 0].argsort()[-4:], None]
    found, _ = optimize_acqf(criterion, CUBE[:, :2], 1, 4, batch_initial_conditions=starts)
    close(found[0], tensor([math.pi / 10, 1]), rtol=0, atol=0.05)


def test_an_optimizer_that_fails_at_every_start_is_an_error_and_not_an_unfitted_model():
    def overshooting(mll):
        for parameter in mll.parameters():
            parameter.detach().fill_(torch.nan)
        raise NotPSDError

    X = rand(12, 1)
    model = Kriging(X, X.sin(), covar_module=PeriodicKernel())
    with pytest.raises(ModelFittingError):
        fit_gpytorch_mll(model.mll(), optimizer=overshooting)
    assert model.posterior(X).mean.isfinite().all()


def test_a_kernel_whose_gradient_is_nan_is_an_error_and_not_an_unfitted_model():
    class Exponential(RBFKernel):
        def forward(self, a, b, diag=False, **_):
            apart = a - b if diag else a.unsqueeze(-2) - b.unsqueeze(-3)
            return (
                -(apart / self.lengthscale).square().sum(-1).sqrt()
            ).exp()  # infinite slope at 0

    with pytest.raises(ModelFittingError, match="finite gradients"):
        fit(Kriging(x, y, covar_module=Exponential()))


class Fragile(RBFKernel):
    """Overflows at the third point that the optimizer tries."""

    tried = 0

    def forward(self, *points, diag=False, **options):
        self.tried += torch.is_grad_enabled() and not diag
        overflows = self.tried == 3 and torch.is_grad_enabled()
        return super().forward(*points, diag=diag, **options) * (math.nan if overflows else 1)


def test_a_step_at_which_the_covariance_overflows_is_shortened_and_the_fit_goes_on():
    X = torch.linspace(0, 1, 12, dtype=torch.float64).unsqueeze(-1)
    lengths = []
    for own in (RBFKernel(), Fragile()):
        own.lengthscale = 0.15
        model = Kriging(X, (5 * X).sin(), torch.full_like(X, 1e-4), covar_module=own)
        fit_gpytorch_mll(model.mll(), optimizer_kwargs={"restarts": 1})
        lengths.append(own.lengthscale.item())
    assert lengths[0] > 0.3
    assert lengths[1] == pytest.approx(lengths[0], rel=0.01)


def test_a_fitted_model_takes_another_set_of_perturbations():
    shifts, points = 0.05 * rand(7, 2), rand(3, 1, 2)
    model = fit(Kriging(x, y, input_transform=InputPerturbation(shifts[:2])))
    model.posterior(points)
    model.input_transform = InputPerturbation(shifts)
    close(model.posterior(points).mean, fit(Kriging(x, y)).posterior(points + shifts).mean)


def test_a_transform_that_would_move_the_runs_cannot_be_put_in_afterwards():
    with pytest.raises(AttributeError, match="cannot be replaced"):
        Kriging(x, y).input_transform = Normalize(2, bounds=2 * CUBE[:, :2])


def test_a_model_of_one_input_is_called_with_a_vector_as_in_gpytorch():
    model, points = fit(Kriging(x[:, :1], y)), rand(5, 1)
    close(model(points[:, 0]).mean, model.posterior(points).mean[:, 0])


@pytest.mark.parametrize(
    ("name", "value"), [("log_lengthscale_prior", NormalPrior(-2, 0.5)), ("lengthscale", 0.3)]
)
def test_a_setting_of_our_kernel_is_refused_beside_copies_of_a_users(name, value):
    model = HierarchicalKriging(design(), wavy(design()), covar_module=RBFKernel())
    with pytest.raises(AttributeError, match="your"):
        setattr(model.covar_module, name, value)
