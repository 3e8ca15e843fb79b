"""One worker against eight, with `"auto"`. Writes into docs/speed.md."""

import argparse
import math
import time
from functools import partial
from statistics import geometric_mean, mean

import suite  # noqa: F401  (first: it pins the threads)

# isort: split
import mf2
import numpy as np
from suite.arena_problems import reference
from suite.cache import Cache, code_digest, table, write_section
from suite.verdicts import gather
from suite.wide.parallel import on_workers
from suite.wide.problems import HALVES, PROBLEMS

import mfbo

TOP_SECONDS, SEEDS = 10.0, range(100, 105)
FRESH_SEEDS, MANY_RUNS = range(1000, 1003), 25
FUNCTIONS = {
    "himmelblau": lambda: mf2.himmelblau,
    "hartmann3": lambda: mf2.adjustable.hartmann3(0.25),
    "hartmann6": lambda: mf2.hartmann6,
    "borehole": lambda: mf2.borehole,
}


def play(name, workers, seed):
    """Until the arena's target. Runs that are still under way then do not count as waiting."""
    function, known, build = FUNCTIONS[name](), reference(name), FUNCTIONS[name]
    target = known["optimum"] + 0.005 * (known["median"] - known["optimum"])

    def simulate(x, fidelity):
        start = time.time()
        time.sleep(TOP_SECONDS * (1 if fidelity == "high" else 0.1))
        value = getattr(build(), fidelity)(np.array(list(x.values())))
        return {"value": float(value[0]), "start": start, "end": time.time()}

    runs = mfbo.minimize(
        simulate,
        {f"x{i}": bounds for i, bounds in enumerate(function.bounds.T)},
        fidelities={"low": 0.1, "high": 1.0},
        budget=400,
        target=target,
        workers=workers,
        seed=seed,
        progress=False,
    ).trials
    begin = min(trial.outputs["start"] for trial in runs)
    hits = [t.outputs["end"] for t in runs if t.fidelity == "high" and t.value <= target]
    end = min(hits, default=max(trial.outputs["end"] for trial in runs))
    busy = sum(max(min(t.outputs["end"], end) - t.outputs["start"], 0) for t in runs)
    return {
        "outcome": "reached" if hits else "missed",
        "seconds": round(end - begin, 1),
        "busy": round(busy / workers / (end - begin), 3),
    }


def mean_wait(runs, clock):
    """The geometric mean of the runs' time on a clock. A miss counts double."""
    waits = [run[clock] * (1 if run["outcome"] == "reached" else 2) for run in runs]
    return geometric_mean(waits or [math.nan])


def sleeping(only):
    """Real workers, on small problems whose simulator sleeps."""
    cache = Cache("workers")
    jobs = {
        f"{n}/{w}/{s}": partial(play, n, w, s) for w in (1, 8) for s in SEEDS for n in FUNCTIONS
    }
    cache.fill(jobs, only)  # they mostly sleep, so start this several times
    if set(jobs) <= set(results := cache.read()):
        rows, gains = [], []
        for name in FUNCTIONS:
            one, eight = (gather(results, f"{name}/{workers}") for workers in (1, 8))
            times = [mean_wait(runs, "seconds") for runs in (one, eight)]
            gains.append(times[0] / times[1])
            busy = mean(run["busy"] for run in eight)
            rows.append([name, *(f"{t:.0f} s" for t in times), f"{gains[-1]:.1f}", f"{busy:.0%}"])
        rows.append(["geometric mean", "", "", f"{geometric_mean(gains):.1f}", ""])
        header = ["problem", "1 worker", "8 workers", "times sooner", "8 workers busy"]
        write_section("speed.md", "workers", table(header, rows))


def simulated(only):
    """A simulated clock, on the wide arena's problems that take one worker many top runs."""
    cache = Cache("workers-simulated", code_digest())

    def runs(name, way):
        key = f"{way}/{name}"
        job = partial(on_workers, name, workers=1 if way == "one" else 8, in_rounds=way == "rounds")
        cache.fill({f"{key}/{seed}": partial(job, seed) for seed in FRESH_SEEDS}, only, quiet=True)
        return gather(cache.read(), key)

    def wait(name, way):
        return mean_wait(runs(name, way), "clock")

    def is_long(name):
        """One that one worker never solves would show nothing."""
        alone = runs(name, "one")
        solved = any(run["outcome"] == "reached" for run in alone)
        return solved and geometric_mean(run["top runs"] for run in alone) >= MANY_RUNS

    rows = []
    for half, families in HALVES.items():
        names = [n for own in families.values() for n in own if not PROBLEMS[n].is_slow]
        names = list(filter(is_long, names))
        gains = [[wait(n, "one") / wait(n, way) for n in names] for way in ("free", "rounds")]
        cells = [
            f"{geometric_mean(own):.1f} ({min(own):.1f} to {max(own):.1f})" for own in gains if own
        ]
        rows.append([half, len(names), *cells])
    header = ["half", "problems", "times sooner, each worker on its own", "in rounds of `ask(8)`"]
    print(text := table(header, rows))
    write_section("speed.md", "simulated workers", text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clock", choices=["sleeping", "simulated"])
    parser.add_argument("--only", default="", help="a pattern for the runs' keys")
    arguments = parser.parse_args()
    (sleeping if arguments.clock == "sleeping" else simulated)(arguments.only)
