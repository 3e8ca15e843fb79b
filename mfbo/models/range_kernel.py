"""The covariance of runs along a range of fidelities, whose error vanishes at the truth.

With t a run's distance from the truth, from 0 to 1, and f, g independent processes:

    y(x, t) = (1 + b e(t)) f(x) + e(t) g(x, t) + noise,    e(t) = (exp(a t) - 1) / (exp(a) - 1).

Along a logarithmic range, e is a discretization's error h^p, and the order a is learned. The noise
has a part that all runs share, and one in proportion to e, such as the roughness of a coarse mesh.
"""

from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods.noise_models import Noise
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from mfbo.models.kernels import KERNEL_NAMES, correlation, kernel_of, pairwise, squared_distances
from mfbo.models.kernels import Kernel as Coefficients
from mfbo.models.levels import Range

NUGGET = 1e-9  # of the variance; GPyTorch's updates for fantasies need more than a plain solve
OFFSET, BIAS = 10.0, 1.0  # prior variances of the truth's constant and of the error's


class Parameters(NamedTuple):
    """The kernel's parameters for outputs of order 1. In a vector, all but the gain are logs."""

    lengths: Tensor  # ... x d, of f
    error_lengths: Tensor  # ... x (d+1), of g: in the inputs, then in t
    order: Tensor  # ..., like the rest
    error: Tensor  # g's variance over f's
    roughness: Tensor  # that of the noise in proportion to e, over f's
    variance: Tensor
    gain: Tensor
    noise: Tensor

    @classmethod
    def of(cls, vector: Tensor) -> "Parameters":
        """Read `... x (2d + 7)` vectors."""
        dim = (vector.shape[-1] - 7) // 2
        lengths, error_lengths, scalars = vector.exp().split([dim, dim + 1, 6], dim=-1)
        return cls(lengths, error_lengths, *scalars.unbind(-1))._replace(gain=vector[..., -2])


def error_size(order: Tensor, t: Tensor) -> Tensor:
    """Return e(t), which falls from 1 at the cheapest end to 0 at the truth."""
    return (order * t).expm1() / order.expm1()


class RangeKernel(Kernel):
    """Holds the `[m x] (2d + 7)` parameters as `raw`, in the inputs' units. `centre` is `d`."""

    raw: Tensor
    centre: Tensor
    kernel_index: Tensor
    has_noise: Tensor

    def __init__(self, levels: Range, centre: Tensor, start: Tensor, *, noisy: bool) -> None:
        batch = start.shape[:-1]
        super().__init__(batch_shape=batch)
        self.levels = levels
        self.register_parameter("raw", torch.nn.Parameter(start))
        self.register_buffer("centre", centre.expand(*batch, -1), persistent=False)
        index = torch.full(batch, KERNEL_NAMES.index("matern52"), device=start.device)
        self.register_buffer("kernel_index", index)
        self.register_buffer("has_noise", torch.full(batch, noisy, device=start.device))

    def frozen(self, *, detach: bool = True) -> "Covariance":
        own = Parameters.of((self.raw.detach().clone() if detach else self.raw).unsqueeze(-2))
        own = own._replace(noise=own.noise * self.has_noise.unsqueeze(-1))
        kernel = kernel_of(self.kernel_index[..., None, None])
        return Covariance(own, kernel, self.centre.unsqueeze(-2))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        """Return the `... x q x n` covariances of `... x q x (d+1)` and `... x n x (d+1)` points.

        With `diag`, return the `... x q` of each point with its partner alone.
        """
        if diag:
            return pairwise(self.forward, x1, x2, len(self.batch_shape))
        return self.frozen(detach=False)(*self.levels.split(x1), *self.levels.split(x2))


class Covariance(NamedTuple):
    """The prior for given parameters. Designs are `... x q x d`, and their places `... x q`.

    The parameters have `[m x] 1` in front. With m outputs, `...` ends in m or in 1.
    """

    parameters: Parameters
    kernel: Coefficients
    centre: Tensor

    def __call__(self, x1: Tensor, place1: Tensor, x2: Tensor, place2: Tensor) -> Tensor:
        """Return the `... x q x n` covariances of two sets of points."""
        own = self.parameters
        e1 = self._error(place1)
        e2 = self._error(place2)
        origin = torch.nn.functional.pad(self.centre, (0, 1))
        a, b = (
            (torch.cat([x, place.unsqueeze(-1)], dim=-1) - origin) / own.error_lengths
            for x, place in ((x1, place1), (x2, place2))
        )
        size = (own.variance * own.error).unsqueeze(-1)
        errors = BIAS + size * correlation(squared_distances(a, b), self.kernel)
        shared = (1 + own.gain * e1).unsqueeze(-1) * self._of_truth(x1, x2, e2)
        return OFFSET + shared + e1.unsqueeze(-1) * e2.unsqueeze(-2) * errors

    def with_truth(self, x: Tensor, sites: Tensor, place: Tensor) -> Tensor:
        """Return the same for designs at the truth, which takes half the time."""
        return OFFSET + self._of_truth(x, sites, self._error(place))

    def variance(self, place: Tensor) -> Tensor:
        own = self.parameters
        e = self._error(place)
        return OFFSET + own.variance * ((1 + own.gain * e) ** 2 + own.error * e**2) + BIAS * e**2

    def noise(self, place: Tensor) -> Tensor:
        own = self.parameters
        return own.noise + own.variance * own.roughness * self._error(place) ** 2

    def jitter(self) -> Tensor:
        return NUGGET * self.parameters.variance

    def _error(self, place: Tensor) -> Tensor:
        return error_size(self.parameters.order, 1 - place)

    def _of_truth(self, x1: Tensor, x2: Tensor, e2: Tensor) -> Tensor:
        own = self.parameters
        apart = squared_distances(*((x - self.centre) / own.lengths for x in (x1, x2)))
        weight = own.variance * (1 + own.gain * e2)
        return correlation(apart, self.kernel) * weight.unsqueeze(-2)


class RangeNoise(Noise):
    """The noise of each run, as a GPyTorch likelihood asks for it."""

    def __init__(self, kernel: RangeKernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, *inputs: Any, noise: Tensor | None = None, **_: Any) -> DiagLinearOperator:
        if noise is not None:
            return DiagLinearOperator(noise)
        X = inputs[0] if isinstance(inputs[0], Tensor) else inputs[0][0]
        prior = self.kernel.frozen(detach=False)
        return DiagLinearOperator(prior.noise(self.kernel.levels.place(X)) + prior.jitter())
