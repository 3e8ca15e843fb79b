"""Monotone maps that make outputs of very different sizes look like one Gaussian process."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.models.kernels import KERNELS, squared_distances
from mfbo.models.scales import output_size

_KNEES = (1.0, 0.2, 0.02)  # in distances from the extreme value to the median
_EVIDENCE = 4.0  # nats by which a warp must beat none


class Warp(NamedTuple):
    """asinh((y - anchor) / knee), linear near `anchor` and logarithmic afar; or just linear."""

    anchor: float
    knee: float
    bent: bool

    def __call__(self, y: Tensor) -> Tensor:
        z = (y - self.anchor) / self.knee
        return z.asinh() if self.bent else z

    def inverse(self, z: Tensor) -> Tensor:
        return self.anchor + self.knee * (z.sinh() if self.bent else z)

    def log_slope(self, y: Tensor) -> Tensor:
        z = (y - self.anchor) / self.knee
        return -(self.knee * torch.hypot(z * self.bent, torch.ones_like(z))).log()


def linear_warp(y: Tensor) -> Warp:
    return Warp(float(y.mean()), output_size(y), False)


def choose_warp(x: Tensor, y: Tensor, lengthscale: Tensor, least: float) -> Warp:
    """The likeliest warp of `n` values at `n x d` points, anchored at the `least` value known.

    Each is tried under a few multiples of the `d` length scales and both kernels, with no fit.
    """
    plain, reach = linear_warp(y), float(y.median()) - least
    if len(y) < 10 or not reach > 1e-12 * plain.knee:
        return plain
    warps = [plain, *(Warp(least, knee * reach, True) for knee in _KNEES)]
    lower, failed = torch.linalg.cholesky_ex(_trial_correlations(x / lengthscale))
    columns = torch.stack([torch.ones_like(y), *(warp(y) for warp in warps)], dim=-1)
    whitened = torch.linalg.solve_triangular(lower, columns, upper=False)
    ones, white = whitened.split([1, len(warps)], -1)
    misfit = (white - ones @ (ones.mT @ white) / (ones.mT @ ones)).square().sum(-2)
    log_det = lower.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    cost = (0.5 * len(y) * misfit.log() + log_det).masked_fill(failed.unsqueeze(-1) > 0, torch.inf)
    log_slopes = torch.stack([warp.log_slope(y).sum() for warp in warps])
    cost = cost.nan_to_num(torch.inf).amin(0) - log_slopes
    cost[0] -= _EVIDENCE
    return warps[int(cost.argmin())]


def _trial_correlations(z: Tensor) -> Tensor:
    """`12 x n x n` for `n x d` points: three lengths and both kernels, without and with noise."""
    s = squared_distances(z, z) * z.new_tensor([4, 1, 0.25]).view(3, 1, 1)
    R = torch.cat([kernel.correlation(s) for kernel in KERNELS.values()])
    identity = torch.eye(len(z), dtype=z.dtype, device=z.device)
    return torch.cat([R + nugget * identity for nugget in (1e-9, 1e-2)])
