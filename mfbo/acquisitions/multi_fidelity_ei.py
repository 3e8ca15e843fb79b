"""The criterion of the default method: one score for a design and its level."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.base import with_input_constructor
from mfbo.acquisitions.constraints import Constraints, at_most_zero
from mfbo.acquisitions.multi_fidelity import Costs, MultiFidelityCriterion
from mfbo.acquisitions.tails import log_cdf
from mfbo.models.tensors import on_host

_COST_POWER = 1.25  # above 1, since a cheap run also teaches about the designs around it


@with_input_constructor
class LogMultiFidelityEI(MultiFidelityCriterion):
    """ln of EI(x) * P(x) * N(x) * R(x, l) / R(x, top) * (cost_top / cost_l)^1.25.

    EI is the top level's expected improvement, in the output's units, and P its chance to be
    feasible. R is the share of the top level's variance at x that a run at level l removes; the
    objective and each constraint count by how unsure their verdict is. N = 1 - sqrt(1 - R(x, top))
    is 1 without noise (Huang et al. 2006). While no design is feasible, EI and N are left out.

    Args:
        model: A `HierarchicalKriging`, a `FidelityRangeGP` or a BoTorch GP, with several outputs or
            in a `ModelListGP`.
        costs: `L`, the cheapest level first. On a range, those of its ends, between which they
            grow by equal factors. Or a BoTorch cost model, such as `AffineFidelityCostModel`.
        best_f: By default the best mean among the feasible top runs, and so robust to noise.
            Before any top run, the cheap ones stand in. The worst infinity means none is feasible.
        constraints: An output's index -> its `(lower, upper)` limits, of which one may be None. Or
            functions of the outputs that are feasible at or below 0, each linear in one output.
            Without this and `posterior_transform`, all other outputs are feasible at or below 0.
        objective_index: The output to optimize, unless `posterior_transform` says.
        exploration: A factor on the objective's deviation.
        maximize: False looks for the least value.
        posterior_transform: Makes the objective of the model's outputs.
        X_pending: `m x (d+1)` points, taken to give their predictions, at the top level too.
        fidelity_feature: The fidelity's column, for a model that is not mfbo's.
    """

    def __init__(
        self,
        model: Model,
        *,
        costs: Costs,
        best_f: Tensor | float | None = None,
        constraints: Constraints | None = None,
        objective_index: int = 0,
        exploration: float = 1.0,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = -1,
    ) -> None:
        if constraints is None:
            constraints = {} if posterior_transform else at_most_zero(model, objective_index)
        super().__init__(
            model,
            [objective_index],
            costs=costs,
            constraints=constraints,
            exploration=exploration,
            maximize=[maximize],
            posterior_transform=posterior_transform,
            fidelity_feature=fidelity_feature,
        )
        with torch.no_grad():
            best, self.any_finished = self._best_finished(best_f)
        self.register_buffer("best_finished", best)
        self.register_buffer("best", self.best_finished)
        self.set_X_pending(X_pending)

    def scores(self, X: Tensor, exploration: float | None = None) -> Tensor:
        mean, sigma, noise, removed, removed_at_top = self._forecasts(X)
        best = self.best.expand(X.shape[:-1])
        if X.shape[-2] > 1:
            earlier = (
                mean[..., 0].where(self._holds(mean), -torch.inf).cummax(-1).values.roll(1, -1)
            )
            best = torch.cat([best[..., :1], best.maximum(earlier)[..., 1:]], dim=-1)
        known = best > -torch.inf
        best = best.where(known, mean[..., 0])
        is_exact = self.view.fast and not self.view.latent.is_noisy_at_top
        own_noise = None if is_exact else noise[..., 0]
        gain = self._log_gain(mean[..., 0], sigma[..., 0], own_noise, best, exploration)
        score = gain.where(known, 0.0) + _COST_POWER * self._log_saving(X)

        shares = torch.stack([removed, removed_at_top])
        if self.constraints is not None:
            score = score + self.constraints.log_chances(mean[..., 1:], sigma[..., 1:]).sum(-1)
            own = log_cdf(-(mean[..., 0] - best).abs() / sigma[..., 0]).where(known, -torch.inf)
            others = log_cdf(-self.constraints.margins(mean[..., 1:]) / sigma[..., 1:])
            shares = shares * torch.cat([own.unsqueeze(-1), others], dim=-1).softmax(-1)
        at_level, at_top = shares.sum(-1).clamp_min(1e-100).log()
        return score + at_level - at_top

    def _top_score(self, mean: Tensor, sigma: Tensor, exploration: float | None) -> Tensor:
        if self.constraints is None:
            mean = mean.squeeze(-1)
            sigma = sigma.squeeze(-1)
            log_chance = None
        else:
            log_chance = self.constraints.log_chances(mean[..., 1:], sigma[..., 1:]).sum(-1)
            mean, sigma = mean[..., 0], sigma[..., 0]
        if not self.has_best:
            return torch.zeros_like(mean) if log_chance is None else log_chance
        gain = self._log_gain(mean, sigma, self.view.top_noise(mean), self.best, exploration)
        return gain if log_chance is None else gain + log_chance

    def _log_gain(
        self, mean: Tensor, sigma: Tensor, noise: Tensor | None, best: Tensor, factor: float | None
    ) -> Tensor:
        """Return ln of EI times N, given the top level's normal."""
        gain = self.view.log_improvement(mean, (factor or self.exploration) * sigma, best)
        if noise is None:
            return gain
        total = sigma * sigma + noise
        return gain + (sigma * sigma / total / (1 + (noise / total).clamp_min(1e-300).sqrt())).log()

    def _best_finished(self, best_f: Tensor | float | None) -> tuple[Tensor, bool]:
        """Return the normal's value to beat or else minus infinity, and whether there is one."""
        if best_f is None:
            top = self._top_sites()
            best = self._best_of(
                self.outputs.top_normal_mean(top if len(top) else self.view.train_points)
            )
            return best, bool(best > -torch.inf)
        value = float(on_host(best_f).item() if isinstance(best_f, Tensor) else best_f)
        signed = value if self.maximize else -value
        best = self._incumbent(best_f)
        if not signed < torch.inf:
            raise ValueError(f"best_f={value} is no value that can be beaten.")
        return (self.view.to_normal(best), True) if signed > -torch.inf else (best, False)

    def _best_of(self, means: Tensor) -> Tensor:
        if self.constraints is None:
            return means.max()
        return means[..., 0].where(self._holds(means), -torch.inf).max()

    def _take_in(self, pending: Tensor | None) -> None:
        finished = self.best_finished
        self.best = finished if pending is None else finished.maximum(self._best_of(pending))
        self.has_best = self.any_finished or (pending is not None and bool(self.best > -torch.inf))
