"""The cost of a Pareto front, beside Optuna and BoTorch."""

import math
from functools import partial
from statistics import fmean, geometric_mean

from suite.cache import run_all
from suite.meter import cost_to, play
from suite.problems.fronts import HALVES, POINTS, PROBLEMS, runs_needed
from suite.problems.ranges import RangeProblem
from suite.tables import gather, table, write_sections
from suite.tools.fronts import PEERS
from suite.tools.own import mfbo_loop

SEEDS = range(1000, 1003)  # the method was designed on seeds from 0 up
OWN = {"mfbo": mfbo_loop, "mfbo, limits": partial(mfbo_loop, limited=True)}


def _jobs(tools):
    """BoTorch's tools take minutes a run. HVKG gets the problems of its tutorial's kind."""
    options = {"traced": True, "to_the_end": True}
    return {
        f"{tool}/{name}/{seed}": partial(
            play, loop, name, problem, seed, reference_point=POINTS[name], **options
        )
        for tool, loop in tools.items()
        for name, problem in PROBLEMS.items()
        for seed in (SEEDS[:-1] if tool in ("qLogNEHVI", "MOMF", "HVKG") else SEEDS)
        if tool != "HVKG" or isinstance(problem, RangeProblem)
    }


def _volume(results, tool, name):
    runs = gather(results, f"{tool}/{name}")
    return fmean([-run["progress"][-1][1] if run["progress"] else 0 for run in runs] or [0])


def best_volume(results, name):
    """The best peer's mean final hypervolume."""
    return max(_volume(results, peer, name) for peer in PEERS)


def _ratios(results, name):
    """mfbo's costs and that of knowing the front, as shares of the budget; then mfbo's time."""
    problem, best = PROBLEMS[name], best_volume(results, name)
    runs = {tool: gather(results, f"{tool}/{name}") for tool in [*OWN, "Optuna GP"]}
    costs = [geometric_mean(cost_to(-best, run, problem) for run in runs[tool]) for tool in OWN]
    costs.append(math.nan if problem.is_slow else runs_needed(problem, POINTS[name], best))
    ours, theirs = (
        fmean(run["seconds"] / run["suggestions"] for run in runs[tool])
        for tool in ("mfbo", "Optuna GP")
    )
    return [*(cost / problem.budget for cost in costs), ours / theirs]


def main(arguments):
    results = run_all("fronts", _jobs(OWN), _jobs(PEERS), arguments)
    volumes, costs = [], []
    for name in PROBLEMS:
        shares = (_volume(results, tool, name) / best_volume(results, name) for tool in OWN | PEERS)
        volumes.append([name, *(f"{share:.3f}" if share else "-" for share in shares)])
    for half, names in HALVES.items():
        ratios = {name: _ratios(results, name) for name in names}
        columns = zip(*ratios.values(), strict=True)
        ratios[f"**{half} half**"] = [math.exp(fmean(map(math.log, own))) for own in columns]
        for name, own in ratios.items():
            costs.append([name, *("-" if math.isnan(ratio) else f"{ratio:.2f}" for ratio in own)])
    sections = {
        "costs": table(["problem", "cost", "with limits", "knowing the front", "time"], costs),
        "volumes": table(["problem", *OWN, *PEERS], volumes),
    }
    write_sections("fronts.md", sections, results)
