"""Logs of normal tail integrals, accurate far out. Each `where` branch gets a safe input."""

import math

import torch
from torch import Tensor
from torch.nn.functional import hardtanh
from torch.special import erfcx, log_ndtr

from mfbo.models.tensors import constant
from mfbo.models.warp import Warp

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


def log_cdf(u: Tensor) -> Tensor:
    """Return ln Phi(u). Torch's own has the value, but loses its gradient far in the lower tail."""
    below = u.clamp_max(0)
    tail = (0.5 * erfcx(-_ROOT_HALF * below)).log() - 0.5 * below * below
    return tail.where(u < 0, log_ndtr(u.clamp_min(0)))


def log_improvement(gain: Tensor, sigma: Tensor, power: int = 1) -> Tensor:
    """Return ln E[max(Y, 0)^power] for a normal Y with mean `gain` and deviation `sigma`."""
    u = gain / sigma
    if power == 0:
        return log_cdf(u)
    moment = _log_first_moment(u) if power == 1 else _log_moment(u, power)
    return torch.add(moment, sigma.log(), alpha=power)


def _log_first_moment(u: Tensor) -> Tensor:
    """Return ln(phi(u) + u Phi(u)): by Mills' ratio, and outside -1000 to 8 by its asymptotes."""
    # These clamp too, but their gradient takes one operation and not five.
    inner, below = hardtanh(u, -1e3, 8), hardtanh(u, -math.inf, 8)
    mills = (math.sqrt(math.pi / 2) * inner * erfcx(-_ROOT_HALF * inner)).log1p()
    beyond = hardtanh(u / 8, 1, math.inf) / hardtanh(u / -1e3, 1, math.inf).square()
    return torch.addcmul(mills + beyond.log(), below, below, value=-0.5) - _LOG_ROOT_TWO_PI


def log_warped_improvement(
    mean: Tensor, sigma: Tensor, best: Tensor, warp: Warp, power: int = 1
) -> Tensor:
    """Return ln E[max(y(Z) - y(best), 0)^power] for a normal Z, and y the output of a warp."""
    u = (mean - best) / sigma
    if power == 0:
        return log_cdf(u)
    # The nodes stay put in the latent units, so that no gradient has to pass through the warp.
    fixed = sigma.detach()
    # An upper tail moves the integrand's peak outwards, though not beyond the cap.
    tilt = ((warp.cap - mean.detach()) / fixed).clamp_min(0).minimum(power * fixed) * (
        warp.side > 0
    )
    v, spacing = _nodes(u.detach() + tilt, power, 0.55, range(-21, 11))  # six digits must do
    t = v.exp()
    ratio = fixed / sigma
    weights = torch.add(
        v, v + warp.log_secant(best.unsqueeze(-1), fixed.unsqueeze(-1) * t), alpha=power
    )
    return (
        _log_integral(u, t * ratio.unsqueeze(-1), weights)
        + (ratio * spacing).log()
        + power * fixed.log()
    )


def log_between(lower: Tensor, upper: Tensor) -> Tensor:
    """Return ln(Phi(upper) - Phi(lower)), mirrored into the lower tail, where it is accurate."""
    mirrored = lower + upper > 0
    near, far = log_cdf((-lower).where(mirrored, upper)), log_cdf((-upper).where(mirrored, lower))
    return near + (-(far - near).clamp_max(-1e-300).expm1()).log()


def _log_moment(u: Tensor, power: int) -> Tensor:
    """Return ln of the integral of t^power phi(t - u) over t > 0, by the trapezoid rule in ln t.

    The textbook recursion cancels: in float64 it turns negative at u = -10, power 10.
    """
    v, spacing = _nodes(u.detach(), power, 0.4, range(-60, 21))
    return _log_integral(u, v.exp(), (power + 1) * v) + spacing.log()


def _nodes(u: Tensor, power: int, width: float, places: range) -> tuple[Tensor, Tensor]:
    """Return `... x nodes` values of ln t around that integrand's peak, and their `...` spacing."""
    m = power + 1
    root = (u * u + 4 * m).sqrt()
    peak = torch.where(u >= 0, (u + root) / 2, 2 * m / (root + u.abs()))
    spacing = width * (peak * peak + m).rsqrt()
    steps = constant(tuple(places), u.device, u.dtype)
    return torch.addcmul(peak.log().unsqueeze(-1), spacing.unsqueeze(-1), steps), spacing


def _log_integral(u: Tensor, t: Tensor, log_weights: Tensor) -> Tensor:
    """Return ln of the weighted sum of phi(t - u) over `... x nodes` values of t."""
    # In the lower tail -u^2 / 2 stays outside the sum, where it would round the terms together.
    below = hardtanh(u, -math.inf, 0)
    apart = t - (u - below).unsqueeze(-1)
    terms = torch.addcmul(log_weights, apart, apart, value=-0.5).addcmul(t, below.unsqueeze(-1))
    return torch.addcmul(terms.logsumexp(-1), below, below, value=-0.5) - _LOG_ROOT_TWO_PI
