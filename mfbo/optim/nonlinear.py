"""Keep a search within BoTorch's nonlinear inequality constraints."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mfbo.models.tensors import on_host

# A function that is feasible at 0 or more, and whether it takes one `D` point or all `q x D`.
NonlinearConstraint = tuple[Callable[[Tensor], Tensor], bool]
INFEASIBLE = -1e30  # below any score
_MARGIN = 1e-9  # SLSQP may end outside a constraint by about this much


def slacks(constraints: Sequence[NonlinearConstraint], X: Tensor) -> Tensor:
    """Return the values of all constraints at `q x D` points, as one vector."""
    values = (function(x) for function, is_single in constraints for x in (X if is_single else [X]))
    return torch.cat([torch.as_tensor(value).to(X).flatten() for value in values])


def penalized(constraints: Sequence[NonlinearConstraint], X: Tensor, scores: Tensor) -> Tensor:
    """Return the `n` scores of `n x q x D` points. Infeasible ones rank last, by violation."""
    with torch.no_grad():
        violation = -torch.stack([slacks(constraints, own) for own in X]).clamp_max(0).sum(-1)
    return scores.where(violation == 0, INFEASIBLE * (1 + violation))


def along_constraints(
    constraints: Sequence[NonlinearConstraint],
    score: Callable[[Tensor], Tensor],
    points: Callable[[Tensor], Tensor],
    start: Tensor,
) -> Tensor:
    """Ascend by SLSQP from coordinates on the unit cube, which `points` takes to `q x D` points.

    Return `k` candidates on the way back from its end, which may be infeasible.
    """

    def on_arrays(function: Callable[[Tensor], Tensor]) -> dict[str, Callable]:
        def at(u: Tensor) -> Tensor:
            return function(points(u))

        return {
            "fun": lambda u: on_host(at(start.new_tensor(u))),
            "jac": lambda u: on_host(torch.autograd.functional.jacobian(at, start.new_tensor(u))),
        }

    limits = {"type": "ineq", **on_arrays(lambda X: slacks(constraints, X) - _MARGIN)}
    found = minimize(
        **on_arrays(lambda X: -score(X.unsqueeze(0)).sum()),
        x0=on_host(start),
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=limits,
        options={"ftol": 1e-10},
    )
    shares = start.new_tensor([0, *np.logspace(-8, 0, 9)]).unsqueeze(-1)
    return start.new_tensor(found.x).nan_to_num(0.5).clamp(0, 1).lerp(start, shares)
