"""Unconstrained functions of one fidelity, on which the ISMA and KSO-HIS papers test."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.problems.problem import cube, single_level

ISMA_VFEEI = "Guan, Zhi and Wang (2025)"
KSO_HIS = "the KSO-HIS paper"


def hartmann(
    x: Tensor, widths: Sequence[Sequence[float]], peaks: Sequence[Sequence[int]]
) -> Tensor:
    gaps = x.unsqueeze(-2) - 1e-4 * x.new_tensor(peaks)
    return -(-(x.new_tensor(widths) * gaps**2).sum(-1)).exp() @ x.new_tensor([1, 1.2, 3, 3.2])


def hartmann6(x: Tensor) -> Tensor:
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    peaks = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return hartmann(x, widths, peaks)


def schwefel(x: Tensor) -> Tensor:
    return -(x * x.abs().sqrt().sin()).sum(-1)


def rastrigin(x: Tensor) -> Tensor:
    return (x**2 - 10 * (2 * math.pi * x).cos() + 10).sum(-1)


def griewank(x: Tensor) -> Tensor:
    index = torch.ones_like(x).cumsum(-1)
    return (x**2).sum(-1) / 4000 - (x / index.sqrt()).cos().prod(-1) + 1


def kowalik(x: Tensor) -> Tensor:
    rates = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
    b = 1 / x.new_tensor([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
    x1, x2, x3, x4 = x.unsqueeze(-1).unbind(-2)
    return ((x.new_tensor(rates) - x1 * (b**2 + b * x2) / (b**2 + b * x3 + x4)) ** 2).sum(-1)


def shekel(x: Tensor) -> Tensor:
    u = [4, 1, 8, 6, 3, 2, 5, 8, 6, 7]
    v = [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6]
    depth = x.new_tensor([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])
    return -(1 / (((x.unsqueeze(-1) - x.new_tensor([u, v, u, v])) ** 2).sum(-2) + depth)).sum(-1)


def goldstein_price(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    quadratic = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * quadratic)


def cross_in_tray(x: Tensor) -> Tensor:
    envelope = (100 - x.norm(dim=-1) / math.pi).abs().exp()
    return -1e-4 * (x.sin().prod(-1).abs() * envelope + 1) ** 0.1


def ackley(x: Tensor) -> Tensor:
    funnel = 20 * (-0.2 * (x**2).mean(-1).sqrt()).exp()
    return 20 + math.e - funnel - (2 * math.pi * x).cos().mean(-1).exp()


def trid(x: Tensor) -> Tensor:
    return ((x - 1) ** 2).sum(-1) - (x[..., 1:] * x[..., :-1]).sum(-1)


_F16_PARTNERS = {
    1: (4, 7, 8, 16), 2: (3, 7, 10), 3: (7, 9, 10, 14), 4: (7, 11, 15), 5: (6, 10, 12, 16),
    6: (8, 15), 7: (11, 13), 8: (10, 15), 9: (12, 16), 10: (14,), 11: (13,), 12: (14,), 13: (14,),
}  # fmt: skip


def f16(x: Tensor) -> Tensor:
    q = x**2 + x + 1
    pairs = [(i - 1, j - 1) for i, partners in _F16_PARTNERS.items() for j in partners]
    first, second = map(list, zip(*pairs, strict=True))
    return (q**2).sum(-1) + (q[..., first] * q[..., second]).sum(-1)


def holder_table(x: Tensor) -> Tensor:
    return -(x[..., 0].sin() * x[..., 1].cos()).abs() * (1 - x.norm(dim=-1) / math.pi).abs().exp()


PROBLEMS = [
    single_level("schwefel10", schwefel, cube(-500, 500, 10), -4189.82887, ISMA_VFEEI),
    single_level("rastrigin30", rastrigin, cube(-5.12, 5.12, 30), 0.0, ISMA_VFEEI),
    single_level("griewank30", griewank, cube(-600, 600, 30), 0.0, ISMA_VFEEI),
    single_level("kowalik", kowalik, cube(-5, 5, 4), 3.07486e-4, ISMA_VFEEI),
    single_level("hartmann6", hartmann6, cube(0, 1, 6), -3.322368, ISMA_VFEEI),
    single_level("shekel10", shekel, cube(0, 10, 4), -10.536443, ISMA_VFEEI),
    single_level("goldstein_price", goldstein_price, cube(-2, 2, 2), 3.0, KSO_HIS),
    single_level("cross_in_tray", cross_in_tray, cube(-10, 10, 2), -2.062612, KSO_HIS),
    single_level("ackley5", ackley, cube(-32.768, 32.768, 5), 0.0, KSO_HIS),
    single_level("trid9", trid, cube(-81, 81, 9), -156.0, KSO_HIS),
    single_level("f16", f16, cube(-1, 1, 16), 25.875, KSO_HIS),
    single_level("holder_table", holder_table, cube(-10, 10, 2), -19.208503, KSO_HIS),
]
