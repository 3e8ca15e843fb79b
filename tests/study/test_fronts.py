"""Several objectives. The front of `bowls` is the line from (0.2, 0.5) to (0.8, 0.5)."""

import csv
import subprocess
import sys

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfbo
from tests.support.data import advance, all_distinct, minimize, path_of
from tests.support.seeds import SHIFT

SQUARE, BOTH = {"a": (0, 1), "b": (0, 1)}, ["f", "h"]
LINE = np.linspace(0, 0.6, 500)
WHOLE = moocore.hypervolume(np.stack([LINE**2, (0.6 - LINE) ** 2], -1), [0.5, 0.5])


def bowls(x, fidelity="fine"):
    a, off = x["a"] + 0.03 * (fidelity == "coarse"), (x["b"] - 0.5) ** 2
    return {"f": (a - 0.2) ** 2 + off, "h": (a - 0.8) ** 2 + off, "g": x["a"], "gain": -a}


def share_of_the_volume(front):
    values = [[bowls(trial.x)[name] for name in BOTH] for trial in front]
    return moocore.hypervolume(np.array(values), [0.5, 0.5]) / WHOLE


def study_of(rows, objective=BOTH, **options):
    study = mfbo.Study({"a": (0, 99)}, objective=objective, **options)
    for index, row in enumerate(rows):
        study.add({"a": index}, dict(zip(objective, row, strict=True)))
    return study


@given(
    st.integers(2, 4).flatmap(
        lambda k: st.lists(st.tuples(*[st.integers(0, 4)] * k), min_size=1, max_size=25)
    ),
    st.data(),
)
def test_the_front_is_moocores_in_any_directions(rows, data):
    maximise = data.draw(st.tuples(*[st.booleans()] * len(rows[0])))
    ways = {f"f{k}": "maximize" if up else "minimize" for k, up in enumerate(maximise)}
    study = study_of(rows, ways)
    expected = moocore.filter_dominated(np.array(rows, dtype=float), maximise=list(maximise))
    found = [tuple(trial.outputs.values()) for trial in study.front]
    assert sorted(found) == sorted(map(tuple, expected)) and study.best in study.front


def test_the_front_holds_feasible_top_runs_alone_and_follows_a_retraction():
    options = {"fidelities": {"coarse": 1, "fine": 5}, "constraints": {"g": "<= 0"}}
    study = mfbo.Study({"a": (0, 9)}, objective=BOTH, rules=["a != 4"], **options)
    for a, (f, h, g) in enumerate([(5, 5, 0), (1, 9, 0), (4, 4, 0), (0, 0, 1), (0, 0, 0)]):
        study.add({"a": a}, {"f": f, "h": h, "g": g})
    study.add({"a": 5}, {"f": 0, "h": 0, "g": 0}, fidelity="coarse")
    study.add({"a": 20}, {"f": 0, "h": 0, "g": 0})
    study.add({"a": 6}, {"f": 0, "h": float("nan"), "g": 0})
    assert [trial.id for trial in study.front] == [1, 2]
    study.retract(2)
    assert [trial.id for trial in study.front] == [1, 0]
    assert study.to_dataframe()["trial_front"].tolist() == [True, True] + [False] * 6


def test_the_compromise_is_the_knee_whatever_the_units():
    assert study_of([(0, 9e6), (0.3, 2e6), (0.8, 1e6), (1, 0)]).best.id == 1


def test_with_one_objective_the_front_is_the_best_alone():
    study = study_of([(3,), (1,), (1,)], ["f"])
    assert study.front == [study.best] and "trial_front" not in study.to_dataframe()
    assert mfbo.Study(SQUARE).front == []


@pytest.fixture(scope="module")
def result():
    return minimize(bowls, SQUARE, objective=BOTH, budget=130)


def test_a_dozen_top_runs_find_nearly_all_of_the_front(result):
    assert share_of_the_volume(result.front) > 0.94  # ten even points on it have 0.965
    assert result.cost <= 130 and all_distinct(result.trials)
    assert result.trial in result.front and result.x["a"] == pytest.approx(0.5, abs=0.1)
    assert f"{len(result.front)} designs" in result.message and "compromise" in result.message
    assert f"{len(result.front)} on the front" in repr(result.study)
    assert result._repr_html_().count("<tr>") == len(result.front) + 4


