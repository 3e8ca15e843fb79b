"""The covariance of learning curves, whose inputs are a design and a share of its training."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.models.kernels import correlation, kernel_named, pairwise, squared_distances

_DEPTH = 4.0  # t is 0 at the end of a training, and 1 at exp(-4), that is, a fiftieth of it
SAME_DESIGN = 1e-12  # a squared distance, in length scales, that only rounding leaves
# Normal priors, as (mean, deviation), on the logs of: the variance that designs share and its
# length in t, then a design's own variance and its length. Last is the growth a, which is no log.
_PRIORS = [(0.0, 1.0), (math.log(2), 1.0), (math.log(0.1), 1.0), (0.0, 1.0), (0.0, 1.0)]
_LENGTH, _LENGTH_DEVIATION = 0.23, 0.6  # a design's length scales, as a share of the box's diagonal


class CurveKernel(Kernel):
    """A(t) A(t') [v M(x, x') M(t, t') + v' (x = x') M'(t, t')] + 1 + t t', with t = -ln(share) / 4.

    Each M is a Matérn correlation. The first term is what neighbouring designs have in common, the
    second what only a design's own curve shows, and the last the curve that all follow.
    A(t) = exp(a (t - 1/2)) lets the designs spread or close up as they train.
    `bounds` is the designs' `2 x d` box, and `raw` holds the `[m x] (5 + d)` parameters.
    """

    def __init__(self, bounds: Tensor, batch_shape: torch.Size) -> None:
        super().__init__(batch_shape=batch_shape)
        dim = bounds.shape[-1]
        lengths = [(math.log(_LENGTH * math.sqrt(dim)), _LENGTH_DEVIATION)] * dim
        prior = bounds.new_tensor([*_PRIORS, *lengths]).T
        self.register_buffer("prior", prior, persistent=False)
        self.register_buffer("bounds", bounds)
        self.register_parameter("raw", torch.nn.Parameter(prior[0].repeat(*batch_shape, 1)))

    def split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return `... x (d+1)` points as `... x d` designs on the unit cube, and `... x 1` t."""
        low, high = self.bounds
        return (X[..., :-1] - low) / (high - low), X[..., -1:].log() / -_DEPTH

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        """Return the `... x q x n` covariances of `... x q x (d+1)` and `... x n x (d+1)` points.

        With `diag`, return the `... x q` of each point with its partner alone.
        """
        if diag:
            return pairwise(self.forward, x1, x2, len(self.batch_shape))
        scalars, log_lengths = self.raw.unsqueeze(-2).tensor_split([len(_PRIORS)], dim=-1)
        shared, shared_length, own, own_length = scalars[..., :4].exp().split(1, dim=-1)
        (u1, t1), (u2, t2) = self.split(x1), self.split(x2)
        lengths = log_lengths.exp()
        apart = squared_distances(u1 / lengths, u2 / lengths)
        lag = (t1 - t2.mT).square()
        smooth, rough = kernel_named("matern52", lag), kernel_named("matern32", lag)
        between = shared * correlation(apart, smooth) * correlation(lag / shared_length**2, rough)
        within = own * correlation(lag / own_length**2, rough) * (apart < SAME_DESIGN)
        return (scalars[..., 4:] * (t1 + t2.mT - 1)).exp() * (between + within) + 1 + t1 * t2.mT
