"""A stored study that is resumed otherwise, changed by another process, or damaged."""

import random
import sqlite3
from contextlib import closing

import pytest

import mfbo
from tests.support.data import minimize
from tests.support.seeds import SHIFT
from tests.support.training import STEPS, tune

LINE = {"x": (0, 1)}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (["c", "f"], ["f", "c"]),
        ({"c": 1, "m": 2, "f": 9}, {"m": 1, "c": 2, "f": 9}),
        ({"c": 1, "f": 9}, {"f": 1, "c": 9}),
        (mfbo.FidelityRange(1, 9), mfbo.FidelityRange(9, 1)),
        ([1, 9], mfbo.FidelityRange(9, 1)),
    ],
    ids=str,
)
def test_fidelities_in_another_order_are_refused(before, after, tmp_path):
    cheapest = getattr(before, "cheapest", None) or next(iter(before))
    study = mfbo.Study(LINE, fidelities=before, storage=tmp_path / "s.db")
    study.add({"x": 0.5}, 1.0, fidelity=cheapest)
    with pytest.raises(ValueError, match="from the cheapest to the truth"):
        mfbo.Study(LINE, fidelities=after, storage=tmp_path / "s.db")
    assert mfbo.Study.load(tmp_path / "s.db").best is None


def test_a_running_study_cannot_be_opened_with_other_settings(tmp_path):
    options = {"fidelities": None, "storage": tmp_path / "s.db"}

    def meddle(study, trial):
        with pytest.raises(ValueError, match=r"being run with other settings \(space, budget\)"):
            mfbo.Study({"x": (5, 6)}, budget=10, seed=SHIFT, **options)
        assert mfbo.Study(LINE, budget=4, seed=SHIFT, **options).trials

    result = minimize(lambda x: x["x"], LINE, budget=4, callback=meddle, **options)
    assert result.cost == 4 and all(trial.x["x"] <= 1 for trial in result.trials)
    assert minimize(lambda x: x["x"], LINE, budget=5, **options).cost == 5


def test_a_study_whose_settings_another_has_changed_stops_with_the_reason(tmp_path):
    first = mfbo.Study(LINE, budget=4, storage=tmp_path / "s.db")
    (trial,) = first.ask()
    mfbo.Study({"x": (0, 6)}, budget=10, storage=tmp_path / "s.db")
    assert first.tell(trial, 1.0).state == "done"
    for go_on in (first.ask, lambda: first.run(lambda x: 1.0)):
        with pytest.raises(mfbo.StorageError, match="space and budget changed"):
            go_on()
    assert mfbo.Study.load(tmp_path / "s.db").ask()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "s.db"
    result = tune(storage=path, budget=3 * STEPS)
    return path.read_bytes(), result.trials


def test_a_flipped_bit_is_reported_or_changes_nothing(stored, tmp_path):
    data, trials = stored
    generator, path, reported = random.Random(SHIFT), tmp_path / "s.db", 0
    # Most of a file is empty. Its header, and the format's number in it, must be hit too.
    places = [60, 63, 63, *generator.sample([k for k, byte in enumerate(data) if byte], 300)]
    for bit, place in enumerate(places):
        path.write_bytes(
            data[:place] + bytes([data[place] ^ 1 << (bit + 7) % 8]) + data[place + 1 :]
        )
        try:
            assert mfbo.Study.load(path).trials == trials
        except mfbo.StorageError:
            reported += 1
    assert reported > 50


def test_a_damaged_row_is_named_and_opens_again_once_it_has_been_checked(stored, tmp_path):
    def execute(statement):
        with closing(sqlite3.connect(tmp_path / "s.db")) as db, db:
            db.execute(statement)

    (tmp_path / "s.db").write_bytes(stored[0])
    execute("UPDATE trials SET cost = 7 WHERE id = 2")
    with pytest.raises(mfbo.StorageError, match="table trials, the row of 2"):
        mfbo.Study.load(tmp_path / "s.db")
    execute("UPDATE trials SET checksum = 'checked' WHERE id = 2")
    assert mfbo.Study.load(tmp_path / "s.db").trials[2].cost == 7
