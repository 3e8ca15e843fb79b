"""Outputs as a batch: each must come out as it does alone, whatever the others need."""

import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from torch.testing import assert_close

from mfbo.acquisitions import LogMultiFidelityEHVI, LogMultiFidelityEI
from mfbo.acquisitions.in_turn import choose_in_turn
from mfbo.models import HierarchicalKriging
from tests.support.data import design, fit, queries, rand, tensor, wavy


def unlike(X):
    """A smooth output, a long tail, a kink, noise, levels that are the same, and a constant."""
    a, b, level = X.split(1, dim=-1)
    noisy = a + 0.3 * (rand(len(X), 1, seed=5) - 0.5)
    kink, same = (a - 0.4).abs() + level * b, (4 * a + b).sin()
    return torch.cat([wavy(X), (9 * a * b + level).exp(), kink, noisy, same, 0 * a + 3], dim=-1)


@pytest.mark.parametrize(
    "options",
    [{"noisy": None, "warp": "upper"}, {}, {"form": "published"}, {"fidelities": [0, 0.5, 1, 2]}],
    ids=str,
)
@pytest.mark.parametrize("counts", [(20, 14), (16, 8, 5)], ids=str)
def test_a_fit_and_a_later_one_are_those_of_each_output_alone(counts, options):
    X, more, points = design(counts), queries(6), queries(8)
    Y, added = unlike(X), unlike(more)

    def moments(columns):
        model = fit(HierarchicalKriging(X, Y[:, columns], **options))
        grown = torch.cat([X, more]), torch.cat([Y, added])[:, columns]
        later = HierarchicalKriging(*grown, **options)
        later.load_state_dict(model.state_dict())
        parts = [*model.moments(points), *fit(later).moments(points)]
        return torch.stack(parts).view(4, len(points), -1), model

    together, model = moments(slice(None))
    alone = torch.cat([moments([k])[0] for k in range(Y.shape[-1])], dim=-1)
    sizes = Y.std(0) + 1e-3
    assert_close(together[::2] / sizes, alone[::2] / sizes, rtol=0, atol=2e-3)
    assert_close(together[1::2].sqrt() / sizes, alone[1::2].sqrt() / sizes, rtol=0.02, atol=2e-3)
    if "warp" in options:  # so the batch did part ways
        assert any(
            len(own.unique()) > 1 for own in (model.warp_side, model.covar_module.kernel_index)
        )


def criteria(model):
    limits = {2: (0.1, 0.9), 3: (None, 0.7), 4: (-0.5, None)}
    options = {"costs": [1, 5], "constraints": limits, "X_pending": queries(2)}
    return [
        LogMultiFidelityEI(model, **options),
        LogMultiFidelityEI(model, objective_index=1, maximize=False, **options),
        LogMultiFidelityEHVI(model, objective_indices=[0, 1], **options),
    ]


@pytest.fixture(scope="module")
def model():
    X = design((16, 8))
    return fit(HierarchicalKriging(X, unlike(X)[:, :5], noisy=None, warp="upper"))


def test_criteria_score_a_batch_as_they_do_outputs_that_cannot_be_batched(model):
    def alone(k):
        same = Normalize(3, bounds=tensor([[0] * 3, [1] * 3]))  # which keeps it out of any batch
        own = HierarchicalKriging(
            model.train_inputs[0], model.train_targets[k, :, None], input_transform=same
        )
        own.load_state_dict(own.state_dict() | {n: v[k] for n, v in model.state_dict().items()})
        return own

    points = (0.9 * queries(12)).round(decimals=1).unsqueeze(1)
    for batched, apart in zip(
        criteria(model), criteria(ModelListGP(*map(alone, range(5)))), strict=True
    ):
        assert len(batched.outputs.parts) == 1 < len(apart.outputs.parts)
        assert_close(batched(points), apart(points), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("which", range(3))
def test_designs_chosen_in_turn_are_the_best_with_those_before_them_pending(model, which):
    criterion, X = criteria(model)[which], rand(40, 3).index_fill(-1, torch.tensor(2), 1)
    pending, before = criterion.X_pending, criterion.top_scores(X)
    with torch.no_grad():
        rows, scores = choose_in_turn(criterion, X, 4)
    assert_close(criterion.top_scores(X), before)
    for count, (row, score) in enumerate(zip(rows, scores, strict=True)):
        criterion.set_X_pending(torch.cat([pending, X[rows[:count]]]))
        expected = criterion.top_scores(X).index_fill(0, rows[:count], -torch.inf)
        assert row == expected.argmax() and score == pytest.approx(float(expected.max()), rel=1e-3)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("shape", [(9000,), (9000, 1), (2, 4500)], ids=str)
def test_more_points_than_the_cache_holds_get_the_moments_that_they_get_alone(outputs, shape):
    X, points = design((40, 20)), queries(9000)
    model = fit(HierarchicalKriging(X, unlike(X)[:, :outputs]))
    together = torch.stack(model.moments(points.view(*shape, -1))).view(2, len(points), -1)
    alone = [model.posterior(own.unsqueeze(1)) for own in points[::901, None]]
    assert_close(together[0, ::901], torch.cat([own.mean[0] for own in alone]), rtol=0, atol=1e-6)
    variances = torch.cat([own.variance[0] for own in alone])
    assert_close(together[1, ::901], variances, rtol=1e-3, atol=1e-8)
