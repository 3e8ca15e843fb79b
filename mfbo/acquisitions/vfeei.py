"""Variable-fidelity expected extended improvement (Guan, Zhi and Wang 2025)."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.base import Criterion, Numbers, with_input_constructor


@with_input_constructor
class VFEEI(Criterion):
    """EI(mean_l - best_l, abs(beta) sigma_l) * CR(l) * dist(x, l), for a point x at level l.

    Each level improves on its own best value. CR(l) is the top level's cost over level l's, and
    dist the distance on the unit cube to the nearest training or pending point of that level.

    Args:
        model: A `HierarchicalKriging`, or a BoTorch GP with a fidelity column.
        costs: `L`, the cheapest level first.
        best_f: `L`; by default each level's best predicted value at its training points.
        distance: False drops dist, the paper's VFEEI-D. Pending points then repel by the
            influence function.
        maximize: False looks for the least value.
        posterior_transform: Applied to the model's output first.
        X_pending: `m x (d+1)` points whose results are still to come.
        fidelity_feature: The fidelity's column, for a model that is not mfbo's.
    """

    _scores_are_logs = True

    def __init__(
        self,
        model: Model,
        *,
        costs: Numbers,
        best_f: Numbers | None = None,
        distance: bool = True,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = -1,
    ) -> None:
        super().__init__(model, maximize, posterior_transform, X_pending, fidelity_feature)
        self.distance = distance
        self.register_buffer("log_cost_ratio", self._cost_ratios(costs).log())
        levels = torch.arange(len(self.view.fidelities), device=self.view.train_points.device)
        if best_f is None:
            best = torch.stack([self.view.site_values(k).max() for k in range(len(levels))])
        else:
            given = self.view.train_points.new_tensor(self._by_level("best_f", best_f))
            best = given if maximize else -given
        self.register_buffer("best", self.view.to_normal(best, levels))

    def scores(self, X: Tensor) -> Tensor:
        level = self.view.levels.index(X)
        mean, sigma = self.view.normal(X)
        sigma = self.view.carried_up(sigma, level)
        log_ei = self.view.log_improvement(mean, sigma, self.best[level])
        spacing = self._distance(X, level).log() if self.distance else self._log_influence(X)
        return log_ei + self.log_cost_ratio[level] + spacing


@with_input_constructor
class LogVFEEI(VFEEI):
    """The logarithm of `VFEEI`, which does not underflow. Search on this one."""

    _log = True
