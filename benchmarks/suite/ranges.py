"""Problems whose fidelity is a range, and the tools for them. A level is a place from 0 to 1."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch.test_functions import multi_fidelity
from botorch.utils.sampling import draw_sobol_samples

import mfbo
from mfbo import problems
from mfbo.spec.fidelity_range import value_at
from suite.botorch_loops import knowledge_gradient_suggestion, unit_box
from suite.wide.problems import Problem

_PENALTY = 10  # usual gaps, for each limit that is passed by its own size


@dataclass(frozen=True)
class RangeProblem(Problem):
    function: Callable | None = None  # of `n x d` points and a place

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

    return over_a_range(function.dim - 1, outputs, ratio)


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


def mfbo_loop(meter, places=None):
    """On the whole range, or on a list of its places."""
    task, limits = meter.task, [f"g{i}" for i in range(meter.task.constraints)]
    listed = places and {place: task.price(place) for place in places}
    study = mfbo.Study(
        {f"x{column}": (0, 1) for column in range(task.dim)},
        fidelities=listed or mfbo.FidelityRange(0.0, 1.0, cost=task.costs),
        objective="f",
        constraints=dict.fromkeys(limits, "<= 0"),
        budget=task.budget,
        seed=meter.seed,
    )
    warnings.simplefilter("error", mfbo.FallbackWarning)
    meter.in_design = False
    while trials := study.ask():
        outputs = meter(list(trials[0].x.values()), trials[0].fidelity)
        study.tell(trials[0], dict(zip(["f", *limits], outputs, strict=True)))


def knowledge_gradient(meter):
    """The continuous tutorial's loop. Every fifth step runs the mean's optimum at the top."""
    torch.manual_seed(meter.seed)
    task = meter.task

    def run(x):
        value, *excess = meter(x[:-1], float(x[-1]))
        return -torch.tensor([[value + _PENALTY * meter.size * np.maximum(excess, 0).sum()]])

    X = draw_sobol_samples(unit_box(task.dim + 1), 16, 1, seed=meter.seed).squeeze(1)
    Y = torch.cat([run(x) for x in X])
    meter.in_design = False
    for step in itertools.count(1):
        x = knowledge_gradient_suggestion(X, Y, task.costs, exploit=step % 5 == 0, is_range=True)
        X, Y = torch.cat([X, x]), torch.cat([Y, run(x[0])])


OWN = {
    "range": mfbo_loop,
    "two ends": partial(mfbo_loop, places=[0.0, 1.0]),
    "three levels": partial(mfbo_loop, places=[0.0, 0.5, 1.0]),
}
PEERS = {"BoTorch MFKG": knowledge_gradient}