def test_directions_and_units_do_not_change_the_search():
    def turned(x, fidelity):
        outputs = bowls(x, fidelity)
        return {"f": -1024 * outputs["f"], "h": outputs["h"] / 2**20}

    plain = minimize(bowls, SQUARE, objective=BOTH, budget=40)
    other = minimize(turned, SQUARE, objective={"f": "maximize", "h": "minimize"}, budget=40)
    designs = [np.array([[*t.x.values()] for t in own.trials[:13]]) for own in (plain, other)]
    assert designs[0] == pytest.approx(designs[1], abs=0.02)


def test_a_limit_on_an_objective_narrows_where_top_runs_go():
    found = minimize(bowls, SQUARE, objective=BOTH, constraints={"f": "<= 0.04"}, budget=110)
    top = [trial for trial in found.trials if trial.fidelity == "fine"]
    assert len(found.front) >= max(5, len(top) - 3)
    assert all(trial.outputs["f"] <= 0.04 for trial in found.front)


def test_constraints_rules_mixed_spaces_failures_and_pending_runs_go_together():
    space = {**SQUARE, "n": mfbo.Integer(0, 5), "kind": mfbo.Choice(["good", "bad"])}
    options = {"constraints": {"g": "<= 0.6"}, "rules": ["b >= 0.3"], "seed": SHIFT, "budget": 260}
    study = mfbo.Study(space, fidelities={"coarse": 1, "fine": 10}, objective=BOTH, **options)
    while trials := study.ask(3):
        for trial in trials:
            worse = 0.01 * (trial.x["n"] - 2) ** 2 + 0.2 * (trial.x["kind"] == "bad")
            outputs = bowls(trial.x, trial.fidelity)
            outputs |= {name: outputs[name] + worse for name in BOTH}
            study.tell(trial, None if trial.x["b"] > 0.8 else outputs)
    assert all(trial.x["b"] >= 0.3 for trial in study.trials) and all_distinct(study.trials)
    assert sum(t.cost for t in study.trials if t.state == "failed") < 0.2 * study.cost
    assert len(study.front) >= 6 and all(t.x["a"] <= 0.6 for t in study.front)
    assert share_of_the_volume(study.front) > 0.85


@pytest.mark.parametrize("count", [3, 4])
def test_three_and_four_objectives_spread_over_their_front(count):
    corners = np.array([[0.2, 0.2], [0.8, 0.2], [0.5, 0.8], [0.2, 0.6]])[:count]

    def distances(x):
        return dict(zip("pqrs", ((corners - [x["a"], x["b"]]) ** 2).sum(-1), strict=False))

    found = minimize(distances, SQUARE, fidelities=None, objective=list("pqrs"[:count]), budget=16)
    assert len(found.front) >= 12
    assert np.min([list(t.outputs.values()) for t in found.front], axis=0).max() < 0.03


def test_under_noise_the_front_goes_by_the_means_and_is_read_without_torch(tmp_path):
    rng, path = np.random.default_rng(SHIFT), tmp_path / "s.db"
    study = mfbo.Study(SQUARE, objective=BOTH, noisy=True, storage=path)
    for a, b in rng.random((80, 2)):
        outputs = bowls({"a": a, "b": b})
        study.add({"a": a, "b": b}, {name: outputs[name] + 0.03 * rng.normal() for name in BOTH})
    lucky = study.add({"a": 0.5, "b": 0.8}, {"f": 0.06, "h": 0.06})  # truly 0.18
    front = [trial.id for trial in study.front]
    assert lucky.id not in front and share_of_the_volume(study.front) > 0.9
    script = "import sys; sys.modules['torch'] = None; from mfbo.cli.main import main; main()"
    table = subprocess.check_output([sys.executable, "-c", script, "export", path], text=True)
    marked = [
        int(r["trial_id"]) for r in csv.DictReader(table.splitlines()) if r["trial_front"] == "True"
    ]
    assert marked == sorted(front)


def test_noise_in_the_second_objective_alone_is_found():
    def noisy(x, trial):
        outputs = bowls(x)
        return outputs | {"h": outputs["h"] + 0.05 * np.random.default_rng(trial.seed).normal()}

    found = minimize(noisy, SQUARE, fidelities=None, objective=BOTH, budget=35)
    assert "noisy" in found.message and share_of_the_volume(found.front) > 0.85


