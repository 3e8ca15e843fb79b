"""The cost of a Pareto front, beside Optuna and BoTorch. Writes into docs/fronts.md."""

import argparse
import math
import warnings
from contextlib import suppress
from functools import partial
from statistics import fmean, geometric_mean, median

import suite  # noqa: F401  (first: it pins the threads)
from suite.cache import Cache, Over, code_digest, table, write_section
from suite.fronts.oracle import runs_needed
from suite.fronts.problems import HALVES, TASKS, Meter
from suite.fronts.tools import OWN, PEERS
from suite.verdicts import gather

SEEDS = range(1000, 1003)  # the method was designed on seeds from 0 up


def play(loop, name, seed):
    """A failure, and for mfbo a fallback too, ends a run with the front that it has."""
    meter, failure = Meter(name, seed), {}
    try:
        with warnings.catch_warnings(action="ignore"), suppress(Over):
            loop(meter)
    except Exception as error:
        failure = {"failed": type(error).__name__}
    return {**failure, "seconds": round(median(meter.times or [0]), 4), "progress": meter.progress}


def takes(tool, name, seed):
    """BoTorch's tools take minutes a run. HVKG gets the problems of its tutorial's kind."""
    if tool in ("qLogNEHVI", "MOMF", "HVKG") and seed == SEEDS[-1]:
        return False
    return tool != "HVKG" or TASKS[name].is_range


def final(runs):
    return fmean(run["progress"][-1][1] for run in runs) if runs else 0.0


def cost_to(volume, runs, budget):
    """The geometric mean over seeds. A miss counts twice the budget."""
    costs = [next((c for c, v in run["progress"] if v >= volume), 2 * budget) for run in runs]
    return geometric_mean(costs or [math.nan])


def figures(results, name):
    """Each tool's final hypervolume over the best peer's, then mfbo's costs and its time."""
    runs = {tool: gather(results, f"{tool}/{name}") for tool in [*OWN, *PEERS]}
    best, budget = max(final(runs[peer]) for peer in PEERS), TASKS[name].budget
    shares = [f"{final(own) / best:.3f}" if own else "-" for own in runs.values()]
    costs = [cost_to(best, runs[tool], budget) / budget for tool in OWN]
    ours, theirs = (
        fmean([run["seconds"] for run in runs[tool]] or [math.nan])
        for tool in ("mfbo", "Optuna GP")
    )
    is_formula = name not in ("bracket", "plate")
    known = runs_needed(TASKS[name], best) / budget if is_formula and best else math.nan
    return shares, [*costs, known, ours / theirs]


def _mean(ratios):
    return math.nan if any(map(math.isnan, ratios)) else geometric_mean(ratios)


def _cell(ratio):
    return "-" if math.isnan(ratio) else f"{ratio:.2f}"


def tables(results):
    volumes, costs = [], []
    for half, names in HALVES.items():
        found = {name: figures(results, name) for name in names}
        volumes += [[name, *shares] for name, (shares, _) in found.items()]
        ratios = {name: own for name, (_, own) in found.items()}
        ratios[f"**{half} half**"] = map(_mean, zip(*ratios.values(), strict=True))
        costs += [[name, *map(_cell, own)] for name, own in ratios.items()]
    return {
        "costs": table(["problem", "cost", "with limits", "knowing the front", "time"], costs),
        "volumes": table(["problem", *OWN, *PEERS], volumes),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for tool/problem/seed")
    only = parser.parse_args().only
    own, peers = Cache("fronts-mfbo", code_digest()), Cache("fronts-peers")
    for cache, tools in [(own, OWN), (peers, PEERS)]:
        jobs = {
            f"{tool}/{name}/{seed}": partial(play, loop, name, seed)
            for seed in SEEDS
            for tool, loop in tools.items()
            for name in TASKS
            if takes(tool, name, seed)
        }
        cache.fill(jobs, only, quiet=True)
    for section, text in tables({**own.read(), **peers.read()}).items():
        print(text, end="\n\n")
        write_section("fronts.md", section, text)
