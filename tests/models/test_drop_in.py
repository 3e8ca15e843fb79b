"""What BoTorch's tutorials do with a model: transforms, outputs, batches and sample paths."""

import copy

import pytest
import torch
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from mfbo.acquisitions import LogMultiFidelityEI
from mfbo.models import FidelityRangeGP, HierarchicalKriging, LearningCurveGP
from mfbo.optim import optimize_acqf_population
from tests.support.data import (
    converging,
    design,
    fit,
    fixed_model,
    queries,
    rand,
    steep,
    tensor,
    warped_model,
    wavy,
)
from tests.support.seeds import SHIFT

close = torch.testing.assert_close
pytestmark = pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")


def sampler(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=SHIFT)


def two(X):
    return torch.cat([wavy(X), steep(X)], dim=-1)


def test_the_tutorials_arguments_give_the_same_model():
    X, order = design(), [2, 0, 1]
    usual = fit(HierarchicalKriging(X, wavy(X)))
    theirs = {"outcome_transform": Standardize(m=1), "data_fidelities": [0]}
    model = fit(HierarchicalKriging(X[:, order], wavy(X), **theirs))
    close(model.moments(queries(6)[:, order]), usual.moments(queries(6)))


def test_a_log_transform_gives_the_lognormal_of_a_model_of_logs():
    X, points, new = design(), queries(4), queries(2, seed=2)
    logs = fit(HierarchicalKriging(X, wavy(X), warp=False))
    model = fit(HierarchicalKriging(X, wavy(X).exp(), outcome_transform=Log()))
    grown = model.condition_on_observations(new, wavy(new).exp())
    listed = ModelListGP(model).condition_on_observations([new], wavy(new).exp()).models[0]
    loaded = HierarchicalKriging(X, wavy(X).exp(), outcome_transform=Log())
    loaded.load_state_dict(model.state_dict())
    more = logs.condition_on_observations(new, wavy(new))
    for ours, normal in [(model, logs), (loaded, logs), (grown, more), (listed, more)]:
        mean, variance = normal.moments(points)
        close(ours.moments(points)[0], (mean + variance / 2).exp(), rtol=1e-5, atol=0)
    assert LogMultiFidelityEI(model, costs=[1, 4], X_pending=new)(points).isfinite().all()


@pytest.mark.parametrize("form", ["carried", "published"])
@pytest.mark.parametrize("known", [False, True])
def test_several_outputs_in_a_batch_are_their_single_models(form, known, device):
    X = torch.stack([design((30, 12), seed, device) for seed in (0, 2, 4)])
    Y = torch.stack([two(x) for x in X])
    Yvar = 1e-3 * rand(*Y.shape, device=device) if known else None
    model = fit(HierarchicalKriging(X, Y, Yvar, form=form))
    points, new = queries(20, device=device).view(5, 1, 4, 3), queries(2, seed=3, device=device)
    grown = model.condition_on_observations(new, two(new))
    assert model.num_outputs == 2 and model.batch_shape == (3,)
    for b, k in [(0, 0), (2, 1)]:
        pick = (b, slice(None), slice(k, k + 1))
        single = fit(HierarchicalKriging(X[b], Y[pick], Yvar[pick] if known else None, form=form))
        also = single.condition_on_observations(new, two(new)[:, k, None])
        for ours, theirs in [(model, single), (grown, also), (grown.train().eval(), also)]:
            got, expected = (m.posterior(points, observation_noise=True) for m in (ours, theirs))
            close(got.mean[:, b, :, k], expected.mean[:, 0, :, 0])
            close(got.variance[:, b, :, k], expected.variance[:, 0, :, 0])
            close(ours.moments(points)[0], got.mean)
            close(ours.posterior(points, [k]).mean, got.mean[..., k, None])


