"""The experiments of the MRSO and ASIM papers, and their tables."""

import itertools
from functools import partial
from statistics import mean

import torch
from scipy.stats import mannwhitneyu

import mfbo
from mfbo import methods, problems
from mfbo.problems.queues import fab
from suite.tables import gather, spread, table, verdict

MFB_MEANS = {  # (inputs, method) -> the paper's means on F1 to F10
    (10, "dycors"): (2.32, 1.87, 2.32, 2.32, 2.55, 2.58, 2.55, 2.56, 2.45, 2.41),
    (10, "bfgs"): (1.29, 0.971, 1.32, 1.09, 0.964, 1.02, 0.876, 0.893, 1.19, 1.37),
    (30, "dycors"): (7.16, 4.50, 7.16, 7.16, 6.86, 6.82, 6.86, 7.03, 6.48, 6.54),
    (30, "bfgs"): (5.84, 4.22, 6.38, 5.15, 6.98, 5.89, 4.80, 4.64, 6.66, 7.46),
}
MFB_DEFAULT = [(1, 10), (5, 10), (9, 10), (1, 30)]
QUEUE_BUDGETS = {"tandem_queues": 40, "fab": 150}  # the paper gives only the factory's
ASIM_RESULTS = {
    "welded_beam": (1.724852, 565),
    "spring": (0.01266654, 5141),
    "g10": (7049.2627, 19522),
}
MAM_RESULTS = {
    "welded_beam": (1.725563, 122),
    "spring": (0.01268243, 7871),
    "g10": (7056.466, 19095),
}


def solve(problem, method, budget, seed):
    chosen = methods.MRSO(detection=method) if method in ("bfgs", "ga", "meda") else method
    return mfbo.minimize(
        problem,
        **problem.arguments,
        budget=budget,
        method=chosen,
        noisy=False,
        seed=seed,
        progress=False,
    )


def mfb_run(name, method, seed):
    problem = problems.get(name)
    return {"value": solve(problem, method, 15 * len(problem.space) + 350, seed).value}


def queue_run(name, method, seed, *, full_horizon=False):
    """Besides the best value seen, which is a lucky draw, an unbiased value of its design."""
    problem = fab(jobs=2_000_000) if full_horizon else problems.get(name)
    result = solve(problem, method, QUEUE_BUDGETS[name], seed)
    x = torch.tensor(list(result.x.values()), dtype=torch.float64)
    if name == "fab":
        return {"value": result.value, "true": float(problems.get("fab_exponential").evaluate(x))}
    return {
        "value": result.value,
        "true": float(problem.evaluate(x.expand(8, -1), seed=seed).mean()),
    }


def asim_run(name, method, seed):
    """The best value within the paper's number of runs. On the welded beam, it goes on to 2,000."""
    runs = (ASIM_RESULTS if method == "asim" else MAM_RESULTS)[name][1]
    result = solve(problems.get(name), method, max(runs, 2000), seed)
    feasible = [t for t in result.trials if t.value and max(list(t.outputs.values())[1:]) <= 1]
    within = min((t.value for t in feasible if t.id < runs), default=None)
    return {"value": within, "final": result.value if result.feasible else None}


def jobs(seed, *, full):
    found = {}
    everything = [(number, dim) for dim in (10, 30) for number in range(1, 11)]
    for number, dim in everything if full else MFB_DEFAULT:
        for name in (f"mrso_f{number}_d{dim}", f"mrso_f{number}_d{dim}_shifted"):
            others = ["ga", "meda"] if full or (name == "mrso_f1_d10_shifted" and seed < 3) else []
            for method in ["dycors", "bfgs", *others]:
                found[f"mfb/{name}/{method}"] = partial(mfb_run, name, method, seed)
    for method in ("dycors", "bfgs"):
        for name in QUEUE_BUDGETS:
            found[f"queue/{name}/{method}"] = partial(queue_run, name, method, seed)
        if full and seed < 3:
            found[f"queue/fab in full/{method}"] = partial(
                queue_run, "fab", method, seed, full_horizon=True
            )
    for name in ASIM_RESULTS:
        for method in ("asim", "mam") if full or name == "welded_beam" else ("asim",):
            if full or seed < 3 or name != "g10":
                found[f"asim/{name}/{method}"] = partial(asim_run, name, method, seed)
    return found


def mfb_table(results):
    rows = []
    for dim in (10, 30):
        for number, shift in itertools.product(range(1, 11), ("", "_shifted")):
            values = {
                method: [
                    r["value"]
                    for r in gather(results, f"mfb/mrso_f{number}_d{dim}{shift}/{method}")
                ]
                for method in ("bfgs", "dycors", "ga", "meda")
            }
            if not values["bfgs"]:
                continue
            cells = [f"F{number}, {dim} inputs{', shifted' * bool(shift)}", len(values["bfgs"])]
            for method in ("bfgs", "dycors"):
                paper = MFB_MEANS[dim, method][number - 1]
                cells += [paper, f"{spread(values[method])}: {verdict(values[method], paper)}"]
            others = [
                f"{m} {spread(values[m])} ({len(values[m])})" for m in ("ga", "meda") if values[m]
            ]
            rows.append([*cells, lead(values["bfgs"], values["dycors"]), ", ".join(others)])
    header = ["problem", "seeds", "paper's MRSO", "ours", "paper's DYCORS", "ours"]
    return table([*header, "who leads", "other detections (seeds)"], rows)


def lead(mrso, dycors):
    if mannwhitneyu(mrso, dycors).pvalue >= 0.05:
        return "neither"
    return "MRSO" if mean(mrso) < mean(dycors) else "DYCORS"


def queue_table(results):
    rows = []
    for name in [*QUEUE_BUDGETS, "fab in full"]:
        runs = [gather(results, f"queue/{name}/{method}") for method in ("bfgs", "dycors")]
        if all(runs):
            seen, true = ([[row[key] for row in own] for own in runs] for key in ("value", "true"))
            rows.append([name, len(runs[0]), *(spread(own, 4) for own in seen + true), lead(*true)])
    header = ["problem", "seeds", "MRSO, best seen", "DYCORS, best seen"]
    return table([*header, "MRSO, its true value", "DYCORS, its true value", "who leads"], rows)


def asim_table(results):
    rows = []
    for method, papers in [("asim", ASIM_RESULTS), ("mam", MAM_RESULTS)]:
        for name, (paper, runs) in papers.items():
            if own := gather(results, f"asim/{name}/{method}"):
                values = [row["value"] for row in own if row["value"] is not None]
                # The paper prints seven digits.
                judged = verdict([float(f"{value:.7g}") for value in values], paper)
                feasible = f"{len(values)} of {len(own)}"
                rows.append([name, f"`{method}`", runs, paper, spread(values, 8), feasible, judged])
    return table(["problem", "method", "runs", "paper", "ours", "feasible seeds", "verdict"], rows)


def tables(results):
    return {"mfb": mfb_table(results), "queue": queue_table(results), "asim": asim_table(results)}
