"""`LogMultiFidelityEI`, and all criteria under a warp, against samples and conditioned models."""

import math

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler

from mfbo import acquisitions as acq
from mfbo.models import HierarchicalKriging
from tests.support.criteria import CONSTRAINED, CRITERIA
from tests.support.data import design, fit, fixed_model, queries, steep, tensor, warped_model, wavy
from tests.support.seeds import SHIFT

close, COSTS = torch.testing.assert_close, [1.0, 8.0]
TOP = queries(6).index_fill(-1, torch.tensor(2), 1).unsqueeze(1)
CHEAP = TOP * tensor([1, 1, 0])


def criterion(model, **options):
    return acq.LogMultiFidelityEI(model, costs=COSTS, **options)


def other_output():
    return fixed_model(Y=design()[:, :1] - design()[:, 1:2])


def removed(model, X):
    """The share of the top's variance that conditioning on each run takes away."""
    before = model.posterior(TOP).variance
    after = model.condition_on_observations(X, 0 * X[..., :1]).posterior(TOP).variance
    return (1 - after / before).flatten()


def test_at_the_top_it_is_botorchs_log_ei_over_the_best_top_run():
    model, best = fixed_model(), wavy(design())[design()[:, -1] == 1].max()
    close(criterion(model)(TOP), LogExpectedImprovement(model, best)(TOP), rtol=1e-5, atol=1e-5)


