"""Importance sampling of k standard normals, from a mixture of normals about given centres."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mfbo.models.kernels import squared_distances
from mfbo.models.tensors import constant, indices

# Shares of the sample. The plain normal bounds all weights, and a wide one guards against a region
# of failure that has no centre.
_PLAIN, _WIDE, _WIDTH = 1 / 4, 1 / 8, 2.0
_KEPT = 2**17  # entries of the largest draw that is kept for the next call


class Sample(NamedTuple):
    """S parts, each in K of the cases."""

    normals: Tensor  # S x k, independent
    weights: Tensor  # S, which sum to 1
    cases: Tensor  # S x K, as indices


def sobol_normals(count: int, dim: int, seed: int, like: Tensor) -> Tensor:
    """Return `count x dim` standard normals that are evenly spread, and fixed by the seed."""
    draw = _small_draw if count * dim <= _KEPT else _draw
    return draw(count, dim, seed).to(like.device)


def _draw(count: int, dim: int, seed: int) -> Tensor:
    if not dim:
        return torch.zeros(count, 0, dtype=torch.float64)
    uniform = SobolEngine(dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))


_small_draw = lru_cache(maxsize=64)(_draw)


def mixture(centres: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return about `count x k` normals, most of them near `c x k` centres, and their weights."""
    dim = centres.shape[-1]
    if not dim:
        return centres.new_zeros(1, 0), centres.new_ones(1)
    each = math.ceil(count * (1 - _PLAIN - _WIDE) / len(centres))
    sizes = (int(count * _PLAIN), int(count * _WIDE), *[each] * len(centres))
    means = torch.cat([centres.new_zeros(2, dim), centres])
    widths = constant((1.0, _WIDTH, *[1.0] * len(centres)), centres.device)
    member = indices(range(len(sizes)), centres).repeat_interleave(
        indices(sizes, centres), output_size=sum(sizes)
    )
    steps = _turned_towards(means[member], sobol_normals(len(member), dim, seed, centres))
    normals = means[member] + widths[member, None] * steps

    log_shares = constant(sizes, centres.device).log() - dim * widths.log()
    log_mixture = (log_shares - squared_distances(normals, means) / (2 * widths**2)).logsumexp(-1)
    return normals, (-normals.square().sum(-1) / 2 - log_mixture).softmax(-1)


def _turned_towards(directions: Tensor, normals: Tensor) -> Tensor:
    """Reflect `n x k` normals, so that the first axis of each points along its own direction.

    Sobol points are most even along an axis, and a limit changes most in the direction of its
    centre. This cuts the error of a sample about tenfold, in any dimension.
    """
    mirror = torch.nn.functional.normalize(directions, dim=-1)
    mirror = torch.cat([mirror[:, :1] - 1, mirror[:, 1:]], -1)
    mirror = torch.nn.functional.normalize(mirror, dim=-1) * (
        mirror.norm(dim=-1, keepdim=True) > 1e-6
    )
    return normals - 2 * (normals * mirror).sum(-1, keepdim=True) * mirror


def resampled(weights: Tensor, count: int) -> Tensor:
    """Return `count` indices that stand for `n` weights, with equal weights of their own."""
    ends = weights.cumsum(-1)
    marks = (
        (torch.arange(count, dtype=weights.dtype, device=weights.device) + 0.5) / count * ends[-1]
    )
    return torch.searchsorted(ends, marks).clamp_max(len(weights) - 1)
