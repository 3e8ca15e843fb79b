"""A surrogate's error beside SMT's, and the cost of refining it."""

import runpy
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import mf2
import numpy as np
from scipy.stats import qmc

import mfbo
from suite.cache import Cache, run_all
from suite.tables import gather, interval, table, write_sections

PROBLEMS = {own.name: own for own in mf2.bi_fidelity_functions}
SEEDS, COSTS = range(1000, 1005), {"low": 0.1, "high": 1.0}


class Task:
    def __init__(self, name, seed):
        self.function, self.seed = PROBLEMS[name], seed
        self.space = {f"x{k}": pair for k, pair in enumerate(self.function.bounds.T.tolist())}
        self.dim = len(self.space)
        self.tests = self.hypercube(500, stream=9)
        self.truth = self.function.high(self.tests)

    def hypercube(self, count, stream):
        U = qmc.LatinHypercube(self.dim, seed=10 * self.seed + stream).random(count)
        return qmc.scale(U, *self.function.bounds)

    def nested(self, cheap, top):
        """SMT needs a cheap run at each top run."""
        X = self.hypercube(top, 0)
        return {"low": np.vstack([X, self.hypercube(cheap - top, 1)]), "high": X}

    def simulate(self, x, fidelity):
        return {"y": getattr(self.function, fidelity)(np.array(list(x.values())))[0]}

    def fitted(self, designs):
        model = mfbo.fit(None, self.space, outputs=["y"], fidelities=COSTS, seed=self.seed)
        for fidelity, X in designs.items():
            for x in (dict(zip(self.space, own, strict=True)) for own in X.tolist()):
                model.study.add(x, self.simulate(x, fidelity), fidelity=fidelity)
        return model

    def error(self, mean):
        return float(np.sqrt(np.mean((mean.ravel() - self.truth) ** 2)) / self.truth.std())


def own_error(name, seed):
    """Also the largest difference of each export from `predict`, over the outputs' deviation."""
    import onnxruntime

    task = Task(name, seed)
    model = task.fitted(task.nested(10 * task.dim, 3 * task.dim))
    expected = np.array(model.predict(task.tests))
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("py", "onnx"):
            model.export(Path(folder) / f"model.{suffix}")
        plain = runpy.run_path(f"{folder}/model.py")["predict"](
            dict(zip(task.space, task.tests.T, strict=True))
        )
        graph = onnxruntime.InferenceSession(f"{folder}/model.onnx").run(None, {"x": task.tests})
    gaps = [
        np.abs(np.reshape(own, expected.shape) - expected).max() / task.truth.std()
        for own in (plain["y"], graph)
    ]
    return {"error": task.error(expected[0]), "exports": gaps}


def smt_error(name, seed):
    from smt.applications import MFK

    task = Task(name, seed)
    designs, model = task.nested(10 * task.dim, 3 * task.dim), MFK(print_global=False)
    model.set_training_values(designs["low"], task.function.low(designs["low"]), name=0)
    model.set_training_values(designs["high"], task.function.high(designs["high"]))
    model.train()
    return {"error": task.error(model.predict_values(task.tests))}


def refined(name, seed):
    """The shares of two hypercubes' cost at which `refine` has their errors.

    One has top runs alone, and the other spends a third of the cost on cheap runs.
    """
    task, budget = Task(name, seed), 3 * (PROBLEMS[name].ndim + 2)
    plans = [{"high": budget}, {"low": 10 * budget // 3, "high": 2 * budget // 3}]
    designs = (
        {key: task.hypercube(n, k) for k, (key, n) in enumerate(own.items())} for own in plans
    )
    goals = [task.error(task.fitted(own).predict(task.tests).mean) for own in designs]
    shares = {}

    def has_reached(study, _):
        if any(trial.fidelity == "high" for trial in study.trials):
            error = task.error(study.predict(task.tests).mean)
            shares.update({g: study.cost / budget for g in goals if error <= g and g not in shares})
        return min(goals) in shares

    task.fitted({}).refine(task.simulate, budget=1.5 * budget, callback=has_reached, progress=False)
    return {"shares": [shares.get(goal, 2.0) for goal in (*goals, min(goals))]}


def main(arguments):
    warnings.simplefilter("error", mfbo.FallbackWarning)

    def jobs(tool, function):
        return {f"{tool}/{n}/{s}": partial(function, n, s) for s in SEEDS for n in PROBLEMS}

    if arguments.part == "refine":
        results = Cache("refine", own=True).fill(jobs("mfbo", refined), arguments)
        logs = np.log([[run["shares"] for run in gather(results, f"mfbo/{n}")] for n in PROBLEMS])
        rows = [
            [name, *(f"{share:.2f}" for share in np.exp(own.mean(0)))]
            for name, own in zip(PROBLEMS, logs, strict=True)
        ]
        overall = (interval(list(own)) for own in np.moveaxis(logs, -1, 0))
        rows.append(["**all**", *("{:.2f} ({:.2f} to {:.2f})".format(*own) for own in overall)])
        header = ["problem", "top runs alone", "both levels", "the better one"]
        return write_sections("surrogate.md", {"refine": table(header, rows)}, results)
    results, rows = (
        run_all("surrogates", jobs("mfbo", own_error), jobs("SMT", smt_error), arguments),
        [],
    )
    for name in PROBLEMS:
        ours, theirs = (gather(results, f"{tool}/{name}") for tool in ("mfbo", "SMT"))
        errors = [geometric_mean(run["error"] for run in runs) for runs in (ours, theirs)]
        gaps = np.max([run["exports"] for run in ours], axis=0)
        rows.append(
            [
                name,
                *(f"{own:.2g}" for own in errors),
                f"{errors[0] / errors[1]:.2f}",
                *(f"{own:.0e}" for own in gaps),
            ]
        )
    header = ["problem", "mfbo's error", "SMT's", "ratio", "`.py` off by", "`.onnx` off by"]
    return write_sections("surrogate.md", {"fit": table(header, rows)}, results)
