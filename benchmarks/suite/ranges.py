"""A range of fidelities beside lists of its places, and beside BoTorch."""

import math
from functools import partial
from statistics import geometric_mean

from suite.cache import run_all
from suite.meter import cost_to, play
from suite.problems.ranges import PROBLEMS
from suite.tables import cost_cell, gather, ratio_cell, table, write_sections
from suite.tools.botorch_loops import knowledge_gradient_on_a_range
from suite.tools.own import mfbo_loop

SEEDS = range(1000, 1006)  # the method was designed on seeds from 0 up
OWN = {
    "range": mfbo_loop,
    "two ends": partial(mfbo_loop, levels=[0.0, 1.0]),
    "three levels": partial(mfbo_loop, levels=[0.0, 0.5, 1.0]),
}


def _jobs(tools, seeds):
    return {
        f"{tool}/{name}/{seed}": partial(play, loop, name, problem, seed, traced=True)
        for tool, loop in tools.items()
        for name, problem in PROBLEMS.items()
        for seed in seeds
    }


def _peer_table(results):
    """The peer seldom reaches the target in its time, so the range is held to the gap it leaves."""
    rows, ratios = [], []
    for name, problem in PROBLEMS.items():
        (run,) = gather(results, f"BoTorch MFKG/{name}")
        spent, gap = run["progress"][-1] if run["progress"] else (run["cost"], math.inf)
        runs = gather(results, f"range/{name}")
        ours = geometric_mean(cost_to(max(gap, problem.target), own, problem) for own in runs)
        ratios.append(ours / spent)
        rows.append([name, f"{gap:.1%}", f"{spent:.1f}", f"{ours:.1f}", f"{ratios[-1]:.2f}"])
    header = ["problem", "its gap", "its cost", "the range's cost", "ratio"]
    return table(header, [*rows, ["**all**", "", "", "", f"{geometric_mean(ratios):.2f}"]])


def main(arguments):
    peers = _jobs({"BoTorch MFKG": knowledge_gradient_on_a_range}, SEEDS[:1])
    results = run_all("ranges", _jobs(OWN, SEEDS), peers, arguments)
    rows = [[n, *(cost_cell(results, tool, n, p) for tool in OWN)] for n, p in PROBLEMS.items()]
    ratios = [ratio_cell(results, "range", tool, PROBLEMS) for tool in list(OWN)[1:]]
    lists = table(["problem", *OWN], [*rows, ["**the range over each**", "", *ratios]])
    write_sections("ranges.md", {"lists": lists, "peer": _peer_table(results)}, results)
