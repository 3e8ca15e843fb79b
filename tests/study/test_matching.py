"""A result belongs to one design, whichever way it reaches the study."""

import cProfile
import json
import os
import pstats
import shutil

import numpy as np
import pandas
import pytest

import mfbo
from mfbo.study.study import core_of
from mfbo.tables.matching import Matcher
from mfbo.tables.results_file import read_results
from tests.support.data import minimize
from tests.support.seeds import SHIFT

SQUARE = {"a": (0, 1), "b": (0, 1)}


def asked(space=SQUARE, n=4, **options):
    """Return a study with pending trials, and its table with `value` filled in by trial."""
    study = mfbo.Study(space, seed=SHIFT, **options)
    study.ask(n)
    table = study.to_dataframe().drop(columns=["trial_state", "trial_cost", "trial_error"])
    return study, table.assign(value=table["trial_id"] + 100.0)


def table_of(*rows):
    return pandas.DataFrame(rows, columns=["a", "b", "value"])


@pytest.mark.parametrize("ends", [(1550.10, 1550.12), (1e9, 1e9 + 1), (1e-12, 2e-12)])
@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.parametrize("ascending", [True, False])
def test_sorted_rows_go_to_their_own_trials_however_narrow_the_range(
    ends, with_ids, ascending, tmp_path
):
    study, table = asked({"a": ends})
    table = table.sort_values("a", ascending=ascending).iloc[:, 1 - with_ids :]
    table.to_csv(tmp_path / "runs.csv", index=False, float_format="%.15g")
    study.add_results(tmp_path / "runs.csv")
    assert [trial.value for trial in study.trials] == [100, 101, 102, 103]


@pytest.mark.parametrize("change", [lambda x: x.round(1), lambda x: (x * 20).round() / 20])
def test_a_trial_id_completes_its_trial_at_the_design_that_was_really_run(change):
    study, table = asked()
    table[["a", "b"]] = change(table[["a", "b"]])
    study.add_results(table[::-1])
    assert [(t.x, t.value) for t in study.trials] == [
        ({"a": row.a, "b": row.b}, row.value) for row in table.itertuples()
    ]
    assert study.cost == 4 and study.add_results(table) == []
    assert study.predict(study.trials[2].x).mean == pytest.approx(102, abs=0.01)


def test_six_digits_need_no_id_and_keep_the_asked_design():
    study, table = asked()
    designs, table = [t.x for t in study.trials], table.drop(columns="trial_id").round(6)
    study.add_results(table)
    assert [t.x for t in study.trials] == designs and study.cost == 4
    assert study.add_results(table) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.round(1).drop(columns="trial_id"), r"row \d may be the pending trial"),
        (lambda t: t.assign(trial_id=[1, 0, 3, 2]), "row 2 has the trial_id 1, but that trial is"),
        (lambda t: t.iloc[[0, 0]], "row 3: another row is trial 0 too"),
        (lambda t: t.assign(trial_id=0.5), "row 2, column 'trial_id'"),
    ],
)
def test_a_doubtful_match_is_refused_with_its_row(change, message):
    study, table = asked()
    with pytest.raises(ValueError, match=message):
        study.add_results(change(table))
    assert [trial.state for trial in study.trials] == ["pending"] * 4


def test_too_few_digits_for_a_narrow_range_are_refused():
    study, table = asked({"a": (1e9, 1e9 + 0.4)})
    with pytest.raises(ValueError, match="row 2 may be the pending trial"):
        study.add_results(table.drop(columns="trial_id").round())


def test_an_empty_trial_id_marks_a_run_that_was_not_asked_for():
    study, table = asked()
    study.add_results(table[1:].round(1).assign(trial_id=None))  # the first is the very centre
    assert [trial.state for trial in study.trials] == ["pending"] * 4 + ["done"] * 3


