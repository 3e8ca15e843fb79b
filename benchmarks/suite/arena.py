"""The default method beside what an engineer does by hand."""

import importlib
from dataclasses import replace
from functools import partial
from statistics import mean, median

from suite.cache import run_all
from suite.meter import play
from suite.tables import gather, ratio_cell, table, write_sections
from suite.tools.botorch_loops import botorch_knowledge_gradient
from suite.tools.own import mfbo_loop, top_only
from suite.tools.peers import optuna_gp, script

PEERS = {
    "two-stage": partial(script, two_stage=True, from_centre=False),
    "two-stage, centre": partial(script, two_stage=True, from_centre=True),
    "local": partial(script, two_stage=False, from_centre=False),
    "local, centre": partial(script, two_stage=False, from_centre=True),
    "Optuna GP": optuna_gp,
}
LONG_FAMILIES = "basins", "ripples"
_LONG_PEERS = "two-stage", "two-stage, centre"
_SLOW_SEED = 1001  # the only one of the knowledge gradient, which takes minutes a run


def long_run(loop, name, problem, seed):
    """Play twice the budget to its end."""
    return play(
        loop, name, replace(problem, fixed_budget=2 * problem.budget), seed, to_the_end=True
    )


def after_the_target(results, tool, problems):
    """Of long runs: those that reached the target, the median gap, and the share of repeats."""
    if not (runs := [run for name in problems for run in gather(results, f"{tool}, long/{name}")]):
        return ["-"] * 3
    reached = sum(run["outcome"] == "reached" for run in runs)
    gap = median(float("inf") if run["gap"] is None else max(run["gap"], 0) for run in runs)
    return f"{reached} of {len(runs)}", f"{gap:.0e}", f"{mean(r['repeats'] for r in runs):.0%}"


def main(arguments):
    half = arguments.part or "design"
    module = importlib.import_module(f"suite.problems.{half}")
    families = module.FAMILIES
    everything = {name: problem for own in families.values() for name, problem in own.items()}
    long = {name: everything[name] for family in LONG_FAMILIES for name in families[family]}
    harmful = {
        "a useless cheap level": families["useless"],
        "a cost ratio of 2": {name: p for name, p in everything.items() if p.costs[0] == 0.5},
    }

    def jobs(tools, problems, run=play):
        first = getattr(module, "FIRST_SEED", dict.fromkeys(everything, 2000))
        return {
            f"{tool}/{name}/{seed}": partial(run, loop, name, problem, seed)
            for tool, loop in tools.items()
            for name, problem in problems.items()
            for seed in range(first[name], first[name] + 5)
        }

    own = jobs({"mfbo": mfbo_loop}, everything) | jobs({"mfbo, long": mfbo_loop}, long, long_run)
    for problems in harmful.values():
        own |= jobs({"top only": top_only}, problems)
    peers = jobs(PEERS, everything)
    peers |= jobs({f"{tool}, long": PEERS[tool] for tool in _LONG_PEERS}, long, long_run)
    columns, groups = list(PEERS), {**families, "**all**": everything}
    if half == "design":
        plain = {
            name: p
            for name, p in everything.items()
            if p.top and not (p.constraints or p.integers or p.choices)
        }
        slow = jobs({"BoTorch MFKG": botorch_knowledge_gradient}, plain)
        peers |= {key: job for key, job in slow.items() if key.endswith(f"/{_SLOW_SEED}")}
        columns.append("BoTorch MFKG")
    results = run_all("wide", own, peers, arguments)

    by_family = [
        [family, *(ratio_cell(results, "mfbo", peer, problems) for peer in columns)]
        for family, problems in groups.items()
    ]
    harm = [[case, ratio_cell(results, "mfbo", "top only", p)] for case, p in harmful.items() if p]
    after = [[tool, *after_the_target(results, tool, long)] for tool in ("mfbo", *_LONG_PEERS)]
    parts = [
        table(["family", *columns], by_family),
        table(["with", "mfbo over itself on the top level alone"], harm),
        table(["at twice the budget", "reached the target", "median gap", "repeats"], after),
    ]
    write_sections("wide-arena.md", {half: "\n\n".join(parts)}, results)
