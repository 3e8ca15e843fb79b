"""What the default's criteria share: how much a run at each fidelity would tell of the truth."""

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
from mfbo.acquisitions.view import OutputView
from mfbo.models.levels import Range

Costs = Numbers | Callable[[Tensor], Tensor]
_ROUNDING = 10  # nuggets of a level's variance that no run removes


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
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
        fidelity_feature: int | None,
    ) -> None:
        if not 0 < exploration < math.inf:
            raise ValueError(f"exploration={exploration!r} must be positive.")
        super().__init__(
            model, maximize, posterior_transform, None, fidelity_feature, index=objectives[0]
        )
        self.others = torch.nn.ModuleList(
            OutputView(model, maximize=maximize, index=index, fidelity_feature=fidelity_feature)
            for index in objectives[1:]
        )
        limits = as_limits(constraints, model.num_outputs, self.view.sites)
        self.constraints = ConstraintViews(model, limits, fidelity_feature) if limits else None
        self.exploration = exploration
        self.count = len(objectives)
        self.views: list[OutputView] = [self.view, *self.others]  # type: ignore[list-item]
        self.views += self.constraints.views if self.constraints else []
        # An output may lack some cheap levels, so those of the one with the most are the choice.
        self.widest = max(range(len(self.views)), key=lambda k: len(self.views[k].fidelities))
        if len({view.is_range for view in self.views}) > 1:
            raise ValueError("Either every output's model is a FidelityRangeGP, or none is.")
        self.register_buffer("gives", self._levels_given(), persistent=False)
        self.cost_model = costs if callable(costs) else None
        if not callable(costs):
            ratios = self._cost_ratios(costs, self.views[self.widest].fidelities)
            self.register_buffer("log_cost_ratio", ratios.log())
        elif not (costs(self.view.sites) > 0).all():
            raise ValueError("The cost model must give positive costs, but does not at train_X.")

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the `m x (d+1)` points whose results are still to come."""
        had_some = self.X_pending is not None
        super().set_X_pending(X_pending)
        with torch.no_grad():
            if had_some or X_pending is not None:
                self._believe_pending()
            self._take_in(self.X_pending if X_pending is not None and len(X_pending) else None)

    @abstractmethod
    def top_scores(self, X: Tensor, *, exploration: float | None = None) -> Tensor:
        """Return the `...` scores of `... x (d+1)` single points, were they run at the top."""

    @abstractmethod
    def _take_in(self, pending: Tensor | None) -> None:
        """Set what is to be beaten, by the finished runs and these."""

    def _forecasts(self, X: Tensor) -> Forecast:
        """Return the `... x q x outputs` forecasts."""
        by_output = zip(*(self._forecast(k, X) for k in range(len(self.views))), strict=True)
        return Forecast(*(torch.stack(part, dim=-1) for part in by_output))

    def _log_saving(self, X: Tensor) -> Tensor:
        """Return ln of a top run's cost over that of each of `... x q x (d+1)` points."""
        levels = self.views[self.widest].levels
        if self.cost_model is not None:
            return (self.cost_model(levels.at(X)) / self.cost_model(X)).log().reshape(X.shape[:-1])
        if isinstance(levels, Range):
            return self.log_cost_ratio[0] * (1 - levels.place(X))
        return self.log_cost_ratio[levels.index(X)]

    def _top_means(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normals' `n x objectives` top means at `n` points, and which are feasible."""
        mean = torch.stack([view.normal_mean(view.levels.at(X)) for view in self.views], dim=-1)
        return mean[..., : self.count], self._holds(mean)

    def _holds(self, mean: Tensor) -> Tensor:
        """Return whether `... x outputs` means keep all limits: `...`."""
        if self.constraints is None:
            return torch.ones_like(mean[..., 0], dtype=torch.bool)
        return self.constraints.hold_at(mean[..., self.count :])

    def _top_sites(self) -> Tensor:
        sites = self.view.sites
        return sites[self.view.levels.index(sites) == len(self.view.fidelities) - 1]

    def _forecast(self, output: int, X: Tensor) -> Forecast:
        """Return what is known of an output at each point, once those before it are believed."""
        view, q = self.views[output], X.shape[-2]
        if self.X_pending is not None and not view.fast:
            X = torch.cat([self.X_pending.expand(*X.shape[:-2], -1, -1), X], dim=-2)
        pairs = torch.stack([view.levels.at(X), X], dim=-2).flatten(-3, -2)
        mean, covariance, noise, jitter = view.joint_normal(pairs)
        level = self._level(X)
        gives = self.gives[level, output]
        cheap = gives & (level < len(self.gives) - 1)
        counts = torch.stack([torch.ones_like(cheap), cheap], dim=-1).flatten(-2)
        blocks = []
        for i in range(0, pairs.shape[-2], 2):
            blocks.append(covariance[..., i : i + 2, i : i + 2])
            for k in (i, i + 1) if i + 2 < pairs.shape[-2] else ():
                column = covariance[..., k]
                weight = counts[..., k] / (column[..., k].clamp_min(0) + (noise + jitter)[..., k])
                covariance = (
                    covariance - (weight[..., None] * column)[..., None] * column[..., None, :]
                )
        block = torch.stack(blocks[-q:], dim=-3)
        mean, noise, jitter = (
            t[..., -2 * q :].unflatten(-1, (q, 2)) for t in (mean, noise, jitter)
        )
        variance = block.diagonal(dim1=-2, dim2=-1).maximum(1e-6 * jitter).clamp_min(1e-150)
        top, observed = variance[..., 0], variance + noise + _ROUNDING * jitter
        removed = (block[..., 0, 1].square() / top / observed[..., 1]).clamp_max(1)
        at_top = top / observed[..., 0]
        removed = removed.where(cheap[..., -q:], at_top * gives[..., -q:])
        return Forecast(mean[..., 0], top.sqrt(), noise[..., 0], removed, at_top)

    def _level(self, X: Tensor) -> Tensor:
        return self.views[self.widest].levels.index(X)

    def _levels_given(self) -> Tensor:
        """Return the `L x outputs` mask of the levels that each output's model has."""
        fidelities = self.views[self.widest].fidelities
        if any(view.fidelities[-1] != fidelities[-1] for view in self.views):
            tops = [float(view.fidelities[-1]) for view in self.views]
            raise ValueError(
                f"The outputs' models end at different fidelities, {tops}. "
                "Give each the same top level in its fidelities=."
            )
        gives = torch.stack([torch.isin(fidelities, view.fidelities) for view in self.views], -1)
        if self.view.is_range:  # what all cheap runs have left out comes from the top alone
            cheap = torch.stack([(view.levels.index(view.sites) == 0).any() for view in self.views])
            gives[0] = cheap | ~cheap.any()
        return gives

    def _believe_pending(self) -> None:
        pending = self.X_pending
        for view, gives in zip(self.views, self.gives.T, strict=True):
            if view.fast and pending is not None and len(pending):
                level = self._level(pending)
                cheap = pending[gives[level] & (level < len(gives) - 1)]
                view.believe(torch.cat([view.levels.at(pending), cheap]))
            elif view.fast:
                view.believe(None)
        if self.constraints is not None:
            self.constraints.restack()
