"""Gradient ascent from a batch of points on the unit cube: BFGS with a parallel line search.

A call costs about the same for 8 points as for 40, so each iteration tries all its step lengths
at once, and the whole batch stays on the device.
"""

import torch
from torch import Tensor

from mfbo.models.tensors import constant
from mfbo.optim.population import Objective
from mfbo.optim.sampling import pick

_STEPS = (0.0, 0.01, 0.04, 0.1, 0.2, 0.35, 0.6, 1.0, 2.0, 4.0)
_ROUND = 4  # steps, between which the host does not wait for the device


def polish(
    score: Objective, X: Tensor, *, iterations: int = 50, tolerance: float = 1e-9
) -> tuple[Tensor, Tensor]:
    """Climb from `runs x k x d` points. Return the ends and their `runs x k` scores.

    After every few steps it looks whether any point expects `tolerance` times its score, or stops.
    """
    value, slope = with_gradient(score, X)
    identity = torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    # A first step of 0.05, whatever the units of the score.
    curvature = identity * (20 * slope.norm(dim=-1).clamp_min(1e-150))[..., None, None]
    steps = constant(_STEPS, X.device).unsqueeze(-1)
    for iteration in range(1, iterations + 1):
        free = torch.where(slope > 0, X < 1, X > 0).to(X.dtype)
        coupled = (free.unsqueeze(-1) * free.unsqueeze(-2)).maximum(identity)
        direction = torch.linalg.solve_ex(curvature * coupled, slope * free).result.nan_to_num(
            0, 0, 0
        )
        if not (
            iteration % _ROUND or ((direction * slope).sum(-1) > tolerance * value.abs()).any()
        ):
            break
        # The line begins at X itself, which so stays where no step is better.
        line = (X.unsqueeze(-2) + steps * direction.unsqueeze(-2)).clamp(0, 1)
        values, slopes = with_gradient(score, line[..., 1:, :].flatten(-3, -2))
        values = torch.cat([value.unsqueeze(-1), values.unflatten(-1, (X.shape[-2], -1))], dim=-1)
        slopes = torch.cat([slope.unsqueeze(-2), slopes.unflatten(-2, (X.shape[-2], -1))], dim=-2)
        best = values.argmax(-1, keepdim=True)
        new_X, new_slope = (pick(own, best).squeeze(-2) for own in (line, slopes))
        # The curvature is taken up to a point beyond the line's peak. Short of it, the slope
        # would show nothing of a kink, such as the distance to the nearest run has.
        rising = (new_slope * direction * ((new_X > 0) & (new_X < 1))).sum(-1, keepdim=True) > 0
        beyond = (best + (rising | (best == 0))).clamp_max(len(_STEPS) - 1)
        far_X, far_slope = (pick(own, beyond).squeeze(-2) for own in (line, slopes))
        curvature = _bfgs(curvature, far_X - X, slope - far_slope)
        curvature = curvature.where(best.unsqueeze(-1) > 0, 30 * curvature)
        X, slope, value = new_X, new_slope, values.amax(-1)
    return X, value


def with_gradient(score: Objective, X: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `runs x n` scores and the `runs x n x d` gradients, with no NaN in either."""
    with torch.enable_grad():
        X = X.detach().requires_grad_()
        value = score(X)
        slope = torch.autograd.grad(value.sum(), X)[0] if value.requires_grad else 0 * X.detach()
    worst = -torch.inf
    return value.detach().nan_to_num(worst, worst, worst), slope.nan_to_num(0, 0, 0)


def _bfgs(curvature: Tensor, moved: Tensor, change: Tensor) -> Tensor:
    """Return the update with Powell's damping, which keeps the matrix positive definite."""
    moved, change = moved.unsqueeze(-1), change.unsqueeze(-1)
    expected = curvature @ moved
    modelled, seen = moved.mT @ expected, moved.mT @ change
    change = expected.lerp(
        change, torch.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1.0)
    )
    updated = (
        curvature + change @ change.mT / (moved.mT @ change) - expected @ expected.mT / modelled
    )
    return updated.where(modelled > 1e-200, curvature)
