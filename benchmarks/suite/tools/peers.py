"""Other tools, each set up as its own docs advise."""

import itertools
from functools import cache, partial

import numpy as np
import optuna
from scipy.optimize import minimize

optuna.logging.set_verbosity(optuna.logging.ERROR)


def optuna_loop(meter, sampler, **options):
    """The top level alone. The GP is told when the objective is exact."""
    task = meter.task

    def suggest(trial, column):
        if column in meter.integers:
            return trial.suggest_int(f"x{column}", 0, meter.integers[column] - 1)
        if column in meter.choices:
            return trial.suggest_categorical(f"x{column}", range(meter.choices[column]))
        return trial.suggest_float(f"x{column}", 0, 1)

    def objective(trial):
        meter.in_design = trial.number < 10
        outputs = meter([meter.on_cube(k, suggest(trial, k)) for k in range(task.dim)])
        for i, g in enumerate(outputs[task.objectives :]):
            trial.set_constraint(f"g{i}", g)
        return outputs[: task.objectives].tolist()

    if sampler == "GPSampler":
        options["deterministic_objective"] = not task.noise
    chosen = getattr(optuna.samplers, sampler)(seed=meter.seed, **options)
    optuna.create_study(directions=["minimize"] * task.objectives, sampler=chosen).optimize(
        objective
    )


optuna_gp = partial(optuna_loop, sampler="GPSampler")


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


def script(meter, *, two_stage, from_centre):
    """SciPy's COBYQA on the top level, restarted from random points until the budget ends.

    With `two_stage`, each start first solves the cheapest level in at most 12d runs. Discrete
    inputs are rounded, and a design is paid for once.
    """
    task, rng, known = meter.task, np.random.default_rng(meter.seed), {}

    def run(u, level):
        key = level, *task.snapped(meter.point(u[None]))[0]
        if key not in known:
            known[key] = meter(u, level)
        return known[key]

    def descend(start, level, radius, most=10**6):
        limits = {"type": "ineq", "fun": lambda u: -run(u, level)[1:]}
        return minimize(
            lambda u: run(u, level)[0],
            start,
            method="COBYQA",
            bounds=[(0, 1)] * task.dim,
            constraints=[limits] * bool(task.constraints),
            options={"initial_tr_radius": radius, "final_tr_radius": 1e-4, "maxfev": most},
        ).x

    meter.in_design = False
    for attempt in itertools.count():
        start = np.full(task.dim, 0.5) if from_centre and not attempt else rng.random(task.dim)
        if two_stage and len(task.costs) > 1:
            descend(descend(start, 0, 0.25, 12 * task.dim), -1, 0.05)
        else:
            descend(start, -1, 0.25)
