"""A training's best step as its result, and curves that were trained elsewhere."""

import math

import numpy as np
import pytest

import mfbo
from tests.support.training import SPACE, STEPS, final, loss, options, trainer, tune

BEST, X = mfbo.Steps(STEPS, score="best"), {"a": 0.3, "b": 0.5}


def overfitting(x, step):
    """The designs that are best at step 6 end worst."""
    return final(x) + 0.1 / step + max(step - 6, 0) * 0.2 * (1.5 - final(x))


def test_the_search_seeks_the_best_step_across_all_stretches():
    result = tune(trainer(overfitting), fidelities=BEST, budget=10 * STEPS)
    assert final(result.x) < 0.1 and result.value == overfitting(result.x, 6)
    assert result.trial.best_step == 6 and "at step 6" in result.message
    assert result.trial.curve[STEPS] == overfitting(result.x, STEPS)
    assert all(t.value == min(t.curve.values()) for t in result.trials)


def test_the_best_step_is_a_feasible_one_and_gives_all_outputs():
    def train(x, trial):
        for step in trial.steps():
            trial.report({"accuracy": step, "size": 10 * step})
        return {"latency": 7}

    limits = {
        "constraints": {"double": "<= 90", "latency": "<= 8"},
        "derived": {"double": "2*size"},
    }
    alone = options(fidelities=BEST, start=X, budget=STEPS, objective="accuracy", **limits)
    result = mfbo.maximize(train, SPACE, **alone)
    assert result.outputs == {"accuracy": 4, "size": 40, "double": 80, "latency": 7}


def test_a_run_that_diverges_keeps_its_best_step_however_it_is_told():
    curve = [3.0, 1.0, 2.0, math.nan]
    alone = {"fidelities": BEST, "start": X, "budget": STEPS}
    ran = tune(trainer(lambda x, step: curve[step - 1]), **alone).trials[0]
    study = mfbo.Study(SPACE, **options(**alone))
    (asked,) = study.ask()
    assert [study.report(asked, k + 1, y) for k, y in enumerate(curve)] == [True] * 3 + [False]
    for trial in ran, study.trials[0], study.add(X, curve=curve):
        assert (trial.state, trial.value, trial.best_step, trial.fidelity) == ("done", 1, 2, STEPS)


def test_the_score_is_stored_and_cannot_change(tmp_path):
    stored = {"storage": tmp_path / "s.db", "budget": 2 * STEPS}
    result = tune(trainer(overfitting), fidelities=BEST, **stored)
    assert mfbo.Study.load(stored["storage"]).best.best_step == result.trial.best_step == 6
    with pytest.raises(ValueError, match="is the best step"):
        tune(**stored)


def test_a_score_that_means_nothing_is_refused():
    with pytest.raises(ValueError, match="'last' or 'best'"):
        mfbo.Steps(3, score="min")
    with pytest.raises(ValueError, match="no step is the best"):
        mfbo.Study(SPACE, fidelities=BEST, objective=["f", "g"])


def test_past_curves_are_stored_whole_and_teach_the_model(tmp_path):
    study = mfbo.Study(SPACE, **options(storage=tmp_path / "s.db", budget=2 * STEPS))
    for k, (a, b) in enumerate(np.random.default_rng(0).random((25, 2))):
        x = {"a": a, "b": b}
        study.add(x, curve=np.array([loss(x, step) for step in range(1, 7 if k % 2 else 19)]))
    study = mfbo.Study.load(tmp_path / "s.db")
    assert study.cost == 0 and [t.fidelity for t in study.trials[:2]] == [STEPS, 6]
    assert all(t.curve == {k: loss(t.x, k) for k in range(1, t.fidelity + 1)} for t in study.trials)
    assert study.predict(X, fidelity=1).mean == pytest.approx(loss(X, 1), abs=0.05)
    assert final(study.run(trainer(), progress=False).x) < 0.03


@pytest.mark.parametrize("curve", [[None, 2.0, None, 1.0], {4: 1.0, 2: 2.0}])
def test_a_past_curve_may_have_gaps(curve):
    trial = mfbo.Study(SPACE, **options()).add(X, curve=curve)
    assert (trial.curve, trial.fidelity, trial.value) == ({2: 2.0, 4: 1.0}, 4, 1.0)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"curve": []}, "is empty"),
        ({"curve": [1.0] * (STEPS + 1)}, "reaches step 19"),
        ({"curve": {0: 1.0}}, "from 1 up"),
        ({"curve": [1.0, "low"]}, "Step 2"),
        ({"curve": 1.0}, "must list"),
        ({"curve": [1.0], "fidelity": 3}, "fidelity cannot"),
        ({"curve": [1.0], "outputs": 0.5}, "cannot be given too"),
    ],
)
def test_a_bad_curve_is_refused_and_stores_nothing(bad, cause):
    study = mfbo.Study(SPACE, **options())
    with pytest.raises(ValueError, match=cause):
        study.add(X, **bad)
    assert not study.trials
