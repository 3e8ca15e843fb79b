"""Limits on several outputs, seen as one."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.outputs import OutputViews
from mfbo.acquisitions.tails import log_between, log_cdf
from mfbo.acquisitions.view import OutputView

Limits = Mapping[int, tuple[float | None, float | None]]  # an output's index -> lower and upper
Constraints = Limits | Sequence[Callable[[Tensor], Tensor]]


class ConstraintViews(torch.nn.Module):
    """Maps `... x q x (d+1)` points to `... x q x m` values of the outputs that have `limits`.

    Each view is signed so that its output has an upper limit, and perhaps a lower one too.
    `outputs` evaluates them in one batch with any `objectives`, which come first.
    """

    upper: Tensor  # m, in the normals' units, like the next
    lower: Tensor  # the same as `upper` for an output that is not among the `ranges`

    def __init__(
        self,
        model: Model,
        limits: Limits,
        fidelity_feature: int | None = -1,
        objectives: Sequence[OutputView] = (),
    ) -> None:
        super().__init__()
        views = []
        bounds = [(0.0, 0.0)] * len(objectives)
        for index, (lower, upper) in limits.items():
            options: dict[str, Any] = {"index": index, "fidelity_feature": fidelity_feature}
            views.append(view := OutputView(model, maximize=upper is not None, **options))
            given = [view.weight * limit for limit in (lower, upper) if limit is not None]
            bounds.append((given[0], given[-1]))
        self.views: Any = torch.nn.ModuleList(views)
        self.outputs = OutputViews([*objectives, *views])
        self.ranges = [k for k, pair in enumerate(limits.values()) if None not in pair]
        normal = self.outputs.to_normal(view.train_points.new_tensor(bounds).T)[
            :, len(objectives) :
        ]
        for name, values in zip(("lower", "upper"), normal, strict=True):
            self.register_buffer(name, values, persistent=False)

    def log_feasibility(self, X: Tensor) -> Tensor:
        """Return ln of the chance that a point keeps every limit at the top level: `... x q`."""
        mean, sigma = (part[..., -len(self.views) :] for part in self.outputs.top_normal(X))
        return self.log_chances(mean, sigma).sum(-1)

    def log_chances(self, mean: Tensor, sigma: Tensor) -> Tensor:
        """Return ln of the chance to keep each output's limits, given the top level's normals."""
        above = (self.upper - mean) / sigma
        if not self.ranges:
            return log_cdf(above)
        below = (self.lower - mean) / sigma
        chances = [
            log_between(below[..., k], above[..., k])
            if k in self.ranges
            else log_cdf(above[..., k])
            for k in range(len(self.views))
        ]
        return torch.stack(chances, dim=-1)

    def hold_at(self, mean: Tensor) -> Tensor:
        """Return whether the normals' `... x m` means keep all limits: `...`."""
        holds = (mean <= self.upper).all(-1)
        for k in self.ranges:
            holds = holds & (mean[..., k] >= self.lower[k])
        return holds

    def margins(self, mean: Tensor) -> Tensor:
        """Return how far the normals' means are from their nearest limit, on either side."""
        return (self.upper - mean).abs().minimum((self.lower - mean).abs())


def at_most_zero(model: Model, objective: int, *others: int) -> Limits:
    """Return the limits of a model whose outputs are objectives, and constraints g <= 0."""
    return {
        index: (None, 0.0)
        for index in range(model.num_outputs)
        if index not in (objective, *others)
    }


def as_limits(constraints: Constraints, outputs: int, like: Tensor) -> Limits:
    """Return each output's limits, from either of BoTorch's two ways to state constraints."""
    found = (
        constraints.items()
        if isinstance(constraints, Mapping)
        else [_linear_limit(function, outputs, like) for function in constraints]
    )
    limits: dict[int, tuple[float, float]] = {}
    for index, (lower, upper) in found:
        if not 0 <= index < outputs:
            raise ValueError(f"constraints limit output {index}, but the model has {outputs}.")
        least, most = limits.get(index, (-math.inf, math.inf))
        least = least if lower is None else max(float(lower), least)
        most = most if upper is None else min(float(upper), most)
        if not least < most:
            raise ValueError(f"No value of output {index} lies between {least:g} and {most:g}.")
        limits[index] = least, most
    return {
        index: (least if least > -math.inf else None, most if most < math.inf else None)
        for index, (least, most) in limits.items()
        if (least, most) != (-math.inf, math.inf)
    }


def _linear_limit(
    function: Callable[[Tensor], Tensor], outputs: int, like: Tensor
) -> tuple[int, tuple[float | None, float | None]]:
    """Return the output and the limit that a function of `... x m` samples keeps at or below 0."""
    identity = torch.eye(outputs, dtype=like.dtype, device=like.device)
    with torch.enable_grad():
        probes = torch.cat([0 * identity[:1], identity, 2.7 - 9.1 * identity]).requires_grad_()
        values = function(probes)
        (slopes,) = torch.autograd.grad(values.sum(), probes)
    if slopes[0].count_nonzero() != 1 or not torch.allclose(slopes, slopes[:1], atol=0):
        raise UnsupportedError(
            "Each constraint must be linear in one output, as in `lambda Y: Y[..., 1] - 250`. "
            "Model the combination as an output of its own, or use qLogNoisyExpectedImprovement."
        )
    index = int(slopes[0].abs().argmax())
    bound = float(-values[0].detach() / slopes[0, index])
    return index, ((None, bound) if slopes[0, index] > 0 else (bound, None))
