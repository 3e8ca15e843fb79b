"""Measure the cost ratio of the two meshes of each finite-element problem."""

import time
from statistics import median

import suite  # noqa: F401  (first: it pins the threads)
from suite.cache import table, write_section

from mfbo import problems


def seconds(problem, fidelity):
    start = time.process_time()
    problem({name: sum(bounds) / 2 for name, bounds in problem.space.items()}, fidelity)
    return time.process_time() - start


if __name__ == "__main__":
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
    print(text := table(["problem", "coarse", "fine", "ratio", "its price"], rows))
    write_section("speed.md", "meshes", text)
