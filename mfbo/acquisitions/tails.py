"""Logs of normal tail integrals, accurate far out. Each `where` branch gets a safe input."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import hardtanh
from torch.special import erfcx, log_ndtr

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
    # An upper tail moves the integrand's peak outwards, though not beyond the cap.
    tilt = ((warp.cap - mean) / sigma).clamp_min(0).minimum(power * sigma) * (warp.side > 0)
    best, step = best.unsqueeze(-1), sigma.unsqueeze(-1)
    moment = _log_moment(u, power, lambda t: power * warp.log_secant(best, step * t), tilt)
    return power * sigma.log() + moment


def log_between(lower: Tensor, upper: Tensor) -> Tensor:
    """Return ln(Phi(upper) - Phi(lower)), mirrored into the lower tail, where it is accurate."""
    mirrored = lower + upper > 0
    near, far = log_cdf((-lower).where(mirrored, upper)), log_cdf((-upper).where(mirrored, lower))
    return near + (-(far - near).clamp_max(-1e-300).expm1()).log()


def _log_moment(
    u: Tensor,
    power: int,
    log_weight: Callable[[Tensor], Tensor] | None = None,
    tilt: Tensor | float = 0.0,
) -> Tensor:
    """Return ln of the integral of t^power phi(t - u) over t > 0, by the trapezoid rule in ln t.

    The textbook recursion cancels: in float64 it turns negative at u = -10, power 10. A weight in
    the integrand may grow like exp(tilt * t).
    """
    m, fixed = power + 1, (u + tilt).detach()
    root = (fixed * fixed + 4 * m).sqrt()
    peak = torch.where(fixed >= 0, (fixed + root) / 2, 2 * m / (root + fixed.abs()))
    # Under a warp, which the default method meets at every step, six digits must do.
    width, first, last = (0.4, -60, 21) if log_weight is None else (0.55, -21, 11)
    spacing = width * (peak * peak + m).rsqrt()
    nodes = torch.arange(first, last, dtype=u.dtype, device=u.device)
    v = peak.log().unsqueeze(-1) + spacing.unsqueeze(-1) * nodes
    # In the lower tail -u^2 / 2 stays outside the sum, where it would round the terms together.
    t, below = v.exp(), u.where(u < 0, 0.0)
    terms = m * v - 0.5 * (t - (u - below).unsqueeze(-1)).square() + t * below.unsqueeze(-1)
    if log_weight is not None:
        terms = terms + log_weight(t)
    return terms.logsumexp(-1) - 0.5 * below * below + spacing.log() - _LOG_ROOT_TWO_PI
