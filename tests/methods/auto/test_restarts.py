"""When a descent ends, and where the next begins."""

import math

import pytest

from mfbo.methods.auto import Auto, basins
from mfbo.methods.auto.design_search import DesignSearch
from mfbo.methods.auto.models import Models, ModelState
from mfbo.methods.auto.restart_policy import RestartPolicy, RestartState
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Found, brief_search
from tests.support.histories import bowl, grid, history_of, wells

SOLVED = [*grid(5), *(0.2 + 0.002 * (grid(4) - 0.5))]  # the deeper well, to its bottom


def policy_for(*runs, **options):
    history = history_of(*runs, **options)
    batch, models = Batch(history, 100), Models(history, ModelState(), noisy=False)
    return RestartPolicy(batch, DesignSearch(brief_search(batch, {})), models, RestartState(), 0)


@pytest.mark.parametrize(("function", "head"), [(wells, [0.8, 0.8]), (bowl, None)])
def test_the_next_head_is_the_best_run_beyond_a_hill_if_there_is_one(function, head):
    policy = policy_for((0, grid(6), function), costs=[1])
    row = basins.next_head(policy.models.whole(), 0, [policy.region.best], [])
    assert (row and policy.history.X[row].tolist()) == (head and pytest.approx(head))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_gain_is_small_or_not_whatever_the_objectives_unit(unit):
    policy = policy_for((0, grid(6), lambda point: unit * wells(point)), costs=[1])
    surrogates = policy.models.whole()

    def is_small(gain):
        score = math.log(gain * unit) - surrogates.log_size
        return policy.promises_little(surrogates, Found(None, 0, score, None))

    assert is_small(1e-5) and not is_small(1e-2)


def test_a_descent_whose_last_run_gained_much_is_not_calm():
    assert policy_for((0, SOLVED, wells), costs=[1]).is_calm()
    assert not policy_for((0, [*grid(3), [0.2, 0.2]], wells), costs=[1]).is_calm()


def test_cheap_runs_are_scattered_and_then_an_excursion_starts_in_the_other_basin():
    policy = policy_for((0, grid(6), wells), (1, SOLVED[-4:], wells))
    assert policy.restart()
    while policy.state.to_scatter is not None:
        policy.get_under_way()
    assert [proposal.level for proposal in policy.batch.proposals] == [0] * 8
    assert policy.history.X[policy.region.head].tolist() == pytest.approx([0.8, 0.8])


def test_the_end_of_the_budget_goes_to_the_best_basin():
    policy = policy_for((0, SOLVED, wells), costs=[1])
    policy.batch.left = 2
    assert not policy.restart()


def test_a_caller_with_no_state_is_also_sent_on_from_a_basin_that_is_solved():
    history = history_of((0, SOLVED, wells), costs=[1])
    (proposal,), _ = Auto().propose(history, {}, 1)
    assert (proposal.x - 0.8).abs().max() <= 0.25
