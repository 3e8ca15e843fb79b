"""A local search for the design whose measures are best, by SciPy's SLSQP on fixed samples."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mfbo.models.tensors import download, on_host

# Limits are scaled so that a violation is about a distance on the unit cube. Its price must exceed
# every Lagrange multiplier, so that a limit is only broken if no design keeps it.
PRICE = 300.0
_ITERATIONS, _TOLERANCE = 30, 1e-6


def merit(objectives: Tensor, limits: Tensor) -> Tensor:
    """Return the `...` values to minimize, of `... x k` objectives and `... x m` scaled limits."""
    violation = torch.cat([limits, 0 * objectives[..., :1]], -1).amax(-1)
    return objectives.amax(-1) + PRICE * violation


def values_and_jacobian(
    function: Callable[[Tensor], Tensor], x: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return `count` values at a `d` point, and their `count x d` derivatives.

    `function` takes a copy of the point for each value, so that one backward pass gives all.
    """
    with torch.enable_grad():
        copies = x.detach().expand(count, -1).clone().requires_grad_()
        values = function(copies)
        (jacobian,) = torch.autograd.grad(values.sum() + 0 * copies.sum(), copies)
    return values.detach(), jacobian.nan_to_num(0.0, 0.0, 0.0)


def descend(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    objectives: int,
    movable: np.ndarray,
) -> tuple[Tensor, float]:
    """Return the best `d` point of the unit cube that a descent finds, and its `merit`.

    `evaluate` gives the objectives and then the limits, with their derivatives. The largest
    objective is minimized. Only the inputs in the `d` mask `movable` change.
    """
    first, count = on_host(start), int(movable.sum())
    visited: list[tuple[float, tuple[float, ...]]] = []

    def point(free: tuple[float, ...]) -> Tensor:
        whole = first.copy()
        whole[movable] = np.clip(free, 0, 1)
        return start.new_tensor(whole)

    @lru_cache(maxsize=2)
    def raw(*free: float) -> list[np.ndarray]:
        return download(*evaluate(point(free)))

    values, jacobian = raw(*first[movable])
    scales = np.linalg.norm(jacobian, axis=-1)
    scales = np.where(scales > 0, scales, np.abs(values) + 1e-100)
    scales[:objectives] = 1.0
    # Two further variables bound all objectives, and all limits.
    bounding = np.eye(2)[(np.arange(len(values)) >= objectives).astype(int)]

    def scaled(variables: np.ndarray) -> np.ndarray:
        own = raw(*variables[:count])[0] / scales
        found = merit(*torch.from_numpy(own).tensor_split([objectives]))
        visited.append((float(found), tuple(variables[:count])))
        return own

    values = scaled(first[movable])
    slack = {
        "type": "ineq",
        "fun": lambda v: bounding @ v[count:] - scaled(v),
        "jac": lambda v: np.hstack([-raw(*v[:count])[1][:, movable] / scales[:, None], bounding]),
    }
    prices = np.append(np.zeros(count), [1.0, PRICE])
    bounds = values[:objectives].max(), values[objectives:].max(initial=0.0)
    if count:
        minimize(
            lambda variables: (prices @ variables, prices),
            np.append(first[movable], bounds),
            jac=True,
            method="SLSQP",
            bounds=[*[(0, 1)] * count, (None, None), (0, None)],
            constraints=slack,
            options={"maxiter": _ITERATIONS, "ftol": _TOLERANCE},
        )
    value, best = min(visited)
    return point(best), value
