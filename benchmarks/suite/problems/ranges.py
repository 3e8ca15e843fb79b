"""Problems whose fidelity is a range. A level is a place from 0 to 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from botorch.test_functions import multi_fidelity

import mfbo
from mfbo import problems
from mfbo.spec.fidelity_range import value_at
from suite.problems.base import Problem


@dataclass(frozen=True)
class RangeProblem(Problem):
    function: Callable | None = None  # of `n x d` points and a place

    def fidelities(self):
        return {"fidelities": mfbo.FidelityRange(0.0, 1.0, cost=self.costs), "budget": self.budget}

    def price(self, level):
        return self.costs[0] ** (1 - level)

    def outputs(self, U, level=1):
        return np.reshape(self.function(np.asarray(U), level), (len(U), -1))


def over_a_range(dim, function, ratio, **options):
    return RangeProblem(dim, (), (1 / ratio, 1.0), function=function, **options)


def from_botorch(function, ratio):
    """BoTorch's function of a design and a last column for the fidelity."""

    def outputs(U, place):
        U = torch.as_tensor(np.column_stack([U, np.full(len(U), place)]))
        return function.evaluate_true(function.bounds[0].lerp(function.bounds[1], U)).numpy()

    return over_a_range(function.dim - 1, outputs, ratio, objectives=function.num_objectives)


def _meshed(name):
    """A part on meshes of any size. Each g is a share of its limit."""
    problem = problems.get(name)
    (low, high), (cheapest, dearest) = problem.bounds, problem.fidelities.cost
    units = np.array([1.0, *problem.limits.values()])

    def outputs(U, place):
        size = value_at(problem.fidelities, place)
        return problem.evaluate(low.lerp(high, torch.as_tensor(U)), size).numpy() / units

    options = {"constraints": len(problem.limits), "is_slow": True}
    return over_a_range(len(low), outputs, dearest / cheapest, **options)


PROBLEMS = {
    "augmented-branin": from_botorch(multi_fidelity.AugmentedBranin(), 100),
    "augmented-hartmann": from_botorch(multi_fidelity.AugmentedHartmann(), 100),
    "bracket-mesh": _meshed("bracket_mesh"),
    "plate-mesh": _meshed("plate_mesh"),
}
