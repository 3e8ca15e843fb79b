"""Other tools, each set up as its own docs advise. A loop runs until the meter ends it."""

import itertools
from functools import cache, partial

import numpy as np

from suite.botorch_loops import botorch_gibbon, botorch_log_ei


def optuna_loop(meter, sampler):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def objective(trial):
        meter.in_design = trial.number < 10
        value, *slacks = meter([trial.suggest_float(f"x{i}", 0, 1) for i in range(meter.task.dim)])
        for i, g in enumerate(slacks):
            trial.set_constraint(f"g{i}", g)
        return value

    if sampler == "gp":
        exact = not meter.task.noise
        chosen = optuna.samplers.GPSampler(seed=meter.seed, deterministic_objective=exact)
    else:
        chosen = optuna.samplers.TPESampler(seed=meter.seed)
    optuna.create_study(sampler=chosen).optimize(objective)


def smt_optim_loop(meter):
    import smt_optim

    task, levels = meter.task, range(len(meter.task.costs))
    calls = itertools.count()
    design = max(5, task.dim + 1) * (2 ** len(levels) - 1)  # its nested hypercube doubles by level

    @cache  # it asks for each output in turn, and one run gives them all
    def run(point, level):
        meter.in_design = next(calls) < design
        return meter(point, level)

    def output(index):
        return [lambda x, k=k: run(tuple(np.ravel(x)), k)[index] for k in levels]

    smt_optim.minimize(
        output(0),
        np.array([[0.0, 1.0]] * task.dim),
        method="mfsego",
        costs=list(task.costs),
        max_iter=10**6,
        constraints=[{"fun": output(1 + i), "upper": 0.0} for i in range(task.constraints)],
        driver_kwargs={"seed": meter.seed},
        verbose=False,
    )


PEERS = {
    "Optuna TPE": partial(optuna_loop, sampler="tpe"),
    "Optuna GP": partial(optuna_loop, sampler="gp"),
    "BoTorch LogEI": botorch_log_ei,
    "SMT-Optim": smt_optim_loop,
    "BoTorch GIBBON": botorch_gibbon,
}
