"""The learning-curve model and its acquisition, against GPyTorch's posterior and sampling."""

import copy
import math

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from scipy.stats import norm

from mfbo.acquisitions import LogLearningCurveEI
from mfbo.models import LearningCurveGP
from mfbo.models.curve_forecast import CurveForecaster, Looks
from mfbo.models.output import Output
from tests.support.data import rand, tensor
from tests.support.device_checks import DEVICE, SimulatedDevice

close = torch.testing.assert_close


def accuracy(X):
    return 1 - (X[..., :2] - 0.6).square().sum(-1, keepdim=True) - 0.1 * X[..., 2:].rsqrt()


def at(designs, share):
    return torch.cat([designs, torch.full_like(designs[..., :1], share)], -1)


DESIGNS = rand(20, 2)
X = torch.cat([at(DESIGNS, 0.04), at(DESIGNS[:8], 0.3), at(DESIGNS[:4], 1.0)])


@pytest.fixture(scope="module")
def model():
    model = LearningCurveGP(X, accuracy(X))
    fit_gpytorch_mll(model.mll())
    return model


def test_it_predicts_where_curves_end_that_it_has_only_seen_begin(model):
    ends = at(DESIGNS[4:], 1.0)
    mean, variance = model.moments(ends)
    error = (mean - accuracy(ends)[:, 0]).abs()
    assert error.mean() < 0.04 and (error < 3 * variance.sqrt()).double().mean() > 0.9  # of 0.4


def test_a_forecast_is_what_conditioning_gpytorchs_posterior_gives(model):
    look = at(DESIGNS[10:11], 0.3)
    end, forecast = at(DESIGNS[10:11], 1.0), Looks(CurveForecaster(model), look).forecast()
    seen, before = model.posterior(look, observation_noise=True), model.posterior(end)
    after = model.condition_on_observations(look, seen.mean + seen.variance.sqrt()).posterior(end)
    close(forecast.mean, before.mean)
    close(forecast.settled, (after.mean - before.mean).abs(), rtol=1e-4, atol=1e-7)
    close(forecast.left, after.variance.sqrt(), rtol=1e-4, atol=1e-7)
    believed = Looks(CurveForecaster(model, look), end).forecast()
    close(
        (believed.mean, believed.settled.hypot(believed.left) ** 2),
        (before.mean, after.variance),
        rtol=1e-4,
        atol=1e-7,
    )


def test_points_that_go_in_slices_keep_their_order(model, monkeypatch):
    monkeypatch.setattr("mfbo.models.posterior.entries_at_once", lambda _: 0)
    points = at(torch.cat([DESIGNS + 0.003 * k for k in range(5)]), 0.5)
    alone = [Looks(CurveForecaster(model), point[None]).forecast() for point in points]
    together = Looks(CurveForecaster(model), points).forecast()
    close(tuple(together), tuple(map(torch.cat, zip(*alone, strict=True))), rtol=1e-4, atol=1e-7)


def test_forecasts_that_are_updated_are_those_made_anew_with_the_same_points_pending(model):
    points = torch.cat([at(DESIGNS[6:12], 0.5), at(DESIGNS[6:12] + 0.01, 1.0)])
    looks = Looks(CurveForecaster(model), points)
    before = looks.forecast()
    for row in (3, 7):
        looks.believe(row)
    expected = Looks(CurveForecaster(model, points[[3, 7]]), points).forecast()
    close(looks.forecast(), expected, rtol=1e-4, atol=1e-7)
    assert expected.settled[3] < 0.9 * before.settled[3]


