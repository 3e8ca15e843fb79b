"""One worker against eight, with `"auto"`."""

import heapq
import math
import time
import warnings
from dataclasses import replace
from functools import partial
from statistics import geometric_mean, mean

import mf2
import numpy as np

import mfbo
from suite.cache import Cache
from suite.meter import play
from suite.problems import classic, design
from suite.tables import gather, table, write_sections
from suite.targets import reference
from suite.tools.own import outputs_of, study_of

_SCATTER = 0.2  # of a run's time, so that workers fall out of step as real ones do
TOP_SECONDS, SEEDS = 10.0, range(100, 105)
FRESH_SEEDS, MANY_RUNS = range(1000, 1003), 25
FUNCTIONS = {
    "himmelblau": lambda: mf2.himmelblau,
    "hartmann3": lambda: mf2.adjustable.hartmann3(0.25),
    "hartmann6": lambda: mf2.hartmann6,
    "borehole": lambda: mf2.borehole,
}


def with_sleep(name, workers, seed):
    """Until the arena's target. Runs that are still under way then do not count as waiting."""
    function, known, build = (
        FUNCTIONS[name](),
        reference(name, classic.PROBLEMS[name]),
        FUNCTIONS[name],
    )
    target = known["optimum"] + 0.005 * known["usual_gap"]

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


def sleeping(arguments):
    """Real workers, on small problems whose simulator sleeps."""
    keys = [(name, workers, seed) for workers in (1, 8) for seed in SEEDS for name in FUNCTIONS]
    jobs = {"/".join(map(str, key)): partial(with_sleep, *key) for key in keys}
    results = Cache("workers", own=True).fill(jobs, arguments)
    rows, gains = [], []
    for name in FUNCTIONS:
        one, eight = (gather(results, f"{name}/{workers}") for workers in (1, 8))
        times = [mean_wait(runs, "seconds") for runs in (one, eight)]
        gains.append(times[0] / times[1])
        busy = mean(run["busy"] for run in eight)
        rows.append([name, *(f"{t:.0f} s" for t in times), f"{gains[-1]:.1f}", f"{busy:.0%}"])
    rows.append(["geometric mean", "", "", f"{geometric_mean(gains):.1f}", ""])
    header = ["problem", "1 worker", "8 workers", "times sooner", "8 workers busy"]
    write_sections("speed.md", {"workers": table(header, rows)}, results)


def on_workers(name, seed, workers, *, in_rounds=False):
    """A free worker asks for a run at once; or `in_rounds`, all wait and ask together."""
    record = {"clock": 0.0, "top runs": 0}

    def loop(meter):
        study, running, rng = study_of(meter), [], np.random.default_rng(seed)
        warnings.simplefilter("error", mfbo.FallbackWarning)
        while True:
            for trial in study.ask(workers - len(running)) if not (in_rounds and running) else []:
                takes = meter.task.price(trial.fidelity) * rng.uniform(1 - _SCATTER, 1 + _SCATTER)
                heapq.heappush(running, (record["clock"] + takes, trial.id, trial))
            if not running:
                return
            record["clock"], _, trial = heapq.heappop(running)
            record["top runs"] += trial.fidelity == meter.task.top
            study.tell(trial, outputs_of(meter, trial, trial.fidelity))

    # Several workers may spend more, but not wait longer than half of what one may.
    problem = design.PROBLEMS[name]
    problem = replace(problem, fixed_budget=max(workers / 2, 2) * problem.budget)
    return play(loop, name, problem, seed) | record


def simulated(arguments):
    """A simulated clock, on the arena's problems that take one worker many top runs."""

    def fill(way, names, **options):
        jobs = {
            f"{way}/{name}/{seed}": partial(on_workers, name, seed, **options)
            for name in names
            for seed in FRESH_SEEDS
        }
        return Cache("workers-simulated", own=True).fill(jobs, arguments)

    def is_long(runs):
        """One that one worker never solves would show nothing."""
        solved = any(run["outcome"] == "reached" for run in runs)
        return solved and geometric_mean(run["top runs"] for run in runs) >= MANY_RUNS

    names = [name for name, problem in design.PROBLEMS.items() if not problem.is_slow]
    results = fill("one", names, workers=1)
    names = [name for name in names if is_long(gather(results, f"one/{name}"))]
    fill("free", names, workers=8)
    results, cells = fill("rounds", names, workers=8, in_rounds=True), []
    for way in ("free", "rounds"):
        waits = [
            [mean_wait(gather(results, f"{w}/{n}"), "clock") for w in ("one", way)] for n in names
        ]
        gains = [one / eight for one, eight in waits]
        cells.append(f"{geometric_mean(gains):.1f} ({min(gains):.1f} to {max(gains):.1f})")
    header = ["problems", "times sooner, each worker on its own", "in rounds of `ask(8)`"]
    write_sections(
        "speed.md", {"simulated workers": table(header, [[len(names), *cells]])}, results
    )


def main(arguments):
    (sleeping if arguments.part == "sleeping" else simulated)(arguments)
