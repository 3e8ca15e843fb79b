"""Fit by autograd, which serves whatever a user has put into a model."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.quasirandom import SobolEngine

from mfbo.models.modules import DefaultPrior, HoldsParameters

State = dict[str, Tensor]
_SCREENED = 96  # starts for each restart. The likelihood of a period, say, has dozens of peaks
_LEAST_SHIFT, _MOST_SHIFT = -4.0, 1.0  # of a raw parameter. GPyTorch's start near a length of 0.7


def needs_autograd(model: Any, mll: MarginalLogLikelihood | None) -> bool:
    """Return whether the closed forms would miss any parameter, prior or term of the loss."""
    if mll is not None and type(mll) is not ExactMarginalLogLikelihood:
        return True
    for module in model.modules():
        is_own = isinstance(module, HoldsParameters)
        parameters = (own for own in module._parameters.values() if own is not None)
        priors = (prior for prior, *_ in getattr(module, "_priors", {}).values())
        if any(own.requires_grad != is_own for own in parameters):
            return True
        if not all(isinstance(prior, DefaultPrior) for prior in priors):
            return True
        if getattr(module, "_constraints", None) or getattr(module, "_added_loss_terms", None):
            return True
    return False


def fit_by_autograd(
    mll: Any,
    before: State,
    restarts: int,
    optimizer: Callable[..., Any] | None,
    options: dict[str, Any],
) -> None:
    """Run a BoTorch optimizer from the present values, or from those `before` if they are better.

    Any further `restarts` begin at the best of many shifts of the user's own parameters.
    """
    parameters, bounds = get_parameters_and_bounds(mll.train(), requires_grad=True)

    def loss(state: State) -> float:
        with torch.no_grad():
            for name, value in state.items():
                parameters[name].copy_(value)
            try:
                value = -mll(mll.model(*mll.model.train_inputs), mll.model.train_targets).sum()
            except (NotPSDError, ValueError):  # the latter from a value that a prior rules out
                return torch.inf
        return float(value.nan_to_num(torch.inf, torch.inf, torch.inf))

    def present() -> State:
        return {name: value.detach().clone() for name, value in parameters.items()}

    first = min([present(), {name: before[name] for name in parameters}], key=loss)
    shifted = _shifted(first, mll, bounds, _SCREENED * (restarts - 1))
    ends = []
    for start in [first, *sorted(shifted, key=loss)[: restarts - 1]]:
        if (at_start := loss(start)) == torch.inf:
            continue
        if not parameters:
            return
        optimize, own = optimizer or fit_gpytorch_mll_scipy, options
        if optimize is fit_gpytorch_mll_scipy:
            fitted = options.get("parameters") or parameters
            closure = options.get("closure") or get_loss_closure_with_grads(mll, fitted)
            if not _is_finite(*closure(**options.get("closure_kwargs") or {})):
                continue
            own = options | {"closure": partial(_capped, closure, at_start + 1, len(fitted))}
        with (
            warnings.catch_warnings(action="ignore", category=OptimizationWarning),
            suppress(NotPSDError),  # another optimizer's step went too far, which ends this start
        ):
            optimize(mll, **own)
            ends += [present(), start][: 1 if optimizer else 2]
    if not ends or loss(min(ends, key=loss)) == torch.inf:
        loss({name: before[name] for name in parameters})
        raise ModelFittingError(
            "No start of the fit gave a finite likelihood. Check that the kernel is positive "
            "definite and has finite gradients, and that each parameter starts at a value which "
            "its prior allows."
        )


def _capped(closure: Callable[..., Any], cap: float, count: int, **options: Any) -> Any:
    """Return a loss and its `count` gradients, or the `cap` where they cannot be computed.

    A line search then takes a shorter step. At an error or a NaN it would give up the whole fit.
    """
    with suppress(NotPSDError, ValueError):
        value, gradients = closure(**options)
        if _is_finite(value, gradients):
            return value, gradients
    return torch.tensor(cap, dtype=torch.float64), [None] * count


def _is_finite(value: Tensor, gradients: Sequence[Tensor | None]) -> bool:
    return all(own is None or own.isfinite().all() for own in (value, *gradients))


def _shifted(start: State, mll: Any, bounds: dict[str, Any], count: int) -> list[State]:
    """Return so many starts. All copies of a kernel get the same shifts."""
    owners = {name: mll.get_submodule(name.rpartition(".")[0]) for name in start}
    kinds = {
        name: (type(owner), name.rpartition(".")[2])
        for name, owner in owners.items()
        if ".kernels." in name
    }
    distinct = list(dict.fromkeys(kinds.values()))
    if not (count and distinct):
        return []
    shares = SobolEngine(len(distinct), scramble=True, seed=0).draw(count, dtype=torch.float64)
    states = []
    for shifts in (_LEAST_SHIFT + (_MOST_SHIFT - _LEAST_SHIFT) * shares).tolist():
        state = dict(start)
        for name, kind in kinds.items():
            shift = start[name].new_tensor(shifts[distinct.index(kind)])
            # A parameter with bounds is its own value, and not the inverse of a transform.
            is_plain = name in bounds and bounds[name][0] >= 0
            state[name] = (
                (start[name] * shift.exp()).clamp(*bounds[name])
                if is_plain
                else start[name] + shift
            )
        states.append(state)
    return states