def test_another_studys_export_adds_its_runs_once():
    ours, theirs = (
        minimize(lambda x: x["a"] + x["b"] ** 2, SQUARE, fidelities=None, budget=4, seed=seed)
        for seed in (0, 1)
    )
    assert [t.value for t in ours.study.add_results(theirs.to_dataframe())] == [
        t.value
        for t in theirs.trials[1:]  # both began at the centre
    ]
    assert ours.study.add_results(theirs.to_dataframe()) == []


@pytest.mark.parametrize("ids", [[1, 2, 3], [2, 2, 0]])
def test_a_table_with_ids_of_its_own_and_pending_rows_can_be_read_again(ids):
    study = mfbo.Study(SQUARE)
    table = table_of((0.5, 0.5, 1.0), (0.52, 0.5, None), (0.9, 0.1, None)).assign(trial_id=ids)
    assert len(study.add_results(table)) == 3 and study.add_results(table) == []
    study.add_results(table.fillna(2.0))
    assert [(t.x["a"], t.value) for t in study.trials] == [(0.5, 1), (0.52, 2), (0.9, 2)]


def test_so_can_one_whose_finished_row_has_the_id_that_its_pending_repeat_gets():
    study = mfbo.Study(SQUARE)
    table = table_of((0.5, 0.5, 1.0), (0.5, 0.5, None)).assign(trial_id=[1, 2])
    assert len(study.add_results(table)) == 2 and study.add_results(table) == []


@pytest.mark.parametrize("rounds", [[1, 1], [2]])
def test_two_trials_may_round_to_the_same_design(rounds):
    study = mfbo.Study(SQUARE, start=[{"a": 0.3, "b": 0.5}, {"a": 0.31, "b": 0.5}])
    for n in rounds:
        study.ask(n)
        study.add_results(study.to_dataframe().round(1).assign(value=7.0))
    assert [(t.x["a"], t.value) for t in study.trials] == [(0.3, 7), (0.3, 7)]


@pytest.mark.parametrize("noisy", [None, True])
def test_a_corrected_value_is_refused_until_the_typo_is_retracted(noisy):
    study = mfbo.Study(SQUARE, noisy=noisy)
    study.add_results(table_of((0.1, 0.2, 15.2), (0.5, 0.6, 1.88)))
    corrected = table_of((0.1, 0.2, 15.2), (0.5, 0.6, 18.8))
    with pytest.raises(ValueError, match=r"row 3 differs from trial 1.*1\.88.*retract trial 1"):
        study.add_results(corrected)
    study.retract(1)
    study.add_results(corrected)
    assert study.best.value == 15.2 and study.add_results(corrected) == []


def test_a_corrected_design_is_refused_too():
    study, table = asked()
    study.add_results(table)
    table.loc[2, "a"] += 0.01
    with pytest.raises(ValueError, match="row 4 differs from trial 2"):
        study.add_results(table)


def test_a_repeat_beside_the_earlier_row_is_a_new_run_and_fewer_digits_are_not():
    study = mfbo.Study(SQUARE)
    study.add({"a": 0.1, "b": 0.2}, 1.2345678)
    added = study.add_results(table_of((0.1, 0.2, 1.5), (0.1, 0.2, 1.2346)))
    assert [trial.value for trial in added] == [1.5]


def test_a_rounded_result_does_not_take_the_trial_of_a_row_that_has_it_exactly():
    study = mfbo.Study(SQUARE)
    table = table_of((0.1, 0.2, 1.2004), (0.1, 0.2, 1.2))
    assert len(study.add_results(table)) == 2 and study.add_results(table[::-1]) == []


