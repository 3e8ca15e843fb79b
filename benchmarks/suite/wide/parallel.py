"""The default on several workers, by a simulated clock on which a run takes about its cost."""

import heapq
import warnings
from dataclasses import replace

import numpy as np

import mfbo
from suite.wide.meter import play
from suite.wide.problems import PROBLEMS
from suite.wide.tools import point_of, study_of

_SCATTER = 0.2  # of a run's time, so that workers fall out of step as real ones do


def on_workers(name, seed, workers, *, in_rounds=False):
    """A free worker asks for a run at once; or `in_rounds`, all wait and ask together."""
    record = {"clock": 0.0, "top runs": 0}

    def loop(meter):
        study, running, rng = study_of(meter), [], np.random.default_rng(seed)
        names = ["f", *(f"g{i}" for i in range(meter.task.constraints))]
        warnings.simplefilter("error", mfbo.FallbackWarning)
        meter.in_design = False
        while True:
            for trial in study.ask(workers - len(running)) if not (in_rounds and running) else []:
                takes = meter.task.price(trial.fidelity) * rng.uniform(1 - _SCATTER, 1 + _SCATTER)
                heapq.heappush(running, (record["clock"] + takes, trial.id, trial))
            if not running:
                return
            record["clock"], _, trial = heapq.heappop(running)
            record["top runs"] += trial.fidelity == len(meter.task.costs) - 1
            outputs = meter(point_of(meter, trial), trial.fidelity)
            study.tell(trial, dict(zip(names, outputs, strict=True)))

    # Several workers may spend more, but not wait longer than half of what one may.
    problem = replace(PROBLEMS[name], budgets=max(workers / 2, 2))
    return play(loop, name, seed, problems={name: problem}) | record
