"""A run that its table marks as failed never counts as a result."""

import optuna
import pandas
import pytest

import mfbo


def read(title, cells, f=(3.0, 0.0)):
    study = mfbo.Study({"a": (0, 1)}, objective="f")
    study.add_results(pandas.DataFrame({"a": [0.2, 0.7], "f": f, title: cells}))
    return study


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("status", ["ok", "failed"]),
        ("Status", [None, "FAILED: no mesh"]),
        ("solver status", ["Converged", "Not converged"]),
        ("trial_status", ["COMPLETED", "ABANDONED"]),
        ("trial_status", ["TrialStatus.COMPLETED", "TrialStatus.EARLY_STOPPED"]),
        ("trial_state", ["COMPLETE", "FAIL"]),
        ("State", ["finished", "crashed"]),
        ("State", ["COMPLETED", "OUT_OF_MEMORY"]),
        ("success", [True, False]),
        ("Converged?", ["yes", "no"]),
        ("is_valid", [1, 0]),
        ("failed", [False, True]),
        ("exit_code", [0, 137]),
        ("exit status", [0, -9]),
        ("trial_error", [None, "no licence"]),
    ],
)
def test_a_row_whose_status_says_so_is_a_failure_whatever_its_outputs(title, cells):
    study = read(title, cells)
    assert [trial.state for trial in study.trials] == ["done", "failed"] and study.best.value == 3
    assert str(cells[1]) in study.trials[1].error


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("status", ["ok", "RUNNING"]),
        ("status", ["ok", "suspect"]),
        ("status", [None, 1]),
        ("converged", ["yes", "nearly"]),
        ("error", [None, "singular matrix"]),
        ("result", ["ok", "fail"]),
        ("note", ["fine", "the solver crashed here"]),
    ],
)
def test_outputs_beside_a_status_that_leaves_a_doubt_are_refused(title, cells):
    with pytest.raises(ValueError, match=f"row 3: its column '{title}' says '{cells[1]}"):
        read(title, cells)


@pytest.mark.parametrize(
    ("title", "cells"),
    [("random_state", [0, 1]), ("error", [0.02, 1e-9]), ("note", ["0 errors", "failure mode B"])],
)
def test_a_column_about_something_else_changes_nothing(title, cells):
    assert read(title, cells).best.value == 0


@pytest.mark.parametrize(
    ("title", "cells"), [("state", ["ok", "WAITING"]), ("done", [True, False])]
)
def test_an_unfinished_row_without_outputs_is_pending(title, cells):
    assert read(title, cells, f=(3.0, None)).trials[1].state == "pending"


def test_an_output_called_status_does_not_keep_an_export_from_being_read():
    study = mfbo.Study({"a": (0, 1)}, objective="f")
    study.add({"a": 0.5}, {"f": 1.0, "status": 2, "note": "failed", "pooling": "max"})
    assert study.add_results(study.to_dataframe()) == []


def test_the_last_report_of_a_trial_that_optuna_pruned_is_no_result():
    def objective(trial):
        trial.suggest_float("a", 0, 1)
        if trial.number == 1:
            trial.report(-5.0, 1)
            raise optuna.TrialPruned
        return 1.0 + trial.number

    theirs = optuna.create_study()
    theirs.optimize(objective, n_trials=3)
    study = mfbo.Study({"a": (0, 1)})
    study.add_results(theirs.trials_dataframe().rename(columns={"params_a": "a"}))
    assert [trial.value for trial in study.trials] == [1, None, 3]
