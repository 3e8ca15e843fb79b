"""The three design problems of the ASIM paper.

Each constraint is a positive load against a positive capacity. Its g is their difference, and a
run reports their ratio, which the multipoint regressors approximate far better.
"""

import math
from collections.abc import Callable, Mapping

from torch import Tensor

from mfbo.problems.constrained import with_affine_copy
from mfbo.problems.problem import Problem, at_most_zero, box

Sides = tuple[Tensor, list[tuple[Tensor | float, Tensor | float]]]


def welded_beam(x: Tensor) -> Sides:
    weld, length, height, width = x.unbind(-1)
    load, span, young, shear = 6000.0, 14.0, 30e6, 12e6
    direct = load / (math.sqrt(2) * weld * length)
    radius = 0.5 * (length**2 + (weld + height) ** 2).sqrt()
    polar = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    twist = load * (span + length / 2) * radius / polar
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    bar = 0.04811 * height * width * (span + length)
    return 1.10471 * weld**2 * length + bar, [
        ((direct**2 + direct * twist * length / radius + twist**2).sqrt(), 13600.0),
        (6 * load * span / (width * height**2), 30000.0),
        (weld, width),
        (0.10471 * weld**2 + bar, 5.0),
        (0.125, weld),
        (4 * load * span**3 / (young * height**3 * width), 0.25),
        (load, buckling * (1 - height / (2 * span) * math.sqrt(young / (4 * shear)))),
    ]


def spring(x: Tensor) -> Sides:
    wire, coil, turns = x.unbind(-1)
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return (turns + 2) * coil * wire**2, [
        (1.0, coil**3 * turns / (71785 * wire**4)),
        (shear + 1 / (5108 * wire**2), 1.0),
        (1.0, 140.45 * wire / (coil**2 * turns)),
        ((coil + wire) / 1.5, 1.0),
    ]


def g10(x: Tensor) -> Sides:
    x1, x2, x3, x4, x5, x6, x7, x8 = x.unbind(-1)
    return x1 + x2 + x3, [
        (0.0025 * (x4 + x6), 1.0),
        (0.0025 * (x5 + x7), 1 + 0.0025 * x4),
        (0.01 * x8, 1 + 0.01 * x5),
        (100 * x1 + 833.33252 * x4, x1 * x6 + 83333.333),
        (x2 * x4 + 1250 * x5, x2 * x7 + 1250 * x4),
        (x3 * x5 + 1250000, x3 * x8 + 2500 * x5),
    ]


def _from_sides(
    sides: Callable[[Tensor], Sides],
    space: Mapping[str, tuple[float, float]],
    count: int,
    optimum: float,
) -> Problem:
    def formula(x: Tensor, *_: object) -> list:
        f, pairs = sides(x)
        return [f, *(load - capacity for load, capacity in pairs)]

    def ratios(x: Tensor) -> list:
        return [load / capacity for load, capacity in sides(x)[1]]

    return Problem(
        name=sides.__name__,
        space=space,
        formula=formula,
        ratios=ratios,
        limits=at_most_zero(count),
        optimum=optimum,
        source="the ASIM paper",
    )


_SPRING = _from_sides(spring, box([0.05, 0.25, 2], [1, 1.3, 15]), 4, 0.01266523)

PROBLEMS = [
    _from_sides(welded_beam, box([0.1] * 4, [2, 10, 10, 2]), 7, 1.7248523),
    _SPRING,
    _from_sides(g10, box([100, 1000, 1000] + [10] * 5, [1e4] * 3 + [1000] * 5), 6, 7049.24802),
    with_affine_copy(
        "spring_two_level", lambda x: _SPRING.evaluate(x).unbind(-1), _SPRING.space, 4, 0.01266523
    ),
]
