"""Hypervolume improvement, held to sampling with moocore's volumes."""

import moocore
import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.utils.sampling import draw_sobol_normal_samples

from mfbo.acquisitions import LogLearningCurveEHVI, LogMultiFidelityEHVI
from mfbo.models import HierarchicalKriging, LearningCurveGP
from mfbo.optim import optimize_acqf_population
from tests.support.data import design, fit, fixed_model, queries, rand, tensor, warped_model, wavy

X = design()
OUTPUTS = [
    wavy(X),
    (3 * X[:, :1]).cos() + 0.1 * X[:, 2:],
    X[:, 1:2] - X[:, :1] ** 2,
    (4 * X[:, 1:2]).sin(),
]
COSTS = [1.0, 10.0]


def at_top(points):
    return torch.cat([points[..., :2], torch.ones_like(points[..., :1])], dim=-1)


def mean_gain(draws, front, reference, counts=True):
    """Of `samples x k` values to maximize, of which those that `counts` marks are feasible."""

    def volume(points):
        return moocore.hypervolume(np.asarray(points), np.asarray(reference), maximise=True)

    before = volume(front) if len(front) else 0.0
    return np.mean(np.array([volume(torch.cat([front, y[None]])) - before for y in draws]) * counts)


def draws_of(models, point):
    counts = [model.num_outputs for model in models]
    normals = draw_sobol_normal_samples(sum(counts), 4096, dtype=torch.float64, seed=0)
    draws = []
    with torch.no_grad():
        for model, z in zip(models, normals.split(counts, dim=-1), strict=True):
            posterior = model.posterior(point[None])
            z = z.contiguous().view(4096, *posterior.base_sample_shape)
            draws.append(posterior.rsample_from_base_samples(torch.Size([4096]), z))
    return torch.cat(draws, dim=-1)[:, 0]


def most_promising(criterion):
    """Far in a tail, sampling could not tell a wrong formula from a right one."""
    points = at_top(queries(64))
    scores = criterion(points.unsqueeze(-2))
    return points[scores.argmax()], scores.max().exp().item()


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_top_runs_score_is_the_mean_hypervolume_that_its_samples_add(count, maximize):
    models, sign = [fixed_model(Y=Y) for Y in OUTPUTS[:count]], 1 if maximize else -1
    reference = tensor([-2.5] * count)
    options = {"costs": COSTS, "ref_point": sign * reference, "maximize": maximize}
    criterion = LogMultiFidelityEHVI(ModelListGP(*models), **options)
    point, score = most_promising(criterion)
    front = sign * torch.cat(OUTPUTS[:count], -1)[X[:, 2] == 1]
    expected = mean_gain(sign * draws_of(models, point), front, reference)
    assert score == pytest.approx(expected, rel=0.01)
    assert criterion.top_scores(point[None]).exp().item() == pytest.approx(score)


def test_so_it_is_under_a_warp_and_a_constraint():
    models = [warped_model(-1), fixed_model(Y=OUTPUTS[1]), fixed_model(Y=OUTPUTS[2])]
    reference, limit = tensor([-30.0, -2.0]), float(OUTPUTS[2].median())
    options = {"costs": COSTS, "ref_point": reference, "constraints": {2: (None, limit)}}
    point, score = most_promising(LogMultiFidelityEHVI(ModelListGP(*models), **options))
    draws, rows = draws_of(models, point), (X[:, 2] == 1) & (OUTPUTS[2][:, 0] <= limit)
    front = torch.stack([model.train_targets[rows] for model in models[:2]], dim=-1)
    expected = mean_gain(draws[:, :2], front, reference, (draws[:, 2] <= limit).numpy())
    assert score == pytest.approx(expected, rel=0.02)


def test_and_on_botorchs_own_model_before_any_run_is_good_enough():
    model = SingleTaskGP(X, torch.cat(OUTPUTS[:2], -1)).eval()
    reference = torch.cat(OUTPUTS[:2], -1).amax(0) + tensor([0.3, -1.0])
    point, score = most_promising(LogMultiFidelityEHVI(model, costs=COSTS, ref_point=reference))
    expected = mean_gain(draws_of([model], point), torch.zeros(0, 2), reference)
    assert score == pytest.approx(expected, rel=0.05)


