"""The MRSO paper's ten problems from the MFB suite (Wang, Jin and Doherty 2017).

All add an error to one Rastrigin-like function. The error shrinks as the fidelity phi goes
from 1,000 to 10,000, but on F2, F6, F8 and F10 a little of it remains at the top.
"""

import math

import numpy as np
import torch
from torch import Tensor

from mfbo.problems.problem import Problem, cube

MRSO = "Yi, Shen and Shoemaker (2020)"
TENFOLD = {"low": 0.1, "high": 1.0}


def _error(number: int, x: Tensor, phi: float, rng: np.random.Generator) -> Tensor:
    linear = 1 - phi / 1e4
    dim = x.shape[-1]
    if number <= 4:
        theta = {2: math.exp(-phi / 4000), 3: 0.8 * (phi < 1e4)}.get(number, linear)
        wave = theta * (10 * math.pi * theta * x + math.pi * theta / 2 + math.pi).cos()
        return (wave * (1 - x.abs()) if number == 4 else wave).sum(-1)
    if number <= 8:
        size = 0.1 * (linear if number in (5, 7) else math.exp(-phi / 2000))
        normal = x.new_tensor(rng.standard_normal(x.shape[:-1]))
        return size * (dim * normal if number <= 6 else (1 - x.abs()).sum(-1) + normal)
    chance = 0.1 * linear if number == 9 else math.exp(-phi / 1000 - 0.1)
    return 10 * dim * x.new_tensor(rng.random(x.shape[:-1]) < chance)


def mfb(number: int, dim: int, *, shifted: bool = False) -> Problem:
    """Problem F1 to F10. `shifted` moves the optimum from the origin to (0.5, -0.5, 0.5, ...)."""

    def formula(x: Tensor, level: int, rng: np.random.Generator) -> list[Tensor]:
        if shifted:
            x = x - (0.5 - torch.arange(dim, dtype=x.dtype, device=x.device) % 2)
        base = (x**2 + 1 - (10 * math.pi * x).cos()).sum(-1)
        return [base + _error(number, x, (1e3, 1e4)[level], rng)]

    # What the remaining error adds to the least mean, for each input.
    remainder = {2: -0.081404, 8: 0.1 * math.exp(-5), 10: 10 * math.exp(-10.1)}.get(number, 0.0)
    return Problem(
        name=f"mrso_f{number}_d{dim}" + "_shifted" * shifted,
        space=cube(-1, 1, dim),
        formula=formula,
        fidelities=TENFOLD,
        optimum=remainder * dim,
        source=MRSO,
    )


def _styblinski_tang(x: Tensor, level: int, rng: np.random.Generator) -> list[Tensor]:
    value = 0.5 * (x**4 - 16 * x**2 + 5 * x).sum(-1)
    return [value if level else value * x.new_tensor(rng.uniform(0.9, 1.1, x.shape[:-1]))]


PROBLEMS = [
    *(
        mfb(number, dim, shifted=shifted)
        for shifted in (False, True)
        for dim in (10, 30)
        for number in range(1, 11)
    ),
    Problem(
        name="styblinski_tang2",
        space=cube(-5, 5, 2),
        formula=_styblinski_tang,
        fidelities=TENFOLD,
        optimum=-78.33233,
        source=MRSO,
    ),
]
