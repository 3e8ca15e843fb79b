"""The experiments of the three Kriging papers, and their tables."""

from functools import partial
from statistics import mean, median

import torch

import mfbo
from mfbo import methods, problems
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Search
from mfbo.methods.published.models import predicted_optimum
from mfbo.optim import ISMA, SMA
from suite.tables import gather, spread, table, verdict

# Case -> the paper's mean added cost (case 6 corrected to cost ratio 4), and VFEEI's deviation.
VFEEI_METHODS = ["vfeei", "vf-ei", "aei", "vf-pi", "vf-lcb"]
VFEEI_CASES = {
    1: (3.88, 5.85, 5.53, 6.28, 7.53),
    2: (2.98, 4.09, 4.96, 5.93, 4.14),
    3: (4.98, 7.27, 6.80, 6.59, 4.82),
    4: (9.45, 17.13, 19.40, 14.93, 17.50),
    5: (19.11, 36.64, 38.02, 32.36, 65.39),
    6: (8.59, 21.93, 11.04, 22.90, 20.14),
}
VFEEI_LIMIT, TOLERANCE = 40, 0.01

SEARCH_MEANS = {  # the paper's means for SMA and ISMA
    "schwefel10": (-4189.8226, -4189.8272),
    "rastrigin30": (0, 0),
    "griewank30": (0, 0),
    "kowalik": (3.42e-4, 3.31e-4),
    "hartmann6": (-3.2824, -3.322),
    "shekel10": (-10.5361, -10.5364),
}
SEARCHES = {
    "SMA": SMA(generations=1000),
    "ISMA as printed": ISMA(generations=1000, as_printed=True),
    "SMA, diagonal": SMA(generations=1000, diagonal=True),
    "ISMA as printed, diagonal": ISMA(generations=1000, as_printed=True, diagonal=True),
    "ISMA": ISMA(generations=1000),
}

CLCB_TARGETS = {  # the target and the limit on the added cost, from the authors' code
    "gano": (5.670, 50), "g4": (-30665, 50), "g5mod": (5130, 50), "g6": (-6960, 50),
    "g8": (-0.0957, 100), "g24": (-5.507, 50), "hesse": (-309, 50), "pressure_vessel": (7007, 50),
    "speed_reducer": (2995, 50), "g1": (-14.8, 100), "g7": (28, 100), "g9": (1000, 200),
}  # fmt: skip
CLCB_SLOW = ("g9",)
CLCB_BATCHED = ("gano", "g6", "g8", "g24")

KSO_RANGES = {  # the budget, then the paper's best and worst of 15 runs
    "goldstein_price": (60, 3.0001, 3.0458),
    "cross_in_tray": (60, -2.06261, -2.0625),
    "ackley5": (120, 0.0131, 3.9258),
    "hartmann6": (140, -3.32236, -3.3223),
    "trid9": (200, -104.48, -49.97),
    "f16": (340, 26.576, 30.197),
}
EGO_RANGES = {  # the same of its EGO
    "goldstein_price": (3.0437, 4.6983),
    "cross_in_tray": (-2.0626, -2.0622),
    "ackley5": (0.7662, 2.5279),
    "hartmann6": (-3.3220, -3.1866),
    "trid9": (-76.55, -34.56),
    "f16": (37.596, 42.971),
}
KSO_SLOW = ("f16",)
KSO_READINGS = {"kso-his": {}, "kso-his, nugget 1e-6": {"nugget": 1e-6}}


def after_design(problem, method, seed, *, ratio=4, per_input=3, **options):
    """A study whose first design is run: `per_input` top points an input, twice as many cheap."""
    dim = len(problem.space)
    arguments = {**problem.arguments, "fidelities": {"low": 1 / ratio, "high": 1.0}}
    method = method(top_points=per_input * dim, cheap_points=2 * per_input * dim, **options)
    study = mfbo.Study(**arguments, method=method, noisy=False, seed=seed)
    for trial in study.ask(per_input * dim * (1 if method.top_only else 3)):
        study.tell(trial, problem(trial.x, trial.fidelity))
    return study


def predicted_minimum(study):
    """Of the model that the method has just fitted for its next point."""
    history, method = study._core.planner().history(), study._core.method()
    models = method.models(history, dict(study._core.records.search["state"]), refit=False)
    with torch.no_grad():
        return -predicted_optimum(
            models, Search(Batch(history, 1), method.population_search(history))
        ).score


