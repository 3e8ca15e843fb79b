"""The default method beside stronger peers, on 53 problems. Writes into docs/wide-arena.md."""

import argparse
from functools import partial

import suite  # noqa: F401  (first: it pins the threads)
from suite.cache import Cache, code_digest, write_section
from suite.wide import tables
from suite.wide.ablations import ABLATIONS
from suite.wide.coverage import coverage
from suite.wide.meter import play
from suite.wide.problems import HALVES, PROBLEMS
from suite.wide.tools import OWN, PEERS

SEEDS = {"design": range(5), "confirmation": range(1000, 1005)}
FEW_SEEDS = 3  # for the ablations and the error bars
SLOW_SEED = 1001  # the only one of the knowledge gradient, which takes minutes a run


def takes(tool, name, half, seed):
    problem = PROBLEMS[name]
    if tool == "top only":
        return any(name in names for names in tables.harm_cases(half).values())
    if tool == "BoTorch MFKG":
        plain = not (problem.constraints or problem.integers or problem.choices)
        return plain and len(problem.costs) > 1 and seed == SLOW_SEED
    return True


def jobs(tools, half, seed):
    """Runs end at the target, but for the confirmation half's first seed, which gives the gaps."""
    to_the_end = seed == SEEDS["confirmation"][0]
    return {
        f"{tool}/{name}/{seed}": partial(play, loop, name, seed, to_the_end=to_the_end)
        for tool, loop in tools.items()
        for names in HALVES[half].values()
        for name in names
        if takes(tool, name, half, seed)
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("half", choices=HALVES)
    parser.add_argument("--only", default="", help="a pattern for tool/problem/seed")
    arguments = parser.parse_args()
    half, own, peers = arguments.half, Cache("wide-mfbo", code_digest()), Cache("wide-peers")
    ablations = ABLATIONS if half == "design" else {}
    all_seeds, few = SEEDS[half], SEEDS[half][:FEW_SEEDS]
    for cache, tools, seeds in [
        (own, OWN, all_seeds),
        (peers, PEERS, all_seeds),
        (own, ablations, few),
    ]:
        for seed in seeds:
            cache.fill(jobs(tools, half, seed), arguments.only, quiet=True)
    for name in HALVES[half]["solvers"]:
        covers = {f"coverage/{name}/{s}": partial(coverage, name, s) for s in few}
        own.fill(covers, arguments.only, quiet=True)
    results = {**peers.read(), **own.read()}
    if half == "design":
        paired = {key: row for key, row in results.items() if int(key.split("/")[-1]) in few}
        if any(key.split("/")[0] in ablations for key in paired):
            write_section("wide-arena.md", "ablation", tables.ablation_table(paired, ablations))
        print(tables.problem_table(results, [*OWN, *PEERS]), end="\n\n")
    else:
        write_section("wide-arena.md", "gaps", tables.gap_table(results, half, ["mfbo", *PEERS]))
    text = f"{tables.cost_table(results, half, list(PEERS))}\n\n{tables.harm_table(results, half)}"
    write_section("wide-arena.md", half, text)
    write_section("wide-arena.md", f"{half} coverage", tables.coverage_table(results, half))
    print(text)