def test_samples_and_fantasies_of_several_outputs_follow_their_posterior():
    X, points = design((30, 12)), queries(3)
    model = fit(HierarchicalKriging(X, two(X), None, Normalize(3), warp="upper"))
    posterior = model.posterior(points)
    draws = sampler(2**17)(posterior)
    assert model.warp_side[1] == 1
    close(draws.mean(0), posterior.mean, rtol=1e-2, atol=1e-3)
    close(draws.var(0), posterior.variance, rtol=0.03, atol=0)
    fantasy = model.fantasize(points.expand(2, 3, 3), sampler(4))
    assert fantasy.batch_shape == (4, 2)
    for version in (fantasy, copy.deepcopy(fantasy).train().eval()):
        seen = version.train_targets[..., -3:].mT
        close(version.posterior(points).mean, seen, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("Y", [two, lambda X: torch.cat([wavy(X), -wavy(X.roll(1, 0))], -1)])
def test_botorchs_hypervolume_improvement_runs_on_several_outputs(Y):
    X = design((30, 12))
    model = fit(HierarchicalKriging(X, Y(X)))
    criterion = qLogNoisyExpectedHypervolumeImprovement(model, [-3, -3], X[X[:, -1] == 1])
    points = queries(4).view(2, 2, 3).requires_grad_()
    assert torch.autograd.grad(criterion(points).sum(), points)[0].isfinite().all()


@pytest.mark.parametrize("Y", [wavy, two])
def test_cross_validation_predicts_each_run_from_a_model_without_it(Y):
    X = design((9, 1))  # so that one fold has no top run
    folds = gen_loo_cv_folds(X, Y(X))
    options = {"outcome_transform": Standardize(Y(X).shape[1], batch_shape=torch.Size([10]))}
    result = batch_cross_validation(
        HierarchicalKriging, ExactMarginalLogLikelihood, folds, model_init_kwargs=options
    )
    for row in (0, int(X[:, -1].argmax())):
        single = HierarchicalKriging(folds.train_X[row], folds.train_Y[row], fidelities=[0, 1])
        close(result.posterior.mean[row], fit(single).posterior(X[row, None]).mean)


MODELS = {
    "gaussian": lambda: fixed_model((20, 10, 6), kernel="gaussian"),
    "matern": lambda: fixed_model((20, 10, 6), kernel="matern52", noisy=True),
    "published": lambda: fixed_model((20, 10, 6), form="published", trend="affine"),
    "an empty top": lambda: fixed_model(fidelities=[0, 1, 2]),
    "warped": lambda: warped_model(-1),
    "a range": lambda: fit(FidelityRangeGP(X := rand(25, 3), converging(X))),
    "curves": lambda: fit(LearningCurveGP(X := 0.1 + 0.9 * rand(25, 3), converging(X))),
    "a user's kernel": lambda: HierarchicalKriging(
        design(), wavy(design()), covar_module=MaternKernel(), noisy=True
    ),
    "inducing points": lambda: fixed_model((60, 8), noisy=True, max_rows=20),
    "fitted to many runs": lambda: fit(HierarchicalKriging(X := design((60, 20)), wavy(X))),
}


@pytest.mark.parametrize("name", MODELS)
def test_paths_have_the_posteriors_mean_and_covariance_across_levels(name):
    torch.manual_seed(SHIFT)
    model, designs = MODELS[name](), tensor([[0.5, 0.5], [0.55, 0.5], [1.0, 0.0]])
    X = torch.cat(
        [
            torch.cat([designs, 0 * designs[:, :1] + k], -1)
            for k in model.fidelities.clamp_min(0.1 * (name == "curves"))
        ]
    )
    values = torch.cat([draw_matheron_paths(model, torch.Size([500]))(X) for _ in range(8)])
    posterior = model.posterior(X)
    draws = sampler(2**15)(posterior)[..., 0]
    sigma = posterior.variance.sqrt()[:, 0]
    # 4,000 draws leave a correlation a standard error of 0.02, and more under a long tail.
    assert ((values.mean(0) - posterior.mean[:, 0]) / sigma).abs().max() < 0.08
    gap = (values.T.cov() - draws.T.cov()) / sigma / sigma.unsqueeze(-1)
    assert gap.abs().max() < (0.2 if name == "warped" else 0.12)


def test_a_path_is_one_function_through_the_runs_whatever_the_batch(device):
    X = design(device=device)
    both = fit(HierarchicalKriging(X, two(X), kernel="matern52"))
    for model in (both, ModelListGP(fixed_model(device=device), warped_model(device=device))):
        paths = get_matheron_path_model(model)
        close(paths(X), two(X), rtol=2e-2, atol=2e-2)
        points = queries(6, device=device)
        close(paths(points.unsqueeze(1)).squeeze(1), paths(points))


def test_thompson_sampling_draws_different_optima_on_the_levels():
    torch.manual_seed(SHIFT)
    model, bounds = fixed_model((8, 4)), tensor([[0, 0, 0], [1, 1, 1]])
    criterion = PathwiseThompsonSampling(model)
    options = {"fixed_features": {2: 1.0}, "raw_samples": 128, "num_polished": 2}
    X, value = optimize_acqf_population(criterion, bounds, q=3, **options)
    assert torch.pdist(X).min() > 1e-3 and (X[:, 2] == 1).all()
    close(value, criterion(X))
