"""Many outputs on one factorization."""

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

from mfbo.acquisitions import LogMultiFidelityEI
from mfbo.models import HierarchicalKriging
from tests.support.data import design, fit, queries, tensor
from tests.support.seeds import SHIFT

close = torch.testing.assert_close
TIMES = torch.linspace(0.1, 3, 200).double()
X = design((40, 12))


def response(X):
    a, b, level = X.unsqueeze(-1).unbind(-2)
    return 10**TIMES * ((1 + a) * TIMES).sin() * (-b * TIMES * (0.8 + 0.2 * level)).exp()


@pytest.fixture(scope="module")
def model():
    return fit(HierarchicalKriging(X, response(X), shared_kernel=True))


def test_every_entry_of_a_curve_is_predicted_with_error_bars_of_its_own_size(model):
    points = queries(100)
    mean, variance = model.moments(points)
    errors = mean - response(points)
    assert (errors.std(0) < 0.1 * response(X).std(0)).all()
    assert (errors.abs() < 2 * variance.sqrt()).double().mean() > 0.8
    assert ((variance.mean(0).sqrt() / errors.std(0)).log10().abs() < 1.5).all()


def test_all_outputs_take_one_factorization(model, monkeypatch):
    shapes, factorize = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda K: shapes.append(K.shape) or factorize(K)
    )
    model.train().eval().posterior(queries(3))
    assert [shape for shape in shapes if shape[-1] == len(X)] == [(1, len(X), len(X))]


@pytest.mark.parametrize("k", [0, 199])
def test_an_output_is_that_of_a_model_of_its_own_with_the_same_kernel(model, k):
    alone = HierarchicalKriging(X, response(X)[:, k, None])
    state = {key: value[0] for key, value in model.state_dict().items() if key != "variance_factor"}
    for key in ("covar_module.log_variance", "likelihood.noise_covar.raw_noise"):
        state[key] = state[key] + model.variance_factor[k].log()
    alone.load_state_dict(state)
    points, new = queries(4), queries(2, seed=3)
    seen = model.condition_on_observations(new, response(new))
    seen_alone = alone.condition_on_observations(new, response(new)[:, k, None])
    for ours, theirs in ((model, alone), (seen, seen_alone), (seen.train().eval(), seen_alone)):
        a, b = ours.posterior(points, [k], True), theirs.posterior(points, None, True)
        close(a.mean, b.mean, rtol=1e-5, atol=1e-6)
        close(a.variance, b.variance, rtol=1e-3, atol=0)


def test_fantasies_paths_and_criteria_work():
    torch.manual_seed(SHIFT)
    few, points = design((10, 4)), queries(3)
    model = fit(HierarchicalKriging(few, response(few)[:, ::80], shared_kernel=True))
    mean, variance = model.moments(points)
    values = draw_matheron_paths(model, torch.Size([2000]))(points).mT
    assert ((values.mean(0) - mean).abs() < 0.15 * variance.sqrt()).all()
    close(values.var(0), variance, rtol=0.25, atol=0)
    fantasy = model.fantasize(points.expand(2, 3, 3), SobolQMCNormalSampler(torch.Size([4])))
    assert fantasy.posterior(points).mean.shape == (4, 2, 3, 3)
    criterion = LogMultiFidelityEI(
        model, costs=tensor([1, 5]), constraints={1: (0, None), 2: (None, 9)}
    )
    assert criterion(points.view(1, 3, 3)).isfinite()
