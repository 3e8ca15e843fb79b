"""The acquisition for design under uncertainty."""

from typing import NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisitions.multi_fidelity import ROUNDING, Costs
from mfbo.models.factor import Factor, cholesky
from mfbo.reliability.assessment import deciding_points, excess_and_deviation
from mfbo.reliability.problem import ReliabilityProblem
from mfbo.reliability.response import Response
from mfbo.reliability.sampling import resampled

_POINTS, _BLOCK = 32, 256  # that stand for a measure, and candidates that are scored at once
_RELEVANT = 2.0  # deviations, within which a limit that holds may yet turn out to be active
_OF_SINGLE_POINTS = 0.25  # the weight of their errors, beside that of their mean


class _Target(NamedTuple):
    """The parts that decide one measure."""

    response: Response
    points: Tensor  # n x inputs
    weight: Tensor  # what a deviation of 1 in the model's normal is worth


class LogReliabilityGain(AcquisitionFunction):
    """ln of how much a run would reduce the error of a design's measures, over its cost.

    The error of a measure is its posterior deviation at the parts that decide it: for a limit,
    those that lie at its quantile. It is divided by the measure's slope along the design, so that
    all measures count by how far they could move the best design. A limit that holds by many
    deviations counts for little. Candidates are `batch x 1 x inputs`, as the model takes them.

    Args:
        problem: Its model is the acquisition's.
        design: `d`, usually `problem.best_design()`.
        costs: Of a run at each level, the cheapest first; or a function of `... x inputs` points.
        X_pending: `p x inputs` runs whose results are still to come.

    Attributes:
        deciding: `n x inputs`, the parts that decide, near which the best runs lie.
        error: The sum of the measures' errors, as a share of the design's ranges.
        active: How many limits may be active.
    """

    _log = True

    @torch.no_grad()
    def __init__(
        self,
        problem: ReliabilityProblem,
        design: Tensor,
        *,
        costs: Costs = 1.0,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(problem.model)
        self.set_X_pending(X_pending)
        self.levels = max(
            (own.view.levels for own in problem.responses), key=lambda k: len(k.values)
        )
        self.costs = costs if callable(costs) else self._by_level(costs, design)
        self._targets: list[_Target] = []
        point = problem.points(design)
        samples = problem.samples(point)
        values, jacobian = problem.measures(point, samples)
        slopes, count = jacobian.norm(dim=-1), len(problem.objectives)
        slopes = slopes.maximum(problem.spreads * 0.01)
        slopes[:count] = slopes[:count].maximum(problem.spreads[:count])
        self.error = self.active = design.new_zeros(())
        for index, (response, sample) in enumerate(zip(problem.responses, samples, strict=True)):
            if response.is_certain:
                continue
            X, shares = deciding_points(response, design, sample)
            X = X[resampled(shares, _POINTS)]
            deviation = excess_and_deviation(response, X)[1].square().mean().sqrt()
            error = deviation / slopes[index]
            if index >= count:
                room = (values[index] / deviation.clamp_min(1e-200)).clamp_max(0) / _RELEVANT
                error = error * (-room.square() / 2).exp()
                self.active = self.active + (room > -1)
            self.error = self.error + error
            size = response.view.top_normal(X)[1].square().mean().sqrt()
            self._targets.append(_Target(response, X, error / size))
        if not self._targets:
            raise ValueError("Every Measure has certain=True, so no run can reduce an error.")
        self.deciding = torch.cat([target.points for target in self._targets])

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x inputs` candidates; return `batch` values."""
        flat = X.reshape(-1, X.shape[-1]).double()
        gains = torch.cat(
            [
                torch.stack([self._gain(target, block) for target in self._targets]).sum(0)
                for block in flat.split(_BLOCK)
            ]
        )
        costs = self.costs(flat) if callable(self.costs) else self.costs[self.levels.index(flat)]
        return (gains.clamp_min(1e-300).log() - costs.view(-1).log()).view(X.shape[:-2])

    def _gain(self, target: _Target, X: Tensor) -> Tensor:
        """Return by how much a run at each of `n x inputs` points reduces a target's error."""
        view = target.response.view
        pending = X[:0] if self.X_pending is None else self.X_pending.to(X)
        _, covariance, noise, jitter = view.joint_normal(torch.cat([pending, target.points, X]))
        floor, first = noise + ROUNDING * jitter, len(pending)
        if first:
            known = covariance[:first, :first] + floor[:first].diag_embed()
            lower = cholesky(known, known.diagonal(), 1e-9)[0]
            explained = Factor(lower).whiten(covariance[first:, :first])
            covariance, floor = covariance[first:, first:] - explained @ explained.T, floor[first:]
        among, cross = covariance[:_POINTS, :_POINTS], covariance[:_POINTS, _POINTS:]
        observed = (covariance.diagonal().clamp_min(0) + floor)[_POINTS:]
        # A measure moves with the mean error of its parts. Their single errors shift which decide.
        before = among.mean().lerp(among.diagonal().mean(), _OF_SINGLE_POINTS).clamp_min(1e-300)
        removed = cross.mean(0).square().lerp(cross.square().mean(0), _OF_SINGLE_POINTS) / observed
        share = (removed / before).clamp_max(1 - 1e-9)
        gain = target.weight * before.sqrt() * share / (1 + (1 - share).sqrt())
        return gain * view.has_level(X)

    def _by_level(self, costs: Costs, like: Tensor) -> Tensor:
        prices = torch.as_tensor(costs, dtype=torch.float64, device=like.device).flatten()
        if len(prices) != len(self.levels.values) or not (prices > 0).all():
            raise ValueError(
                f"costs needs a positive number for each of the model's fidelities "
                f"{list(self.levels.numbers)}, the cheapest first, but is {prices.tolist()}."
            )
        return prices
