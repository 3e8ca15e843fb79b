"""Values that the user trusts."""

import math

import numpy as np
import pytest

import mfbo
from tests.support.seeds import SHIFT
from tests.support.training import STEPS, final, tune

TRUSTED = {"rate": 3e-3, "layers": 2, "kind": "c"}
SPACE = {
    "rate": mfbo.Real(1e-5, 1, log=True, prior=3e-3),
    "layers": mfbo.Integer(1, 9, prior=2),
    "kind": mfbo.Choice(["a", "b", "c"], prior="c"),
}


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"fidelities": {"coarse": 1, "fine": 10}},
        {"fidelities": mfbo.FidelityRange(0.1, 1, cost=(1, 10))},
        {"fidelities": mfbo.Steps(9)},
        {"objective": ["f", "g"]},
        {"outputs": ["f"]},
        {"measured": [1.0, 2.0]},
    ],
)
def test_every_kind_of_study_begins_at_the_prior(kind):
    assert mfbo.Study(SPACE, budget=500, **kind).ask()[0].x == pytest.approx(TRUSTED)


@pytest.mark.parametrize("method", ["vfeei", "vf-clcb", "auto"])
def test_other_methods_begin_there_too(method):
    space = {"a": mfbo.Real(0, 1, prior=0.9), "b": (0, 1)}
    study = mfbo.Study(space, fidelities={0: 1, 1: 10}, budget=200, method=method)
    assert study.ask()[0].x == pytest.approx({"a": 0.9, "b": 0.5})


def test_so_does_a_study_with_tolerances():
    space = {"t": mfbo.Real(1, 5, scatter=0.05, prior=4), "load": mfbo.Normal(5, 1)}
    study = mfbo.Study(space, objective="f", constraints={"g": "<= 1"}, budget=50)
    assert study.ask()[0].x["t"] == pytest.approx(4)


def test_a_start_design_takes_what_it_leaves_out_from_the_prior():
    study = mfbo.Study(SPACE, start={"layers": 5})
    assert study.ask()[0].x == pytest.approx({**TRUSTED, "layers": 5})


def test_a_prior_leads_to_a_narrow_basin_that_the_search_would_miss():
    def two_basins(x):
        u = np.array(list(x.values()))
        return ((u - 0.3) ** 2).sum() / 10 - 2 * math.exp(-((u - 0.9) ** 2).sum() / 0.02)

    def best(prior):
        space = dict.fromkeys("abcd", mfbo.Real(0, 1, prior=prior))
        return mfbo.minimize(two_basins, space, budget=12, seed=SHIFT, progress=False).value

    assert best(0.85) < -1.2 < best(None)


def test_a_training_leaves_a_bad_prior_behind():
    space = {"a": mfbo.Real(0, 1, prior=0.05), "b": mfbo.Real(0, 1, prior=0.95)}
    results = [tune(space=space, budget=15 * STEPS, seed=SHIFT + k) for k in range(3)]
    assert np.median([final(result.x) for result in results]) < 0.025


def test_a_prior_that_breaks_a_rule_is_never_run():
    study = mfbo.Study(SPACE, rules=["layers >= 4"], budget=20)
    assert all(trial.x["layers"] >= 4 for trial in study.ask(5))


def test_priors_are_stored_and_shown_in_the_report(tmp_path):
    mfbo.Study(SPACE, storage=tmp_path / "s.db", budget=5)
    study = mfbo.Study.load(tmp_path / "s.db")
    assert study.run(lambda x: x["rate"], progress=False).trials[0].x == pytest.approx(TRUSTED)
    mfbo.report.write_report(study, tmp_path / "r.html")
    assert "Where did the search begin?" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mfbo.Real(0, 1, prior=2), "from 0 to 1"),
        (lambda: mfbo.Real(0, 1, prior=math.nan), "prior"),
        (lambda: mfbo.Real(0, 1, step=0.5, prior=0.2), "steps of 0.5"),
        (lambda: mfbo.Integer(1, 9, prior=2.5), "steps of 1"),
        (lambda: mfbo.Choice(["adam", "sgd"], prior="Adam"), "'adam'"),
    ],
)
def test_a_prior_that_is_no_value_of_its_variable_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
