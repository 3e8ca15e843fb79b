"""Gradients and Hessians of a Kriging prediction, by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import grad, vjp, vmap

from mfbo.models.checks import check_choice
from mfbo.models.kriging import HierarchicalKriging


def gradient(model: HierarchicalKriging, X: Tensor, *, of: str = "mean") -> Tensor:
    """Return the gradient `of` the posterior `"mean"` or `"variance"` at `... x (d+1)` points.

    It is `... x d`: a point is taken at its own fidelity, which is not differentiated. For
    `Kriging` the points are `... x d`. The result can be differentiated with respect to `X`.
    """
    points = X.double().reshape(-1, X.shape[-1])
    slopes = grad(_summed(model, of))(points)
    return model._levels.inputs(slopes.reshape(X.shape))


def hessian(model: HierarchicalKriging, X: Tensor, *, of: str = "mean") -> Tensor:
    """Return the `... x d x d` Hessian, exact at the training points too.

    The arguments are those of `gradient`.
    """
    points = X.double().reshape(-1, X.shape[-1])
    inputs = model._levels.inputs
    pull_back = vjp(grad(_summed(model, of)), points)[1]
    directions = inputs(torch.eye(X.shape[-1], dtype=points.dtype, device=points.device)).T
    rows = vmap(lambda direction: pull_back(direction.expand_as(points))[0])(directions)
    return inputs(rows.transpose(0, 1)).reshape(*X.shape[:-1], len(rows), len(rows))


def _summed(model: HierarchicalKriging, of: str) -> Callable[[Tensor], Tensor]:
    """Return the sum of a population's predictions, which has each one's own derivatives."""
    check_choice("of", of, ("mean", "variance"))
    if not isinstance(model, HierarchicalKriging):
        raise TypeError(
            f"Derivatives need a Kriging or HierarchicalKriging, not {type(model).__name__}: "
            "torch.func cannot differentiate GPyTorch's kernels twice."
        )
    if model.batch_shape or model.num_outputs > 1 or hasattr(model, "outcome_transform"):
        raise TypeError(
            "Derivatives need an unbatched model of one output, with no nonlinear "
            "outcome_transform. Use autograd on its posterior instead."
        )
    # Solved out here, or the model's cache would keep the wrappers of torch.func.
    (latent,) = model._solved()
    if of == "mean":
        return lambda points: latent.output_mean(*model._query(points)).sum()
    return lambda points: latent.output_moments(*model._query(points))[1].sum()
