"""Thirteen well-known problems, on their whole boxes and at a cost ratio of 10."""

from dataclasses import replace

import mf2
import numpy as np

from suite.problems.base import from_mf2, part, pointwise
from suite.problems.design import branin_three_levels


def bowl20(u, level):
    """A coupled, quartic bowl whose inputs matter unequally. The cheap one is displaced."""
    index = np.arange(20)
    z = u - (0.5 + 0.3 * np.sin(1.7 * index + 1))
    if level == 0:
        z = z - 0.06 * np.cos(2.3 * index)
    z = z + 0.4 * np.roll(z, 1)
    value = 0.8**index @ (z**2 + z**4)
    return np.array([value if level else 0.8 * value + 0.3])


_hartmann3 = from_mf2(mf2.adjustable.hartmann3(0.25), 10)
_PROBLEMS = {
    "forrester": from_mf2(mf2.forrester, 10),
    "himmelblau": from_mf2(mf2.himmelblau, 10),
    "camelback": from_mf2(mf2.six_hump_camelback, 10),
    "hartmann3": _hartmann3,
    "hartmann3-misleading": from_mf2(mf2.adjustable.hartmann3(1.0), 10),
    "hartmann6": from_mf2(mf2.hartmann6, 10),
    "borehole": from_mf2(mf2.borehole, 10),
    **{name: part(name, 10) for name in ("plate", "gano", "bracket")},
    "hartmann3-noisy": replace(_hartmann3, noise=0.05 / 3.31),  # its usual gap is 3.31
    "branin-3-levels": pointwise(2, branin_three_levels, (0.01, 0.1, 1.0)),
    "bowl20": pointwise(20, bowl20, (0.1, 1.0)),
}
PROBLEMS = {name: replace(problem, width=1.0) for name, problem in _PROBLEMS.items()}


def with_useless_level(problem, reference, kind, seed):
    """The cheap level is noise, or a smooth function drawn at random, of the truth's own size."""
    rng, dim = np.random.default_rng([seed, 1]), problem.dim
    waves, phases = rng.normal(size=(8, dim)) * 4 / np.sqrt(dim), rng.uniform(0, 7, 8)

    def cheap(U):
        value = rng.normal() if kind == "pure noise" else np.cos(waves @ U[0] + phases).sum() / 2
        return reference["optimum"] + reference["usual_gap"] * (1 + value)

    return replace(problem, levels=(cheap, problem.levels[-1]))
