"""The arena's problems on the unit cube, and the meter that charges a run and knows the target."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.stats import qmc

from mfbo import problems
from suite.cache import Cache, Over

with warnings.catch_warnings(action="ignore"):
    import mf2

CPU_LIMIT = 300.0


@dataclass(frozen=True)
class Task:
    dim: int
    outputs: Callable  # (point on the cube, level) -> the objective, then each g <= 0
    optimum: float | None
    costs: tuple = (0.1, 1.0)
    constraints: int = 0
    noise: float = 0.0

    @property
    def budget(self):
        return 20 + 8 * self.dim


def from_mf2(function):
    low, span = function.l_bound, function.u_bound - function.l_bound

    def outputs(u, level):
        return np.ravel((function.low, function.high)[level](low + span * u))

    return Task(len(low), outputs, float(function.high(function.x_opt)[0]))


def from_mfbo(name):
    problem = problems.get(name)
    low, high = problem.bounds
    keys = list(problem.fidelities)

    def outputs(u, level):
        return problem.evaluate(low + (high - low) * torch.as_tensor(u), keys[level]).numpy()

    return Task(len(low), outputs, problem.optimum, constraints=len(problem.limits))


def branin_three_levels(u, level):
    """BoTorch's augmented Branin, whose valley bends with the fidelity, at 0, 0.6 and 1."""
    a, b = 15 * u[0] - 5, 15 * u[1]
    bend = 5.1 / (4 * np.pi**2) - 0.1 * (1 - (0.0, 0.6, 1.0)[level])
    valley = (b - bend * a**2 + 5 / np.pi * a - 6) ** 2
    return np.array([valley + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10])


def bowl20(u, level):
    """A coupled, quartic bowl whose inputs matter unequally. The cheap one is displaced."""
    index = np.arange(20)
    z = u - (0.5 + 0.3 * np.sin(1.7 * index + 1))
    if level == 0:
        z = z - 0.06 * np.cos(2.3 * index)
    z = z + 0.4 * np.roll(z, 1)
    value = 0.8**index @ (z**2 + z**4)
    return np.array([value if level else 0.8 * value + 0.3])


TASKS = {
    "forrester": from_mf2(mf2.forrester),
    "himmelblau": from_mf2(mf2.himmelblau),
    "camelback": from_mf2(mf2.six_hump_camelback),
    "hartmann3": from_mf2(mf2.adjustable.hartmann3(0.25)),
    "hartmann3-misleading": from_mf2(mf2.adjustable.hartmann3(1.0)),
    "hartmann6": from_mf2(mf2.hartmann6),
    "borehole": from_mf2(mf2.borehole),
    "plate": from_mfbo("plate"),
    "gano": from_mfbo("gano"),
    "bracket": from_mfbo("bracket"),
    "hartmann3-noisy": replace(from_mf2(mf2.adjustable.hartmann3(0.25)), noise=0.05),
    "branin-3-levels": Task(2, branin_three_levels, 5 / (4 * np.pi), costs=(0.01, 0.1, 1.0)),
    "bowl20": Task(20, bowl20, 0.0),
}
USELESS = ("pure noise", "unrelated")
USELESS_FOR = ("forrester", "himmelblau", "camelback", "hartmann3", "hartmann6", "borehole")


def with_useless_level(name, kind, seed):
    """The cheap level is noise, or a smooth function drawn at random, of the truth's own size."""
    task, rng = TASKS[name], np.random.default_rng([seed, 1])
    size = reference(name)["median"] - reference(name)["optimum"]
    waves, phases = rng.normal(size=(8, task.dim)) * 4 / np.sqrt(task.dim), rng.uniform(0, 7, 8)

    def outputs(u, level):
        if level:
            return task.outputs(u, level)
        value = rng.normal() if kind == "pure noise" else np.cos(waves @ u + phases).sum() / 2
        return np.array([reference(name)["median"] + size * value])

    return replace(task, outputs=outputs)


def _reference(task):
    """The median over the box, and the optimum: for a simulation, the best of several searches."""
    top = cache(lambda *u: task.outputs(np.array(u), len(task.costs) - 1))
    sample = qmc.Sobol(task.dim, seed=0).random(4096 if task.optimum is not None else 256)
    values = np.array([top(*u) for u in sample])
    optimum = task.optimum
    if optimum is None:
        feasible = (values[:, 1:] <= 0).all(1)
        limits = [{"type": "ineq", "fun": lambda u: -top(*u)[1:]}] if task.constraints else []
        options = {"bounds": [(0, 1)] * task.dim, "constraints": limits}
        ends = [
            minimize(lambda u: top(*u)[0], u, method="SLSQP", **options).x
            for u in sample[np.where(feasible, values[:, 0], np.inf).argsort()[:3]]
        ]
        optimum = min(top(*u)[0] for u in ends if (top(*u)[1:] <= 1e-3).all())
    return {"optimum": float(optimum), "median": float(np.median(values[:, 0]))}


@cache
def reference(name):
    store = Cache("arena-targets")
    while name not in store.read():
        store.fill({name: lambda: _reference(TASKS[name])})
        time.sleep(0.1)  # another process may be at it
    return store.read()[name]


@dataclass
class Meter:
    """Evaluates a task for one tool and seed, and raises `Over` when that run has ended."""

    name: str
    task: Task
    seed: int
    cost: float = 0.0
    thinking: float = 0.0  # CPU seconds outside the task, after the first design
    suggestions: int = 0
    in_design: bool = True  # the tool's loop clears this once it starts to use its model
    outcome: str = "missed"
    curve: list = field(default_factory=list)  # (cost, gap as a share of median - optimum)

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.order = self.rng.permutation(self.task.dim)
        self.flip = self.rng.random(self.task.dim) < 0.5
        self.reference = reference(self.name)
        self.last_point = None
        self.clock = time.process_time()

    def __call__(self, u, level=-1):
        u, level = np.asarray(u, dtype=float).ravel(), level % len(self.task.costs)
        if not self.in_design:
            self.thinking += time.process_time() - self.clock
            # A nested design runs one suggestion at several levels, without thinking in between.
            self.suggestions += not np.array_equal(u, self.last_point)
        self.last_point = u
        if self.cost + self.task.costs[level] > self.task.budget + 1e-9:
            raise Over
        self.cost += self.task.costs[level]
        u = np.where(self.flip, 1 - u, u)[
            self.order
        ]  # so that no tool gains from the order or a corner
        outputs = np.array(self.task.outputs(u, level), dtype=float)
        if level == len(self.task.costs) - 1 and (outputs[1:] <= 0).all():
            optimum, median = self.reference["optimum"], self.reference["median"]
            gap = (outputs[0] - optimum) / (median - optimum)
            if not self.curve or gap < self.curve[-1][1]:
                self.curve.append((round(self.cost, 3), float(f"{gap:.3g}")))
            if gap <= 0.005:
                self.outcome = "reached"
                raise Over
        if self.thinking > CPU_LIMIT:
            self.outcome = "unfinished"
            raise Over
        outputs[0] += self.task.noise * self.rng.standard_normal()
        self.clock = time.process_time()
        return outputs

    def result(self):
        return {
            "outcome": self.outcome,
            "cost": round(self.cost, 3),
            "seconds": round(self.thinking, 3),
            "suggestions": self.suggestions,
            "curve": self.curve,
        }
