"""Fit the parameters of `range_kernel.py`, for inputs and outputs scaled to order 1."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models.fitting.error_bars import allowing_for_crowds
from mfbo.models.fitting.level_likelihood import Evaluation
from mfbo.models.fitting.marginal import Marginal
from mfbo.models.fitting.newton import Ends
from mfbo.models.kernels import kernel_of, squared_distances, with_slope
from mfbo.models.range_kernel import BIAS, NUGGET, OFFSET, Parameters, error_size
from mfbo.models.tensors import constant

_LENGTHS = -4.0, 4.5  # the least and the greatest log length scale
# The mean and the deviation of a normal prior, then the bounds, for each parameter but the lengths
# in the inputs. An order of 2 is an error that falls by a factor of 7 along the range.
_OTHERS = [
    (math.log(1.5), 0.7, -3.0, 4.0),  # the error's length in the fidelity
    (math.log(2.0), 0.8, -3.0, 2.5),  # order
    (math.log(0.05), 3.0, -20.0, 6.0),  # error
    (math.log(1e-6), 4.0, -25.0, 3.0),  # roughness
    (0.0, 3.0, -6.0, 14.0),  # variance
    (0.0, 0.4, -3.0, 30.0),  # gain
    (math.log(0.01), 4.0, -23.0, 3.0),  # noise
]


def prior_table(lengths: int, like: Tensor) -> Tensor:
    """Return the `4 x k` means, deviations, lower and upper bounds, for so many length scales."""
    usual = math.log(0.4 * math.sqrt(lengths))
    rows = [(usual, 1.0, *_LENGTHS)] * lengths + [(usual + 0.5, 1.2, *_LENGTHS)] * lengths
    return constant((*rows, *_OTHERS), like.device).T


@dataclass(frozen=True)
class RangeLikelihood:
    """The negative log posterior. `groups` (`d x g`) marks the columns that share a length."""

    x: Tensor  # n x d
    t: Tensor  # n, the distance from the truth
    y: Tensor  # r x n
    groups: Tensor
    prior: Tensor

    def select(self, index: Tensor) -> "RangeLikelihood":
        return replace(self, y=self.y[index])

    def __call__(self, params: Tensor, kernel: Tensor, noisy: Tensor) -> Evaluation:
        """Evaluate `r x k` vectors, given each one's kernel index and noise switch."""
        own = Parameters.of(params)
        t = self.t
        order, error, roughness, variance, gain, noise = (part.unsqueeze(-1) for part in own[2:])
        both = torch.block_diag(self.groups, self.groups.new_ones(1, 1))
        z = self.x / (own.lengths @ self.groups.T).unsqueeze(1)
        u = torch.cat([self.x, t.unsqueeze(-1)], -1) / (own.error_lengths @ both.T).unsqueeze(1)
        kernels = kernel_of(kernel[:, None, None])
        R, slope = with_slope(squared_distances(z, z), kernels)
        S, error_slope = with_slope(squared_distances(u, u), kernels)
        e = error_size(order, t)
        de = order * (t * (order * t).exp() - e * order.exp()) / order.expm1()  # by the log order
        g, rough, noise = 1 + gain * e, variance * roughness * e, noise * noisy.unsqueeze(-1)
        of_truth, of_error = _outer(variance * g, g), _outer(variance * error * e, e)
        errors = of_error * S
        scaled = of_truth * R + errors + torch.diag_embed(rough * e + NUGGET * variance)
        K = scaled + OFFSET + BIAS * _outer(e, e) + torch.diag_embed(noise.expand_as(e))

        by_order = _outer(variance * gain * de, g) * R + torch.diag_embed(rough * de)
        by_order = by_order + _outer(de, e) * (BIAS + (variance * error).unsqueeze(-1) * S)
        by_gain = _outer(variance * e, g) * R
        fit = Marginal(K, self.y)
        slopes = [
            fit.along_lengths(z, of_truth * slope, self.groups),
            fit.along_lengths(u, of_error * error_slope, both),
            fit.along(by_order + by_order.mT),
            fit.along(errors),
            fit.along(torch.diag_embed(rough * e)),
            fit.along(scaled),
            fit.along(by_gain + by_gain.mT),
            fit.along(torch.diag_embed(noise.expand_as(e))),
        ]
        return fit.evaluation(params, slopes, self.prior, noisy)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def cautious(likelihood: RangeLikelihood, found: Ends) -> Tensor:
    """Return the `m x k` parameters with error bars that allow for runs that crowd."""
    dim = likelihood.groups.shape[1]
    on_lengths = found.information[:, : 2 * dim]
    return allowing_for_crowds(found.params, likelihood.x, dim, on_lengths)
