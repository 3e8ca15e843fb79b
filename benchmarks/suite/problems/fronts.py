"""Problems with several objectives, each with the point from which hypervolume is measured."""

import math
from dataclasses import replace

import moocore
import numpy as np
from botorch.test_functions import multi_objective
from botorch.test_functions import multi_objective_multi_fidelity as with_fidelity

from mfbo import problems
from mfbo.problems import structures
from suite.problems import ranges
from suite.problems.base import biased, displaced, from_botorch, pointwise

_POPULATION, _GENERATIONS = 600, 60


def _over_a_range(function):
    """The tutorial's cost is exp(4.8 s)."""
    return ranges.from_botorch(function, np.exp(4.8)), function.ref_point.tolist()


class _WeldedBeam(multi_objective.WeldedBeam):
    def _evaluate_slack_true(self, X):
        """BoTorch 0.18 returns each g here, which is the slack's negative."""
        return -super()._evaluate_slack_true(X)


def _with_cheap(kind, ratio, function):
    return kind(ratio, from_botorch(function)), function.ref_point.tolist()


def _part(name, response, point, constraints):
    problem = problems.get(name)
    (low, high), ratio = problem.bounds.numpy(), problem.fidelities["fine"]

    def run(u, level):
        return response(low + (high - low) * u, level)

    options = {"objectives": 2, "constraints": constraints, "is_slow": True}
    return pointwise(len(low), run, (1 / ratio, 1.0), **options), point


def _bracket(heights, level):
    mass, stress, deflection = structures.bracket_response(heights, structures.BRACKET_GRIDS[level])
    return mass, deflection, stress / 250 - 1


def _plate(waves, level):
    length = 2 * structures.hole_radius(waves, np.zeros(1))[0]
    return structures.plate_stress(waves, structures.PLATE_GRIDS[level]), length


HALVES = {
    "design": {
        "branin-currin": _over_a_range(with_fidelity.MOMFBraninCurrin()),
        "welded-beam": _with_cheap(displaced, 10, _WeldedBeam()),
        "vehicle-safety": _with_cheap(biased, 5, multi_objective.VehicleSafety()),
        "bracket": _part("bracket", _bracket, [2.5, 3.0], 1),
    },
    "confirmation": {
        "park": _over_a_range(with_fidelity.MOMFPark()),
        "disc-brake": _with_cheap(biased, 10, multi_objective.DiscBrake()),
        "dtlz2": _with_cheap(displaced, 10, multi_objective.DTLZ2(5, 3)),
        "plate": _part("plate", _plate, [300.0, 32.0], 0),
    },
}
_ALL = HALVES["design"] | HALVES["confirmation"]
PROBLEMS = {
    name: replace(problem, width=1.0, fixed_budget=20 + 4 * problem.dim)
    for name, (problem, _) in _ALL.items()
}
POINTS = {name: point for name, (_, point) in _ALL.items()}


def true_front(task, point):
    """Its objectives, by differential evolution that keeps what nothing beats."""
    rng, count = np.random.default_rng(0), task.objectives
    U = rng.uniform(-0.2, 1.2, (50 * _POPULATION, task.dim)).clip(0, 1)  # faces too
    for _ in range(_GENERATIONS):
        Y = task.outputs(U, 1)
        counts = (Y[:, count:] <= 0).all(-1) & (Y[:, :count] < point).all(-1)
        U, Y = U[counts], Y[counts, :count]
        kept = moocore.is_nondominated(Y)
        U, front = U[kept], Y[kept]
        a, b, c = U[rng.integers(len(U), size=(3, _POPULATION))]
        steps = rng.random((_POPULATION, 1)) ** 2 * (b - c + 0.05 * rng.normal(size=a.shape))
        U = np.concatenate([U, (a + steps).clip(0, 1)])
    return front[np.argsort(front[:, 0])[:: len(front) // (2 * _POPULATION) + 1]]


def runs_needed(task, point, volume):
    """How many points of the true front, each the best to add, have this hypervolume."""
    front, chosen = true_front(task, point), []
    while len(chosen) < 2 * task.budget:
        volumes = [moocore.hypervolume(np.array([*chosen, y]), point) for y in front]
        chosen.append(front[np.argmax(volumes)])
        if max(volumes) >= volume:
            return len(chosen)
    return math.nan
