"""The map from a Gaussian process to outputs that span orders of magnitude."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cache

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor
from torch.nn.functional import logsigmoid

from mfbo.models.tensors import at_level, constant

_NODES = 24  # of the Gauss-Hermite rule for the moments


@dataclass(frozen=True)
class Warp:
    """y = anchor + scale * (z + side * (g(side * z) - g(0))), for a latent z.

    Here g(t) = exp(cap) * softplus(t - cap), which is exp(t) well below the cap and linear above.
    So with `side` 1 the outputs have a long upper tail, with -1 a lower one, and with 0 none.
    Unlike a logarithm the map is onto, so any later output has its z. And it is exponential only
    over the range that runs have shown, so that doubt far from them does not explode.
    """

    anchor: Tensor  # [m x] L, or after `at` one for each point
    scale: Tensor  # [m], like the rest
    side: Tensor
    cap: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> Warp:
        """Return no warp, with an anchor of the `[m x] L` shape of `like`."""
        zero = like.new_zeros(like.shape[:-1])
        return cls(torch.zeros_like(like), zero + 1, zero, zero.clone())

    @classmethod
    def among(cls, values: dict[str, Tensor]) -> Warp:
        """Return the warp whose tensors are among a model's values."""
        return cls(*(values[f"warp_{field.name}"] for field in fields(cls)))

    def values(self) -> dict[str, Tensor]:
        return {f"warp_{name}": value for name, value in vars(self).items()}

    def at(self, level: Tensor | int) -> Warp:
        """Return the warp of points at these `... [x m] x q` levels."""
        rest = self.scale, self.side, self.cap
        by_point = (part.unsqueeze(-1) if part.dim() else part for part in rest)
        return Warp(at_level(self.anchor, level), *by_point)

    def affine(self, weight: float, offset: float) -> Warp:
        """Return the warp from z times the sign of `weight`, to `weight` times y plus `offset`."""
        side = self.side if weight > 0 else -self.side
        return Warp(weight * self.anchor + offset, abs(weight) * self.scale, side, self.cap)

    def output(self, z: Tensor) -> Tensor:
        return self.anchor + self.scale * (z + self.side * self._rise(self.side * z))

    def latent(self, y: Tensor) -> Tensor:
        """Return the inverse of `output`. From above the root, five Newton steps reach rounding."""
        u = (y - self.anchor) / self.scale
        height = self.cap.exp()
        v = self.side * u
        start = _softplus(-self.cap)
        share = v.detach().clamp_min(0) / height + start
        t = (self.cap + share + (-(-share).expm1()).log()).minimum(v.detach() + height * start)
        below, target = self.cap - t, self.cap - v - height * start  # how far t is below the cap
        for _ in range(5):
            log_share = logsigmoid(below)
            excess = torch.addcmul(below - target, height, log_share)
            below = torch.addcdiv(below, excess, height * log_share.expm1() - 1)
        return u.where(self.side == 0, self.side * (self.cap - below))

    def log_slope(self, z: Tensor) -> Tensor:
        """Return ln dy/dz."""
        steepness = _softplus(self.cap + logsigmoid(self.side * z - self.cap))
        return self.scale.log() + self.side.abs() * steepness

    def log_secant(self, z: Tensor, step: Tensor) -> Tensor:
        """Return ln of the mean slope from z to z + `step` > z, for a warp that has a tail."""
        step = step.clamp_min(1e-100)
        low = self.side * z - self.cap + self.side.clamp_max(0) * step
        rise = _softplus(logsigmoid(low) + step + (-(-step).expm1()).log())
        return self.scale.log() + (self.cap.exp() * rise / step).log1p()

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of y, for a normal z."""
        nodes, weights = (constant(part, mean.device) for part in hermite_rule())
        steps = nodes.view(-1, *[1] * mean.dim()) * variance.sqrt()
        # Only the change from the mean is integrated, so that a small deviation keeps its digits.
        rise = self._rise(self.side * (mean + steps)) - self._rise(self.side * mean)
        change = self.scale * (steps + self.side * rise)
        shift = torch.tensordot(weights, change, 1)
        return self.output(mean) + shift, torch.tensordot(weights, (change - shift).square(), 1)

    def _rise(self, t: Tensor) -> Tensor:
        return self.cap.exp() * (_softplus(t - self.cap) - _softplus(-self.cap))


@cache
def hermite_rule() -> tuple[tuple, tuple]:
    """Return the nodes and the weights of an expectation over a standard normal."""
    nodes, weights = hermegauss(_NODES)
    return tuple(nodes.tolist()), tuple((weights / weights.sum()).tolist())


def _softplus(x: Tensor) -> Tensor:
    return -logsigmoid(-x)  # torch's own turns linear at 20, where it is not yet so to rounding