def test_a_cheap_run_counts_by_the_variance_that_it_removes_for_its_cost():
    model = fixed_model()
    expected = removed(model, CHEAP).log() + 1.25 * math.log(8)
    close(criterion(model)(CHEAP) - criterion(model)(TOP), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("known", [False, True])
def test_noise_lowers_it_by_the_share_of_the_deviation_that_a_run_leaves(known):
    model = fixed_model(Yvar=0 * wavy(design()) + 0.05) if known else fixed_model(noisy=True)
    best = model.posterior(design()[design()[:, -1] == 1]).mean.max()
    expected = (
        LogExpectedImprovement(model, best)(TOP) + (1 - (1 - removed(model, TOP)).sqrt()).log()
    )
    close(criterion(model)(TOP), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("limits", [(None, 0.2), (-0.1, None), (-0.3, 0.25)])
def test_with_constraints_it_is_botorchs_constrained_ei_however_they_are_stated(limits):
    both, (lower, upper) = ModelListGP(other_output(), fixed_model()), limits
    best = tensor(0.5)
    expected = LogConstrainedExpectedImprovement(both, best, 1, {0: limits})(TOP)
    functions = [lambda Y: 3 * (lower - Y[..., 0])] * (lower is not None)
    functions += [lambda Y: Y[..., 0] - upper] * (upper is not None)
    construct = get_acqf_input_constructor(acq.LogMultiFidelityEI)
    for constraints in ({0: limits}, functions):
        options = {"best_f": best, "objective_index": 1, "constraints": constraints}
        built = acq.LogMultiFidelityEI(**construct(model=both, costs=COSTS, **options))
        close(built(TOP), expected, rtol=1e-5, atol=1e-5)


def test_several_outputs_score_as_their_list_and_the_best_run_must_be_feasible():
    X = design()
    Y = torch.cat([wavy(X), wavy(X) - wavy(X)[X[:, -1] == 1].quantile(0.5)], dim=-1)
    together = fit(HierarchicalKriging(X, Y))
    listed = ModelListGP(*(fit(HierarchicalKriging(X, y)) for y in Y.split(1, -1)))
    best = Y[(X[:, -1] == 1) & (Y[:, 1] <= 0), 0].max()
    points = queries(6).unsqueeze(1)
    expected = criterion(listed, best_f=best, constraints={1: (None, 0.0)})(points)
    close(criterion(together)(points), expected, rtol=1e-3, atol=1e-3)


def test_while_nothing_is_feasible_it_seeks_feasibility():
    both = ModelListGP(fixed_model(), other_output())
    posterior = other_output().posterior(TOP)
    expected = torch.special.log_ndtr((-2 - posterior.mean) / posterior.variance.sqrt()).flatten()
    close(criterion(both, constraints={1: (None, -2.0)})(TOP), expected)


def test_a_cheap_run_is_worth_nothing_to_a_constraint_that_only_the_top_gives():
    top = design()[design()[:, -1] == 1]
    both = ModelListGP(fixed_model(), fixed_model(X=top, Y=top[:, :1] + 1))
    assert (criterion(both)(CHEAP) < criterion(both)(TOP) - 100).all()


@pytest.mark.parametrize(
    "build", [fixed_model, lambda: SingleTaskGP(design(), wavy(design())).eval()]
)
def test_a_pending_run_is_taken_to_give_its_prediction(build):
    model, pending = build(), TOP[0] + tensor([0.03, 0, 0])
    mean = model.posterior(pending).mean.detach()
    believed = model.condition_on_observations(pending, mean)
    expected = criterion(believed, best_f=mean.max().clamp_min(0.3))(queries(6).unsqueeze(1))
    ours = criterion(model, best_f=0.3, X_pending=pending)
    close(ours(queries(6).unsqueeze(1)), expected, rtol=1e-4, atol=1e-4)
    ours.set_X_pending(None)
    close(ours(TOP), criterion(model, best_f=0.3)(TOP))


@pytest.mark.parametrize("name", ["LogMultiFidelityEI", "LogMultiFidelityEI with limits"])
@pytest.mark.parametrize("build", [lambda: fixed_model(noisy=True), warped_model])
def test_the_fast_scores_of_the_top_level_are_the_same(name, build):
    ours = {**CRITERIA, **CONSTRAINED}[name](build(), X_pending=queries(2, seed=1))
    close(ours.top_scores(CHEAP.squeeze(1)), ours(TOP))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("maximize", [True, False])
def test_under_a_warp_criteria_agree_with_samples_in_the_outputs_units(sign, maximize):
    model, X, direction = warped_model(sign), tensor([[0.5, 0.02, 1]]), 1 if maximize else -1
    posterior = model.posterior(X)
    draws = SobolQMCNormalSampler(torch.Size([2**15]), seed=SHIFT)(posterior).flatten()
    best = draws.quantile(0.6)
    gain, options = (direction * (draws - best)).clamp_min(0), {"maximize": maximize}
    for ours, expected in [
        (acq.GeneralizedEI(model, best_f=best, power=0, **options)(X), (gain > 0).double().mean()),
        (acq.GeneralizedEI(model, best_f=best, power=2, **options)(X), gain.square().mean()),
        (acq.VFEI(model, best_f=best, **options)(X), gain.mean()),
        (acq.AugmentedEI(model, costs=COSTS, best_f=best, **options)(X), gain.mean()),
        (
            acq.VFEEI(model, costs=COSTS, best_f=[0, best], distance=False, **options)(X),
            gain.mean(),
        ),
        (criterion(model, best_f=best, **options)(X).exp(), gain.mean()),
        (
            acq.VFLCB(model, costs=COSTS, kappa=2, **options)(X),
            direction * draws.mean() + 2 * draws.std(),
        ),
    ]:
        close(ours[0], expected, rtol=0.02, atol=0)


def test_under_a_warp_a_limit_is_in_the_outputs_units_too():
    X, model = tensor([[0.5, 0.02, 1]]), warped_model()
    draws = SobolQMCNormalSampler(torch.Size([4096]), seed=SHIFT)(model.posterior(X))
    limits = {1: (float(draws.quantile(0.2)), float(draws.quantile(0.5)))}
    ours = criterion(ModelListGP(fixed_model(), model), constraints=limits, best_f=-math.inf)
    assert ours(X).exp().item() == pytest.approx(0.3, abs=2e-3)


@pytest.mark.parametrize("name", {**CRITERIA, **CONSTRAINED})
def test_under_a_warp_gradients_are_finite_differences_and_finite_at_the_runs(name):
    ours = {**CRITERIA, **CONSTRAINED}[name](warped_model(-1), X_pending=queries(2, seed=1))
    X = queries(4).view(2, 2, 3).requires_grad_()
    assert torch.autograd.gradcheck(ours, X, atol=1e-3, rtol=1e-3)
    train_points = design().unsqueeze(1).requires_grad_()
    assert torch.autograd.grad(ours(train_points).sum(), train_points)[0].isfinite().all()


def test_a_fitted_warp_changes_the_score_with_the_outputs_units():
    X, points = design((40, 15)), queries(6).unsqueeze(1)
    outputs = -steep(X), 7 - 1e6 * steep(X)
    plain, scaled = (fit(HierarchicalKriging(X, Y, warp="lower")) for Y in outputs)
    assert plain.warp_side == -1
    close(criterion(scaled)(points), criterion(plain)(points) + math.log(1e6), rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [lambda Y: Y[..., 0] + Y[..., 1]]}, "linear in one output"),
        ({"constraints": [lambda Y: Y[..., 1].abs() - 1]}, "linear in one output"),
        ({"constraints": [lambda Y: Y[..., 1] ** 3 + Y[..., 1]]}, "linear in one output"),
        ({"constraints": {2: (None, 0)}}, "limit output 2, but the model has 2"),
        ({"constraints": {1: (1, 0)}}, "No value of output 1"),
        ({"objective_index": 5}, "only 2 outputs"),
        ({"exploration": 0}, "must be positive"),
        ({"best_f": math.nan}, "best_f=nan"),
    ],
)
def test_what_it_cannot_take_is_refused(options, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        criterion(ModelListGP(fixed_model(), other_output()), **options)
