"""The covariance of learning curves, whose inputs are a design and a share of its training."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.models.kernels import correlation, kernel_named, squared_distances

_DEPTH = 4.0  # t is 0 at the end of a training, and 1 at exp(-4), that is, a fiftieth of it
_SAME_DESIGN = 1e-12  # a squared distance, in length scales, that only rounding leaves
# Normal priors, as (mean, deviation), on the logs of: the variance that designs share and its
# length in t, then a design's own variance and its length. Last is the growth a, which is no log.
_PRIORS = [(0.0, 1.0), (math.log(2), 1.0), (math.log(0.1), 1.0), (0.0, 1.0), (0.0, 1.0)]
_LENGTH, _LENGTH_DEVIATION = 0.23, 0.6  # a design's length scales, as a share of the box's diagonal


class CurveKernel(Kernel):
    """A(t) A(t') [v M(x, x') M(t, t') + v' (x = x') M'(t, t')] + 1 + t t', with t = -ln(share) / 4.

    Each M is a Matérn correlation. The first term is what neighbouring designs have in common, the
    second what only a design's own curve shows, and the last the curve that all follow.
    A(t) = exp(a (t - 1/2)) lets the designs spread or close up as they train.
    `bounds` is the designs' `2 x d` box.
    """

    def __init__(self, bounds: Tensor) -> None:
        super().__init__()
        dim = bounds.shape[-1]
        lengths = [(math.log(_LENGTH * math.sqrt(dim)), _LENGTH_DEVIATION)] * dim
        prior = bounds.new_tensor([*_PRIORS, *lengths]).T
        self.register_buffer("prior", prior, persistent=False)
        self.register_buffer("bounds", bounds)
        self.register_parameter("raw", torch.nn.Parameter(prior[0].clone()))

    def log_prior(self) -> Tensor:
        return -0.5 * ((self.raw - self.prior[0]) / self.prior[1]).square().sum()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        """Return the `... x q x n` covariances of `... x q x (d+1)` and `... x n x (d+1)` points.

        With `diag`, return the `... x q` of each point with its partner alone.
        """
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        shared, shared_length, own, own_length = self.raw[:4].exp()
        low, high = self.bounds
        scales = self.raw[len(_PRIORS) :].exp() * (high - low)
        apart = squared_distances((x1[..., :-1] - low) / scales, (x2[..., :-1] - low) / scales)
        t1, t2 = x1[..., -1:].log() / -_DEPTH, x2[..., -1:].log().mT / -_DEPTH
        lag = (t1 - t2).square()
        smooth, rough = kernel_named("matern52", lag), kernel_named("matern32", lag)
        between = shared * correlation(apart, smooth) * correlation(lag / shared_length**2, rough)
        within = own * correlation(lag / own_length**2, rough) * (apart < _SAME_DESIGN)
        return (self.raw[4] * (t1 + t2 - 1)).exp() * (between + within) + 1 + t1 * t2
