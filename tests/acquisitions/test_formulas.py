import math

import mpmath
import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from scipy.integrate import quad
from scipy.stats import norm

from mfbo import acquisitions as acq
from mfbo.acquisitions.curvature import absolute_trace
from mfbo.acquisitions.tails import log_improvement
from mfbo.models import hessian
from tests.support.data import design, fixed_model, queries, rand, tensor, wavy
from tests.support.dense import kernel

UNIT = tensor([[0, 0, 0], [1, 1, 2]])
COSTS = [1.0, 4.0, 20.0]
SITES = design((20, 10, 6))
LEVEL = SITES[:, -1]


def model_of(Y=None):
    return fixed_model(X=SITES, Y=Y, kernel="gaussian", bounds=UNIT)


class At:
    """All that the formulas need at one point, from the posterior and plain NumPy."""

    def __init__(self, X, model=None):
        model = model or model_of()
        self.X, self.level = X.view(1, 1, 3), int(X[-1])
        self.mean, self.own_sigma = self.moments(model, X)
        self.top_mean, self.top_sigma = self.moments(model, torch.cat([X[:2], tensor([2])]))
        self.sigma = self.own_sigma * [1.3 * 0.7, 0.7, 1][self.level]
        self.ratio = COSTS[-1] / COSTS[self.level]
        self.rho = 1 if self.level == 2 else self.sigma / math.hypot(self.sigma, self.top_sigma)
        self.train_points = SITES[self.level == LEVEL, :2].numpy()
        self.gaps = np.linalg.norm(self.train_points - X[:2].numpy(), axis=1)
        self.lengthscale = model.log_lengthscale[self.level].exp().detach().numpy()

    @staticmethod
    def moments(model, X):
        posterior = model.posterior(X.view(1, 3))
        return posterior.mean.item(), posterior.variance.sqrt().item()

    def repulsion(self, others):
        return (1 - kernel("gaussian", self.X[0, :, :2].numpy(), others, self.lengthscale)).prod()


def improvement(gain, sigma, power=1):
    return quad(
        lambda t: t**power * norm.pdf(t, gain, sigma),
        0,
        abs(gain) + 12 * sigma,
        points=[abs(gain)],
        epsabs=0,
    )[0]


@pytest.fixture(params=range(6))
def at(request):
    return At(queries(6, 3)[request.param])


def score(kind, at, model=None, **options):
    return kind(model or model_of(), **options)(at.X).item()


def test_vfeei_is_each_levels_own_improvement_times_cost_ratio_and_distance(at):
    best = [at.mean + 0.5 * at.sigma] * 3
    plain = improvement(-0.5 * at.sigma, at.sigma) * at.ratio
    options = {"costs": COSTS, "best_f": best}
    assert score(acq.VFEEI, at, distance=False, **options) == pytest.approx(plain)
    assert score(acq.VFEEI, at, **options) == pytest.approx(plain * at.gaps.min())
    assert score(acq.LogVFEEI, at, **options) == pytest.approx(math.log(plain * at.gaps.min()))


def test_by_default_vfeei_improves_on_each_levels_best_run(at):
    best = [wavy(SITES)[level == LEVEL].min().item() for level in range(3)]
    options = {"costs": COSTS, "maximize": False}
    assert score(acq.LogVFEEI, at, **options) == pytest.approx(
        score(acq.LogVFEEI, at, best_f=best, **options), rel=1e-5
    )


def test_the_baselines_are_their_formulas(at):
    gain = -0.3 * at.sigma
    options = {"best_f": at.top_mean - gain}
    factors = at.rho * at.ratio
    assert score(acq.VFEI, at, **options) == pytest.approx(improvement(gain, at.sigma))
    assert score(acq.AugmentedEI, at, costs=COSTS, **options) == pytest.approx(
        improvement(gain, at.top_sigma) * factors
    )
    chance = norm.cdf(gain / at.top_sigma)
    assert score(acq.VFPI, at, costs=COSTS, **options) == pytest.approx(
        chance * factors * at.repulsion(at.train_points)
    )


