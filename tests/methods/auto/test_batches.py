"""Several designs from one call."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import mfbo
from mfbo.methods.auto import Auto
from mfbo.methods.parts.search import Search
from tests.support.histories import bowl, history_of, scattered
from tests.support.seeds import SHIFT


def both(point):
    return {"f": bowl(point), "g": bowl(1 - point)}


@pytest.mark.parametrize("objective", ["f", ["f", "g"]], ids=str)
def test_a_large_batch_shares_a_few_searches_and_its_designs_differ(objective):
    runs = (0, scattered(40, 4), both), (1, scattered(8, 4, seed=1), both)
    history = history_of(*runs, dim=4, objective=objective, noisy=False)
    with patch.object(Search, "_run", autospec=True, side_effect=Search._run) as search:
        proposals, _ = Auto().propose(history, {}, 32)
    assert len(proposals) == 32 and search.call_count <= 8
    for level in (0, 1):
        X = np.array([proposal.x.tolist() for proposal in proposals if proposal.level == level])
        assert len(X) < 2 or pdist(X).min() > 1e-4


def test_so_does_one_on_a_range_where_cheap_runs_and_top_runs_take_turns():
    space = dict.fromkeys("abcd", (0, 1))
    study = mfbo.Study(space, fidelities=mfbo.FidelityRange(0, 1, cost=(1, 10)), seed=SHIFT)
    for index, point in enumerate(scattered(48, 4)):
        study.add(dict(zip(space, point, strict=True)), bowl(point), fidelity=int(index >= 40))
    with patch.object(Search, "_run", autospec=True, side_effect=Search._run) as search:
        assert len(study.ask(32)) == 32
    assert search.call_count <= 12


def test_one_round_gets_far_nearer_the_optimum_than_the_runs_before_it():
    history = history_of((0, scattered(12, 3), bowl), dim=3, costs=[1], noisy=False)
    values = [bowl(proposal.x.numpy()) for proposal in Auto().propose(history, {}, 16)[0]]
    assert min(values) < 0.2 * history.runs.objective.min()
