"""Whole methods beside their peers in one run, and at large sizes."""

import resource
import tempfile
from functools import partial
from statistics import mean, median
from unittest import mock

import numpy as np
import optuna
import torch

import mfbo
from suite.tables import spread, table
from suite.timing.histories import COSTS, clocked
from suite.timing.parts import DIM, data
from suite.tools.botorch_loops import gibbon_suggestion


def gibbon_seconds():
    torch.manual_seed(0)
    return median(clocked(lambda s=s: gibbon_suggestion(*data(s), COSTS))[0] for s in range(5))


def auto_seconds(function, X, steps):
    """Each suggestion's time, after adding the `n x (d+1)` runs. The first has no warm start."""
    names = [f"x{i}" for i in range(X.shape[1] - 1)]
    study, seconds = mfbo.Study(dict.fromkeys(names, (0, 1)), fidelities=dict(enumerate(COSTS))), []
    for *x, level in X.tolist():
        study.add(
            dict(zip(names, x, strict=True)), function(np.array(x), level), fidelity=int(level)
        )
    for _ in range(steps):
        spent, (trial,) = clocked(study.ask)
        study.tell(trial, function(np.array(list(trial.x.values())), trial.fidelity))
        seconds.append(spent)
    return seconds


def hartmann(x, level):
    from botorch.test_functions import AugmentedHartmann

    return float(AugmentedHartmann()(torch.tensor([*x, level], dtype=torch.float64)))


def optuna_seconds(X, steps):
    """It has no use for cheap runs, so it gets the 30 top runs alone."""
    space = {f"x{i}": optuna.distributions.FloatDistribution(0, 1) for i in range(DIM)}
    study, seconds = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0)), []
    for *x, _ in X[X[:, -1] == 1].tolist():
        params = dict(zip(space, x, strict=True))
        study.add_trial(
            optuna.create_trial(params=params, distributions=space, value=hartmann(x, 1))
        )
    for _ in range(steps):
        spent, trial = clocked(lambda: study.ask(space))
        study.tell(trial, hartmann(trial.params.values(), 1))
        seconds.append(spent)
    return seconds


def default():
    def waves(x, level):
        return float(((x - 0.4) ** 2).sum() + 0.1 * np.sin(6 * x + 0.5 * level).sum())

    generator = torch.Generator().manual_seed(0)
    large = torch.rand(2300, 11, generator=generator, dtype=torch.float64)
    large[:, -1] = torch.arange(2300) >= 2000
    at_size = auto_seconds(waves, large, 20)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    ours, theirs = [], []
    for seed in range(6):  # the first pays for imports
        X = data(seed)[0]
        ours += auto_seconds(hartmann, X, 20) * bool(seed)
        theirs += optuna_seconds(X, 20) * bool(seed)
    gibbon = gibbon_seconds()
    rows = {
        "BoTorch multi-fidelity GIBBON, 30 + 120 runs": gibbon,
        "Optuna's GP sampler, the 30 top runs": mean(theirs),
        '`"auto"`, 30 + 120 runs': mean(ours),
        '`"auto"`, 300 + 2,000 runs, 10 inputs': mean(at_size),
        "the slowest of those 20": max(at_size),
    }
    lines = [[label, f"{1e3 * s:.0f} ms", f"{s / gibbon:.3f}"] for label, s in rows.items()]
    return (
        table(["one suggestion", "CPU time", "over GIBBON's"], lines)
        + f"\n\nThe large study's process peaked at {memory:.2f} GB."
    )


def pysot_best(problem, budget, seed):
    """With the design size, candidates and weights of the MRSO paper, which are ours."""
    from poap.controller import SerialController
    from pySOT.experimental_design import LatinHypercube
    from pySOT.optimization_problems import OptimizationProblem
    from pySOT.strategy import DYCORSStrategy
    from pySOT.surrogate import RBFInterpolant

    box, dim = OptimizationProblem(), len(problem.space)
    box.dim, (box.lb, box.ub) = dim, problem.bounds.numpy()
    box.int_var, box.cont_var = np.array([]), np.arange(dim)
    np.random.seed(seed)
    controller = SerialController(lambda x: problem(dict(zip(problem.space, x, strict=True)))["f"])
    design, surrogate = LatinHypercube(dim, 2 * (dim + 1)), RBFInterpolant(dim, box.lb, box.ub)
    options = {"weights": [0.1, 0.3, 0.5, 0.7, 0.9], "num_cand": 1000}
    controller.strategy = DYCORSStrategy(budget, box, design, surrogate, **options)
    return controller.run().value


def dycors():
    def ours(problem, budget, seed):
        options = {"budget": budget, "method": "dycors", "seed": seed, "progress": False}
        return mfbo.minimize(problem, **problem.arguments, **options).value

    rows = []
    for dim in (10, 30):
        problem, budget = mfbo.problems.get(f"mrso_f1_d{dim}_shifted"), 15 * dim + 350
        runs = [
            [clocked(partial(tool, problem, budget, seed)) for tool in (ours, pysot_best)]
            for seed in range(10)
        ]
        (own_time, own), (peer_time, peer) = (
            zip(*side, strict=True) for side in zip(*runs, strict=True)
        )
        times = [
            f"{mean(own_time):.2f} s",
            f"{mean(peer_time):.2f} s",
            f"{mean(own_time) / mean(peer_time):.2f}",
        ]
        rows.append([dim, budget, spread(own), spread(peer), *times])
    return table(
        ["inputs", "runs", "best, ours", "best, pySOT", "time, ours", "time, pySOT", "ratio"], rows
    )


def overhead():
    """The method's own time is taken out, by a wrapper around its `propose`."""
    rows, problem = [], mfbo.problems.get("welded_beam")
    propose, thinking = mfbo.methods.MAM.propose, []

    def timed_propose(*arguments):
        spent, result = clocked(lambda: propose(*arguments))
        thinking.append(spent)
        return result

    def step(study):
        asking, (trial,) = clocked(study.ask)
        telling, _ = clocked(partial(study.tell, trial, problem(trial.x)))
        return asking + telling - thinking[-1]

    def after(runs, storage):
        study = mfbo.Study(**problem.arguments, method="mam", storage=storage)
        for _ in range(runs):
            step(study)
        return study

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(mfbo.methods.MAM, "propose", timed_propose),
    ):
        for label, stored in [("in memory", False), ("in a file", True)]:
            studies = [
                after(runs, f"{folder}/{runs}.db" if stored else None) for runs in (1500, 19_500)
            ]
            # In turn, so that a slow spell of the machine hits both alike.
            early, late = np.mean([[step(study) for study in studies] for _ in range(1000)], axis=0)
            rows.append(
                [label, f"{1e3 * early:.2f} ms", f"{1e3 * late:.2f} ms", f"{late / early:.2f}"]
            )
    return table(["an ask and a tell", "at run 2,000", "at run 20,000", "ratio"], rows)


PARTS = {"default": default, "dycors": dycors, "overhead": overhead}
