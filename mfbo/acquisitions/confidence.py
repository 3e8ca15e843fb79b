"""Confidence bounds across fidelities, with and without constraints.

sigma(x, l) is the deviation of level l times |beta| of each level above it. Pending points scale
it by the influence function, the product of 1 - R over those of the same level.
"""

import math

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from torch import Tensor

from mfbo.acquisitions.base import Criterion, Numbers, with_input_constructor
from mfbo.acquisitions.constraints import ConstraintViews, at_most_zero
from mfbo.models.checks import check_choice


@with_input_constructor
class VFLCB(Criterion):
    """mean_top + kappa * CR(l) * sigma(x, l) (Jiang et al. 2019).

    With `maximize=False` this is minus the lower confidence bound. The rest is as in `VFEEI`.
    """

    def __init__(
        self,
        model: Model,
        *,
        costs: Numbers,
        kappa: float = 1.96,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = -1,
    ) -> None:
        super().__init__(model, maximize, posterior_transform, X_pending, fidelity_feature)
        self.kappa = kappa
        self.register_buffer("cost_ratio", self._cost_ratios(costs))

    def scores(self, X: Tensor) -> Tensor:
        view = self.view
        level = self.view.levels.index(X)
        sigma = view.carried_sigma(X) * self._log_influence(X).exp()
        return view.top_mean(X) + self.kappa * self.cost_ratio[level] * sigma


@with_input_constructor
class VFCLCB(VFLCB):
    """The two criteria of Cheng, Lin and Yi (2022), signed so that larger is better.

    With g the largest top-level mean among the constraints, each divided by its spread::

        "objective"   mean_top + (kappa + ln flag) * CR(l) * sigma(x, l) - penalty * max(0, g)
        "constraint"  CR(l) * sigma_g(x, l) - abs(g), high where the feasible set's edge is in doubt

    Args:
        model: A `ModelListGP` of the objective, then the constraints, feasible at or below 0.
        costs: `L`, the cheapest level first.
        criterion: `"objective"` or `"constraint"`.
        flag: 1, plus the number of iterations since the best value last improved.
        kappa: The weight of the deviation while the search improves.
        penalty: In units of the objective's spread. It is finite so that a gradient exists.

    `maximize` and `posterior_transform` concern the objective. The rest is as in `VFEEI`.
    """

    def __init__(
        self,
        model: Model,
        *,
        costs: Numbers,
        criterion: str = "objective",
        flag: float = 1,
        kappa: float = 2.0,
        penalty: float = 1e6,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = -1,
    ) -> None:
        check_choice("criterion", criterion, ("objective", "constraint"))
        if flag < 1:
            raise ValueError(f"flag={flag!r} counts from 1.")
        objective, *constraints = model.models if isinstance(model, ModelList) else [model]
        if objective.num_outputs > 1 or (criterion == "constraint" and not constraints):
            raise ValueError("Pass a ModelListGP: a model of the objective alone, then those of g.")
        super().__init__(
            objective,
            costs=costs,
            kappa=kappa + math.log(flag),
            maximize=maximize,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
            fidelity_feature=fidelity_feature,
        )
        self.model, self.criterion = model, criterion
        self.penalty = penalty * self.view.spread()
        self.constraints = None
        if constraints:
            self.constraints = ConstraintViews(model, at_most_zero(model, 0), fidelity_feature)
            spreads = [view.spread() for view in self.constraints.views]
            self.register_buffer("spreads", self.cost_ratio.new_tensor(spreads))

    def top_excesses(self, X: Tensor) -> Tensor:
        """Return each constraint's top-level mean over its spread: `... x q x m`."""
        assert self.constraints is not None
        return self.constraints.outputs.top_mean(X) / self.spreads

    def scores(self, X: Tensor) -> Tensor:
        constraints = self.constraints
        if constraints is None:
            return super().scores(X)
        worst, index = self.top_excesses(X).max(-1, keepdim=True)
        if self.criterion == "objective":
            return super().scores(X) - self.penalty * worst.squeeze(-1).clamp_min(0)
        sigmas = constraints.outputs.carried_sigma(X) / self.spreads
        if self.X_pending is not None or X.shape[-2] > 1:
            influences = [self._log_influence(X, view) for view in constraints.views]
            sigmas = sigmas * torch.stack(influences, dim=-1).exp()
        ratio = self.cost_ratio[self.view.levels.index(X)]
        return ratio * sigmas.gather(-1, index).squeeze(-1) - worst.squeeze(-1).abs()
