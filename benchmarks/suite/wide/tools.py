"""The tools. Each is a loop that runs until its meter ends it."""

import itertools
import warnings
from functools import partial

import numpy as np
from scipy.optimize import minimize

import mfbo
from mfbo.methods.parts.design import DESIGN
from mfbo.spec.trial import notes_of
from suite.botorch_loops import botorch_knowledge_gradient


def _unit(meter, column, value):
    """Where a declared variable's value lies on the meter's cube."""
    count = (meter.integers | meter.choices).get(column)
    return value if count is None else (value + 0.5) / count


def point_of(meter, trial):
    return [_unit(meter, *pair) for pair in enumerate(trial.x.values())]


def study_of(meter, *, top_only=False, method="auto"):
    task = meter.task
    space = dict.fromkeys(range(task.dim), (0, 1))
    space |= {column: mfbo.Integer(0, count - 1) for column, count in meter.integers.items()}
    space |= {column: mfbo.Choice(range(count)) for column, count in meter.choices.items()}
    return mfbo.Study(
        {f"x{column}": variable for column, variable in space.items()},
        fidelities=dict(list(enumerate(task.costs))[-1 if top_only else 0 :]),
        objective="f",
        constraints={f"g{i}": "<= 0" for i in range(task.constraints)},
        budget=task.budget,
        method=method,
        seed=meter.seed,
    )


def mfbo_loop(meter, study=None, **options):
    study = study or study_of(meter, **options)
    names = ["f", *(f"g{i}" for i in range(meter.task.constraints))]
    warnings.simplefilter("error", mfbo.FallbackWarning)
    while trials := study.ask():
        meter.in_design = notes_of(trials[0]).tag == DESIGN
        outputs = meter(point_of(meter, trials[0]), trials[0].fidelity)
        study.tell(trials[0], dict(zip(names, outputs, strict=True)))


def optuna_gp(meter):
    import optuna

    def suggest(trial, column):
        if column in meter.integers:
            return trial.suggest_int(f"x{column}", 0, meter.integers[column] - 1)
        if column in meter.choices:
            return trial.suggest_categorical(f"x{column}", range(meter.choices[column]))
        return trial.suggest_float(f"x{column}", 0, 1)

    def objective(trial):
        meter.in_design = trial.number < 10
        value, *slacks = meter([_unit(meter, k, suggest(trial, k)) for k in range(meter.task.dim)])
        for i, g in enumerate(slacks):
            trial.set_constraint(f"g{i}", g)
        return value

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    exact = not meter.task.noise
    sampler = optuna.samplers.GPSampler(seed=meter.seed, deterministic_objective=exact)
    optuna.create_study(sampler=sampler).optimize(objective)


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


OWN = {"mfbo": mfbo_loop, "top only": partial(mfbo_loop, top_only=True)}
PEERS = {
    "two-stage": partial(script, two_stage=True, from_centre=False),
    "two-stage, centre": partial(script, two_stage=True, from_centre=True),
    "local": partial(script, two_stage=False, from_centre=False),
    "local, centre": partial(script, two_stage=False, from_centre=True),
    "Optuna GP": optuna_gp,
    "BoTorch MFKG": botorch_knowledge_gradient,
}
