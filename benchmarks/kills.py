"""Kill a stored study with SIGKILL at random moments, and check its file after each."""

import argparse
import gc
import os
import random
import signal
import tempfile
import time
import traceback
from pathlib import Path

import suite  # noqa: F401  (first: it pins the threads)

import mfbo
from mfbo.methods.catalog import CATALOG


def value(x, fidelity):
    return (x["a"] - 2) ** 2 + x["a"] * x["b"] + (fidelity == "coarse") * x["b"]


def study(method, storage, journal, until):
    """Notes each call of the simulator, and each result once it has been told."""

    def note(event, trial):
        with journal.open("a") as file:
            file.write(f"{event} {trial.id}\n")

    return mfbo.minimize(
        lambda x, fidelity, trial: note("run", trial) or value(x, fidelity),
        {"a": (1, 3), "b": (1, 2), "c": (1, 2)},
        fidelities={"coarse": 1, "fine": 4},
        budget=10**6,
        method=method,
        storage=storage,
        progress=False,
        callback=lambda _, trial: note("told", trial) or trial.id >= until,
    ).trials


def check(storage, journal):
    trials, told = mfbo.Study.load(storage).trials, set()
    assert [trial.id for trial in trials] == list(range(len(trials))), "an id is missing"
    for event, number in map(str.split, journal.read_text().splitlines()):
        trial = trials[int(number)]
        assert trial.id not in told, f"trial {trial.id} was {event} after it had been told"
        if event == "told":
            told.add(trial.id)
            assert trial.value == value(trial.x, trial.fidelity), f"trial {trial.id} is lost"
    return trials


def in_child(function):
    """Forked, so that the kills fall in the study rather than in torch's import."""
    if pid := os.fork():
        return pid
    try:
        function()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def torment(method, kills, folder, moments):
    """Returns the number of results told. They are those of a study that was never killed."""
    storage, journal = folder / f"{method}.db", folder / f"{method}.log"
    study(method, None, folder / "warm-up.log", 0)
    assert os.waitpid(in_child(lambda: study(method, storage, journal, 0)), 0)[1] == 0
    for _ in range(kills):
        pid = in_child(lambda: study(method, storage, journal, 10**9))
        time.sleep(moments.uniform(0, 0.4))
        os.kill(pid, signal.SIGKILL)
        assert os.waitpid(pid, 0)[1] == signal.SIGKILL, "the study ended by itself"
        done = [trial for trial in check(storage, journal) if trial.state == "done"]
        gc.collect()  # an open SQLite connection must not cross a fork
    unbroken = study(method, None, folder / "unbroken.log", len(done) - 1)
    assert [t.x for t in done] == [t.x for t in unbroken], "the kills changed the trials"
    return len(done)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--methods", nargs="+", default=list(CATALOG))
    arguments = parser.parse_args()
    methods, moments, told = arguments.methods, random.Random(0), 0
    with tempfile.TemporaryDirectory() as folder:
        for index, method in enumerate(methods):
            share = len(range(index, arguments.kills, len(methods)))
            told += torment(method, share, Path(folder), moments) if share else 0
    print(
        f"{arguments.kills} kills over {len(methods)} methods: all {told} results kept, once each."
    )