@pytest.mark.parametrize("noise", [0, 1e-4, 1])
@pytest.mark.parametrize("with_ids", [True, False])
def test_the_work_to_read_repeats_again_grows_in_proportion_to_their_number(noise, with_ids):
    def calls(n):
        values = 5 + noise * np.random.default_rng(SHIFT).normal(size=n)
        table = table_of(*((0.125 + i % 2 / 2, 0.4321, y) for i, y in enumerate(values)))
        study, profile = mfbo.Study(SQUARE), cProfile.Profile()
        study.add_results(table)
        table = (study.to_dataframe() if with_ids else table).sample(frac=1, random_state=SHIFT)
        runs = read_results(table, core_of(study).settings)
        matcher = profile.runcall(Matcher, core_of(study).trial_set, runs, noisy=True)
        assert len(profile.runcall(matcher.matches)) == n
        return pstats.Stats(profile).total_calls

    assert calls(300) < 5.5 * calls(60)


def test_designs_that_differ_in_their_last_bit_are_one_design():
    study = mfbo.Study({"a": (0, 1)}, start={"a": 0.3})
    study.add({"a": 0.1 * 3}, 1.0)
    assert study.ask()[0].x != {"a": 0.3}


def stored(file, seed, budget):
    def simulate(x, trial):
        stale = (trial.folder / "checkpoint").exists()
        (trial.folder / "checkpoint").write_text(repr(x))
        return -1 if stale else x["x"]

    options = {"fidelities": None, "timeout": 60, "storage": file}
    return minimize(simulate, seed=seed, budget=budget, **options).trials


def test_what_an_earlier_trial_of_that_id_left_counts_only_for_its_own_design(tmp_path):
    file = tmp_path / "s.db"
    stored(file, 0, 1)
    shutil.copy(file, tmp_path / "older.db")
    first = stored(file, 0, 3)
    shutil.copy(tmp_path / "older.db", file)
    again = stored(file, 1, 3)
    assert again[1].x != first[1].x and all(trial.value == trial.x["x"] for trial in again)
    assert (tmp_path / "s.db.trials/1.old1/checkpoint").read_text() == repr(first[1].x)


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize(("age", "value"), [(0, 7.0), (3600, 1.0)])
def test_a_result_that_the_first_release_left_counts_if_it_is_younger_than_its_trial(
    age, value, tmp_path
):
    def interrupt(x, trial):
        left = {"receipt": f"{study._core.records.store.uid}/0", "result": 7.0, "seconds": 1.0}
        (file := trial.folder / ".mfbo-result.json").write_text(json.dumps(left))
        os.utime(file, (0, file.stat().st_mtime + 1 - age))
        raise KeyboardInterrupt

    study = mfbo.Study({"x": (0, 1)}, budget=1, storage=tmp_path / "s.db")
    study.run(interrupt, progress=False)
    assert study.run(lambda x: 1.0, progress=False).value == value


def test_nothing_that_a_study_hands_out_can_change_its_records():
    def spoil(x, outputs):
        x["layers"].append(0)
        x["epochs"] = 100
        outputs.get("curve", []).clear()
        outputs["value"] = -9

    def train(x, fidelity, trial):
        outputs = {"value": x["a"] + len(x["layers"]), "curve": [3, 2]}
        spoil(x, trial.previous.outputs if trial.previous else {})
        return outputs

    space = {"a": (0, 1), "layers": mfbo.Choice([[8], [8, 8]])}
    study = mfbo.Study(space, fidelities={1: 1, 3: 3}, continues=True, budget=25, seed=SHIFT)
    outputs = {"value": 5.0, "curve": [3, 2]}
    handed = [study.add({"a": 0.5, "layers": [8]}, outputs), study.tell(study.ask()[0], outputs)]
    for trial in [*handed, study.best, *study.trials]:
        spoil(trial.x, trial.outputs)
    result = study.run(train, progress=False, callback=lambda _, t: spoil(t.x, t.outputs))
    for thing in [result, *result.trials]:
        spoil(thing.x, thing.outputs)
    for trial in study.trials:
        assert set(trial.x) == set(space) and trial.x["layers"] in ([8], [8, 8])
        assert trial.outputs == {"value": trial.value, "curve": [3, 2]}
    assert study.best.value == min(trial.value for trial in study.trials if trial.fidelity == 3)