def vfeei_run(case, name, seed, **options):
    """The added cost until the predicted minimum, and until a real run, is within the tolerance."""
    problem = problems.get(f"vfeei_case{case}")
    kind = methods.catalog.method_class(name)
    study = after_design(problem, kind, seed, per_input=10 if case == 6 else 3, **options)
    design, costs = study.cost, {"predicted": None, "real": None}
    while None in costs.values() and (added := study.cost - design) < VFEEI_LIMIT:
        if costs["real"] is None and study.best.value <= problem.optimum + TOLERANCE:
            costs["real"] = added
        (trial,) = study.ask()
        if (
            costs["predicted"] is None
            and abs(predicted_minimum(study) - problem.optimum) <= TOLERANCE
        ):
            costs["predicted"] = added
        study.tell(trial, problem(trial.x, trial.fidelity))
    return {**costs, "design": design}


def search_run(name, search, *, shifted):
    """30 runs as one batch. The shift moves an optimum at the origin by 0.3 of the half-width."""
    problem = problems.get(name)
    shift = 0.3 * problem.bounds[1] * shifted
    found = SEARCHES[search].minimize(
        lambda X: problem.evaluate(X - shift)[..., 0],
        problem.bounds,
        runs=30,
        generator=torch.Generator().manual_seed(0),
    )
    return {"values": [float(f"{value:.9g}") for value in found.value]}


def clcb_run(name, method, ratio, batch, seed):
    problem, (target, limit) = problems.get(name), CLCB_TARGETS[name]
    options = {"batch": batch} if batch > 1 else {}
    study = after_design(
        problem, methods.catalog.method_class(method), seed, ratio=ratio, **options
    )
    design, rounds = study.cost, 0
    while study.cost - design < limit and not (study.best and study.best.value <= target):
        rounds += 1
        for trial in study.ask(10**4 if batch > 1 else 1):
            study.tell(trial, problem(trial.x, trial.fidelity))
    return {
        "cost": study.cost - design,
        "design": design,
        "rounds": rounds,
        "value": study.best and study.best.value,
    }


def kso_run(name, method, seed):
    problem = problems.get(name)
    chosen = method if method == "ego" else methods.KSOHIS(raw_values=True, **KSO_READINGS[method])
    budget = KSO_RANGES[name][0]
    return {
        "value": mfbo.minimize(
            problem,
            **problem.arguments,
            budget=budget,
            method=chosen,
            noisy=False,
            seed=seed,
            progress=False,
        ).value
    }


def jobs(seed, *, full):
    """The experiments of one seed. Those that take minutes a run get three seeds."""
    few, found = full or seed < 3, {}
    for case in VFEEI_CASES:
        for name in VFEEI_METHODS if full or case <= 3 else VFEEI_METHODS[:2]:
            found[f"vfeei/{case}/{name}"] = partial(vfeei_run, case, name, seed)
    for name in SEARCH_MEANS if seed == 0 else ():
        for search in SEARCHES:
            found[f"search/{name}/{search}"] = partial(search_run, name, search, shifted=False)
            if SEARCH_MEANS[name] == (0, 0):
                found[f"search/{name} shifted/{search}"] = partial(
                    search_run, name, search, shifted=True
                )
    for name in CLCB_TARGETS:
        variants = [("vf-clcb", 4, 1)] if few or name not in CLCB_SLOW else []
        if full or name in CLCB_BATCHED:
            variants += [("vf-clcb", 4, 5), ("vf-clcb", 4, 10), ("cei", 4, 1)]
        if full:
            variants += [("vf-clcb", 10, 1), ("vf-clcb", 25, 1), ("vf-lcb", 4, 1)]
        for method, ratio, batch in variants:
            found[f"clcb/{name}/{method}/{ratio}/{batch}"] = partial(
                clcb_run, name, method, ratio, batch, seed
            )
    for name, (budget, _, _) in KSO_RANGES.items():
        readings = list(KSO_READINGS) if full or name == "ackley5" else ["kso-his"]
        for method in [*readings, "ego"] if full or budget == 60 else readings:
            if few or name not in KSO_SLOW:
                found[f"kso/{name}/{method}"] = partial(kso_run, name, method, seed)
    return found


def vfeei_table(results):
    def costs(case, name, count):
        rows = gather(results, f"vfeei/{case}/{name}")
        return [VFEEI_LIMIT if row[count] is None else row[count] for row in rows]

    rows, others = [], []
    for case, paper in VFEEI_CASES.items():
        ours, real = costs(case, "vfeei", "predicted"), costs(case, "vfeei", "real")
        design = gather(results, f"vfeei/{case}/vfeei")[0]["design"]
        below = [
            "yes" if mean(ours) < rival else "**no**"
            for rival in (paper[1], mean(costs(case, "vf-ei", "predicted")))
        ]
        total = f"{mean(real) + design:.1f}"
        rows.append(
            [
                case,
                paper[0],
                spread(ours),
                len(ours),
                verdict(ours, paper[0]),
                *below,
                spread(real),
                total,
            ]
        )
        pairs = zip(VFEEI_METHODS[1:], paper[1:], strict=True)
        others.append(
            [
                case,
                *(f"{spread(costs(case, name, 'predicted'))} ({figure})" for name, figure in pairs),
            ]
        )
    header = [
        "case",
        "paper",
        "ours",
        "seeds",
        "verdict",
        "below the paper's VF-EI",
        "below our VF-EI",
    ]
    main = table([*header, "to a real run", "that, with the first design"], rows)
    return (
        f"{main}\n\n{table(['case', *(f'`{name}` (paper)' for name in VFEEI_METHODS[1:])], others)}"
    )


