"""The one run that tells noise from roughness."""

from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from mfbo.methods.auto import replicate_test
from mfbo.methods.goals.one_objective import OneObjective
from mfbo.methods.parts.batch import Batch
from tests.support.histories import bowl, grid, history_of

RUNS = 0, grid(3), bowl


def ask(history, state, noise=0.1, overall=0.0):
    batch = Batch(history, 1)
    models = SimpleNamespace(
        of=lambda _: SimpleNamespace(models=noise),
        whole=lambda: SimpleNamespace(models=overall),
        kind=OneObjective,
    )
    with patch.object(replicate_test, "noise_deviations", lambda _, own, *__: np.array([own])):
        replicate_test.propose(batch, models, SimpleNamespace(centre=0), state, depth=1.0)
    return [proposal.x for proposal in batch.proposals]


def test_one_run_goes_right_beside_the_best_even_in_a_corner():
    history, state = history_of(RUNS, costs=[1]), replicate_test.NoiseState()
    (x,) = ask(history, state)
    assert 0 < x.min() <= x.max() < 1e-5 and not ask(history, state)


def test_noise_that_only_the_surrogate_of_all_runs_sees_is_tested_once_the_runs_have_grown():
    history, state = history_of(RUNS, costs=[1]), replicate_test.NoiseState()
    assert not ask(history, state, noise=0) and not ask(history, state, noise=0, overall=0.1)
    assert ask(history_of((0, grid(4), bowl), costs=[1]), state, noise=0, overall=0.1)


@pytest.mark.parametrize(("noise", "noisy"), [(0, None), (1e-4, None), (0.1, True), (0.1, False)])
def test_none_is_spent_on_noise_that_is_slight_or_was_stated(noise, noisy):
    assert not ask(history_of(RUNS, costs=[1], noisy=noisy), replicate_test.NoiseState(), noise)


@pytest.mark.parametrize("keeps_state", [True, False])
@pytest.mark.parametrize(("difference", "noisy"), [(0.05, True), (1e-5, False)])
def test_the_verdict_is_whether_the_two_differ(difference, noisy, keeps_state):
    state = replicate_test.NoiseState()
    (x,) = ask(history_of(RUNS, costs=[1]), state)
    history = history_of(RUNS, (0, [x.tolist()], lambda p: bowl(p) + difference), costs=[1])
    state = state if keeps_state else replicate_test.NoiseState()
    assert not ask(history, state)
    replicate_test.judge(history, state)
    assert state.noisy is noisy
