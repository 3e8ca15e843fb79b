"""The default's criterion for several objectives."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.multi_objective.base import MultiObjectiveAnalyticAcquisitionFunction
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisitions.base import Numbers, fidelity_inputs
from mfbo.acquisitions.constraints import Constraints, at_most_zero
from mfbo.acquisitions.hypervolume import Boxes, infer_reference, log_volume
from mfbo.acquisitions.multi_fidelity import Costs, MultiFidelityCriterion
from mfbo.acquisitions.tails import log_cdf

_COST_POWER = 2  # above 1, since a cheap run also serves the many designs on the front around it


class LogMultiFidelityEHVI(MultiFidelityCriterion, MultiObjectiveAnalyticAcquisitionFunction):
    """ln of EHVI(x) * P(x) for a top run; for another, times D(x, l) * (cost_top / cost_l)^2.

    EHVI is the hypervolume that a top run at x is expected to add to the front, in closed form, and
    P its chance to be feasible. D is the share of that gain's uncertainty that a run at l removes.
    Each output's part in it is what would be lost if that output were one deviation worse. So a
    design whose gain is sure goes straight to the top. Choose a batch in turn (`sequential=True`).

    Args:
        model: Independent outputs: a `HierarchicalKriging`, or a `ModelListGP` of any GPs.
        costs: `L`, the cheapest level first, or those of a range's ends; or a BoTorch cost model.
        ref_point: `k` values from which hypervolume is measured. By default, and wherever it holds
            NaN, it lies well beyond the front that the model predicts.
        objective_indices: The `k` outputs to optimize; by default, all without a limit.
        constraints: As in `LogMultiFidelityEI`. Without them, all outputs that `objective_indices`
            leaves out are feasible at or below 0.
        exploration: A factor on the objectives' deviations.
        maximize: False looks for the least values. A list gives each objective's direction.
        X_pending: `m x (d+1)` points, taken to give their predictions, at the top level too.
        fidelity_feature: The fidelity's column, for a model that is not mfbo's.
    """

    ref_point: Tensor
    signs: Tensor  # k, which make each objective one to maximize

    def __init__(
        self,
        model: Model,
        *,
        costs: Costs,
        ref_point: Numbers | None = None,
        objective_indices: Sequence[int] | None = None,
        constraints: Constraints | None = None,
        exploration: float = 1.0,
        maximize: bool | Sequence[bool] = True,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = -1,
    ) -> None:
        objectives = _objectives(model, objective_indices, constraints)
        directions = maximize if isinstance(maximize, Sequence) else [maximize] * len(objectives)
        if len(directions) != len(objectives):
            raise ValueError(f"maximize={maximize} needs an entry for each of {objectives}.")
        super().__init__(
            model,
            objectives,
            costs=costs,
            constraints=at_most_zero(model, *objectives) if constraints is None else constraints,
            exploration=exploration,
            maximize=directions,
            posterior_transform=None,
            fidelity_feature=fidelity_feature,
        )
        signs = self.view.train_points.new_tensor([view.weight for view in self.objectives])
        self.register_buffer("signs", signs, persistent=False)
        with torch.no_grad():
            self.register_buffer("ref_point", self._reference(ref_point))
            self.register_buffer("finished", self._finished(), persistent=False)
        self.set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x (d+1)` candidates; return `batch` values."""
        X = X.to(self.view.train_points.dtype)
        if X.shape[-2] == 1:
            return self.scores(X).squeeze(-1)
        if X.requires_grad:
            raise UnsupportedError("LogMultiFidelityEHVI finds q points with sequential=True only.")
        return torch.stack([self._in_turn(own) for own in X.flatten(0, -3)]).view(X.shape[:-2])

    def _in_turn(self, X: Tensor) -> Tensor:
        """Return the log score of `q x (d+1)` points, each with those before it pending."""
        pending, scores = self.X_pending, [self(X[:1])]
        try:
            for k in range(1, len(X)):
                self.set_X_pending(X[:k] if pending is None else torch.cat([pending, X[:k]]))
                scores.append(self(X[k : k + 1]))
        finally:
            self.set_X_pending(pending)
        return torch.cat(scores).logsumexp(0)

    def scores(self, X: Tensor, exploration: float | None = None) -> Tensor:
        count = self.count
        (mean, sigma, _, removed, removed_at_top) = self._forecasts(X)
        own = mean[..., :count], sigma[..., :count]
        sides = self._log_sides(*own, exploration)
        worse = self._log_sides(own[0] - own[1], own[1], exploration)
        score = log_volume(sides)
        one_worse = (sides.sum(-2, keepdim=True) - sides + worse).logsumexp(-1)
        stakes = -(one_worse - score.unsqueeze(-1)).clamp_max(0).expm1()
        if self.constraints is not None:
            limited = mean[..., count:], sigma[..., count:]
            score = score + self.constraints.log_chances(*limited).sum(-1)
            unsure = log_cdf(1 - self.constraints.margins(limited[0]) / limited[1]).exp()
            stakes = torch.cat([stakes, unsure], dim=-1)
        shares = removed / removed_at_top.clamp_min(1e-100)
        doubt = (stakes * shares).sum(-1) / stakes.sum(-1).clamp_min(1)
        at_top = self._level(X) == len(self.given) - 1
        worth = doubt.clamp_min(1e-100).log() + _COST_POWER * self._log_saving(X)
        return score + worth.where(~at_top, 0.0)

    def _top_score(self, mean: Tensor, sigma: Tensor, exploration: float | None) -> Tensor:
        count = self.count
        score = log_volume(self._log_sides(mean[..., :count], sigma[..., :count], exploration))
        if self.constraints is None:
            return score
        return score + self.constraints.log_chances(mean[..., count:], sigma[..., count:]).sum(-1)

    def _log_sides(self, mean: Tensor, sigma: Tensor, factor: float | None) -> Tensor:
        """Return the boxes' `... x k x B` log sides, given the normals' `... x k` moments."""
        sigma = (factor or self.exploration) * sigma
        gains = [
            view.log_improvement(mean[..., k, None], sigma[..., k, None], edges)
            for k, (view, edges) in enumerate(zip(self.views, self.normal_edges, strict=False))
        ]
        return self.boxes.log_sides(torch.stack(gains, dim=-2))

    def _take_in(self, pending: Tensor | None) -> None:
        front = self.finished
        if pending is not None:
            values, feasible = self._predicted(pending)
            front = torch.cat([front, values[feasible]])
        self.boxes = Boxes(front, self.signs * self.ref_point)
        edges = [
            view.to_normal(own) for view, own in zip(self.views, self.boxes.edges, strict=False)
        ]
        self.register_buffer("normal_edges", torch.stack(edges), persistent=False)

    def _predicted(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `n x k` signed objectives for normal means, and which keep the limits."""
        values = [self.views[k].from_normal(means[:, k]) for k in range(self.count)]
        return torch.stack(values, dim=-1), self._holds(means)

    def _finished(self) -> Tensor:
        """Return the means of the feasible top runs, which noise sways less than their values."""
        values, feasible = self._predicted(self.outputs.top_normal_mean(self._top_sites()))
        return values[feasible]

    def _reference(self, given: Numbers | None) -> Tensor:
        train_points = self.view.train_points
        given = [torch.nan] * self.count if given is None else given
        point = torch.as_tensor(given, dtype=train_points.dtype, device=train_points.device)
        if point.shape != (self.count,) or point.isinf().any():
            raise ValueError(
                f"ref_point needs a finite number for each of {self.count} objectives, "
                f"but is {point.tolist()}."
            )
        if not point.isnan().any():
            return point.clone()
        values, feasible = self._predicted(self.outputs.top_normal_mean(train_points))
        inferred = infer_reference(values[feasible] if feasible.any() else values, values)
        return point.where(~point.isnan(), self.signs * inferred)


@acqf_input_constructor(LogMultiFidelityEHVI)
def construct_inputs_LogMultiFidelityEHVI(
    model: Model,
    costs: Costs,
    objective: WeightedMCMultiOutputObjective | None = None,
    ref_point: Numbers | None = None,
    constraints: Constraints | None = None,
    exploration: float = 1.0,
    X_pending: Tensor | None = None,
    target_fidelities: dict[int, float] | None = None,
    posterior_transform: None = None,
) -> dict[str, Any]:
    """Return the class's arguments from BoTorch's, whose `ref_point` is weighted as `objective`."""
    if posterior_transform or not isinstance(objective, WeightedMCMultiOutputObjective | None):
        raise UnsupportedError(
            "Each objective of LogMultiFidelityEHVI must be one output. "
            "Model a combination as an output of its own, or use qLogNEHVI."
        )
    inputs = {"model": model, "costs": costs, "ref_point": ref_point, "constraints": constraints}
    if objective is not None:
        weights, outcomes = objective.weights, getattr(objective, "outcomes", None)
        inputs["objective_indices"] = range(len(weights)) if outcomes is None else outcomes.tolist()
        inputs["maximize"] = (weights > 0).tolist()
        inputs["constraints"] = constraints or {}
        if ref_point is not None:
            point = torch.as_tensor(ref_point, dtype=torch.float64, device=weights.device)
            inputs["ref_point"] = point / weights
    options = {"exploration": exploration, "X_pending": X_pending}
    return inputs | options | fidelity_inputs(model, target_fidelities)


def _objectives(model: Model, given: Sequence[int] | None, limits: Constraints | None) -> list[int]:
    outputs = range(model.num_outputs)
    if given is None and limits and not isinstance(limits, dict):
        raise ValueError("With constraints as functions, list the objectives in objective_indices.")
    indices = [k for k in outputs if k not in (limits or {})] if given is None else list(given)
    if len(set(indices) & set(outputs)) < max(len(indices), 2):
        raise ValueError(
            f"The objectives {indices} must be two or more of the model's {len(outputs)} outputs. "
            "For one, use LogMultiFidelityEI."
        )
    return indices
