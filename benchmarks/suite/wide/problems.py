"""The problems. Each function maps `n x d` points on the unit cube to `n x (1 + m)` outputs.

A problem that has served to design anything belongs to the design half. Of the confirmation half,
only figures over whole families are ever shown.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import torch
from botorch.test_functions import multi_fidelity, sensitivity_analysis, synthetic
from scipy.stats import ortho_group, qmc

from mfbo import problems
from suite import arena_problems
from suite.wide import solvers

with warnings.catch_warnings(action="ignore"):
    import mf2


@dataclass(frozen=True)
class Problem:
    dim: int
    levels: tuple[Callable, ...]  # from the cheapest up
    costs: tuple[float, ...] = (1.0,)
    constraints: int = 0
    noise: float = 0.0  # the objective's deviation, as a share of its usual gap
    integers: dict[int, int] = field(default_factory=dict)  # an input's number of values
    choices: dict[int, int] = field(default_factory=dict)
    is_slow: bool = False
    budgets: float = 1

    @property
    def budget(self):
        return self.budgets * (20 + 8 * self.dim)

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
        return torch.cat([function.evaluate_true(X).view(-1, 1), *limits], dim=-1).numpy()

    constraints = getattr(function, "num_constraints", 0)
    return Problem(function.dim, (outputs,), constraints=constraints)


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


def part(name, ratio):
    task = arena_problems.TASKS[name]
    return pointwise(
        task.dim, task.outputs, (1 / ratio, 1.0), constraints=task.constraints, is_slow=True
    )


def rotated(dim, shape):
    """`shape` of `n x d` offsets from the centre, along axes that are turned at random."""
    turn = ortho_group.rvs(dim, random_state=dim)
    return Problem(dim, (lambda U: shape((U - 0.5) @ turn),))


def ellipsoid(Z, condition=100):
    return Z**2 @ condition ** np.linspace(0, 1, Z.shape[1])


def augmented_rosenbrock(U, fidelity):
    X = np.column_stack([4 * U - 2, np.full((len(U), 2), fidelity)])
    function = multi_fidelity.AugmentedRosenbrock(dim=X.shape[1])
    return function.evaluate_true(torch.as_tensor(X)).numpy()


def tempered(problem):
    """The root of a function from 0 up, whose walls are so steep that any target is the valley."""
    levels = tuple(lambda U, f=f: np.sqrt(1 + f(U)) - 1 for f in problem.levels)
    return replace(problem, levels=levels)


def with_cheap(kind, ratio, problem):
    """The same problem under a cheap level that is displaced, biased, rough or useless."""
    top, dim, outputs = problem.levels[-1], problem.dim, 1 + problem.constraints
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
_circuit = partial(pointwise, 6, costs=(0.1, 1.0), constraints=3, is_slow=True)
_S, _adjustable = synthetic, mf2.adjustable
_rosenbrock = {d: tempered(from_botorch(_S.Rosenbrock(d, bounds=[(-2, 3)] * d))) for d in (3, 4)}
_hartmann3, _branin = from_botorch(_S.Hartmann(3)), from_botorch(_S.Branin())
_ishigami, _trid = from_botorch(sensitivity_analysis.Ishigami()), from_mfbo("trid9")

# Each family's design half, then its confirmation half.
_FAMILIES = {
    "smooth": (
        {
            "forrester": from_mf2(mf2.forrester, 10),
            "borehole": from_mf2(mf2.borehole, 100),
            "branin-3-levels": pointwise(2, arena_problems.branin_three_levels, (0.01, 0.1, 1.0)),
        },
        {
            "mf2-branin": from_mf2(_adjustable.branin(0.3), 10),
            "trid": displaced(100, _trid),
            "three-hump": rough(2, from_botorch(_S.ThreeHumpCamel(bounds=[(-2, 2)] * 2))),
        },
    ),
    "valleys": (
        {
            "rosenbrock4": displaced(10, _rosenbrock[4]),
            "ellipsoid5": biased(5, rotated(5, ellipsoid)),
            "powell": rough(2, tempered(from_botorch(_S.Powell(4)))),
        },
        {
            "augmented-rosenbrock": tempered(
                Problem(
                    3,
                    tuple(partial(augmented_rosenbrock, fidelity=s) for s in (0.0, 1.0)),
                    (0.01, 1.0),
                )
            ),
            "cigar6": displaced(10, rotated(6, lambda Z: Z**2 @ [1, 50, 50, 50, 50, 50])),
            "powers4": biased(
                2, rotated(4, lambda Z: np.abs(2 * Z) ** [2, 3, 4, 6] @ [9, 1, 1, 1])
            ),
        },
    ),
    "basins": (
        {
            "hartmann6": from_mf2(mf2.hartmann6, 10),
            "himmelblau": from_mf2(mf2.himmelblau, 2),
            "styblinski-tang": displaced(5, from_botorch(_S.StyblinskiTang(3))),
        },
        {
            "paciorek": from_mf2(_adjustable.paciorek(0.25), 10),
            "holder-table": biased(5, from_botorch(_S.HolderTable())),
            "rastrigin": displaced(100, from_botorch(_S.Rastrigin(2, bounds=[(-2.5, 2.5)] * 2))),
        },
    ),
    "constraints": (
        {
            "welded-beam": displaced(10, from_botorch(_S.WeldedBeamSO())),
            "hesse": biased(5, from_mfbo("hesse")),
            "g5mod": rough(2, from_mfbo("g5mod")),
        },
        {
            "speed-reducer": biased(10, from_botorch(_S.SpeedReducer())),
            "spring": displaced(100, from_botorch(_S.TensionCompressionString())),
            "g9": displaced(5, from_mfbo("g9")),
        },
    ),
    "mixed": (
        {
            "ellipsoid6-integers": displaced(
                10,
                replace(
                    rotated(6, partial(ellipsoid, condition=10)),
                    integers=dict.fromkeys(range(4), 21),
                ),
            ),
            "hartmann3-choice": biased(5, replace(_hartmann3, choices={0: 5}, integers={1: 16})),
        },
        {
            "ishigami-choice": displaced(10, replace(_ishigami, choices={1: 6}, integers={2: 12})),
            "pressure-vessel": biased(
                100, replace(from_botorch(_S.PressureVessel()), integers={0: 80, 1: 80})
            ),
        },
    ),
    "kinks": (
        {
            "absolute4": displaced(10, rotated(4, lambda Z: np.abs(Z).sum(1) ** 1.5)),
            "plateau3": biased(5, rotated(3, lambda Z: ellipsoid(Z, 4).clip(max=0.12))),
        },
        {
            "sobol-g": rough(10, from_botorch(sensitivity_analysis.Gsobol(4, a=[1, 2, 4, 8]))),
            "largest5": biased(2, rotated(5, lambda Z: (Z**2).max(1))),
            "stairs3": displaced(100, rotated(3, lambda Z: ellipsoid(np.round(12 * Z), 4))),
        },
    ),
    "noise": (
        {
            "hartmann3-noisy": noisy(from_mf2(_adjustable.hartmann3(0.25), 10)),
            "ellipsoid4-noisy": noisy(displaced(5, rotated(4, partial(ellipsoid, condition=10)))),
        },
        {
            "branin-noisy": noisy(biased(100, _branin)),
            "ishigami-noisy": noisy(displaced(2, _ishigami)),
        },
    ),
    "solvers": (
        {
            "plate": part("plate", 5),
            "bracket": part("bracket", 5),
            "mirrors": _circuit(solvers.mirrors),
            "regulator": _circuit(solvers.regulator),
        },
        {
            "beam": pointwise(3, solvers.beam, (0.1, 1.0), constraints=1, is_slow=True),
            "amplifier": _circuit(solvers.amplifier),
        },
    ),
    "one level": (
        {
            "rosenbrock3": _rosenbrock[3],
            "ackley3": from_botorch(_S.Ackley(3, bounds=[(-1.5, 1.5)] * 3)),
            "g4": from_mfbo("g4"),
        },
        {
            "discus5": rotated(5, lambda Z: Z**2 @ [100, 1, 1, 1, 1]),
            "cosine4": rotated(4, lambda Z: ((2 * Z) ** 2 - 0.05 * np.cos(14 * Z)).sum(1)),
            "gramacy": from_botorch(_S.ConstrainedGramacy()),
        },
    ),
    "useless": (
        {
            "camelback-useless": useless(10, from_botorch(_S.SixHumpCamel())),
            "hartmann3-misleading": from_mf2(_adjustable.hartmann3(1.0), 5),
        },
        {
            "branin-useless": useless(2, _branin),
            "ellipsoid5-useless": useless(100, rotated(5, partial(ellipsoid, condition=10))),
        },
    ),
}
PROBLEMS = {name: p for halves in _FAMILIES.values() for half in halves for name, p in half.items()}
HALVES = {
    half: {family: list(halves[index]) for family, halves in _FAMILIES.items()}
    for index, half in enumerate(["design", "confirmation"])
}
