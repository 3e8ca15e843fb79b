"""The problems, and one tool's run on one. Outputs are the objectives to minimize, then each g."""

import time
from dataclasses import replace
from typing import NamedTuple

import moocore
import numpy as np
import torch
from botorch.test_functions import multi_objective
from botorch.test_functions import multi_objective_multi_fidelity as with_fidelity

from mfbo import problems
from mfbo.problems import structures
from suite import ranges
from suite.cache import Over
from suite.wide.problems import Problem, biased, displaced, pointwise


class Task(NamedTuple):
    problem: Problem  # whose `constraints` count every output but the first
    reference: list[float]  # the point from which hypervolume is measured

    @property
    def objectives(self):
        return len(self.reference)

    @property
    def constraints(self):
        return 1 + self.problem.constraints - self.objectives

    @property
    def budget(self):
        return 20 + 4 * self.problem.dim

    @property
    def is_range(self):
        return isinstance(self.problem, ranges.RangeProblem)


def _over_a_range(function):
    """The tutorial's cost is exp(4.8 s)."""
    problem = replace(ranges.from_botorch(function, np.exp(4.8)), constraints=1)
    return Task(problem, function.ref_point.tolist())


class _WeldedBeam(multi_objective.WeldedBeam):
    def _evaluate_slack_true(self, X):
        """BoTorch 0.18 returns each g here, which is the slack's negative."""
        return -super()._evaluate_slack_true(X)


def _with_cheap(kind, ratio, function):
    def outputs(U):
        low, high = function.bounds
        X = low.lerp(high, torch.as_tensor(U)).clamp(low, high)
        limits = [-function.evaluate_slack_true(X)] if constraints else []
        return torch.cat([function.evaluate_true(X), *limits], dim=-1).numpy()

    constraints = getattr(function, "num_constraints", 0)
    top = Problem(function.dim, (outputs,), constraints=function.num_objectives - 1 + constraints)
    return Task(kind(ratio, top), function.ref_point.tolist())


def _part(name, response, reference, outputs):
    problem = problems.get(name)
    (low, high), ratio = problem.bounds.numpy(), problem.fidelities["fine"]

    def run(u, level):
        return response(low + (high - low) * u, level)

    return Task(pointwise(len(low), run, (1 / ratio, 1.0), constraints=outputs - 1), reference)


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
        "bracket": _part("bracket", _bracket, [2.5, 3.0], 3),
    },
    "confirmation": {
        "park": _over_a_range(with_fidelity.MOMFPark()),
        "disc-brake": _with_cheap(biased, 10, multi_objective.DiscBrake()),
        "dtlz2": _with_cheap(displaced, 10, multi_objective.DTLZ2(5, 3)),
        "plate": _part("plate", _plate, [300.0, 32.0], 2),
    },
}
TASKS = HALVES["design"] | HALVES["confirmation"]


class Meter:
    """Evaluates a task, with its inputs permuted and reflected, and raises `Over` at its budget."""

    def __init__(self, name, seed):
        self.task, self.seed, self.dim = TASKS[name], seed, TASKS[name].problem.dim
        rng = np.random.default_rng([seed, *name.encode()])
        self.columns, self.flip = rng.permutation(self.dim), rng.random(self.dim) < 0.5
        self.cost, self.feasible, self.progress = 0.0, [], [(0.0, 0.0)]
        self.times, self.in_design, self.clock = [], True, time.process_time()

    def __call__(self, u, level=1):
        task, u = self.task, np.asarray(u, dtype=float)
        if not self.in_design:
            self.times.append(time.process_time() - self.clock)
        if self.cost + task.problem.price(level) > task.budget + 1e-9:
            raise Over
        self.cost += task.problem.price(level)
        point = np.where(self.flip, 1 - u, u).clip(0, 1)[self.columns]
        (outputs,) = task.problem.outputs(point[None], level)
        if level == 1 and (outputs[task.objectives :] <= 0).all():
            self.feasible.append(outputs[: task.objectives])
            volume = float(f"{moocore.hypervolume(np.array(self.feasible), task.reference):.7g}")
            if volume > self.progress[-1][1]:
                self.progress.append((round(self.cost, 2), volume))
        self.clock = time.process_time()
        return outputs
