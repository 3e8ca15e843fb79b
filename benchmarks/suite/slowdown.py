"""The time of a suggestion over that of another commit, in the same run.

Run as a script, this file prints the times of whichever `mfbo` is first on the path.
"""

import json
import time

import numpy as np

from suite.tables import table
from suite.traces import checked_out, evaluate, results_of, studies

KINDS = "one level", "two levels", "range", "curves"
_RUNS, _SEEDS, _ROUNDS = 50, 6, 3


def _seconds(mfbo, kind, seed):
    """The study's time for each run. That includes the decisions on whether a training goes on."""
    options = studies(mfbo)[kind][0]
    study = mfbo.Study(**{"objective": "f", "budget": 2000, "seed": seed, **options})
    start = time.process_time()
    for _ in range(_RUNS):
        (trial,) = study.ask(1)
        evaluate(study, trial, kind)
    return (time.process_time() - start) / _RUNS


def main(arguments):
    with checked_out(arguments.against) as folders:
        rounds = [results_of(__file__, folders) for _ in range(_ROUNDS)]
    before, now = 1e3 * np.median(rounds, axis=0)
    rows = [
        [kind, f"{a:.1f}", f"{b:.1f}", f"{b / a:.2f}"]
        for kind, a, b in zip(KINDS, before, now, strict=True)
    ]
    print(table(["study", f"ms at {arguments.against}", "ms now", "ratio"], rows))


if __name__ == "__main__":
    import mfbo

    _seconds(mfbo, KINDS[1], _SEEDS)  # so that no import is timed
    print(json.dumps([np.mean([_seconds(mfbo, k, s) for s in range(_SEEDS)]) for k in KINDS]))
