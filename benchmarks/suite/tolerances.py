"""Design to a reliability, judged by simulations of the truth."""

import shutil
import tempfile
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

import mfbo
from mfbo.cli.main import main as command
from mfbo.cli.study_file import StudyFile
from mfbo.spec.reliability import in_words
from mfbo.study.folders import context_of
from mfbo.study.study import core_of, result_so_far
from suite.cache import ROOT, run_all
from suite.problems import tolerances as known
from suite.problems.tolerances import PROBLEMS, failure_rates, study_of
from suite.tables import gather, table, write_sections
from suite.timing.histories import clocked

SEEDS, BUDGET = range(1000, 1010), 16


def is_solved(problem, x):
    """Within 1% of the optimum, and 1.25 times the allowed rate of failure."""
    is_near = abs(eval(problem.cost, {}, x) / problem.optimum - 1) < 0.01  # our own formula
    return bool(is_near and failure_rates(problem, x).max() < 1.25 * (1 - problem.reliability))


def judged(problem, study):
    """Whether the answer is right and claimed, and each limit's true rate and its interval."""
    result, allowed = result_so_far(study), 1 - problem.reliability
    pairs = zip(failure_rates(problem, result.x), result.reliability.values(), strict=True)
    rates = [[rate, 1 - high, 1 - low] for rate, (_, low, high) in pairs]
    return [
        is_solved(problem, result.x),
        result.feasible,
        (np.array(rates) / allowed).round(3).tolist(),
    ]


def play(problem, seed, levels, budget):
    """The cost from which the search's own design stays solved, and the answers on the way."""
    (study, simulate), row = study_of(problem, seed, budget, levels), {"cost": None}
    while trials := study.ask():
        (trial,), state = trials, core_of(study).records.search["state"]["tolerances"]
        if trial.fidelity == "top" and state["designs"]:
            x = core_of(study).settings.designs.decode(state["designs"][0])
            row["cost"] = (row["cost"] or study.cost) if is_solved(problem, x) else None
        if levels == 2 and "half" not in row and study.cost + trial.cost > budget / 2:
            row["half"] = judged(problem, study)
        study.tell(trial, simulate(trial.x, trial.fidelity))
        if levels == 1 and row["cost"] and study.cost >= row["cost"] + 4:
            return row
    return row | ({"whole": judged(problem, study)} if levels == 2 else {})


