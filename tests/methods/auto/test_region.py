"""Where a descent may look, which follows from the runs alone."""

import numpy as np
import pytest

from mfbo.methods.auto.region import Descent, Region
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.subsets import Window, nearby
from tests.support.histories import bowl, grid, history_of, wells

AROUND = 0.3 + 0.04 * (grid(3) - 0.5)  # the bowl's bottom, and eight runs 0.02 from it


def region_of(history, *, start=None, narrows=True):
    descent = Descent() if start is None else Descent(len(history), start)
    return Region(Batch(history, 1), history.runs.has(), descent, narrows=narrows)


def test_there_is_none_while_the_runs_are_few():
    assert region_of(history_of((0, grid(2), bowl), costs=[1])).box() is None


def test_it_just_holds_the_runs_that_have_gathered_at_the_best():
    box = region_of(history_of((0, [*grid(3), *AROUND], bowl), costs=[1])).box()
    assert box == pytest.approx(np.array([[0.28, 0.28], [0.32, 0.32]]))


def test_it_widens_when_the_best_run_moves_away_from_them():
    runs = (0, [*grid(3), *AROUND], bowl), (0, [[0.4, 0.3]], lambda _: -1)
    centre, radius = region_of(history_of(*runs, costs=[1])).window
    assert centre.tolist() == [0.4, 0.3] and radius == pytest.approx(0.1)


def test_under_noise_runs_that_gather_do_not_narrow_it():
    assert region_of(history_of((0, AROUND, bowl), costs=[1]), narrows=False).box() is None


def test_cheap_runs_do_not_narrow_it_about_a_top_run():
    assert region_of(history_of((0, AROUND, bowl), (1, [[0.3, 0.3]], bowl))).box() is None


def test_a_descent_in_another_basin_sees_no_better_run_and_stays_near_its_start():
    history = history_of((0, [[0.8, 0.8], *grid(5)], wells))
    region = region_of(history, start=0)
    assert region.centre == 0 and region.window.radius == 0.25
    assert history.objective[region.rows].min() == history.objective[0] > history.objective.min()


def test_until_a_top_run_is_feasible_it_lies_about_the_nearest_miss():
    runs = 0, grid(3), lambda point: {"f": point.sum(), "g": 1 + bowl(point)}
    history = history_of(runs, costs=[1], objective="f", constraints={"g": "<= 0"})
    assert history.X[region_of(history).centre].tolist() == [0.5, 0.5]


def test_about_a_front_it_holds_all_of_the_front_and_leaves_out_the_rest_of_the_box():
    def both(point):
        return {"f": bowl(point), "g": bowl(point - [0.1, 0])}

    line = [[a, 0.3 + b] for a in np.linspace(0.3, 0.4, 6) for b in (-0.01, 0, 0.01)]
    low, high = region_of(
        history_of((0, [*grid(3), *line], both), costs=[1], objective=["f", "g"])
    ).box()
    assert 0.15 < low[0] < 0.3 and 0.4 < high[0] < 0.55


def test_a_local_model_sees_a_run_in_a_corner_of_its_window():
    beside_the_faces = [[0.5 + 0.11 * side, 0.5 + b] for side in (-1, 1) for b in (-0.01, 0, 0.01)]
    crowd = 0.5 + 0.01 * (grid(4) - 0.5)
    history = history_of((0, [[0.6, 0.6], *beside_the_faces, *crowd], bowl), costs=[1])
    assert nearby(history, history.runs.done, Window(np.full(2, 0.5), 0.1))[0]
