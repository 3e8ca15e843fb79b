"""Four published problems of design to a reliability, each with a cheap model.

Limits are g >= 0. The optima were found by sampling, so they differ a little from the papers'.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, qmc

import mfbo


class Problem(NamedTuple):
    space: dict
    cost: str  # the objective's formula
    limits: Callable  # from a dict of arrays to a list of g
    cheap: Callable
    reliability: float
    optimum: float
    options: dict = {}  # noqa: RUF012


def three_limits(x):  # Youn and Choi 2004
    a, b = x["a"], x["b"]
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1
    return [a**2 * b / 20 - 1, second, 80 / (a**2 + 8 * b + 5) - 1]


def cantilever(x):  # Wu et al. 2001
    w, t = x["w"], x["t"]
    stress = 600 * x["Y"] / (w * t**2) + 600 * x["X"] / (w**2 * t)
    deflection = 4e6 / (x["E"] * w * t) * np.hypot(x["Y"] / t**2, x["X"] / w**2)
    return [1 - stress / x["R"], 1 - deflection / 2.2535]


def buckling(x):  # Dubourg 2011
    return [x["k"] * np.pi**2 * x["E"] * x["b"] * x["h"] ** 3 / (12 * x["L"] ** 2) / 1.4622e6 - 1]


def short_column(x, bending="M"):  # Kuschel and Rackwitz 1997
    area = x["b"] * x["h"] * x["Y"]
    return [1 - 4 * x[bending] / (area * x["h"]) - (x["P"] / area) ** 2]


def distorted(limits, wave):
    """0.85 times the truth, with a shift and a wave."""
    return lambda x: [0.85 * g + 0.05 + 0.04 * np.sin(wave(x) + k) for k, g in enumerate(limits(x))]


def misleading(problem):
    """The same problem with a cheap model that promises safety where the truth fails."""
    name = next(iter(problem.space))
    low, high = (getattr(problem.space[name], end) for end in ("low", "high"))

    def cheap(x):
        wave = 0.5 * np.sin(9 * (x[name] - low) / (high - low))
        return [0.3 + 0.5 * np.tanh(g) + wave for g in problem.limits(x)]

    return problem._replace(cheap=cheap)


_SHARE = norm.cdf
PROBLEMS = {
    "three-limits": Problem(
        dict.fromkeys("ab", mfbo.Real(0, 10, scatter=0.3)),
        "a + b",
        three_limits,
        distorted(three_limits, lambda x: 0.5 * x["a"] + 0.3 * x["b"]),
        _SHARE(3),
        6.730,
    ),
    "cantilever": Problem(
        dict.fromkeys("wt", mfbo.Real(1, 5))
        | {"R": mfbo.Normal(4e4, 2e3), "E": mfbo.Normal(2.9e7, 1.45e6)}
        | {"X": mfbo.Normal(500, 100), "Y": mfbo.Normal(1000, 100)},
        "w * t",
        cantilever,
        distorted(cantilever, lambda x: x["w"] + 0.6 * x["t"]),
        _SHARE(3),
        9.515,
    ),
    "buckling": Problem(
        dict.fromkeys("bh", mfbo.Real(150, 350))
        | {"k": mfbo.LogNormal(0.6, 0.06), "E": mfbo.LogNormal(1e4, 500)}
        | {"L": mfbo.LogNormal(3000, 30)},
        "b * h",
        buckling,
        distorted(buckling, lambda x: 0.02 * x["b"] + 0.012 * x["h"]),
        0.95,
        238.45**2,
        {"rules": ["h <= b"]},
    ),
    "short-column": Problem(
        {"b": mfbo.Real(5, 15), "h": mfbo.Real(15, 25), "Y": mfbo.LogNormal(5, 0.5)}
        | {"P": mfbo.Normal(500, 100), "M": mfbo.Normal(2000, 400)},
        "b * h",
        short_column,
        lambda x: short_column(x, bending="P"),  # the first of Dakota's cheap models
        _SHARE(2.5),
        216.20,
        {"correlations": {("P", "M"): 0.5}},
    ),
}


def parts_of(problem, design, normals):
    """The inputs of parts with `n x k` standard normals. This uses none of mfbo's arithmetic."""
    random = [name for name, v in problem.space.items() if getattr(v, "scatter", True)]
    z = dict(zip(random, normals.T, strict=True))
    for (first, second), rho in problem.options.get("correlations", {}).items():
        z[second] = rho * z[first] + (1 - rho**2) ** 0.5 * z[second]
    x = {name: value + 0 * normals[:, 0] for name, value in design.items()}
    for name in random:
        entry = problem.space[name]
        if isinstance(entry, mfbo.LogNormal):
            spread = np.log1p((entry.std / entry.mean) ** 2) ** 0.5
            x[name] = entry.mean * np.exp(spread * z[name] - spread**2 / 2)
        elif isinstance(entry, mfbo.Normal):
            x[name] = entry.mean + entry.std * z[name]
        else:
            x[name] = x[name] + entry.scatter * z[name]
    return x


def random_inputs(problem):
    return sum(bool(getattr(entry, "scatter", True)) for entry in problem.space.values())


@cache
def _wide_sample(dim):
    """Sobol normals that are 1.6 times too wide, and the weights that make up for that."""
    normals = 1.6 * norm.ppf(qmc.Sobol(dim, seed=0).random(2**18).clip(1e-12))
    return normals, 1.6**dim * np.exp((normals**2).sum(1) / 2 * (1.6**-2 - 1)) / len(normals)


def failure_rates(problem, design):
    """Each limit's rate by a simulation of the true model, which is good to about 1%."""
    normals, weights = _wide_sample(random_inputs(problem))
    return np.array([weights @ (g < 0) for g in problem.limits(parts_of(problem, design, normals))])


def study_of(problem, seed, budget, levels=2):
    """A study, and its simulator. A top run costs 1, and a cheap one a tenth."""
    names = [f"g{k}" for k in range(len(problem.limits(dict.fromkeys(problem.space, 1.0))))]

    def simulate(x, fidelity="top"):
        model = problem.cheap if fidelity == "cheap" else problem.limits
        return dict(zip(names, map(float, model(x)), strict=True))

    study = mfbo.Study(
        problem.space,
        fidelities={"cheap": 0.1, "top": 1.0} if levels == 2 else {"top": 1.0},
        objective="cost",
        derived={"cost": problem.cost},
        constraints=dict.fromkeys(names, ">= 0"),
        reliability=problem.reliability,
        budget=budget,
        seed=seed,
        **problem.options,
    )
    return study, simulate