def test_trainings_are_stopped_early_and_the_finished_ones_form_the_front():
    def train(x, trial):
        for step in trial.steps():
            outputs = bowls(x)
            trial.report({"f": outputs["f"] + 0.5 / step, "h": outputs["h"]})

    found = minimize(train, SQUARE, fidelities=mfbo.Steps(27), objective=BOTH, budget=400)
    assert sum(trial.fidelity < 27 for trial in found.trials) > len(found.trials) / 3
    assert len(found.front) >= 3 and all(trial.fidelity == 27 for trial in found.front)
    assert share_of_the_volume(found.front) > 0.8


def test_a_resumed_search_for_a_front_goes_as_an_unbroken_one(tmp_path):
    options = {"fidelities": {"coarse": 1, "fine": 10}, "objective": BOTH, "seed": SHIFT}
    whole = advance(mfbo.Study(SQUARE, **options), 16, bowls)
    advance(mfbo.Study(SQUARE, storage=tmp_path / "s.db", **options), 13, bowls)
    resumed = advance(mfbo.Study.load(tmp_path / "s.db"), 3, bowls)
    assert path_of(resumed.trials) == path_of(whole.trials) and resumed.front == whole.front


def test_a_study_of_one_objective_goes_on_with_a_second_that_it_kept(tmp_path):
    options = {"storage": tmp_path / "s.db", "space": SQUARE}
    first = minimize(bowls, objective="f", budget=50, **options)
    for objective, message in [
        (["f", "drag"], "kept no output 'drag'"),
        ({"f": "maximize", "h": "minimize"}, "direction of 'f'"),
    ]:
        with pytest.raises(ValueError, match=message):
            minimize(bowls, objective=objective, budget=140, **options)
    second = minimize(bowls, objective=["h", "f"], budget=140, **options)
    assert [t.outputs for t in second.trials[: len(first.trials)]] == [
        t.outputs for t in first.trials
    ]
    assert all(t.value == t.outputs["h"] for t in mfbo.Study.load(options["storage"]).trials)
    assert share_of_the_volume(second.front) > 0.9


def test_every_checkpoint_on_the_front_outlasts_a_clean_up():
    def saving(x, trial):
        (trial.folder / "weights").touch()
        return bowls(x)

    found = minimize(saving, SQUARE, fidelities=None, objective=BOTH, budget=10)
    assert found.study.drop_checkpoints() == 10 - len(found.front) < 9
    assert all((trial.folder / "weights").exists() for trial in found.front)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"method": "vfeei"},
            "cannot handle several objectives. These can solve this problem: 'auto'",
        ),
        ({"method": mfbo.methods.Custom()}, "cannot handle several objectives"),
        ({"target": 0.1}, "A target is for one objective"),
        ({"objective": ["f", "f"]}, "different outputs"),
        ({"objective": list("pqrst")}, "from 1 to 4"),
        ({"objective": []}, "from 1 to 4"),
        ({"objective": {"f": "min", "h": "maximize"}}, "direction of 'f'"),
        ({"objective": {"f", "h"}}, "objective"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(pytest.fail, SQUARE, **{"objective": BOTH, "budget": 50, **options})


def test_a_result_must_name_its_objectives():
    study = mfbo.Study(SQUARE, objective=BOTH)
    (trial,) = study.ask()
    for result, message in [((1.0, 2.0), "a dict of"), ({"f": 1.0}, "no output 'h'")]:
        with pytest.raises(mfbo.OutputError, match=message):
            study.tell(trial, result)
    assert study.tell(trial, float("nan")).state == "failed"


def test_a_past_run_that_lacks_an_objective_tells_of_the_other_and_is_not_on_the_front():
    study = mfbo.Study({"x": (0, 1)}, objective=["f", "h"])
    for x, outputs in [(0, {"f": 1, "h": 3}), (1, {"f": 3, "h": 1}), (0.5, {"h": -4})]:
        study.add({"x": x}, outputs)
    assert [trial.id for trial in study.front] == [0, 1] and study.ask()
    assert study.predict({"x": 0.5}, output="h").mean == pytest.approx(-4, abs=1e-2)
