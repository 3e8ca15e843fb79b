"""The arena's confirmation half, from public suites. Nothing may be designed on it.

They are BBOB (Hansen and others 2009) through `ioh`, the G problems (Liang and others 2006) through
`pymoo`, BoTorch's test functions, `mf2`, and two control problems from mintOC (Sager 2012).
"""

from dataclasses import replace

import ioh
import mf2
import numpy as np
from botorch.test_functions import synthetic
from pymoo.problems import get_problem

from suite.problems.base import (
    Problem,
    biased,
    displaced,
    from_botorch,
    from_mf2,
    noisy,
    rough,
    tempered,
    useless,
)


def bbob(number, dim):
    """The first instance on its box from -5 to 5, less its least value."""
    function = ioh.get_problem(number, instance=1, dimension=dim)

    def outputs(U):
        return np.array(function((10 * U - 5).tolist())).clip(min=function.optimum.y) - least

    least, best = function.optimum.y, tuple((function.optimum.x + 5) / 10)
    return Problem(dim, (outputs,), optimum_at=best)


def from_pymoo(name):
    problem = get_problem(name)

    def outputs(U):
        return np.column_stack(problem.evaluate(problem.xl + (problem.xu - problem.xl) * U))

    return Problem(problem.n_var, (outputs,), constraints=problem.n_ieq_constr)


def controlled(rates, start, duration, dim, steps):
    """The last state at the end, under `dim` constant pieces of a control. Heun's method."""

    def outputs(U, steps):
        state, step = np.tile(np.array(start)[:, None], len(U)), duration / dim / steps
        for control in U.T.repeat(steps, axis=0):
            slope = np.array(rates(*state[:-1], control))
            later = np.array(rates(*(state + step * slope)[:-1], control))
            state = state + step * (slope + later) / 2
        return state[-1]

    return Problem(dim, tuple(lambda U, n=n: outputs(U, n) for n in steps), (0.1, 1.0))


def _fishing(prey, predator, w):
    growth = prey * (1 - predator - 0.4 * w), predator * (prey - 1 - 0.2 * w)
    return *growth, (prey - 1) ** 2 + (predator - 1) ** 2


def _van_der_pol(x, y, control):
    u = 1.75 * control - 0.75
    return y, (1 - x**2) * y - x + u, x**2 + y**2 + u**2


_S = synthetic
FAMILIES = {
    "smooth": {
        "currin": from_mf2(mf2.invert(mf2.currin), 10),
        "park91b": from_mf2(mf2.park91b, 5),
        "sphere8": biased(10, bbob(1, 8)),
    },
    "valleys": {
        "rotated-rosenbrock": displaced(10, tempered(bbob(9, 3))),
        "dixon-price": biased(5, tempered(from_botorch(_S.DixonPrice(4, bounds=[(-3, 3)] * 4)))),
        "different-powers": rough(10, bbob(14, 5)),
    },
    "basins": {
        "gallagher21": displaced(10, bbob(22, 3)),
        "gallagher101": rough(100, bbob(21, 2)),
        "michalewicz": biased(10, from_botorch(_S.Michalewicz(2))),
        "shekel": displaced(100, from_botorch(_S.Shekel(5, bounds=[(2, 9)] * 4))),
    },
    "ripples": {
        "levy": displaced(10, from_botorch(_S.Levy(3))),
        "bohachevsky": from_mf2(mf2.bohachevsky, 10),
        "schaffer": biased(10, bbob(17, 2)),
    },
    "constraints": {
        "g7": displaced(10, from_pymoo("g7")),
        "g24": biased(5, from_pymoo("g24")),
        "constrained-hartmann": biased(10, from_botorch(_S.ConstrainedHartmannSmooth())),
    },
    "mixed": {
        "sphere5-choice": displaced(
            10, replace(bbob(1, 5), choices={0: 4}, integers={1: 9}, optimum_at=None)
        ),
        "powers4-integers": biased(
            10, replace(bbob(14, 4), integers={0: 20, 1: 20}, optimum_at=None)
        ),
    },
    "kinks": {
        "sharp-ridge": displaced(10, bbob(13, 3)),
        "step-ellipsoid": biased(10, bbob(7, 4)),
        "attractive-sector": rough(5, tempered(bbob(6, 3))),
    },
    "noise": {
        "booth-noisy": noisy(from_mf2(mf2.booth, 10)),
        "sphere4-noisy": noisy(displaced(10, bbob(1, 4))),
    },
    "solvers": {
        "fishing": controlled(_fishing, (0.5, 0.7, 0.0), 12, dim=6, steps=(3, 30)),
        "van-der-pol": controlled(_van_der_pol, (1.0, 0.0, 0.0), 5, dim=5, steps=(3, 30)),
    },
    "one level": {
        "beale": tempered(from_botorch(_S.Beale())),
        "powers3": bbob(14, 3),
        "g6": from_pymoo("g6"),
    },
    "useless": {
        "booth-useless": useless(10, from_mf2(mf2.booth, 10)),
        "sphere5-useless": useless(10, bbob(1, 5)),
    },
}
