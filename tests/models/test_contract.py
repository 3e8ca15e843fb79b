import copy
import pickle
import warnings

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import Log10, Normalize
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.models import ExactGP

from mfbo.models import HierarchicalKriging, gradient, hessian
from tests.support.data import design, fit, fixed_model, queries, rand, tensor, wavy
from tests.support.seeds import SHIFT

both_forms = pytest.mark.parametrize("form", ["carried", "published"])
close = torch.testing.assert_close


def sampler(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=SHIFT)


def test_it_is_a_gpytorch_and_a_botorch_model_whose_call_is_the_posterior():
    model, X = fixed_model(), queries(4)
    assert isinstance(model, ExactGP) and isinstance(model, GPyTorchModel)
    close(model(X).covariance_matrix, model.posterior(X).distribution.covariance_matrix)


def test_samples_have_the_joint_covariance_across_fidelities(device):
    X = tensor([[0.5, 0.5, 0], [0.5, 0.5, 1], [0.55, 0.5, 1], [0.55, 0.5, 1]]).to(device)
    posterior = fixed_model(device=device).posterior(X)
    with warnings.catch_warnings(
        action="ignore"
    ):  # the last two points are one: jitter may be added
        draws = sampler(8192)(posterior)[..., 0]
    close(draws.T.cov(), posterior.distribution.covariance_matrix, rtol=0.01, atol=1e-4)


def test_observation_noise_is_each_levels_own():
    X, known = queries(4), (0.1 + 0.2 * design()[:, -1:])
    for model, noise in [
        (fixed_model(noisy=True), [0.01, 0.03]),
        (fixed_model(Yvar=known), [0.1, 0.3]),
    ]:
        latent = model.posterior(X).variance
        close(
            (model.posterior(X, observation_noise=True).variance - latent)[:, 0], tensor(noise * 2)
        )
        close(model.posterior(X, observation_noise=0 * latent + 2).variance, latent + 2)


def test_a_posterior_transform_is_applied():
    model, X = fixed_model(), queries(4).unsqueeze(1)
    scaled = model.posterior(X, posterior_transform=ScalarizedPosteriorTransform(tensor([-2]), 1.0))
    close(scaled.mean, 1 - 2 * model.posterior(X).mean)


@both_forms
@pytest.mark.parametrize("known", [False, True])
def test_conditioning_equals_a_rebuild_and_factorizes_only_the_new_rows(
    form, known, monkeypatch, device
):
    X, points = design((20, 10, 6), device=device), queries(9, 3, device=device)
    Yvar = 0.02 * rand(36, 1, device=device) if known else None
    whole = fixed_model(X=X, Yvar=Yvar, form=form).moments(points)
    model = fixed_model(X=X[:30], Yvar=Yvar[:30] if known else None, form=form)
    before = model.moments(points)
    sizes, factorize = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda K: sizes.append(K.shape[-1]) or factorize(K)
    )

    grown = model
    for rows in (slice(30, 34), slice(34, 36)):
        grown = grown.condition_on_observations(
            X[rows], wavy(X[rows]), noise=Yvar[rows] if known else None
        )

    close(grown.moments(points), whole, rtol=0, atol=1e-9)
    assert max(sizes) == 4
    close(grown.train().eval().moments(points), whole, rtol=0, atol=1e-9)
    fit(grown)
    close(model.train().moments(points), before)  # the parent shares nothing with it


@both_forms
def test_each_fantasy_is_the_model_that_saw_its_sample(form):
    model, new, points = (
        fixed_model(form=form, noisy=True),
        queries(6, seed=3).view(3, 2, 3),
        queries(5),
    )
    fantasy = model.fantasize(new, sampler(4))
    assert fantasy.batch_shape == (4, 3)
    single = fixed_model(
        X=fantasy.train_inputs[0][2, 1],
        Y=fantasy.train_targets[2, 1, :, None],
        form=form,
        noisy=True,
    )
    for version in (fantasy, copy.deepcopy(fantasy).train().eval()):
        posterior, expected = (
            version.posterior(points).distribution,
            single.posterior(points).distribution,
        )
        close(posterior.mean[2, 1], expected.mean)
        close(posterior.covariance_matrix[2, 1], expected.covariance_matrix)


@both_forms
def test_gradients_flow_through_fantasies(form):
    model, draws = fixed_model(form=form), sampler(2)

    def means(x):
        X = torch.cat([x, tensor([[0], [1]])], dim=-1).unsqueeze(0)
        return model.fantasize(X, draws).posterior(queries(2)).mean

    assert torch.autograd.gradcheck(means, rand(2, 2, seed=5).requires_grad_(), atol=1e-5)