def test_leave_one_out_is_a_model_without_that_row(model):
    without = copy.deepcopy(model)
    without.set_train_data(X[:-1], model.train_targets[:-1], strict=False)
    posterior = without.posterior(X[-1:], observation_noise=True)
    expected = accuracy(X)[-1, 0], posterior.mean[0, 0], posterior.variance[0, 0].sqrt()
    mean, variance = Output(model).latent.leave_one_out()
    close((model.train_targets[-1], mean[-1], variance[-1].sqrt()), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("bad", [1e12, math.nan, math.inf])
def test_a_diverged_run_counts_as_the_worst_and_spares_the_rest(bad):
    losses = -accuracy(X)
    losses[19] = bad
    model = LearningCurveGP(X, losses, maximize=False)
    fit_gpytorch_mll(model.mll())
    mean = model.moments(X)[0]
    assert (mean - losses[:, 0])[20:].abs().max() < 0.1 and mean[19] > mean[20:].max()


@pytest.mark.parametrize(("rows", "words"), [(X * 50, "share of a full"), (X.float(), "float64")])
def test_epochs_in_place_of_shares_and_single_precision_are_refused(rows, words):
    with pytest.raises((TypeError, ValueError), match=words):
        LearningCurveGP(rows, accuracy(X))


@pytest.mark.parametrize(("continues", "now", "rest"), [(True, 0.26, 0.7), (False, 0.3, 1.0)])
def test_the_score_is_the_best_thresholds_gain_for_its_cost_by_sampling(
    model, continues, now, rest
):
    look = at(DESIGNS[10:11], 0.3)
    mean, settled, left = (
        float(part.detach()) for part in Looks(CurveForecaster(model), look).forecast()
    )
    best_f = mean + math.hypot(settled, left)
    news = norm.isf((np.arange(2000) + 0.5) / 2000)
    finals = mean + settled * news[:, None] + left * news
    gains = np.maximum(finals - best_f, 0).mean(1).cumsum() / 2000
    rate = (gains / (now + rest * np.arange(1, 2001) / 2000)).max()
    score = LogLearningCurveEI(model, best_f=best_f, continues=continues)(look)
    assert score.exp().item() == pytest.approx(rate, rel=0.06)  # 16 thresholds against 2,000


def test_minimizing_mirrors_it_and_constraints_scale_it_by_their_chance(model):
    mirrored = LearningCurveGP(X, -accuracy(X), maximize=False)
    mirrored.load_state_dict(model.state_dict())
    looks = at(rand(5, 1, 2, seed=1), 0.04)
    plain = LogLearningCurveEI(model, best_f=0.8)(looks)
    close(LogLearningCurveEI(mirrored, best_f=-0.8)(looks), plain)
    limited = LogLearningCurveEI(
        ModelListGP(model, model), best_f=0.8, constraints={1: (None, 0.8)}
    )
    mean, variance = model.moments(at(looks[:, 0, :2], 1.0))
    close(limited(looks), plain + tensor(norm.logcdf(0.8, mean, variance.sqrt())))


def test_a_pending_look_lowers_its_neighbours_score_and_a_trained_share_scores_nothing(model):
    new = at(tensor([[0.99, 0.01]]), 0.3)
    alone, beside = (LogLearningCurveEI(model, best_f=2, X_pending=p) for p in (None, new))
    nearby = new - tensor([1e-3, 0, 0])
    assert beside(nearby) < alone(nearby) and alone(X[:1]) == -math.inf


def test_it_scores_on_another_device_without_a_round_trip(model):
    criterion, looks = LogLearningCurveEI(copy.deepcopy(model), best_f=0.8), X.unsqueeze(1)
    with SimulatedDevice() as device:
        criterion, looks = criterion.to(DEVICE), looks.to(DEVICE)
        criterion(looks)  # which uploads the constants, once
        device.waits.clear()
        assert criterion(looks).device == DEVICE
    assert not device.waits and not device.faults


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning", "ignore:Optimization")
@pytest.mark.parametrize("own", [True, False])
def test_botorchs_optimizer_finds_the_best_design(model, own):
    criterion = (
        LogLearningCurveEI(model, best_f=0.85)
        if own
        else qLogNoisyExpectedImprovement(model, X[-4:])
    )
    search = {
        "q": 1,
        "num_restarts": 4,
        "raw_samples": 64,
        "fixed_features": {2: 0.5 if own else 1},
    }
    found, _ = optimize_acqf(criterion, tensor([[0, 0, 0], [1, 1, 1]]), **search)
    assert (found[0, :2] - 0.6).norm() < 0.15
