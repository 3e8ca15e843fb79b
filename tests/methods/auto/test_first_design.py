"""The runs that come before any model."""

import pytest
import torch

from mfbo.methods.auto import first_design
from mfbo.methods.parts.batch import Batch
from tests.support.histories import bowl, history_of, scattered


def proposed(history):
    batch = Batch(history, 100)
    first_design.propose(batch, history.fidelities.candidates)
    points = [proposal.x for proposal in batch.proposals]
    return torch.stack(points) if points else None, [p.level for p in batch.proposals]


def test_on_one_level_it_is_the_centre_and_enough_runs_for_a_slope_away_from_the_walls():
    X, levels = proposed(history_of(dim=5, costs=[1]))
    assert levels == [0] * 7 and X[0].tolist() == [0.5] * 5
    assert torch.linalg.matrix_rank(X[1:] - X[0]) == 5 and (X - 0.5).abs().max() <= 0.3


@pytest.mark.parametrize(("ratio", "count"), [(3, 6), (10, 14), (1000, 14)])
def test_it_is_all_cheap_and_grows_with_the_cost_ratio_up_to_a_limit(ratio, count):
    assert proposed(history_of(dim=4, costs=[1, ratio]))[1] == [0] * count


def test_a_centre_that_breaks_a_rule_is_left_out():
    X, levels = proposed(history_of(costs=[1], rules=["x0 + x1 <= 0.9"]))
    assert len(levels) == 4 and (X.sum(-1) <= 0.9).all()


def test_past_runs_take_its_place():
    assert proposed(history_of((0, scattered(8), bowl)))[1] == []
    assert proposed(history_of((0, scattered(5), bowl)))[1] == [0] * 3


def test_cheap_models_of_one_price_get_the_same_points_and_top_runs_to_be_judged_by():
    X, levels = proposed(history_of(costs=[1, 1, 100]))
    assert levels == [0] * 8 + [1] * 8 + [2] * 3
    assert sorted(X[:8].tolist()) == sorted(X[8:16].tolist())
