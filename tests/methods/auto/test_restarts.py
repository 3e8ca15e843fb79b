"""When a descent ends, and where the next begins."""

import math

import numpy as np
import pytest

from mfbo.methods.auto import Auto, basins
from mfbo.methods.auto.restarts import Restarts, RestartState
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Found
from tests.support.data import minimize
from tests.support.histories import bowl, grid, history_of, wells

SOLVED = [*grid(5), *(0.2 + 0.002 * (grid(4) - 0.5))]  # the deeper well, to its bottom
SQUARE = {"a": (0, 1), "b": (0, 1)}


def restarts_for(*runs, state=None, **options):
    history = history_of(*runs, **options)
    guide, rows = history.fidelities.candidates[0], history.runs.done
    return Restarts(Batch(history, 20), state or RestartState(), rows, guide, narrows=True)


def is_solved(restarts, gain, x=(0.5, 0.4)):
    return restarts.is_solved(Found(None, 0, math.log(gain), np.array(x)), 6e-4, depth=1.0)


@pytest.mark.parametrize(("function", "optima"), [(wells, [0.2, 0.8]), (bowl, [0.3])])
def test_each_basin_has_one_run_that_beats_its_neighbours(function, optima):
    history = history_of((0, grid(11), function), costs=[1])
    rows = basins.local_optima(history, np.arange(len(history)))
    assert history.runs.X[rows] == pytest.approx(np.outer(optima, [1, 1]))


def test_a_descent_ends_when_both_the_expected_gain_and_the_last_one_are_small():
    solved = restarts_for((0, SOLVED, wells), costs=[1])
    assert is_solved(solved, 1e-5) and not is_solved(solved, 1e-2)
    assert not is_solved(restarts_for((0, [*grid(3), [0.2, 0.2]], wells), costs=[1]), 1e-5)


def test_a_descent_that_lags_goes_on_for_as_long_as_it_gains():
    def in_the_lesser_well(*more):
        runs = (0, [*SOLVED, [0.72, 0.95], [0.7, 0.93], *more], wells)
        state = RestartState(descent=(len(SOLVED) + 1, len(SOLVED), 0.0))
        return restarts_for(runs, state=state, costs=[1])

    gaining, resting = in_the_lesser_well([0.8, 0.8]), in_the_lesser_well([0.8, 0.8], [0.8, 0.81])
    assert gaining.region.descent.start == resting.region.descent.start == len(SOLVED)
    assert not is_solved(gaining, 1e-5) and is_solved(resting, 1e-5)


def test_cheap_runs_are_scattered_and_then_a_descent_starts_in_the_other_basin():
    restarts = restarts_for((0, grid(11), wells), (1, SOLVED[-4:], wells))
    restarts.end_descent()
    assert sum(restarts.scattered(1) is not None for _ in range(20)) == 8
    assert restarts.history.runs.X[restarts.region.descent.start] == pytest.approx([0.8, 0.8])


def test_every_other_cycle_searches_around_the_best_design():
    restarts = restarts_for((0, SOLVED, wells), state=RestartState(cycles=1), costs=[1])
    narrow = restarts.region.window.radius
    restarts.end_descent()
    assert (restarts.scattered(50) - 0.2).abs().max() <= 0.121 and restarts.scattered(1) is None
    assert narrow < 0.01 and restarts.region.window.radius == 0.12


def test_a_descent_that_runs_into_a_known_basin_ends():
    state = RestartState(descent=(len(SOLVED) + 1, len(SOLVED), 0.0))
    runs = 0, [*SOLVED, [0.4, 0.4], [0.21, 0.21]], wells
    assert restarts_for(runs, state=state, costs=[1]).region.descent.start is None


def test_the_end_of_the_budget_goes_to_the_best_basin():
    restarts = restarts_for((0, SOLVED, wells), costs=[1])
    assert restarts.may_end()
    restarts.batch.left = 2
    assert not restarts.may_end()


def test_a_caller_with_no_state_is_also_sent_on_from_a_basin_that_is_solved():
    history = history_of((0, SOLVED, wells), costs=[1])
    (proposal,), _ = Auto().propose(history, {}, 1)
    assert (proposal.x - 0.2).abs().max() > 0.02


@pytest.mark.parametrize("fidelities", [None, {"coarse": 0.1, "fine": 1}])
def test_a_long_budget_is_not_spent_on_repeating_the_best_run(fidelities):
    def function(x, fidelity="fine"):
        return bowl(np.array([*x.values()])) + 0.1 * x["a"] * (fidelity == "coarse")

    result = minimize(function, SQUARE, fidelities=fidelities, budget=70)
    X = np.array([[*trial.x.values()] for trial in result.trials if trial.cost == 1])
    repeats = sum(np.abs(X[:k] - X[k]).max(-1).min() < 1e-3 for k in range(1, len(X)))
    assert result.value < 1e-6 and repeats <= 0.1 * result.cost + 1  # the last three may repeat
