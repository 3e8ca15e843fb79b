"""The constrained problems of the VF-CLCB paper, at cost ratio 4.

Each function returns the objective, then every g. The cheap level is an exact affine copy, which
flatters any multi-fidelity method.
"""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from mfbo.problems.problem import Exact, Problem, at_most_zero, box, cube

VF_CLCB = "Cheng, Lin and Yi (2022)"


def gano(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    return [4 * a**2 + b**3 + a * b, 1 / a + 1 / b - 2]


def g1(x: Tensor) -> list[Tensor]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x.unbind(-1)
    return [
        5 * (x[..., :4] - x[..., :4] ** 2).sum(-1) - x[..., 4:].sum(-1),
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        x10 - 8 * x1,
        x11 - 8 * x2,
        x12 - 8 * x3,
        x10 - 2 * x4 - x5,
        x11 - 2 * x6 - x7,
        x12 - 2 * x8 - x9,
    ]


def g4(x: Tensor) -> list[Tensor]:
    x1, x2, x3, x4, x5 = x.unbind(-1)
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return [f, u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g5mod(x: Tensor) -> list[Tensor]:
    x1, x2, x3, x4 = x.unbind(-1)
    return [
        3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3,
        x3 - x4 - 0.55,
        x4 - x3 - 0.55,
        1000 * ((-x3 - 0.25).sin() + (-x4 - 0.25).sin()) + 894.8 - x1,
        1000 * ((x3 - 0.25).sin() + (x3 - x4 - 0.25).sin()) + 894.8 - x2,
        1000 * ((x4 - 0.25).sin() + (x4 - x3 - 0.25).sin()) + 1294.8,
    ]


def g6(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    f = (a - 10) ** 3 + (b - 20) ** 3
    return [f, 100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]


def g7(x: Tensor) -> list[Tensor]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x.unbind(-1)
    weights = [1, 4, 1, 2, 5, 7, 2, 1]
    centre = [10, 5, 3, 1, 0, 11, 10, 7]
    bowl = (x[..., 2:] - x.new_tensor(centre)) ** 2 @ x.new_tensor(weights)
    return [
        x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + bowl + 45,
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]


def g8(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    f = -((2 * math.pi * a).sin() ** 3) * (2 * math.pi * b).sin() / (a**3 * (a + b))
    return [f, a**2 - b + 1, 1 - a + (b - 4) ** 2]


def g9(x: Tensor) -> list[Tensor]:
    x1, x2, x3, x4, x5, x6, x7 = x.unbind(-1)
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return [
        separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7,
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]


def g24(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    return [
        -a - b,
        -2 * a**4 + 8 * a**3 - 8 * a**2 + b - 2,
        -4 * a**4 + 32 * a**3 - 88 * a**2 + 96 * a + b - 36,
    ]


def hesse(x: Tensor) -> list[Tensor]:
    x1, x2, x3, x4, x5, x6 = x.unbind(-1)
    return [
        -((x - x.new_tensor([2, 2, 1, 4, 1, 4])) ** 2) @ x.new_tensor([25, 1, 1, 1, 1, 1]),
        2 - x1 - x2,
        x1 + x2 - 6,
        x2 - x1 - 2,
        x1 - 3 * x2 - 2,
        4 - (x3 - 3) ** 2 - x4,
        4 - (x5 - 3) ** 2 - x6,
    ]


def speed_reducer(x: Tensor) -> list[Tensor]:
    x1, x2, x3, x4, x5, x6, x7 = x.unbind(-1)
    gears = 0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9334 * x3 - 43.0934)
    shafts = 7.477 * (x6**3 + x7**3) + 0.7854 * (x4 * x6**2 + x5 * x7**2)
    ratios = [
        27 / (x1 * x2**2 * x3),
        397.5 / (x1 * x2**2 * x3**2),
        1.93 * x4**3 / (x2 * x3 * x6**4),
        1.93 * x5**3 / (x2 * x3 * x7**4),
        ((745 * x4 / (x2 * x3)) ** 2 + 16.91e6).sqrt() / (110 * x6**3),
        ((745 * x5 / (x2 * x3)) ** 2 + 157.5e6).sqrt() / (85 * x7**3),
        x2 * x3 / 40,
        5 * x2 / x1,
        x1 / (12 * x2),
        (1.5 * x6 + 1.9) / x4,
        (1.1 * x7 + 1.9) / x5,
    ]
    return [gears - 1.508 * x1 * (x6**2 + x7**2) + shafts, *(ratio - 1 for ratio in ratios)]


def pressure_vessel(x: Tensor) -> list[Tensor]:
    shell, head, radius, length = x.unbind(-1)
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return [
        material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius,
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1296000 - math.pi * radius**2 * length - 4 / 3 * math.pi * radius**3,
    ]


def with_affine_copy(
    name: str, exact: Exact, space: Mapping[str, tuple[float, float]], count: int, optimum: float
) -> Problem:
    """Return a problem with `count` g's, whose cheap level is 0.9 f + 0.5 and 0.9 g - 0.05."""

    def formula(x: Tensor, level: int, _: object) -> Sequence[Tensor]:
        f, *gs = exact(x)
        return [f, *gs] if level else [0.9 * f + 0.5, *(0.9 * g - 0.05 for g in gs)]

    return Problem(
        name=name,
        space=space,
        formula=formula,
        fidelities={"low": 0.25, "high": 1.0},
        limits=at_most_zero(count),
        optimum=optimum,
        source=VF_CLCB,
    )


PROBLEMS = [
    with_affine_copy(exact.__name__, exact, space, count, optimum)
    for exact, space, count, optimum in [
        (gano, cube(0.1, 2, 2), 1, 5.668355),
        (g1, box([0] * 13, [1] * 9 + [5, 5, 5, 1]), 9, -15.0),
        (g4, box([78, 33, 27, 27, 27], [102, 45, 45, 45, 45]), 6, -30665.5387),
        (g5mod, box([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]), 5, 5126.4981),
        (g6, box([13, 0], [100, 100]), 2, -6961.8139),
        (g7, cube(-10, 10, 10), 8, 24.306209),
        (g8, cube(0.0001, 10, 2), 2, -0.09582504),
        (g9, cube(-10, 10, 7), 4, 680.63006),
        (g24, box([0, 0], [3, 4]), 2, -5.508013),
        (hesse, box([0, 0, 1, 0, 1, 0], [5, 4, 5, 6, 5, 10]), 6, -310.0),
        (
            speed_reducer,
            box([2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]),
            11,
            2994.4245,
        ),
        (pressure_vessel, box([1, 0.625, 25, 25], [1.375, 1, 150, 240]), 3, 7006.7806),
    ]
]
