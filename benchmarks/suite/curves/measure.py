"""One search on one task, and the tables of many."""

import time
from contextlib import suppress
from functools import cache, partial
from statistics import mean, stdev

from suite.curves.tasks import EPOCHS, HALVES, LCBench, TaskSet
from suite.curves.tools import PEERS, Meter
from suite.meter import Over
from suite.tables import table

MARKS, SEEDS = (5, 10, 20), range(100, 110)  # the marks are in full trainings
SERIAL, PARALLEL = ("mfbo", "mfbo in Optuna"), "mfbo, 8 workers"
PRIORS = "a good prior", "a bad prior"  # on LCBench alone


@cache
def load(family, folder, name):
    task = {"LCBench": LCBench, "TaskSet": TaskSet}[family](folder, name)
    task.regret(0)  # so that its random trainings count towards no tool's time
    return task


def play(search, task, seed):
    meter, start = Meter(task()), time.process_time()
    with suppress(Over):
        search(meter, seed)
    seconds = time.process_time() - start - meter.training
    row = {"bests": [(at, round(r, 4)) for at, r in meter.bests], "seconds": round(seconds, 2)}
    counts = {"interruptions": meter.interruptions, "repeats": meter.repeats}
    return row | counts if meter.interruptions else row


def jobs(tools, half, folders):
    return {
        f"{tool}/{name}/{seed}": partial(
            play, search, partial(load, family, folders[family], name), seed
        )
        for seed in SEEDS
        for family, names in HALVES[half].items()
        for name in names
        for tool, search in tools.items()
        if family == "LCBench" or tool not in PRIORS
    }


def regret(run, epochs):
    """Return the regret of the best training that has finished by then, or 1 if none has."""
    return min((regret for at, regret in run["bests"] if at <= epochs), default=1)


def tables(results, half):
    def runs(tool, *families):
        names = [name for family in families or HALVES[half] for name in HALVES[half][family]]
        return [[results[f"{tool}/{name}/{seed}"] for name in names] for seed in SEEDS]

    def by_seed(tool, epochs, *families):
        return [mean(regret(run, epochs) for run in own) for own in runs(tool, *families)]

    def average(tool, epochs):
        return mean(by_seed(tool, epochs))

    def cell(*arguments):
        values = by_seed(*arguments)
        return f"{mean(values):.3f} ± {stdev(values) / len(values) ** 0.5:.3f}"

    marks = [mark * EPOCHS for mark in MARKS]
    rows = [
        [
            tool,
            *(cell(tool, at) for at in marks),
            ", ".join(f"{mean(by_seed(tool, at, 'TaskSet')):.2f}" for at in marks),
            f"{mean(run['seconds'] for own in runs(tool) for run in own):.1f}",
        ]
        for tool in [*PEERS, *SERIAL]
    ]
    for tool in SERIAL:
        ratios = [average(tool, at) / min(average(peer, at) for peer in PEERS) for at in marks]
        rows.append([f"**{tool} / best peer**", *(f"{r:.2f}" for r in ratios), "", ""])
    sooner = []
    for at in marks:
        goal = average("mfbo", at)
        clock = next((t for t in range(1, at + 1) if average(PARALLEL, t) <= goal), None)
        sooner.append(f"{at / clock:.1f}" if clock else "not reached")
    rows.append(["**times sooner with 8 workers**", *sooner, "", ""])
    header = ["tool", "after 5 trainings", "10", "20", "TaskSet alone", "CPU s"]
    priors = [[tool, *(cell(tool, at, "LCBench") for at in marks)] for tool in ["mfbo", *PRIORS]]
    priors[0][0] = "no prior"
    struck = [run for own in runs("interrupted") for run in own]
    interrupted = [
        *(f"{average('interrupted', at) / average('mfbo', at):.2f}" for at in marks),
        *(sum(run[count] for run in struck) for count in ("interruptions", "repeats")),
    ]
    counts = ["interruptions", "checkpointed steps trained again"]
    return {
        f"curves {half}": table(header, rows),
        f"priors {half}": table(["on LCBench", *header[1:4]], priors),
        f"interrupted {half}": table([*header[1:4], *counts], [interrupted]),
    }
