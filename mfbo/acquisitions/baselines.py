"""The criteria that the VFEEI paper compares against. Pending points repel by their influence."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.base import Criterion, Numbers, log_repulsion, with_input_constructor
from mfbo.acquisitions.tails import log_cdf


@with_input_constructor
class VFEI(Criterion):
    """EI(mean_top - best_f, sigma(x, l)), with no regard to cost (Zhang, Han and Zhang 2018).

    The arguments are as in `VFEEI`, but `best_f` is the top level's alone.
    """

    _scores_are_logs = True

    def __init__(
        self,
        model: Model,
        *,
        best_f: Tensor | float | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = -1,
    ) -> None:
        super().__init__(model, maximize, posterior_transform, X_pending, fidelity_feature)
        self.register_buffer("best", self.view.to_normal(self._incumbent(best_f)))

    def scores(self, X: Tensor) -> Tensor:
        view = self.view
        mean = view.normal_mean(view.levels.at(X))
        sigma = view.carried_up(view.normal(X)[1], view.levels.index(X))
        return view.log_improvement(mean, sigma, self.best) + self._log_influence(X)


class _TopLevelCriterion(Criterion):
    """A criterion of the top level, times rho(x, l) * CR(l)."""

    _scores_are_logs = True

    def __init__(
        self,
        model: Model,
        *,
        costs: Numbers,
        best_f: Tensor | float | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = -1,
    ) -> None:
        super().__init__(model, maximize, posterior_transform, X_pending, fidelity_feature)
        self.register_buffer("log_cost_ratio", self._cost_ratios(costs).log())
        self.register_buffer("best", self.view.to_normal(self._incumbent(best_f)))

    def _top_normal(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the top level's normal, and the log of all other factors: each `... x q`."""
        view = self.view
        level = self.view.levels.index(X)
        mean, sigma = view.top_normal(X)
        own = view.carried_up(view.normal(X)[1], level)
        log_rho = (own / torch.hypot(own, sigma)).log() * (level < len(view.fidelities) - 1)
        log_factors = log_rho + self.log_cost_ratio[level] + self._log_influence(X)
        return mean, sigma, log_factors


@with_input_constructor
class AugmentedEI(_TopLevelCriterion):
    """EI(mean_top - best_f, sigma_top) * rho(x, l) * CR(l) (Huang et al. 2006).

    By default `best_f` is the top mean at the training point with the best lower bound.
    The other arguments are as in `VFEEI`.
    """

    def _incumbent(self, best_f: Tensor | float | None) -> Tensor:
        if best_f is not None:
            return super()._incumbent(best_f)
        with torch.no_grad():
            mean, sigma = self.view.mean_and_sigma(self.view.levels.at(self.view.train_points))
        return mean[(mean - sigma).argmax()]

    def scores(self, X: Tensor) -> Tensor:
        mean, sigma, log_factors = self._top_normal(X)
        return self.view.log_improvement(mean, sigma, self.best) + log_factors


@with_input_constructor
class VFPI(_TopLevelCriterion):
    """P(top beats best_f) * rho(x, l) * CR(l) * prod(1 - R) (Ruan et al. 2020).

    The product is over the training points of level l.

    The arguments are as in `VFEEI`, but `best_f` is the top level's alone.
    """

    def scores(self, X: Tensor) -> Tensor:
        mean, sigma, log_factors = self._top_normal(X)
        density = log_repulsion(self.view.correlation(X, self.view.train_points))
        return log_cdf((mean - self.best) / sigma) + log_factors + density


@with_input_constructor
class LogVFEI(VFEI):
    """The logarithm of `VFEI`, which does not underflow. Search on this one."""

    _log = True


@with_input_constructor
class LogAugmentedEI(AugmentedEI):
    """The logarithm of `AugmentedEI`, which does not underflow. Search on this one."""

    _log = True


@with_input_constructor
class LogVFPI(VFPI):
    """The logarithm of `VFPI`, which does not underflow. Search on this one."""

    _log = True
