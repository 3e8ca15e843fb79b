"""What the default and its peers pay on classic problems."""

from functools import partial
from statistics import geometric_mean

from suite.cache import Cache, run_all
from suite.meter import play
from suite.problems.classic import PROBLEMS, with_useless_level
from suite.tables import cost_cell, mean_cost, table, write_sections
from suite.targets import reference
from suite.tools.botorch_loops import botorch_gibbon, botorch_log_ei, plain_loop
from suite.tools.own import mfbo_loop, top_only
from suite.tools.peers import optuna_gp, optuna_loop, smt_optim_loop

SEEDS = range(100, 110)
OWN = {"mfbo": mfbo_loop, "plain loop": plain_loop}
PEERS = {
    "Optuna TPE": partial(optuna_loop, sampler="TPESampler"),
    "Optuna GP": optuna_gp,
    "BoTorch LogEI": botorch_log_ei,
    "SMT-Optim": smt_optim_loop,
    "BoTorch GIBBON": botorch_gibbon,
}
_SLOW_LOG_EI = "hartmann6", "bracket", "bowl20"  # over half a minute a run
_USELESS = "pure noise", "unrelated"
_USELESS_FOR = "forrester", "himmelblau", "camelback", "hartmann3", "hartmann6", "borehole"


def _jobs(tools):
    known = Cache("classic-peers").read()

    def seeds(tool, name):
        if tool == "BoTorch GIBBON" and PROBLEMS[name].constraints:
            return []  # it has no way to take them
        if known.get(f"{tool}/{name}/{SEEDS[0]}", {}).get("outcome") == "unfinished":
            return SEEDS[:1]
        is_slow = tool in ("BoTorch LogEI", "plain loop") and name in _SLOW_LOG_EI
        return SEEDS[:3] if is_slow or tool in ("SMT-Optim", "BoTorch GIBBON") else SEEDS

    return {
        f"{tool}/{name}/{seed}": partial(play, loop, name, problem, seed)
        for tool, loop in tools.items()
        for name, problem in PROBLEMS.items()
        for seed in seeds(tool, name)
    }


def main(arguments):
    own = _jobs(OWN)
    for name, seed in ((name, seed) for name in _USELESS_FOR for seed in SEEDS):
        problem = PROBLEMS[name]
        own[f"top only/{name}/{seed}"] = partial(play, top_only, name, problem, seed)
        for kind in _USELESS:
            spoilt = with_useless_level(problem, reference(name, problem), kind, seed)
            own[f"{kind}/{name}/{seed}"] = partial(play, mfbo_loop, name, spoilt, seed)
    results = run_all("classic", own, _jobs(PEERS), arguments)

    def cost(tool, name):
        return mean_cost(results, tool, name, PROBLEMS[name])

    def cells(tools, name):
        return [cost_cell(results, tool, name, PROBLEMS[name]) for tool in tools]

    def ratio(tool, peer, names):
        ratios = [cost(tool, n) / cost(peer, n) for n in names if cost(tool, n) and cost(peer, n)]
        return f"{geometric_mean(ratios):.2f} ({len(ratios)})" if ratios else "-"

    costs = []
    for name, problem in PROBLEMS.items():
        best = min(filter(None, (cost(peer, name) for peer in PEERS)))
        costs.append(
            [name, problem.dim, *cells(OWN | PEERS, name), f"{cost('mfbo', name) / best:.2f}"]
        )
    for tool in OWN:
        ratios = [ratio(tool, peer, PROBLEMS) for peer in PEERS]
        costs.append([f"**{tool} / peer** (problems)", "", "", "", *ratios, ""])
    useless = [[name, *cells(["top only", *_USELESS], name)] for name in _USELESS_FOR]
    ratios = [ratio(kind, "top only", _USELESS_FOR) for kind in _USELESS]
    useless.append(["**over top only** (problems)", "", *ratios])
    sections = {
        "cost": table(["problem", "inputs", *OWN, *PEERS, "mfbo / best peer"], costs),
        "useless": table(["problem", "top only", *_USELESS], useless),
    }
    write_sections("benchmarks.md", sections, results)