def search_table(results):
    rows = []
    for name, paper in SEARCH_MEANS.items():
        for variant in (name, f"{name} shifted"):
            runs = [gather(results, f"search/{variant}/{search}") for search in SEARCHES]
            if all(runs):
                figures = paper if variant == name else ("", "")
                rows.append([variant, *figures, *(spread(run[0]["values"], 6) for run in runs)])
    return table(["function", "paper's SMA", "paper's ISMA", *SEARCHES], rows)


def clcb_table(results):
    rows = []
    for name, (target, _) in CLCB_TARGETS.items():
        for method, ratio in [
            ("vf-clcb", 4),
            ("vf-clcb", 10),
            ("vf-clcb", 25),
            ("vf-lcb", 4),
            ("cei", 4),
        ]:
            if runs := gather(results, f"clcb/{name}/{method}/{ratio}/1"):
                values, costs = (
                    [r["value"] for r in runs if r["value"] is not None],
                    [r["cost"] for r in runs],
                )
                met = "met" if len(values) == len(runs) else "**missed**"
                reached = sum(value <= target for value in values)
                counts = [
                    f"{len(values)} of {len(runs)}",
                    met if method == "vf-clcb" else "",
                    reached,
                ]
                rows.append(
                    [
                        name,
                        f"`{method}`",
                        ratio,
                        *counts,
                        spread(costs),
                        f"{mean(costs) + runs[0]['design']:.1f}",
                    ]
                )
    header = ["problem", "method", "cost ratio", "seeds with a feasible design", "verdict"]
    return table([*header, "at the target", "added cost", "with the first design"], rows)


def batch_table(results):
    """A round of one worker is one top run's cost, as the paper counts it."""
    rows, gains = [], {5: [], 10: []}
    for name in CLCB_TARGETS:
        costs = {
            q: [r["cost"] for r in gather(results, f"clcb/{name}/vf-clcb/4/{q}")]
            for q in (1, 5, 10)
        }
        if all(costs.values()):
            rounds = {q: [cost / q for cost in own] for q, own in costs.items()}
            for q, own in gains.items():
                own.append(mean(rounds[1]) / mean(rounds[q]))
            cells = [f"{own[-1]:.2f}" for own in gains.values()]
            rows.append([name, len(costs[10]), *map(spread, rounds.values()), *cells])
    papers = zip(gains.values(), (2.83, 4.00), strict=True)
    summary = [
        f"{spread(own)}: {verdict([-g for g in own], -paper)} ({paper:.2f})"
        for own, paper in papers
    ]
    header = [
        "problem",
        "seeds",
        "rounds, 1 worker",
        "5 workers",
        "10 workers",
        "gain at 5",
        "gain at 10",
    ]
    return table(header, [*rows, ["mean (paper)", "", "", "", "", *summary]])


def kso_verdict(values, best, worst):
    """The paper gives no mean, so all of our seeds are held to its range."""
    if max(values) < best:
        return "beaten"
    return "met" if max(values) <= worst else "near" if median(values) <= worst else "**missed**"


def kso_table(results):
    rows = []
    for name, (budget, *own) in KSO_RANGES.items():
        for method in [*KSO_READINGS, "ego"]:
            best, worst = EGO_RANGES[name] if method == "ego" else own
            if values := [row["value"] for row in gather(results, f"kso/{name}/{method}")]:
                ranges = f"{best} to {worst}", f"{min(values):.6g} to {max(values):.6g}"
                within = f"{sum(value <= worst for value in values)} of {len(values)}"
                judged = kso_verdict(values, best, worst)
                rows.append(
                    [name, budget, method, *ranges, f"{median(values):.6g}", within, judged]
                )
    header = ["function", "runs", "method", "paper", "ours", "median"]
    return table([*header, "seeds within the paper's worst", "verdict"], rows)


def tables(results):
    makers = [vfeei_table, search_table, clcb_table, batch_table, kso_table]
    return {maker.__name__.removesuffix("_table"): maker(results) for maker in makers}
