"""Correlation functions of s, the squared distance between points divided by their length scales.

GPyTorch's own kernels fail under `torch.func`, which the derivatives need.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.models.tensors import constant

KERNEL_NAMES = ("gaussian", "matern52", "matern32")  # the last suits kinks, such as a peak has
FREEDOMS = (None, 5, 3)  # of each one's spectrum, which is Student's t or else normal
_COEFFICIENTS = ((0.0, -0.5, 0.0, 1.0), (-(5**0.5), 0.0, 5 / 3, 5 / 3), (-(3**0.5), 0.0, 0.0, 3.0))
UNUSED_LENGTH = 1e12  # the length scale of an input that a correlation does not depend on
_NEAREST = 1e-14  # a square root has no derivative at zero
_LEAST_EXPONENT = -100.0  # subnormal results would make every later product many times slower


class Coefficients(NamedTuple):
    """k(s) = (1 - linear sqrt(s) + factor s) exp(linear sqrt(s) + square s).

    All three kernels have this form, so that a batch may mix them. The tensors broadcast with s.
    """

    linear: Tensor
    square: Tensor
    factor: Tensor
    slope: Tensor  # -2 dk/ds at zero


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return the `... x q x n` squared distances of `... x q x d` from `... x n x d` points.

    Rounding can leave an entry just below zero. It is not clamped, since a clamp would also
    zero the second derivative at a training point.
    """
    a_norm, b_norm = (a * a).sum(-1, keepdim=True), (b * b).sum(-1, keepdim=True)
    left = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], dim=-1)
    right = torch.cat([b, torch.ones_like(b_norm), b_norm], dim=-1)
    return left @ right.mT


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Return Euclidean `... x q x n` distances, exact near zero, where a matrix product cancels."""
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def coefficients_of(index: Tensor) -> Coefficients:
    """Return the kernels with these `...` indices into `KERNEL_NAMES`."""
    return Coefficients(*constant(_COEFFICIENTS, index.device)[index].unbind(-1))


def correlation(s: Tensor, kernel: Coefficients | None) -> Tensor:
    """Return k(s). None stands for the Gaussian kernel, in a third of the time.

    Where no gradient is taken this overwrites `s`, since new large tensors take most of the time.
    """
    if not torch.is_grad_enabled():
        return _in_place(s, kernel)[0]
    if kernel is None:
        return torch.threshold(-0.5 * s, _LEAST_EXPONENT, _LEAST_EXPONENT).exp()
    # Only the value is raised, so that derivatives at a training point are those just beside it.
    s = s + (_NEAREST - s.detach()).clamp_min(0)
    linear = s.sqrt() * kernel.linear
    decay = torch.threshold(
        torch.addcmul(linear, s, kernel.square), _LEAST_EXPONENT, _LEAST_EXPONENT
    ).exp()
    return torch.addcmul(decay, decay, (s * kernel.factor).sub_(linear))


def with_slope(s: Tensor, kernel: Coefficients | None) -> tuple[Tensor, Tensor]:
    """Return k(s) and its slope -2 dk/ds, for the fit's own gradient. This overwrites `s`."""
    value, linear, decay = _in_place(s, kernel)
    if kernel is None:
        return value, value.clone()
    return value, torch.addcmul(kernel.slope, linear, kernel.factor, value=-1).mul_(decay)


def _in_place(s: Tensor, kernel: Coefficients | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return k(s), and for a Matérn kernel its linear term and its exponential."""
    if kernel is None:
        return s.mul_(-0.5).clamp_min_(_LEAST_EXPONENT).exp_(), s, s
    linear = s.clamp_min_(0).sqrt().mul_(kernel.linear)
    decay = torch.addcmul(linear, s, kernel.square).clamp_min_(_LEAST_EXPONENT).exp_()
    return s.mul_(kernel.factor).sub_(linear).add_(1).mul_(decay), linear, decay
