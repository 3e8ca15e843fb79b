"""Which cheap levels are worth running."""

import numpy as np
import pytest

import mfbo
from mfbo.methods.auto import trust
from mfbo.methods.auto.models import Models, ModelState
from tests.support.histories import grid, history_of, scattered, wells


def ripple(point):
    return float(np.cos(9 * point[0] - 7 * point[1]))


def judged(*cheap, top_runs=16):
    runs = [(level, grid(7), function) for level, function in enumerate(cheap)]
    top = len(cheap), scattered(top_runs), wells
    history = history_of(*runs, top, costs=[1] * len(cheap) + [10])
    goal = Models(history, ModelState(), None, noisy=False).whole()
    return levels_to_run(history, trust.misleading_places(history, goal))


def levels_to_run(history, misleading=()):
    return [fidelity.level for fidelity in trust.worth_running(history, misleading)]


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ({"costs": [1, 2]}, [1]),
        ({"costs": [1, 3]}, [0, 1]),
        ({"costs": [1, 5, 10]}, [0, 2]),
    ],
)
def test_a_level_must_cost_about_a_third_of_the_top_or_less(options, levels):
    assert levels_to_run(history_of(**options)) == levels


@pytest.mark.parametrize("factor", [0.5, -2])
def test_a_level_that_explains_the_top_is_kept_even_upside_down(factor):
    assert judged(lambda point: factor * wells(point) + 3) == [0, 1]


def test_an_unrelated_level_is_dropped_but_not_for_one_top_run():
    assert judged(ripple) == [1] and judged(ripple, top_runs=1) == [0, 1]


def test_of_two_cheap_models_the_good_one_is_kept_in_either_order():
    assert judged(wells, ripple) == [0, 2] and judged(ripple, wells) == [1, 2]


def test_a_level_whose_whole_first_design_failed_is_dropped():
    def levels(*runs):
        return levels_to_run(history_of(*runs))

    failures = 0, scattered(8), lambda _: None
    assert levels(failures) == [1] and levels(failures, (0, [[0.5, 0.5]], wells)) == [0, 1]


@pytest.mark.parametrize(("size", "is_dropped"), [(0.02, False), (10.0, True)])
def test_the_cheap_end_of_a_range_is_dropped_if_its_error_hides_the_truth(size, is_dropped):
    study = mfbo.Study(
        dict.fromkeys("ab", (0, 1)), fidelities=mfbo.FidelityRange(0, 1, cost=(1, 50))
    )
    for place, points in [(0, grid(7)), (0.5, scattered(12, seed=1)), (1, scattered(12))]:
        for point in points:
            value = wells(point) + size * (1 - place) ** 2 * ripple(point)
            study.add(dict(zip("ab", point, strict=True)), value, fidelity=place)
    history = study._core.planner().history()
    goal = Models(history, ModelState(), None, noisy=False).whole()
    assert (0 in trust.misleading_places(history, goal)) == is_dropped
