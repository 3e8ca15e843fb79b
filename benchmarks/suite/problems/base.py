"""What a problem is, and how to make one from a test function."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import torch
from scipy.stats import ortho_group, qmc

from mfbo import problems


@dataclass(frozen=True)
class Problem:
    """Its outputs are the objectives to minimize, then each constraint g <= 0."""

    dim: int
    levels: tuple[Callable, ...]  # from the cheapest up
    costs: tuple[float, ...] = (1.0,)
    constraints: int = 0
    objectives: int = 1
    noise: float = 0.0  # the objective's deviation, as a share of its usual gap
    integers: dict[int, int] = field(default_factory=dict)  # an input's number of values
    choices: dict[int, int] = field(default_factory=dict)
    is_slow: bool = False
    width: float = 0.6  # of a seed's box, within the problem's
    target: float = 0.005  # of the median gap to the optimum over the problem's box
    fixed_budget: float | None = None
    optimum_at: tuple[float, ...] | None = None  # if the problem's source gives it

    @property
    def budget(self):
        return self.fixed_budget or 20 + 8 * self.dim

    @property
    def top(self):
        return len(self.costs) - 1

    def fidelities(self):
        """The arguments that give a study these fidelities and this budget."""
        return {"fidelities": dict(enumerate(self.costs)), "budget": self.budget}

    def snapped(self, U):
        """Each discrete input at its value. The options of a choice are values out of order."""
        U = np.array(U, dtype=float)
        for column, count in (self.integers | self.choices).items():
            index = np.minimum(U[:, column] * count, count - 1).astype(int)
            if column in self.choices:
                index = np.random.default_rng(column).permutation(count)[index]
            U[:, column] = (index + 0.5) / count
        return U

    def price(self, level):
        return self.costs[level]

    def outputs(self, U, level=-1):
        return np.reshape(self.levels[level](self.snapped(U)), (len(U), -1))


def from_botorch(function):
    def outputs(U):
        low, high = function.bounds
        X = low.lerp(high, torch.as_tensor(U)).clamp(low, high)
        limits = [-function.evaluate_slack_true(X)] if constraints else []
        return torch.cat([function.evaluate_true(X).view(len(U), -1), *limits], dim=-1).numpy()

    constraints, objectives = getattr(function, "num_constraints", 0), function.num_objectives
    return Problem(function.dim, (outputs,), constraints=constraints, objectives=objectives)


def from_mf2(function, ratio):
    low, span = function.l_bound, function.u_bound - function.l_bound
    levels = tuple(lambda U, f=f: f(low + span * U) for f in (function.low, function.high))
    return Problem(len(low), levels, (1 / ratio, 1.0))


def from_mfbo(name):
    problem = problems.get(name)
    low, high = problem.bounds

    def outputs(U):
        return problem.evaluate(low.lerp(high, torch.as_tensor(U))).numpy()

    return Problem(len(low), (outputs,), constraints=len(problem.limits))


def pointwise(dim, function, costs, **options):
    """From a function of one point and a level."""
    levels = tuple(lambda U, k=k: np.array([function(u, k) for u in U]) for k in range(len(costs)))
    return Problem(dim, levels, costs, **options)


def rotated(dim, shape):
    """`shape` of `n x d` offsets from the centre, along axes that are turned at random."""
    turn = ortho_group.rvs(dim, random_state=dim)
    return Problem(dim, (lambda U: shape((U - 0.5) @ turn),))


def ellipsoid(Z, condition=100):
    return Z**2 @ condition ** np.linspace(0, 1, Z.shape[1])


def tempered(problem):
    """The root of a function from 0 up, whose walls are so steep that any target is the valley."""
    levels = tuple(lambda U, f=f: np.sqrt(1 + f(U)) - 1 for f in problem.levels)
    return replace(problem, levels=levels)


def with_cheap(kind, ratio, problem):
    """The same problem under a cheap level that is displaced, biased, rough or useless."""
    top, dim, outputs = problem.levels[-1], problem.dim, problem.objectives + problem.constraints
    rng = np.random.default_rng([dim, ratio])
    side, tilt = rng.choice([0.0, 1.0], dim), rng.normal(size=(dim, outputs)) / np.sqrt(dim)
    waves, phases = rng.normal(size=(outputs, dim, 8)) / np.sqrt(dim), rng.uniform(0, 7, 8)

    @cache
    def quartiles():
        values = problem.outputs(qmc.Sobol(dim, seed=0).random(256))
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
        return median, np.maximum(high - low, 0.1 * values.std(0))

    def ripple(U, frequency):
        return np.cos(frequency * U @ waves + phases).sum(-1).T / 2

    def cheap(U):
        if kind == "displaced":  # by 3% on average, and never out of the box
            return top(U + 0.06 * (side - U))
        exact, (median, size) = np.reshape(top(U), (len(U), -1)), quartiles()
        return {
            "biased": 0.8 * exact + 0.3 * size * ((U - 0.5) @ tilt + 0.5),
            "rough": exact + 0.02 * size * ripple(U, 60),
            "useless": median + size * ripple(U, 6),
        }[kind]

    return replace(problem, levels=(cheap, top), costs=(1 / ratio, 1.0))


displaced, biased, rough, useless = (
    partial(with_cheap, kind) for kind in ("displaced", "biased", "rough", "useless")
)
noisy = partial(replace, noise=0.02)


def part(name, ratio):
    """One of mfbo's problems with two levels, such as a finite-element part."""
    problem = problems.get(name)
    (low, high), keys = problem.bounds, list(problem.fidelities)

    def outputs(u, level):
        return problem.evaluate(low + (high - low) * torch.as_tensor(u), keys[level]).numpy()

    limits = len(problem.limits)
    return pointwise(len(low), outputs, (1 / ratio, 1.0), constraints=limits, is_slow=True)
