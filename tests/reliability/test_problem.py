"""The tensor level, against closed forms."""

import math

import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf_mixed
from scipy.stats import chi2, norm

from mfbo.models import HierarchicalKriging, Kriging
from mfbo.models.formula import FormulaModel
from mfbo.models.levels import Levels
from mfbo.reliability import LogReliabilityGain, Measure, ReliabilityProblem
from mfbo.reliability.sampling import mixture
from tests.support.data import fit, rand, tensor
from tests.support.seeds import SHIFT

BOUNDS = tensor([[0], [1]])


def exactly(function, dim):
    X = rand(3, dim)
    return FormulaModel(function, X, Levels.of(X, None))


def of_normals(function, dim, limit, **options):
    """A problem whose one output is a known function of the normals alone."""
    options |= {"objective": Measure(0), "limits": [limit], "normals": dim}
    return ReliabilityProblem(exactly(function, dim), lambda x, z, _: z + 0 * x, BOUNDS, **options)


def failure_rate(problem):
    return 1 - problem.assess(tensor([0.5])).reliability[0, 0].item()


@pytest.mark.parametrize("dim", [1, 3, 10])
@pytest.mark.parametrize("rate", [0.3, 1e-3, 1e-6])
def test_a_linear_limit_has_its_rate_however_rare_and_whatever_is_required(dim, rate):
    slopes = torch.nn.functional.normalize(rand(1, dim)[0] + 0.1, dim=0)
    problem = of_normals(lambda z: z @ slopes, dim, Measure(0, 0.99, high=norm.isf(rate)))
    assert failure_rate(problem) == pytest.approx(rate, rel=0.02)


def test_both_ends_of_a_range_are_found():
    problem = of_normals(lambda z: z[..., 2], 4, Measure(0, 0.9999, low=-4.2, high=4.0))
    assert failure_rate(problem) == pytest.approx(norm.sf(4) + norm.sf(4.2), rel=0.03)


def test_a_limit_that_fails_in_every_direction_has_the_rate_of_chi_squared():
    limit = Measure(0, 0.9999, high=chi2.isf(1e-4, 3))
    problem = of_normals(lambda z: z.square().sum(-1), 3, limit)
    assert failure_rate(problem) == pytest.approx(1e-4, rel=0.12)


@pytest.mark.parametrize("rho", [-0.6, 0.8])
def test_a_correlation_changes_the_deviation_of_a_sum(rho):
    options = {"correlation": tensor([[1, rho], [rho, 1]])}
    problem = of_normals(lambda z: z.sum(-1), 2, Measure(0, 0.99, high=3.0), **options)
    assert failure_rate(problem) == pytest.approx(norm.sf(3 / math.sqrt(2 + 2 * rho)), rel=0.02)


@pytest.mark.parametrize("quantile", [0.2, 0.95, 1 - 1e-6])
def test_a_weighted_sample_gives_a_normals_quantile(quantile):
    measure = Measure(0, quantile)
    normals, weights = mixture(tensor([[0, measure.radius]]), 1024, SHIFT)
    assert measure.of(normals[:, 1], weights).item() == pytest.approx(norm.ppf(quantile), abs=0.05)


def shifted(x, z, _):
    return x + 0.05 * z


def test_the_interval_is_that_of_the_exact_posterior():
    """With few runs and a monotonic mean, a path fails to the right of where it crosses 0."""
    X = tensor([[0.0], [0.3], [0.9], [1.0]])
    model = fit(Kriging(X, (3 * X).exp() - 7, noisy=False))
    options = {"objective": Measure(0), "limits": [Measure(0, 0.99)], "normals": 1}
    found = ReliabilityProblem(model, shifted, BOUNDS, **options).assess(tensor([0.55]))

    torch.manual_seed(SHIFT)
    normals = torch.special.ndtri((torch.arange(400).double() + 0.5) / 400).unsqueeze(-1)
    posterior = model.posterior(0.55 + 0.05 * normals)
    values, vectors = torch.linalg.eigh(posterior.distribution.covariance_matrix)
    paths = posterior.mean + vectors * values.clamp_min(0).sqrt() @ torch.randn(400, 4000).double()
    expected = (paths <= 0).double().mean(0).quantile(tensor([0.5, 0.025, 0.975]))
    assert expected[2] - expected[1] > 0.02
    torch.testing.assert_close(
        found.reliability[0], expected, atol=0.15 * (expected[2] - expected[1]).item(), rtol=0
    )


def two_outputs(X):
    """The cost falls to the right, and the limit is broken beyond 0.7. The cheap level is off."""
    x, is_cheap = X[:, :1], 1 - X[:, 1:]
    return torch.cat([-x, (x - 0.7) * (1 + x) + is_cheap * 0.1 * (3 * x).cos()], -1)


def problem_on(model):
    options = {"objective": Measure(0), "limits": [Measure(1, 0.999)], "normals": 1}
    return ReliabilityProblem(model, shifted, BOUNDS, **options)


def test_a_botorch_loop_reaches_the_design_that_keeps_its_limit_reliably():
    torch.manual_seed(SHIFT)
    X = torch.cat([rand(8, 1), (torch.arange(8) >= 6).unsqueeze(-1)], -1)
    for _ in range(7):
        problem = problem_on(fit(HierarchicalKriging(X, two_outputs(X))))
        gain = LogReliabilityGain(problem, problem.best_design(), costs=[1, 5])
        run, _ = optimize_acqf_mixed(
            gain, BOUNDS.repeat(1, 2), 1, 2, [{1: 0.0}, {1: 1.0}], raw_samples=32
        )
        X = torch.cat([X, run])
    found = problem_on(fit(HierarchicalKriging(X, two_outputs(X)))).safe_design()
    assert found.holds.all()
    assert found.design.item() == pytest.approx(0.7 - 0.05 * norm.ppf(0.999), abs=0.01)


def test_the_gain_is_largest_where_the_limit_is_decided_and_a_pending_run_takes_it():
    X = tensor([[0.0], [0.45], [0.55], [0.85], [1.0]])
    Y = two_outputs(torch.cat([X, 1 + 0 * X], -1))
    model = ModelListGP(*(SingleTaskGP(X, y, 1e-6 + 0 * X) for y in Y.split(1, -1)))
    options = {"objective": Measure(0, certain=True), "limits": [Measure(1, 0.999)], "normals": 1}
    problem = ReliabilityProblem(model, shifted, BOUNDS, fidelity_feature=None, **options)
    design, grid = problem.best_design(), torch.linspace(0, 1, 41).double().view(-1, 1, 1)
    scores = LogReliabilityGain(problem, design)(grid)
    best = grid[scores.argmax()]
    assert best.item() == pytest.approx(design.item() + 0.15, abs=0.07)
    assert LogReliabilityGain(problem, design, X_pending=best)(best) < scores.max() - 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Measure(0, 1.5), "at most 1"),
        (lambda: Measure(0, low=1, high=0), "must be below"),
        (lambda: of_normals(lambda z: z[..., 0], 1, Measure(0)), "needs its reliability"),
    ],
)
def test_a_measure_that_means_nothing_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
