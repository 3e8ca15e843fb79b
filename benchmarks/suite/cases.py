"""Cases that the arena lacks, each made of its problems or of quadratics."""

from functools import partial
from statistics import geometric_mean, median

import numpy as np

from suite.cache import Cache
from suite.meter import play
from suite.problems.base import biased, ellipsoid, rotated
from suite.problems.confirmation import FAMILIES
from suite.problems.ranges import over_a_range
from suite.tables import gather, ratio_cell, table, write_sections
from suite.tools.own import mfbo_loop, top_only

SEEDS = range(2000, 2008)
LINEAR = {
    f"quadratic{d}": biased(20, rotated(d, partial(ellipsoid, condition=10))) for d in (3, 6, 10)
}
STOPPED = {
    name: problem
    for family in ("smooth", "valleys", "basins", "constraints", "kinks", "one level")
    for name, problem in FAMILIES[family].items()
}
# The share of a useless level's output at each place of a range. The rest is the truth's.
ENDS = {"fades": lambda place: 1 - place, "breaks off": lambda place: float(place < 0.4)}


def _with_useless_end(problem, share):
    def outputs(U, place):
        return share(place) * problem.outputs(U, 0) + (1 - share(place)) * problem.outputs(U, 1)

    return over_a_range(problem.dim, outputs, 50)


def _until_converged(meter):
    mfbo_loop(meter, min_gain=meter.task.target * meter.size / 5)


def main(arguments):
    def jobs(tool, loop, problems, seeds=SEEDS, **options):
        return {
            f"{tool}/{name}/{seed}": partial(play, loop, name, problem, seed, **options)
            for name, problem in problems.items()
            for seed in seeds
        }

    wanted = jobs("linear", mfbo_loop, LINEAR) | jobs("top only", top_only, FAMILIES["useless"])
    for end, share in ENDS.items():
        ranges = {name: _with_useless_end(own, share) for name, own in FAMILIES["useless"].items()}
        wanted |= jobs(end, mfbo_loop, ranges)
    wanted |= jobs("min_gain", _until_converged, STOPPED, SEEDS[:2], to_the_end=True)
    results = Cache("cases", own=True).fill(wanted, arguments)

    counts = {
        name: [run["top runs"] for run in gather(results, f"linear/{name}")] for name in LINEAR
    }
    linear = [
        [LINEAR[n].dim, median(own), f"{min(own)} to {max(own)}"] for n, own in counts.items()
    ]
    ends = [[end, ratio_cell(results, end, "top only", FAMILIES["useless"])] for end in ENDS]
    runs = [(run, p) for name, p in STOPPED.items() for run in gather(results, f"min_gain/{name}")]
    early = [(run, p) for run, p in runs if run["spent"] <= p.budget - 1]
    gaps = np.array([run["gap"] / (p.target / 5) for run, p in early])
    stopping = [
        f"{len(early)} of {len(runs)}",
        f"{geometric_mean(run['spent'] / p.budget for run, p in early):.0%}",
        *(int((gaps <= times).sum()) for times in (1, 5)),
    ]
    header = ["stopped early", "their share of the budget", "within `min_gain`", "within 5 times"]
    sections = {
        "linear": table(["inputs", "top runs, median", "over eight seeds"], linear),
        "ends": table(["the useless end", "cost over the top alone"], ends),
        "stopping": table(header, [stopping]),
    }
    write_sections("cases.md", sections, results)