def test_the_confidence_bound_shrinks_by_the_influence_of_its_own_levels_pending_points(at):
    pending = queries(9, 3, seed=2)
    influence = at.repulsion(pending[pending[:, -1] == at.level, :2].numpy())
    lower = at.top_mean - 1.96 * at.ratio * at.sigma * influence
    assert -score(acq.VFLCB, at, costs=COSTS, maximize=False, X_pending=pending) == pytest.approx(
        lower
    )


def test_vfclcb_has_the_papers_two_criteria(at):
    outputs = [1e3 * (SITES[:, :1] - 0.6), wavy(SITES.flip(0)) - 0.5]
    constraints = [model_of(Y) for Y in outputs]
    scaled = [
        (At(at.X[0, 0], model), Y.std(correction=0).item())
        for model, Y in zip(constraints, outputs, strict=True)
    ]
    worst, spread = max(scaled, key=lambda pair: pair[0].top_mean / pair[1])
    g = worst.top_mean / spread
    options = {"model": ModelListGP(model_of(), *constraints), "costs": COSTS, "maximize": False}

    bound = at.top_mean - (2 + math.log(3)) * at.ratio * at.sigma
    penalty = 50 * wavy(SITES).std(correction=0).item() * max(g, 0)
    assert -score(acq.VFCLCB, at, flag=3, penalty=50, **options) == pytest.approx(
        bound + penalty, rel=1e-5
    )
    edge = abs(g) - at.ratio * worst.sigma / spread
    assert -score(acq.VFCLCB, at, criterion="constraint", **options) == pytest.approx(
        edge, rel=1e-5
    )


@pytest.mark.parametrize("power", [0, 1, 2, 7])
def test_generalized_ei_is_the_integral_of_the_improvement_to_its_power(at, power):
    value = score(acq.GeneralizedEI, at, best_f=at.mean + at.own_sigma, power=power)
    assert value == pytest.approx(improvement(-at.own_sigma, at.own_sigma, power), rel=1e-6)


@pytest.mark.parametrize("reference", [-9.0, 9.0])
def test_pomc_rewards_distance_for_either_sign(at, reference):
    delta, y = (at.gaps.max() - at.gaps.min()) / math.sqrt(2), at.mean - reference
    assert -score(acq.POMC, at, reference=reference, maximize=False) == pytest.approx(
        y * (delta if y >= 0 else 1 - delta)
    )


def test_curvature_sums_the_hessians_absolute_eigenvalues(at):
    expected = np.abs(np.linalg.eigvalsh(hessian(model_of(), at.X)[0, 0].numpy())).sum()
    assert score(acq.Curvature, at) == pytest.approx(expected)


def test_the_absolute_trace_holds_for_zero_and_for_eigenvalues_of_all_sizes():
    rotation = torch.linalg.qr(rand(8, 8)).Q
    eigenvalues = tensor([[1e4, -1e3, 10, -1, 1e-2, -1e-4, 1e-9, 0], [0] * 8, [-1] * 8])
    H = rotation @ torch.diag_embed(eigenvalues) @ rotation.T
    torch.testing.assert_close(absolute_trace(H), eigenvalues.abs().sum(-1), rtol=1e-7, atol=0)


@pytest.mark.parametrize("power", [0, 1, 2, 20])
@pytest.mark.parametrize("u", [-1e8, -2000, -40, -5, -1, 0, 1, 30])
def test_the_far_tails_keep_their_value_and_gradient(u, power):
    def exact(v):  # the integral is a parabolic cylinder function
        value = mpmath.gamma(power + 1) * mpmath.exp(-(v**2) / 4) * mpmath.pcfd(-power - 1, -v)
        return mpmath.log(value / mpmath.sqrt(2 * mpmath.pi))

    gain = tensor(u).requires_grad_()
    value = log_improvement(gain, tensor(1), power)
    value.backward()
    with mpmath.workdps(50):
        assert value.item() == pytest.approx(float(exact(mpmath.mpf(u))), rel=1e-10, abs=1e-7)
        assert gain.grad.item() == pytest.approx(float(mpmath.diff(exact, u)), rel=1e-6, abs=1e-9)
