"""What the default's criteria share: how much a run at each fidelity says about the truth."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.base import Criterion, Numbers
from mfbo.acquisitions.constraints import Constraints, ConstraintViews, as_limits
from mfbo.acquisitions.outputs import OutputViews
from mfbo.acquisitions.view import OutputView
from mfbo.models.levels import Range
from mfbo.models.tensors import constant

Costs = Numbers | Callable[[Tensor], Tensor]
ROUNDING = 10  # nuggets of a level's variance that no run removes


class Forecast(NamedTuple):
    """Outputs' normals at the top level, and R for a run at each of `... x q` points.

    R is the share of the top level's variance at a design that the run removes.
    """

    mean: Tensor
    sigma: Tensor
    noise: Tensor
    removed: Tensor
    removed_at_top: Tensor


class MultiFidelityCriterion(Criterion):
    """Scores a design and its fidelity. `views` holds the objectives', then the constraints'."""

    _log = _scores_are_logs = _takes_a_range = True

    def __init__(
        self,
        model: Model,
        objectives: Sequence[int],
        *,
        costs: Costs,
        constraints: Constraints,
        exploration: float,
        maximize: Sequence[bool],
        posterior_transform: PosteriorTransform | None,
        fidelity_feature: int | None,
    ) -> None:
        if not 0 < exploration < math.inf:
            raise ValueError(f"exploration={exploration!r} must be positive.")
        super().__init__(
            model, maximize[0], posterior_transform, None, fidelity_feature, index=objectives[0]
        )
        self.views = [self.view] + [
            OutputView(model, maximize=own, index=index, fidelity_feature=fidelity_feature)
            for index, own in zip(objectives[1:], maximize[1:], strict=True)
        ]
        limits = as_limits(constraints, model.num_outputs, self.view.train_points)
        self.constraints = (
            ConstraintViews(model, limits, fidelity_feature, self.views) if limits else None
        )
        self.outputs = self.constraints.outputs if self.constraints else OutputViews(self.views)
        self.objectives = torch.nn.ModuleList(self.views)
        self.exploration = exploration
        self.count = len(objectives)
        self.views += self.constraints.views if self.constraints else []
        self.is_fast = all(view.fast for view in self.outputs.leaders)
        # An output may lack some cheap levels, so those of the one with the most are the choice.
        self.widest = max(range(len(self.views)), key=lambda k: len(self.views[k].fidelities))
        if len({view.is_range for view in self.views}) > 1:
            raise ValueError("Either every output's model is a FidelityRangeGP, or none is.")
        self.given = self._levels_given()
        self.register_buffer("pending_means", None, persistent=False)
        self.cost_model = costs if callable(costs) else None
        if not callable(costs):
            ratios = self._cost_ratios(costs, self.views[self.widest])
            self.register_buffer("log_cost_ratio", ratios.log())
        elif not (costs(self.view.train_points) > 0).all():
            raise ValueError("The cost model must give positive costs, but does not at train_X.")

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the `m x (d+1)` points whose results are still to come."""
        had_some = self.X_pending is not None
        super().set_X_pending(X_pending)
        with torch.no_grad():
            if had_some or X_pending is not None:
                self._believe_pending()
            has_some = X_pending is not None and len(X_pending)
            self.pending_means = self.outputs.top_normal_mean(self.X_pending) if has_some else None
            self._take_in(self.pending_means)

    def top_scores(self, X: Tensor, *, exploration: float | None = None) -> Tensor:
        """Return the `...` scores of `... x (d+1)` single points, were they run at the top level.

        This takes a third of the time, since R cancels there.
        """
        if not self.is_fast:
            return self.scores(self.view.levels.at(X).unsqueeze(-2), exploration).squeeze(-1)
        mean, sigma = self.outputs.top_normal(X.reshape(-1, X.shape[-1]))
        return self._top_score(mean, sigma, exploration).view(X.shape[:-1])

    @abstractmethod
    def scores(self, X: Tensor, exploration: float | None = None) -> Tensor:
        """Return the `... x q` log scores of `... x q x (d+1)` points."""

    @abstractmethod
    def _top_score(self, mean: Tensor, sigma: Tensor, exploration: float | None) -> Tensor:
        """Return the `n` scores of top runs whose normals have these `n x outputs` moments."""

    @abstractmethod
    def _take_in(self, pending: Tensor | None) -> None:
        """Set what is to be beaten: the finished runs, and any with these `m x outputs` means."""

    @property
    def gives(self) -> Tensor:
        """The `L x parts` mask of the levels that each part of the outputs has."""
        return constant(self.given, self.view.train_points.device, torch.bool)

    def _forecasts(self, X: Tensor) -> Forecast:
        """Return the `... x q x outputs` forecasts."""
        by_part = zip(*(self._forecast(k, X) for k in range(len(self.outputs.parts))), strict=True)
        return Forecast(*((torch.cat(t, dim=-2) if len(t) > 1 else t[0]).mT for t in by_part))

    def _log_saving(self, X: Tensor) -> Tensor:
        """Return ln of a top run's cost over that of each of `... x q x (d+1)` points."""
        levels = self.views[self.widest].levels
        if self.cost_model is not None:
            return (self.cost_model(levels.at(X)) / self.cost_model(X)).log().reshape(X.shape[:-1])
        if isinstance(levels, Range):
            return self.log_cost_ratio[0] * (1 - levels.place(X))
        return self.log_cost_ratio[levels.index(X)]

    def _holds(self, mean: Tensor) -> Tensor:
        """Return whether `... x outputs` means keep all limits: `...`."""
        if self.constraints is None:
            return torch.ones_like(mean[..., 0], dtype=torch.bool)
        return self.constraints.hold_at(mean[..., self.count :])

    def _top_sites(self) -> Tensor:
        train_points = self.view.train_points
        return train_points[self.view.levels.index(train_points) == len(self.view.fidelities) - 1]

    def _forecast(self, part: int, X: Tensor) -> Forecast:
        """Return what is known of a part's `... x k x q` outputs, given the points before each."""
        view, q = self.outputs.leaders[part], X.shape[-2]
        if self.X_pending is not None and not view.fast:
            X = torch.cat([self.X_pending.expand(*X.shape[:-2], -1, -1), X], dim=-2)
        pairs = torch.stack([view.levels.at(X), X], dim=-2).flatten(-3, -2)
        mean, covariance, noise, jitter = self.outputs.joint_normals(part, pairs)
        level = self._level(X).unsqueeze(-2)
        gives = self.gives[:, part][level]
        cheap = gives & (level < len(self.given) - 1)
        if X.shape[-2] > 1:
            counts = torch.stack([torch.ones_like(cheap), cheap], dim=-1).flatten(-2)
            added = noise + jitter
        blocks = []
        for i in range(0, pairs.shape[-2], 2):
            blocks.append(covariance[..., i : i + 2, i : i + 2])
            for k in (i, i + 1) if i + 2 < pairs.shape[-2] else ():
                column = covariance[..., k]
                weight = counts[..., k] / (column[..., k].clamp_min(0) + added[..., k])
                covariance = (
                    covariance - (weight[..., None] * column)[..., None] * column[..., None, :]
                )
        block = torch.stack(blocks[-q:], dim=-3)
        mean, noise, jitter = (
            t[..., -2 * q :].unflatten(-1, (q, 2)) for t in (mean, noise, jitter)
        )
        variance = block.diagonal(dim1=-2, dim2=-1).maximum(1e-6 * jitter).clamp_min(1e-150)
        top = variance[..., 0]
        observed = variance + noise + ROUNDING * jitter
        removed = (block[..., 0, 1].square() / top / observed[..., 1]).clamp_max(1)
        at_top = top / observed[..., 0]
        removed = removed.where(cheap[..., -q:], at_top * gives[..., -q:])
        return Forecast(mean[..., 0], top.sqrt(), noise[..., 0], removed, at_top)

    def _level(self, X: Tensor) -> Tensor:
        return self.views[self.widest].levels.index(X)

    def _levels_given(self) -> tuple[tuple[bool, ...], ...]:
        views = self.outputs.leaders
        fidelities = self.views[self.widest].levels.numbers
        if any(view.levels.numbers[-1] != fidelities[-1] for view in views):
            tops = [view.levels.numbers[-1] for view in self.views]
            raise ValueError(
                f"The outputs' models end at different fidelities, {tops}. "
                "Give each the same top level in its fidelities=."
            )
        given = [tuple(value in view.levels.numbers for view in views) for value in fidelities]
        if self.view.is_range:  # what all cheap runs have left out comes from the top alone
            cheap = [bool((view.levels.index(view.train_points) == 0).any()) for view in views]
            given[0] = tuple(has or not any(cheap) for has in cheap)
        return tuple(given)

    def _believe_pending(self) -> None:
        pending, outputs = self.X_pending, self.outputs
        for part, view, gives in zip(outputs.parts, outputs.leaders, self.gives.T, strict=True):
            if view.fast and pending is not None and len(pending):
                level = self._level(pending)
                cheap = pending[gives[level] & (level < len(gives) - 1)]
                part.believe(torch.cat([view.levels.at(pending), cheap]))
            elif view.fast:
                part.believe(None)
