"""At which fidelity a design is run."""

import numpy as np
import pytest
import torch

import mfbo
from mfbo.methods.auto.fidelity_choice import FidelityChoice
from mfbo.methods.auto.models import Models, ModelState
from mfbo.methods.auto.region import Descent, Region
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Found
from tests.support.data import advance
from tests.support.histories import bowl, grid, history_of, scattered
from tests.support.seeds import SHIFT


def choice_for(*runs, levels=None, **options):
    history = history_of(*runs, **options)
    worthwhile = [own for own in history.fidelities.candidates if own.level in (levels or range(9))]
    region = Region(Batch(history, 1), history.runs.done, Descent(), narrows=True)
    return FidelityChoice(Batch(history, 1), region, worthwhile)


def allowed(*runs, **options):
    return [fidelity.level for fidelity in choice_for(*runs, **options).allowed()]


def level_of(*runs, **options):
    choice, x = choice_for(*runs, **options), np.array([0.31, 0.32])
    goal = Models(choice.history, ModelState(), None, noisy=False).whole()
    gains = goal.gains(1.0, None, choice.allowed())
    return choice.for_design(Found(torch.from_numpy(x), 0, 0.0, x), gains).level


@pytest.mark.parametrize(("runs", "levels"), [(27, [0, 1]), (28, [1])])
def test_a_descent_may_stay_cheap_for_its_first_design_and_the_cost_of_a_slope(runs, levels):
    assert allowed((0, scattered(runs), bowl)) == levels


def test_it_then_climbs_through_the_levels():
    cheap, middle = (0, grid(4), bowl), (1, [[0.3, 0.3]], bowl)
    assert choice_for(cheap, costs=[1, 10, 100]).next_up().level == 1
    assert choice_for(cheap, middle, costs=[1, 10, 100]).next_up().level == 2


def test_a_top_run_is_due_after_many_cheap_ones_however_little_they_cost():
    first = (0, grid(3), bowl), (1, [[0.9, 0.1]], bowl)
    far = 0.9 + 0.1 * scattered(8)
    assert level_of(*first, (0, far[:7], bowl), costs=[1, 1e6]) == 0
    assert level_of(*first, (0, far, bowl), costs=[1, 1e6]) == 1


def test_a_level_that_is_not_trusted_or_that_failed_nearby_is_passed_over():
    cheap = 0, grid(3), bowl
    assert level_of(cheap) == 0 and level_of(cheap, levels=[1]) == 1
    assert level_of(cheap, (0, [[0.3, 0.3]], lambda _: None)) == 1


def test_a_range_is_climbed_by_way_of_its_middle():
    fidelities = mfbo.FidelityRange(0, 1, cost=(1, 100))
    study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, fidelities=fidelities, seed=SHIFT)
    while study.best is None:
        advance(study, 1, lambda x, place: bowl(np.array([*x.values()])) + (1 - place) * x["a"])
    assert next(trial.fidelity for trial in study.trials if trial.fidelity) == 0.5
