"""Compare the working tree with the stored baseline, on paired seeds of the design problems."""

import re
import time
from dataclasses import replace
from functools import partial

import numpy as np

from suite import fronts
from suite.arena import LONG_FAMILIES, after_the_target, long_run
from suite.cache import Cache
from suite.meter import play
from suite.problems import curves, design, ranges
from suite.problems.fronts import HALVES, POINTS
from suite.problems.fronts import PROBLEMS as FRONTS
from suite.tables import interval, log_ratios, ratio_cell, table
from suite.tools.ablations import ABLATIONS
from suite.tools.own import mfbo_loop

_VOLUME = 0.95  # a front's target, as a share of the best peer's final hypervolume


def _fast(problems):
    return {name: problem for name, problem in problems.items() if not problem.is_slow}


def main(arguments):
    start, peers = time.time(), Cache("fronts-peers").read()
    loop = ABLATIONS[arguments.part] if arguments.part else mfbo_loop
    families = {family: own for family, p in design.FAMILIES.items() if (own := _fast(p))}
    long = {name: p for family in LONG_FAMILIES for name, p in families[family].items()}
    kinds = {  # each with its number of seeds
        "one objective": (_fast(design.PROBLEMS), 4),
        "fronts": (
            {
                f"{name} front": replace(problem, target=-_VOLUME * fronts.best_volume(peers, name))
                for name, problem in _fast(FRONTS).items()
                if name in HALVES["design"]
            },
            8,
        ),
        "ranges": (_fast(ranges.PROBLEMS), 8),
        "curves": (curves.PROBLEMS, 6),
    }
    jobs = {f"mfbo, long/{n}/0": partial(long_run, loop, n, p, 0) for n, p in long.items()}
    for problems, seeds in kinds.values():
        for name, problem in problems.items():
            own = name.removesuffix(" front")  # a problem may also occur with one objective
            options = {"reference_point": POINTS[own]} if problem.objectives > 1 else {}
            for seed in range(seeds):
                jobs[f"mfbo/{name}/{seed}"] = partial(play, loop, own, problem, seed, **options)

    latest, baseline = Cache("quick-latest", own=True), Cache("quick-baseline")
    if not arguments.resume:
        latest.write({})
    rows = latest.fill(jobs, arguments)
    if arguments.save:
        baseline.write(dict(sorted((baseline.read() | rows).items())))
    before = {key: row for key, row in baseline.read().items() if key in rows}
    results = rows | {re.sub("^mfbo", "baseline", key): row for key, row in before.items()}

    everything = {name: p for problems, _ in kinds.values() for name, p in problems.items()}
    groups = families | {f"**{kind}**": problems for kind, (problems, _) in kinds.items()}
    lines = [
        [name, ratio_cell(results, "mfbo", "baseline", own), _verdict(results, own)]
        for name, own in (groups | {"**all**": everything}).items()
    ]
    commits = " and ".join(sorted({row["commit"] for row in before.values()}))
    print(table(["problems", f"cost over that of {commits}", ""], lines), end="\n\n")
    lines = [
        [tool, *after_the_target(results, tool, long), f"{_milliseconds(own):.0f}"]
        for tool, own in (("mfbo", rows), ("baseline", before))
    ]
    print(table(["", "long runs that reached", "median gap", "repeats", "ms a suggestion"], lines))
    for key in (key for key, row in rows.items() if row["outcome"].startswith("failed")):
        print(f"{key} {rows[key]['outcome']}")
    print(f"\nThat took {time.time() - start:.0f} s.")


def _verdict(results, problems):
    logs = log_ratios(results, "mfbo", "baseline", problems)
    _, low, high = interval(logs) if logs else (1, 1, 1)
    return "worse" if low > 1 else "better" if high < 1 else ""


def _milliseconds(rows):
    """The geometric mean over runs. It compares only on the machine that made the baseline."""
    times = [
        max(row["seconds"], 0.01) / row["suggestions"]
        for row in rows.values()
        if row["suggestions"]
    ]
    return 1e3 * np.exp(np.log(times).mean())
