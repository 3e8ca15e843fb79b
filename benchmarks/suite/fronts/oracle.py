"""What a front would cost a tool that knew it, and so had only its top runs to pay for."""

import math

import moocore
import numpy as np

_POPULATION, _GENERATIONS = 600, 60


def true_front(task):
    """Its objectives, by differential evolution that keeps what nothing beats."""
    rng, count = np.random.default_rng(0), task.objectives
    U = rng.uniform(-0.2, 1.2, (50 * _POPULATION, task.problem.dim)).clip(0, 1)  # faces too
    for _ in range(_GENERATIONS):
        Y = task.problem.outputs(U, 1)
        counts = (Y[:, count:] <= 0).all(-1) & (Y[:, :count] < task.reference).all(-1)
        U, Y = U[counts], Y[counts, :count]
        kept = moocore.is_nondominated(Y)
        U, front = U[kept], Y[kept]
        a, b, c = U[rng.integers(len(U), size=(3, _POPULATION))]
        steps = rng.random((_POPULATION, 1)) ** 2 * (b - c + 0.05 * rng.normal(size=a.shape))
        U = np.concatenate([U, (a + steps).clip(0, 1)])
    return front[np.argsort(front[:, 0])[:: len(front) // (2 * _POPULATION) + 1]]


def runs_needed(task, volume):
    """How many points of the true front, each the best to add, have this hypervolume."""
    front, chosen = true_front(task), []
    while len(chosen) < 2 * task.budget:
        volumes = [moocore.hypervolume(np.array([*chosen, y]), task.reference) for y in front]
        chosen.append(front[np.argmax(volumes)])
        if max(volumes) >= volume:
            return len(chosen)
    return math.nan
