"""Rounds of 256 runs at one fidelity, beside TuRBO in BoTorch."""

import math
import time
import warnings
from functools import partial
from statistics import geometric_mean, mean

import numpy as np
import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.test_functions import Ackley, Levy
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.quasirandom import SobolEngine

import mfbo
from suite.cache import run_all
from suite.tables import gather, table, write_sections

BATCH, ROUNDS, SEEDS, DIM = 256, 8, range(3), 20
TARGETS = 0.5, 0.3, 0.1, 0.03  # shares of the median random run's distance from the optimum
PROBLEMS = {"Ackley": Ackley(DIM), "Levy": Levy(DIM)}


def shifted(name, seed):
    """Return a function of `n x d` points on the cube. Its optimum, of 0, is not at the centre."""
    low = -4 - 7 * torch.rand(DIM, generator=torch.Generator().manual_seed(seed)).double()
    return lambda X: PROBLEMS[name]._evaluate_true(low + 15 * X)


def mfbo_rounds(function, seed):
    study = mfbo.Study({f"x{k}": (0, 1) for k in range(DIM)}, seed=seed)
    while True:
        trials = study.ask(BATCH)
        values = function(torch.tensor([list(t.x.values()) for t in trials], dtype=torch.float64))
        for trial, value in zip(trials, values.tolist(), strict=True):
            study.tell(trial, value)
        yield values


def turbo_rounds(function, seed):
    """TuRBO-1 with the settings of BoTorch's tutorial. Each fit goes on from the last."""
    torch.manual_seed(seed)
    draw = partial(SobolEngine(DIM, scramble=True, seed=seed).draw, dtype=torch.float64)
    X, length, successes, failures = draw(BATCH), 0.8, 0, 0
    yield (y := function(X))
    likelihood = GaussianLikelihood(noise_constraint=Interval(1e-8, 1e-3))
    matern = MaternKernel(ard_num_dims=DIM, lengthscale_constraint=Interval(0.005, 4.0))
    kernel = ScaleKernel(matern)
    while True:
        model = SingleTaskGP(X, -y.unsqueeze(-1), covar_module=kernel, likelihood=likelihood)
        mll = ExactMarginalLogLikelihood(likelihood, model).train()
        fit_gpytorch_mll_scipy(mll, options={"maxiter": 50 if len(X) == BATCH else 10})
        with torch.no_grad():
            lengths = matern.lengthscale.squeeze(0)
            reach, centre = lengths / lengths.log().mean().exp() * length / 2, X[y.argmin()]
            candidates = (centre - reach).clamp(0, 1).lerp((centre + reach).clamp(0, 1), draw(4000))
            new = MaxPosteriorSampling(model.eval(), replacement=False)(candidates, BATCH)
        yield (values := function(new))
        has_gained = values.min() < y.min() - 1e-3 * y.min().abs()
        successes, failures = (successes + 1, 0) if has_gained else (0, failures + 1)
        if successes == 10:
            length, successes = min(2 * length, 1.6), 0
        elif failures == math.ceil(DIM / BATCH):
            length, failures = length / 2, 0
        X, y = torch.cat([X, new]), torch.cat([y, values])


def play(search, name, seed):
    warnings.simplefilter("error", mfbo.FallbackWarning)
    function, start = shifted(name, seed), time.process_time()
    usual = function(SobolEngine(DIM, scramble=True, seed=99).draw(4096).double()).median()
    rounds = search(function, seed)
    bests = np.minimum.accumulate([float(next(rounds).min() / usual) for _ in range(ROUNDS)])
    return {"bests": bests.round(5).tolist(), "seconds": round(time.process_time() - start, 1)}


def runs_to(target, runs):
    """Return the mean runs until a target, over the seeds that reach it, and how many those are."""
    reached = [own for run in runs if (own := np.flatnonzero(np.less(run["bests"], target))).size]
    if not reached:
        return "not reached"
    return f"{mean(BATCH * (1 + int(own[0])) for own in reached):.0f} ({len(reached)})"


def main(arguments):
    tools = {"mfbo": mfbo_rounds, "TuRBO": turbo_rounds}
    jobs = [
        {f"{tool}/{n}/{s}": partial(play, search, n, s) for n in PROBLEMS for s in SEEDS}
        for tool, search in tools.items()
    ]
    results, rows = run_all("batches", *jobs, arguments), []
    if len(results) < sum(map(len, jobs)):
        return
    for name in PROBLEMS:
        for tool in tools:
            runs = gather(results, f"{tool}/{name}")
            last = geometric_mean([max(run["bests"][-1], 1e-5) for run in runs])
            cells = [runs_to(target, runs) for target in TARGETS]
            rows.append(
                [name, tool, *cells, f"{last:.2%}", f"{mean(r['seconds'] for r in runs):.0f}"]
            )
    header = ["problem", "tool", *(f"runs to {t:.0%}" for t in TARGETS), "left at the end", "CPU s"]
    write_sections("speed.md", {"large batches": table(header, rows)}, results)