def with_openturns(problem):
    """SLSQP on the reliability indices of OpenTURNS' FORM, each from its last point."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    box = {name: (v.low, v.high) for name, v in problem.space.items() if type(v) is mfbo.Real}
    (low, high), dim = np.array(list(box.values())).T, known.random_inputs(problem)

    def design(u):
        return dict(zip(box, low + (high - low) * np.array(u), strict=True))

    @cache
    def limits(u, z):
        return [g[0] for g in problem.limits(known.parts_of(problem, design(u), np.array([z])))]

    starts = dict.fromkeys(range(len(limits((0.5,) * len(box), (0.0,) * dim))), [0.0] * dim)

    def index(u, k):
        function = ot.PythonFunction(dim, 1, lambda z: [limits(tuple(u), tuple(z))[k]])
        function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6, function.getEvaluation()))
        output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
        solver = ot.AbdoRackwitz()
        solver.setMaximumIterationNumber(20)
        for error in ("Absolute", "Relative", "Residual", "Constraint"):
            getattr(solver, f"setMaximum{error}Error")(1e-3)
        solver.setStartingPoint(starts[k])
        solver.setCheckStatus(False)
        form = ot.FORM(solver, ot.ThresholdEvent(output, ot.Less(), 0.0))
        form.run()
        starts[k] = form.getResult().getStandardSpaceDesignPoint()
        return form.getResult().getGeneralisedReliabilityIndex() - norm.ppf(problem.reliability)

    rules = [lambda u: u[0] - u[1]] * ("rules" in problem.options)
    each = [*(partial(index, k=k) for k in starts), *rules]
    found = minimize(
        lambda u: eval(problem.cost, {}, design(u)) / problem.optimum,
        np.full(len(box), 0.5),
        method="SLSQP",
        bounds=[(0.1, 1)] * len(box),
        constraints=[{"type": "ineq", "fun": own} for own in each],
        options={"eps": 1e-3, "ftol": 1e-3},
    )
    return {"cost": limits.cache_info().misses, "solved": is_solved(problem, design(found.x))}


def coverage(answers):
    """Limits count where the truth or the interval reaches a tenth of the allowed rate."""
    rates = np.array([own for *_, each in answers for own in each if max(own) > 0.1])
    truth, least, most = rates.T
    holds = (least <= 1.02 * truth + 0.01) & (0.98 * truth - 0.01 <= most)  # the truth's own error
    wrong = sum(claimed and max(own[0] for own in each) > 1.05 for _, claimed, each in answers)
    claims = f"{sum(claimed for _, claimed, _ in answers)} of {len(answers)}"
    return [f"{holds.sum()} of {len(holds)}", f"{np.median(most - least):.2f}", claims, wrong]


def main(arguments):
    if arguments.part:
        return {"speed": speed, "ngspice": ngspice}[arguments.part]()
    ways = {"two": (lambda p: p, 2, BUDGET), "one": (lambda p: p, 1, 40)}
    ways["misleading"] = known.misleading, 2, BUDGET
    jobs = {
        f"{way}/{name}/{seed}": partial(play, change(problem), seed, levels, budget)
        for seed in SEEDS
        for way, (change, levels, budget) in ways.items()
        for name, problem in PROBLEMS.items()
        if way != "misleading" or seed < SEEDS[5]
    }
    peers = {f"OpenTURNS/{name}/0": partial(with_openturns, p) for name, p in PROBLEMS.items()}
    results, rows, ratios = run_all("tolerances", jobs, peers, arguments), [], []
    for name in PROBLEMS:
        two, one, (peer,) = (
            gather(results, f"{way}/{name}") for way in ("two", "one", "OpenTURNS")
        )
        costs = [
            geometric_mean(run["cost"] or 2 * budget for run in runs)
            for runs, budget in [(two, BUDGET), (one, 40)]
        ]
        ratios.append(costs[0] / costs[1])
        calls = f"{peer['cost']:,}" + ", missed" * (not peer["solved"])
        solved = f"{sum(run['whole'][0] for run in two)} of {len(two)}"
        rows.append([name, solved, *(f"{cost:.1f}" for cost in costs), f"{ratios[-1]:.2f}", calls])
    rows.append(["geometric mean", "", "", "", f"{geometric_mean(ratios):.2f}", ""])
    header = ["problem", "answers solved", "cost, two levels", "one level", "ratio", "OpenTURNS"]
    intervals = [
        [level, at, *coverage([run[at] for n in PROBLEMS for run in gather(results, f"{way}/{n}")])]
        for way, level in [("two", "helpful"), ("misleading", "misleading")]
        for at in ("whole", "half")
    ]
    columns = ["cheap level", "budget", "intervals that hold", "width", "claimed", "wrongly"]
    sections = {"costs": table(header, rows), "intervals": table(columns, intervals)}
    return write_sections("tolerances.md", sections, results)


def speed():
    """Ten scattered inputs and three limits, beside the same study without scatter."""
    slopes, seconds = np.random.default_rng(0).random((3, 10)), []

    def simulate(x, fidelity):
        u = np.array(list(x.values()))
        limits = slopes @ (1 / (0.5 + u)) + 0.1 * (fidelity == "cheap") * np.sin(3 * u[:3])
        return {"f": u @ (1 + 0.2 * u), **dict(zip("abc", limits / slopes.sum(1), strict=True))}

    for scatter in (0.02, None):
        study = mfbo.Study(
            {f"x{k}": mfbo.Real(0, 1, scatter=scatter) for k in range(10)},
            fidelities={"cheap": 1, "top": 10},
            objective="f",
            constraints=dict.fromkeys("abc", "<= 1"),
        )
        seconds.append([])
        for _ in range(130):
            spent, (trial,) = clocked(study.ask)
            study.tell(trial, simulate(trial.x, trial.fidelity))
            seconds[-1].append(spent)
    rows = [
        [name, f"{median(own[40:]):.2f} s", f"{max(own[40:]):.2f} s"]
        for name, own in zip(["with scatter", "without"], seconds, strict=True)
    ]
    write_sections(
        "tolerances.md", {"speed": table(["suggestions 41 to 130", "median", "longest"], rows)}
    )


def ngspice():
    """Run the example from its study file, and then solve 500 random parts of its answer."""
    with tempfile.TemporaryDirectory() as folder:
        file = shutil.copytree(ROOT / "examples/ngspice", Path(folder) / "own") / "tolerances.toml"
        command(["run", str(file), "--workers", "1"])
        result, spec = result_so_far(mfbo.Study.load(file.with_suffix(".db"))), StudyFile(file)
        solver, objectives, good = spec.solver(), spec.settings.objectives, 0
        for k, (bias, miller) in enumerate(np.random.default_rng(0).normal(1, 0.0333, (500, 2))):
            x = result.x | {"bias": bias * result.x["bias"], "miller": miller * result.x["miller"]}
            trial = mfbo.Trial(id=k, x=x, fidelity="bsim3")
            outputs = solver(x, "bsim3", trial=context_of(0, trial, Path(folder) / str(k)))
            good += not objectives.violation(objectives.completed(x, outputs)[0])
    row = [f"{result.value:.3f} mW", in_words(result.reliability.joint), good]
    header = ["mean power", "yield, as claimed", "good parts among 500 real solves"]
    write_sections("tolerances.md", {"ngspice": table(header, [row])})