@pytest.fixture(scope="module")
def model():
    return ModelListGP(*(fixed_model(Y=Y) for Y in OUTPUTS[:2]))


def test_a_pending_design_adds_nothing_more(model):
    criterion = LogMultiFidelityEHVI(model, costs=COSTS)
    point, score = most_promising(criterion)
    criterion.set_X_pending(point[None])
    assert criterion(point[None]).exp() < 1e-3 * score
    criterion.set_X_pending(None)
    assert criterion(point[None]).exp().item() == pytest.approx(score)


def test_a_cheap_run_is_worth_its_saving_squared_at_most_and_nothing_where_it_has_been_made(model):
    criterion, cheap = LogMultiFidelityEHVI(model, costs=COSTS), queries(32) * tensor([1, 1, 0])
    points = torch.cat([cheap, X[X[:, 2] == 0]]).unsqueeze(-2)
    new, repeated = (criterion(points) - criterion(at_top(points))).exp().tensor_split([32])
    assert 10 < new.max() <= 10**2 and repeated.max() < 1e-2


def test_a_sure_gain_goes_straight_to_the_top():
    x = torch.cat([torch.linspace(0, 1, 9), tensor([0, 0.1, 0.9, 1])])
    points = torch.stack([x, (torch.arange(13) > 8).double()], dim=-1)
    known = fit(HierarchicalKriging(points, torch.stack([-(x**2), -((1 - x) ** 2)], dim=-1)))
    criterion, levels = LogMultiFidelityEHVI(known, costs=COSTS), [{1: 0.0}, {1: 1.0}]
    best, _ = optimize_acqf_population(
        criterion, tensor([[0, 0], [1, 1]]), fixed_features_list=levels
    )
    assert best[0].tolist() == pytest.approx([0.5, 1], abs=0.02)


def test_its_gradient_is_that_of_finite_differences(model):
    criterion, points = LogMultiFidelityEHVI(model, costs=COSTS), queries(6).unsqueeze(-2)
    x = points[..., :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: criterion(torch.cat([x, points[..., 2:]], -1)), x, atol=1e-4
    )


def test_the_inferred_reference_lies_beyond_the_front_and_follows_the_units(model):
    inferred = LogMultiFidelityEHVI(model, costs=COSTS).ref_point
    results = torch.cat(OUTPUTS[:2], -1)[X[:, 2] == 1].numpy()
    assert (moocore.filter_dominated(results, maximise=True) > inferred.numpy()).all()
    in_part = LogMultiFidelityEHVI(model, costs=COSTS, ref_point=[-7.0, torch.nan]).ref_point
    assert in_part.tolist() == [-7.0, inferred[1].item()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ref_point": [0.0]}, "each of 2 objectives"),
        ({"objective_indices": [0]}, "use LogMultiFidelityEI"),
        ({"objective_indices": [0, 5]}, "2 outputs"),
        ({"constraints": [lambda Y: Y[..., 1]]}, "objective_indices"),
    ],
)
def test_what_cannot_work_says_what_is_needed(model, options, message):
    with pytest.raises(ValueError, match=message):
        LogMultiFidelityEHVI(model, costs=COSTS, **options)


def test_a_whole_training_scores_the_hypervolume_that_its_final_values_add():
    points = torch.cat([rand(12, 1), torch.ones(12, 1)], dim=-1)
    values = torch.cat([points[:, :1], points[:, :1] ** 2], dim=-1)
    models = [LearningCurveGP(points, values[:, [k]], maximize=not k) for k in range(2)]
    signs, front, reference = tensor([1, -1]), values[:3], tensor([-1.0, 2.0])
    criterion = LogLearningCurveEHVI(ModelListGP(*models), front=front, ref_point=reference)
    early = tensor([[0.5, 1e-9]])  # so early that a look shows nothing, and costs nothing
    mean, settled, left = (part[0].detach() for part in criterion.forecast(early))
    noise = draw_sobol_normal_samples(3, 4096, dtype=torch.float64, seed=0)
    draws = mean + settled * noise[:, :1] + left * noise[:, 1:]
    chances = (-0.5 * criterion.news**2).softmax(-1)
    gain = (criterion._log_gains(criterion.forecast(early)).exp() * chances).sum().item()
    assert gain == pytest.approx(
        mean_gain(signs * draws, signs * front, signs * reference), rel=0.02
    )
