"""A range of fidelities beside lists of its places, and beside BoTorch. Writes docs/ranges.md."""

import argparse
import math
from functools import partial
from statistics import geometric_mean

import suite  # noqa: F401  (first: it pins the threads)
from suite.cache import Cache, code_digest, table, write_section
from suite.ranges import OWN, PEERS, PROBLEMS
from suite.verdicts import gather
from suite.wide.meter import TARGET, play

SEEDS = range(1000, 1006)  # the method was designed on seeds from 0 up
PEER_SEEDS = SEEDS[:1]


def cost_to(gap, runs, name):
    """The geometric mean over seeds. A miss or a failure counts twice the budget."""
    missed = 2 * PROBLEMS[name].budget
    costs = [next((c for c, g in run["progress"] if g <= gap), missed) for run in runs]
    return geometric_mean(costs or [math.nan])


def lists_table(results):
    runs = {name: [gather(results, f"{tool}/{name}") for tool in OWN] for name in PROBLEMS}
    costs = {name: [cost_to(TARGET, own, name) for own in runs[name]] for name in PROBLEMS}
    rows = [
        [
            name,
            *(f"{c:.1f} ({_reached(own)})" for c, own in zip(costs[name], runs[name], strict=True)),
        ]
        for name in PROBLEMS
    ]
    ratios = [geometric_mean(row[0] / row[k] for row in costs.values()) for k in range(len(OWN))]
    return table(
        ["problem", *OWN], [*rows, ["**the range over each**", *map("{:.2f}".format, ratios)]]
    )


def _reached(runs):
    return f"{sum(run['outcome'] == 'reached' for run in runs)}/{len(runs)}"


def peer_table(results):
    """The peer seldom reaches the target in its time, so the range is held to the gap it leaves."""
    rows, ratios = [], []
    for name in PROBLEMS:
        for run in gather(results, f"BoTorch MFKG/{name}"):
            spent, gap = run["progress"][-1] if run["progress"] else (run["cost"], math.inf)
            ours = cost_to(max(gap, TARGET), gather(results, f"range/{name}"), name)
            ratios.append(ours / spent)
            rows.append([name, f"{gap:.1%}", f"{spent:.1f}", f"{ours:.1f}", f"{ratios[-1]:.2f}"])
    header = ["problem", "its gap", "its cost", "the range's cost", "ratio"]
    return table(
        header, [*rows, ["**all**", "", "", "", f"{geometric_mean(ratios or [math.nan]):.2f}"]]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for tool/problem/seed")
    only = parser.parse_args().only
    own, peers = Cache("ranges-mfbo", code_digest()), Cache("ranges-peers")
    for cache, tools, seeds in [(own, OWN, SEEDS), (peers, PEERS, PEER_SEEDS)]:
        jobs = {
            f"{tool}/{name}/{seed}": partial(play, loop, name, seed, problems=PROBLEMS, traced=True)
            for seed in seeds
            for tool, loop in tools.items()
            for name in PROBLEMS
        }
        cache.fill(jobs, only, quiet=True)
    results = {**own.read(), **peers.read()}
    for section, text in {"lists": lists_table(results), "peer": peer_table(results)}.items():
        print(text, end="\n\n")
        write_section("ranges.md", section, text)
