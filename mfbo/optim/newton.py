"""Newton's method from a few points on the unit cube, for a score that costs much to call.

A step calls it twice: for the gradients around each point, which give the Hessian, and for the
values along the path of Levenberg and Marquardt. Three steps get further than ten of BFGS.
"""

import torch
from torch import Tensor

from mfbo.models.tensors import constant, indicators, indices
from mfbo.optim.polish import with_gradient
from mfbo.optim.population import Objective
from mfbo.optim.sampling import pick

_GAP = 1e-5  # between gradients: below a peak's width, and far above rounding
_REACHES = (1e3, 3.0, 0.5, 0.1, 0.02, 0.002)  # of a step where the score has no curvature
_STRETCHES = ((2.0,), (1.0,), (0.4,))


def newton(score: Objective, X: Tensor, *, steps: int) -> tuple[Tensor, Tensor]:
    """Climb from `runs x k x d` points. Return the ends and their `runs x k` scores."""
    dim = X.shape[-1]
    device = X.device
    identity = indicators(indices(range(dim), X), dim, X.dtype)
    stencil = torch.nn.functional.pad(identity, (0, 0, 1, 0))
    dampings = identity / constant(_REACHES, device).view(-1, 1, 1)
    for _ in range(steps):
        gaps = constant(_GAP, device).copysign(0.5 - X).unsqueeze(-2)
        around = torch.addcmul(X.unsqueeze(-2), stencil, gaps)
        slopes = with_gradient(score, around.flatten(-3, -2))[1].view_as(around)
        slope = slopes[..., 0, :]
        half = (slopes[..., :1, :] - slopes[..., 1:, :]) / (2 * gaps.mT)
        free = (slope > 0) != X  # not at the face that the slope points to
        slope = slope * free
        curvature = (half + half.mT) * (free.unsqueeze(-1) & free.unsqueeze(-2))
        size = slope.norm(dim=-1)[..., None, None, None]
        matrices = torch.addcmul(curvature.unsqueeze(-3), size, dampings)
        moves = torch.linalg.solve_ex(matrices, slope[..., None, :, None]).result.nan_to_num(
            0, 0, 0
        )
        tried = torch.addcmul(X[..., None, None, :], moves.mT, constant(_STRETCHES, device))
        tried = torch.cat([X.unsqueeze(-2), tried.flatten(-3, -2).clamp(0, 1)], dim=-2)
        with torch.no_grad():
            values = score(tried.flatten(-3, -2)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        value, index = values.view(tried.shape[:-1]).max(-1, keepdim=True)
        X = pick(tried, index).squeeze(-2)
    return X, value.squeeze(-1)
