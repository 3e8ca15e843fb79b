"""Measure the cost ratio of the two meshes of each finite-element problem."""

import time
from statistics import median

from mfbo import problems
from suite.tables import table


def seconds(problem, fidelity):
    start = time.process_time()
    problem({name: sum(bounds) / 2 for name, bounds in problem.space.items()}, fidelity)
    return time.process_time() - start


def ratios():
    rows = []
    for problem in map(problems.get, ("plate", "bracket")):
        pairs = [[seconds(problem, fidelity) for fidelity in problem.fidelities] for _ in range(25)]
        coarse, fine = map(median, zip(*pairs, strict=True))
        price = problem.fidelities["fine"] / problem.fidelities["coarse"]
        rows.append(
            [
                f"`{problem.name}`",
                f"{1e3 * coarse:.1f} ms",
                f"{1e3 * fine:.1f} ms",
                f"{fine / coarse:.1f}",
                f"{price:g}",
            ]
        )
    return table(["problem", "coarse", "fine", "ratio", "its price"], rows)
