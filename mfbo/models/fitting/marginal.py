"""The parts of a marginal likelihood and of its derivatives, for r covariances K of n rows.

With alpha = K^-1 y and W = K^-1 - alpha alpha', the negative log likelihood has the slope
tr(W dK) / 2. Half the Gram matrix of the directions dK alpha approximates its Hessian: the average
information of Gilmour, Thompson and Cullis (1995).
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Inverse(NamedTuple):
    root: Tensor  # r x n x n. Its transpose times itself is K^-1
    projected: Tensor  # the same, with the trend's columns projected out
    log_det: Tensor  # r
    failed: Tensor  # r, whether K could not be factorized


def inverse_of(K: Tensor, columns: Tensor | None, *, restricted: bool = True) -> Inverse:
    """Invert K. If `restricted`, the coefficients of `r x n x p` columns are integrated out."""
    lower, failed = torch.linalg.cholesky_ex(K)
    identity = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
    root = torch.linalg.solve_triangular(lower, identity, upper=False)
    log_det = 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if columns is None:
        return Inverse(root, root, log_det, failed)
    white = root @ columns
    gram = white.mT @ white
    gram.diagonal(dim1=-2, dim2=-1).clamp_min_(1e-300)  # a column that only others use is zero
    gram_root, _ = torch.linalg.cholesky_ex(gram)
    basis = torch.linalg.solve_triangular(gram_root, white.mT, upper=False)
    if restricted:
        log_det = log_det + 2 * gram_root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return Inverse(root, torch.baddbmm(root, basis.mT, basis @ root, alpha=-1), log_det, failed)


def length_traces(z: Tensor, slope: Tensor, W: Tensor) -> Tensor:
    """Return tr(W dK) / 2 for each log length scale of `... x n x d` scaled inputs: `... x d`."""
    weighted = W * slope
    return (z * (z * weighted.sum(-1, keepdim=True) - weighted @ z)).sum(-2)


def length_directions(z: Tensor, slope: Tensor, alpha: Tensor) -> Tensor:
    """Return dK times the `... x n x 1` alpha for each of those length scales: `... x n x d`."""
    dim = z.shape[-1]
    moments = slope @ torch.cat([alpha.expand_as(z[..., :1]), z * alpha, z * z * alpha], -1)
    plain, linear, square = moments.split([1, dim, dim], dim=-1)
    return z * (z * plain - 2 * linear) + square
