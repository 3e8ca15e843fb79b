"""The covariance of learning curves, whose inputs are a design and a share of its training.

With t = -ln(share) / 4, which is 0 at a training's end and 1 at about a fiftieth of it:

    k = A(t) A(t') [v M(x, x') M(t, t') + v' (x = x') M'(t, t')] + 1 + t t'.

Each M is a Matérn correlation. The first term is what neighbouring designs have in common, the
second what only a design's own curve shows, and the last the curve that all follow.
A(t) = exp(a (t - 1/2)) lets the designs spread or close up as they train.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.correlations import Stationary
from mfbo.models.kernels import KERNEL_NAMES, UNUSED_LENGTH
from mfbo.models.levels import Levels
from mfbo.models.modules import ProcessKernel, Values, lengthscale_of
from mfbo.models.process import Points, Process
from mfbo.models.range_kernel import with_fidelity
from mfbo.models.tensors import constant

LEAST_NOISE = 1e-6  # of the values' variance, which keeps the covariance factorizable
_SAME_DESIGN = 1e-4  # of the box: the length scale of the correlation that stands for x = x'
_LENGTH, _LENGTH_DEVIATION = 0.23, 0.6  # a design's length scales, as a share of the box's diagonal
# The mean of each scalar's normal prior, for standardized outputs. The deviations are 1.
SCALARS = {
    "log_variance": 0.0,  # v
    "log_shared_length": math.log(2),  # in t
    "log_own_variance": math.log(0.1),  # v'
    "log_own_length": 0.0,
    "growth": 0.0,  # a
}
_KERNELS = [["matern52", "gaussian"], ["matern32", "matern32"]]  # in x, then in t; for each term


@dataclass(frozen=True)
class CurveProcess(Process):
    """A level is t."""

    deviations: Tensor  # [m x] 1 x 2, of the two terms
    growth: Tensor  # [m x] 1, like the rest
    scale: Tensor
    variance_of_noise: Tensor

    def at(self, x: Tensor, level: Tensor | int) -> Points:
        t = torch.zeros_like(self.scale) if isinstance(level, int) else level
        weights = (self.growth * (t - 0.5)).exp().unsqueeze(-1) * self.deviations
        features = self.scale.unsqueeze(-1) * pad(t.unsqueeze(-1), (1, 0), value=1.0)
        return Points(with_fidelity(x, level, 0.0), weights, features)

    def noise(self, level: Tensor | int) -> Tensor:
        return self.variance_of_noise + (0 if isinstance(level, int) else torch.zeros_like(level))


class CurveKernel(ProcessKernel):
    """Has the designs' `1 x d` `log_lengthscale`, and the `SCALARS`. `scale` is `... x 1`."""

    def __init__(self, levels: Levels, scale: Tensor, *box: Any) -> None:
        super().__init__(levels, scale.shape[:-1], *box)
        usual = math.log(_LENGTH * math.sqrt(self.distinct_lengths))
        self.add_lengths("log_lengthscale", usual, _LENGTH_DEVIATION)
        for name, mean in SCALARS.items():
            self.add_parameter(name, torch.full_like(scale, mean), 1.0)
        self.add_constant("scale", scale)

    def process(self, values: Values) -> CurveProcess:
        def pair(first: str, second: str) -> Tensor:
            return torch.cat([values[first], values[second]], dim=-1)

        shared, scale = lengthscale_of(values, "log_lengthscale"), values["scale"]
        in_x = torch.cat([shared, (_SAME_DESIGN * values["span"]).expand_as(shared)], dim=-2)
        in_t = pair("log_shared_length", "log_own_length").exp().unsqueeze(-1)
        factors = (
            pad(in_x, (0, 1), value=UNUSED_LENGTH),
            pad(in_t, (in_x.shape[-1], 0), value=UNUSED_LENGTH),
        )
        index = tuple(tuple(map(KERNEL_NAMES.index, own)) for own in _KERNELS)
        kernels = constant(index, scale.device, torch.long).expand(*scale.shape[:-1], -1, -1)
        return CurveProcess(
            Stationary(torch.stack(factors, dim=-3), kernels, pad(values["centre"], (0, 1))),
            deviations=(scale * (pair("log_variance", "log_own_variance") / 2).exp()).unsqueeze(-2),
            growth=values["growth"].clone(),
            scale=scale,
            variance_of_noise=scale.square() * (values["raw_noise"].exp() + LEAST_NOISE),
        )
