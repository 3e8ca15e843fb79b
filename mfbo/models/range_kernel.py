"""The covariance of runs along a range of fidelities, whose error vanishes at the truth.

With t a run's distance from the truth, from 0 to 1, and f, g independent processes:

    y(x, t) = (1 + b e(t)) f(x) + e(t) g(x, t) + noise,    e(t) = (exp(a t) - 1) / (exp(a) - 1).

Along a logarithmic range, e is a discretization's error h^p, and the order a is learned. The noise
has a part that all runs share, and one in proportion to e, such as the roughness of a coarse mesh.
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

_OFFSET = 10.0  # the prior variance of the truth's constant. That of the error's is 1
_ROUNDING = 1e-12  # a noise that keeps the covariance factorizable beside that constant's
# The mean and the deviation of each scalar's normal prior, for standardized outputs.
SCALARS = {
    "log_fidelity_length": (math.log(1.5), 0.7),  # of g, in t
    "log_order": (math.log(2.0), 0.8),  # at 2, the error falls by a factor of 7 along the range
    "log_error": (math.log(0.05), 3.0),  # g's variance over f's
    "log_roughness": (math.log(1e-6), 4.0),  # that of the noise in proportion to e, over f's
    "log_variance": (0.0, 3.0),  # f's
    "gain": (0.0, 0.4),  # b
}


@dataclass(frozen=True)
class RangeProcess(Process):
    """A level is a place on the range, that is 1 - t. The other tensors are `[m x] 1`."""

    order: Tensor
    gain: Tensor
    scale: Tensor  # of the outputs, in whose units the following are
    truth_deviation: Tensor
    error_deviation: Tensor
    roughness: Tensor
    shared_noise: Tensor

    def at(self, x: Tensor, level: Tensor | int) -> Points:
        error = self._error(level)
        weights = self.truth_deviation * (1 + self.gain * error), self.error_deviation * error
        features = (math.sqrt(_OFFSET) * self.scale).expand_as(error), self.scale * error
        return Points(
            with_fidelity(x, level, 1.0), torch.stack(weights, -1), torch.stack(features, -1)
        )

    def noise(self, level: Tensor | int) -> Tensor:
        return self.shared_noise + self.roughness * self._error(level).square()

    def _error(self, place: Tensor | int) -> Tensor:
        """Return e(t), which falls from 1 at the cheapest end to 0 at the truth."""
        if isinstance(place, int):
            return torch.zeros_like(self.order)
        return (self.order * (1 - place)).expm1() / self.order.expm1()


def with_fidelity(x: Tensor, level: Tensor | int, top: float) -> Tensor:
    """Return `... x q x d` designs with a last column for their `... x q` levels, or the `top`."""
    if isinstance(level, int):
        return pad(x, (0, 1), value=top)
    return torch.cat([x, level.expand(x.shape[:-1]).unsqueeze(-1)], dim=-1)


class RangeKernel(ProcessKernel):
    """Has the `2 x d` `log_lengthscale` of f and of g, and the `SCALARS`. `scale` is `... x 1`."""

    def __init__(self, levels: Levels, scale: Tensor, *box: Any) -> None:
        super().__init__(levels, scale.shape[:-1], *box)
        usual = math.log(0.4 * math.sqrt(self.distinct_lengths))
        loc, deviation = scale.new_tensor([[[usual], [usual + 0.5]], [[1.0], [1.2]]])
        self.add_lengths("log_lengthscale", loc, deviation)
        for name, (mean, width) in SCALARS.items():
            self.add_parameter(name, torch.full_like(scale, mean), width)
        self.add_widening()
        self.add_constant("scale", scale)
        index = torch.full_like(scale, KERNEL_NAMES.index("matern52"), dtype=torch.long)
        self.register_buffer("kernel_index", index)

    def process(self, values: Values) -> RangeProcess:
        in_fidelity = pad(values["log_fidelity_length"].exp(), (1, 0), value=UNUSED_LENGTH)
        lengths = [lengthscale_of(values, "log_lengthscale"), in_fidelity.unsqueeze(-1)]
        index = values["kernel_index"].tile(2).unsqueeze(-2)
        correlation = Stationary(
            torch.cat(lengths, -1).unsqueeze(-3), index, pad(values["centre"], (0, 1))
        )
        scale = values["scale"]
        truth = scale * (values["log_variance"] / 2).exp()
        return RangeProcess(
            correlation,
            order=values["log_order"].exp(),
            gain=values["gain"].clone(),
            scale=scale,
            truth_deviation=truth,
            error_deviation=truth * (values["log_error"] / 2).exp(),
            roughness=truth.square() * values["log_roughness"].exp(),
            shared_noise=scale.square()
            * (values["raw_noise"].exp() * values["has_noise"] + _ROUNDING),
        )