def test_copies_pickles_and_state_dicts_predict_the_same():
    model = fit(HierarchicalKriging(design(), wavy(design())))
    hessian(model, queries(2))  # must leave no wrapped tensor in the cache
    loaded = HierarchicalKriging(design(), wavy(design()))
    loaded.posterior(queries(2))
    loaded.load_state_dict(model.state_dict())
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded):
        close(other.moments(queries(6)), model.moments(queries(6)))


def test_new_training_data_replaces_the_cache():
    model, X = fixed_model(), design((9, 5), seed=4)
    model.posterior(X)
    model.set_train_data(X, wavy(X)[:, 0], strict=False)
    close(model.moments(queries(6)), fixed_model(X=X).moments(queries(6)))


@pytest.mark.filterwarnings("ignore:Negative variance")  # GPyTorch's word for any below 1e-10
def test_a_model_list_predicts_conditions_and_fantasizes():
    models = fixed_model(), fixed_model(Y=-2 * wavy(design()))
    both, X = ModelListGP(*models), queries(3)
    close(both.posterior(X).mean, torch.cat([model.posterior(X).mean for model in models], dim=-1))
    Y = rand(3, 2)
    close(both.condition_on_observations([X, X], Y).posterior(X).mean, Y, rtol=0, atol=1e-6)
    assert both.fantasize(X.unsqueeze(0), sampler(4)).posterior(X).variance.max() < 1e-8


def test_the_fidelity_may_be_in_any_column_and_run_downward():
    def moved(X):
        return torch.stack([X[:, 0], 0.5 - 0.4 * X[:, 2], X[:, 1]], dim=-1)  # a mesh size

    data = SupervisedDataset(
        moved(design()), wavy(design()), feature_names=list("ahb"), outcome_names=["y"]
    )
    inputs = HierarchicalKriging.construct_inputs(
        data, fidelity_features=[1], fidelities=[0.5, 0.1]
    )
    model, usual = HierarchicalKriging(**inputs), fixed_model()
    model.load_state_dict(usual.state_dict())
    close(model.moments(moved(queries(6))), usual.moments(queries(6)))
    close(hessian(model, moved(queries(6))), hessian(usual, queries(6)))


def test_a_fidelity_between_levels_snaps_and_float32_is_promoted():
    model = fixed_model()
    close(model.moments(torch.tensor([[0.25, 0.5, 0.53]])), model.moments(tensor([[0.25, 0.5, 1]])))


@pytest.mark.parametrize("name", ["normalize", "log"])
def test_an_input_transform_acts_like_transformed_data(name):
    def raw(X):
        return torch.cat([10 ** X[:, :2] if name == "log" else 5 * X[:, :2] + 2, X[:, 2:]], dim=-1)

    transform = Log10([0, 1]) if name == "log" else Normalize(3)
    model, plain = (
        fit(HierarchicalKriging(raw(design()), wavy(design()), None, transform)),
        fit(HierarchicalKriging(design(), wavy(design()))),
    )
    new = queries(2, seed=1)
    model, plain = (
        model.condition_on_observations(raw(new), wavy(new)),
        plain.condition_on_observations(new, wavy(new)),
    )
    close(model.moments(raw(queries(6))), plain.moments(queries(6)), rtol=1e-3, atol=1e-5)
    close(model.train_inputs[0][:28], raw(design()))


@both_forms
@pytest.mark.parametrize("kernel", ["gaussian", "matern52", "matern32"])
@pytest.mark.parametrize("of", ["mean", "variance"])
def test_derivatives_are_finite_differences_at_every_level_and_at_the_training_points(
    form, kernel, of, device
):
    model = fixed_model((20, 10, 6), device, form=form, kernel=kernel)
    X = torch.cat([queries(9, 3, device=device), model.train_inputs[0][:9]]).view(2, 9, 3)
    steps, which = 1e-4 * torch.eye(3, device=device).double()[:2], of == "variance"

    def differences(function):
        return torch.stack(
            [(function(X + step) - function(X - step)) / 2e-4 for step in steps], dim=-1
        )

    def slopes(points, h=steps):
        value = lambda P: model.moments(P)[which]  # noqa: E731
        return torch.stack(
            [(value(points + step) - value(points - step)) / 2e-4 for step in h], dim=-1
        )

    close(gradient(model, X, of=of), slopes(X), rtol=1e-4, atol=1e-4)
    # Matérn 5/2 has no third derivative at a training point, so the differences err by their step.
    expected = differences(slopes)
    slack = 2e-3 * float(expected.abs().max()) * (kernel == "matern32")  # whose third one jumps
    close(hessian(model, X, of=of), expected, rtol=5e-3, atol=0.05 + slack)
