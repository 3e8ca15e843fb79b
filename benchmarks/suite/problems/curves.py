"""Made-up learning curves, which need no data. A level is a step, counted from 0."""

from dataclasses import dataclass
from functools import partial

import mfbo
from suite.problems.base import Problem
from suite.problems.design import PROBLEMS as DESIGN

_STEPS = 27


@dataclass(frozen=True)
class CurveProblem(Problem):
    """A run at a level trains one more step."""

    def fidelities(self):
        return {"fidelities": mfbo.Steps(_STEPS), "continues": True, "budget": _STEPS * self.budget}


def _curves(name, size):
    """Power laws that end at a problem's value. The first input sets their rate, so they cross."""
    final = DESIGN[name].outputs

    def loss(U, step):
        rate = 0.4 + 0.6 * U[:, :1]
        return final(U) + size * (step**-rate - _STEPS**-rate)

    levels = tuple(partial(loss, step=step + 1) for step in range(_STEPS))
    costs = (1 / _STEPS,) * _STEPS
    return CurveProblem(DESIGN[name].dim, levels, costs, target=0.05, fixed_budget=15)


_SIZES = {"hartmann6": 2, "ellipsoid5": 8, "rosenbrock3": 10, "wells3": 0.8, "himmelblau": 100}
PROBLEMS = {f"{name}-curves": _curves(name, size) for name, size in _SIZES.items()}
