"""What batching gains the default method on one CPU thread."""

from statistics import geometric_mean, mean, median

import numpy as np
import optuna
import torch
from botorch.test_functions.multi_objective import DTLZ2

import mfbo
from suite.meter import play
from suite.problems.design import FAMILIES, PROBLEMS
from suite.tables import table
from suite.timing.counting import counting
from suite.timing.histories import Waves, clocked
from suite.tools.own import mfbo_loop
from suite.tools.peers import optuna_gp

SEEDS, STEPS = range(4), 8
SIZES = {2: (40, 10), 6: (120, 30)}  # cheap and top runs, by inputs


def searches(waves, measure):
    """Measure each suggestion after the first, but for those that only scatter a run."""
    study, found = waves.study(), []
    waves.tell(study, study.ask())
    while len(found) < STEPS:
        result, trials = measure(study.ask)
        restarts = study._core.records.search["state"].get("restarts", {})
        scattered = restarts.get("to_scatter") is not None
        found += [result] * (not scattered)
        waves.tell(study, trials)
    return found


def counted(function):
    with counting() as count:
        result = function()
    return count, result


def optuna_seconds(waves):
    """It has no use for cheap runs, so it gets the top runs alone."""
    space = dict.fromkeys(waves.names, optuna.distributions.FloatDistribution(0, 1))
    study, seconds = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0)), []
    for x in waves.X[waves.level == 1]:
        params, value = dict(zip(space, x, strict=True)), waves(x, 1)[0]
        study.add_trial(optuna.create_trial(params=params, distributions=space, value=value))
    for _ in range(STEPS + 1):
        spent, trial = clocked(lambda: study.ask(space))
        study.tell(trial, waves(np.array(list(trial.params.values())), 1)[0])
        seconds.append(spent)
    return seconds[1:]


def warm():
    rows = []
    for dim, sizes in SIZES.items():
        ours, theirs, counts = [], [], []
        for waves in (Waves(dim, *sizes, seed=seed) for seed in SEEDS):
            ours += searches(waves, clocked)
            theirs += optuna_seconds(waves)
            counts += searches(waves, counted)
        both = [[count.operations for count in counts], [count.waits for count in counts]]
        rows.append(
            [
                dim,
                *(f"{median(own):,.0f} ({mean(own):,.0f})" for own in both),
                *(f"{1e3 * median(own):.0f} ms ({1e3 * mean(own):.0f})" for own in (ours, theirs)),
                f"{median(ours) / median(theirs):.2f} ({mean(ours) / mean(theirs):.2f})",
            ]
        )
    return table(["inputs", "operations", "waits", "time", "Optuna's GP", "ratio"], rows)


def batches():
    def after_a_few(waves, n):
        study = waves.study()
        for _ in range(2):
            waves.tell(study, study.ask())
        return clocked(lambda: study.ask(n))[0]

    rows = []
    small = 30, 10
    for form, sizes in [
        ("levels", small),
        ("levels", SIZES[6]),
        ("range", small),
        ("steps", small),
    ]:
        one, many = (
            [Waves(6, *sizes, outputs=m, seed=seed, form=form) for seed in SEEDS] for m in (1, 32)
        )
        measures = {
            "32 outputs, a warm suggestion": lambda own: median(searches(own, clocked)),
            "32 outputs, the first suggestion": lambda own: clocked(own.study().ask)[0],
        }
        pairs = {
            name: [(f(a), f(b)) for a, b in zip(one, many, strict=True)]
            for name, f in measures.items()
        }
        pairs["`ask(32)`"] = [(after_a_few(own, 1), after_a_few(own, 32)) for own in one]
        for name, seconds in pairs.items():
            times = (f"{1e3 * geometric_mean(side):,.0f} ms" for side in zip(*seconds, strict=True))
            ratio = geometric_mean(b / a for a, b in seconds)
            rows.append([name, form, "{} + {}".format(*sizes), *times, f"{ratio:.1f}"])
    return table(["", "fidelities", "cheap + top runs", "one", "32", "ratio"], rows)


def studies():
    """To the target or the budget, on the first problem of each family of the design half."""
    names = [name for name, *_ in FAMILIES.values() if not PROBLEMS[name].is_slow]
    runs = [
        [play(loop, name, PROBLEMS[name], seed) for loop in (mfbo_loop, optuna_gp)]
        for name in names
        for seed in (1000, 1001)
    ]
    rows = [
        [
            tool,
            *(
                f"{geometric_mean(max(run[key], 0.01) for run in side):.2f}"
                for key in ("seconds", "cost")
            ),
        ]
        for tool, side in zip(['`"auto"`', "Optuna's GP"], zip(*runs, strict=True), strict=True)
    ]
    return table([f"{len(runs)} whole studies", "seconds of thought", "cost spent"], rows)


def front_seconds(count, size):
    """A warm suggestion for `count` objectives, after `size` runs on the front of DTLZ2."""
    function, names = DTLZ2(5, count).evaluate_true, [f"x{k}" for k in range(5)]
    objectives = [f"f{k}" for k in range(count)]
    study = mfbo.Study(dict.fromkeys(names, (0, 1)), objective=objectives)

    def outputs(x):
        return dict(zip(objectives, function(torch.tensor(x).double()).tolist(), strict=True))

    X = torch.rand(size, 5, generator=torch.Generator().manual_seed(0)).double()
    X[:, count - 1 :] = 0.5 + 0.002 * (X[:, count - 1 :] - 0.5)
    for x in X.tolist():
        study.add(dict(zip(names, x, strict=True)), outputs(x))
    seconds = []
    for _ in range(4):
        spent, (trial,) = clocked(study.ask)
        study.tell(trial, outputs([*trial.x.values()]))
        seconds.append(spent)
    return median(seconds[1:])


def fronts():
    """The small front is the peer, since Optuna's GP takes too long on the large ones."""
    pairs = {count: [front_seconds(count, size) for size in (30, 300)] for count in (2, 3, 4)}
    rows = [[count, f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.1f}"] for count, (a, b) in pairs.items()]
    return table(["objectives", "a front of 30", "of 300", "ratio"], rows)


PARTS = {"fronts": fronts, "warm": warm, "batches": batches, "studies": studies}
