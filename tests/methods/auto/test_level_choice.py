"""At which level a design is run."""

import numpy as np
import pytest

from mfbo.methods.auto.level_choice import LevelChoice
from mfbo.methods.auto.models import Models, ModelState
from mfbo.methods.auto.trust_region import TrustRegion
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Found
from tests.support.histories import bowl, grid, history_of, scattered


def choice_for(*runs, levels=None, **options):
    history = history_of(*runs, **options)
    models = Models(history, ModelState(), noisy=False)
    region = TrustRegion(history, models.rows, 0, None, False)
    levels = levels or list(range(history.top + 1))
    return LevelChoice(Batch(history, 1), region, models.whole().gains, levels)


def level_of(*runs, stalled=False, **options):
    choice = choice_for(*runs, **options)
    return choice.level(np.array([0.31, 0.32]), stalled=stalled)


@pytest.mark.parametrize(
    ("runs", "stalled", "level"), [(9, False, 0), (9, True, 1), (28, False, 1)]
)
def test_a_descent_stays_cheap_until_it_stalls_or_has_had_its_share(runs, stalled, level):
    assert level_of((0, scattered(runs), bowl), stalled=stalled) == level


def test_it_then_climbs_through_the_levels():
    assert level_of((0, grid(4), bowl), stalled=True, costs=[1, 10, 100]) == 1


def test_a_top_run_is_due_after_many_cheap_ones_however_little_they_cost():
    first = (0, grid(3), bowl), (1, [[0.9, 0.1]], bowl)
    far = 0.9 + 0.1 * scattered(8)
    assert level_of(*first, (0, far[:7], bowl), costs=[1, 1e6]) == 0
    assert level_of(*first, (0, far, bowl), costs=[1, 1e6]) == 1


def test_a_level_that_is_not_trusted_or_that_failed_nearby_is_passed_over():
    cheap = 0, grid(3), bowl
    assert level_of(cheap) == 0 and level_of(cheap, levels=[1]) == 1
    assert level_of(cheap, (0, [[0.3, 0.3]], lambda _: None)) == 1


def test_on_a_ladder_the_best_design_so_far_climbs_in_place_of_a_new_one():
    choice = choice_for((0, grid(4), bowl), costs=[1, 10, 100])
    x = choice.run_for(Found(None, 2, 0.0, np.array([0.31, 0.32])), 1)
    assert x.tolist() == pytest.approx([1 / 3, 1 / 3])
