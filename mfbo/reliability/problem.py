"""A design problem under uncertainty, on a fitted model."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.view import OutputView
from mfbo.reliability.assessment import Assessment, assess
from mfbo.reliability.descent import descend, merit, values_and_jacobian
from mfbo.reliability.measure import Measure
from mfbo.reliability.response import AsBuilt, Response, Uncertainty
from mfbo.reliability.sampling import Sample, sobol_normals

SAMPLE = 256  # parts for each measure, which place a quantile to about 0.02 deviations
_SCREENED, _SCREENING_SAMPLE = 128, 16  # random designs, and the parts by which each is judged
_ROUNDS, _SETTLED = 3, 0.03  # a new sample is drawn after a descent that moved this far on the cube
_MARGIN_ROUNDS, _QUICK, _FULL = 4, 2048, 8192  # assessments for a margin, and their parts
_PADDING = 0.2  # of an interval, added to a margin, since the model knows less of the next design
CAUTION = (
    1.0  # deviations. They keep a search for the answer away from where the model only guesses
)


class Aim(NamedTuple):
    """What a search minimizes: the largest of (objective - offset) / scale. Both are `k`."""

    offset: Tensor
    scale: Tensor


class Solution(NamedTuple):
    point: Tensor  # d, on the unit cube
    merit: float  # the aim, plus a penalty if it breaks a limit


class ReliabilityProblem:
    """Minimize a measure of a model's outputs, under limits that must hold with a reliability.

    Args:
        model: A fitted GP or a `ModelList`. It predicts the outputs of a part as it was built, in
            the conditions that it meets.
        as_built: Called as `as_built(design, normals, case)` with `... x d` designs, `... x k`
            standard normals and the `...` indices of cases. It returns the `... x inputs` of the
            model, without the fidelity.
        bounds: `2 x d`, of the designs.
        objective: What to minimize.
        limits: What must be at most 0. Each one's `quantile` is its reliability.
        normals: k, the number of random inputs.
        correlation: `k x k`, between the normals. By default they are independent.
        cases: The number of discrete cases. A part must keep the limits in each.
        fidelity_feature: The column of the fidelity, unless the model is one of mfbo's.
    """

    with_noise = False  # whether the noise that a model has learned is part of the truth

    def __init__(
        self,
        model: Model,
        as_built: AsBuilt,
        bounds: Tensor,
        *,
        objective: Measure | Sequence[Measure],
        limits: Sequence[Measure] = (),
        normals: int,
        correlation: Tensor | None = None,
        cases: int = 1,
        fidelity_feature: int | None = -1,
    ) -> None:
        if any(limit.quantile in (None, 1) for limit in limits):
            raise ValueError("A limit needs its reliability as its quantile, such as 0.999.")
        self.model, self.bounds = model, bounds.double()
        identity = torch.eye(normals, dtype=torch.float64, device=bounds.device)
        root = identity if correlation is None else torch.linalg.cholesky(correlation.double())
        uncertainty = Uncertainty(as_built, root, cases)

        def response(measure: Measure) -> Response:
            view = OutputView(model, index=measure.output, fidelity_feature=fidelity_feature)
            return Response(view, measure, uncertainty)

        objectives = [objective] if isinstance(objective, Measure) else objective
        self.objectives, self.limits = list(map(response, objectives)), list(map(response, limits))
        self.responses = self.objectives + self.limits

    @torch.no_grad()
    def best_design(self, *, optimism: float = 0.0, starts: Tensor | None = None) -> Tensor:
        """Return the `d` design that is best by the model's mean, or `optimism` deviations better.

        The search begins at random designs, and at any `n x d` `starts`.
        """
        return self.design(self.search(self.points(starts), self.aim, -optimism).point)

    @torch.no_grad()
    def safe_design(self, *, starts: Tensor | None = None) -> Assessment:
        """Return the best design that is known to keep its limits, with 95% intervals.

        If the model is too unsure for any, return the likeliest. Then `holds` is False.
        """
        return self.with_margins(
            self.search(self.points(starts), self.aim, CAUTION).point, self.aim
        )

    @torch.no_grad()
    def assess(self, design: Tensor, *, samples: int = _FULL) -> Assessment:
        """Return the measures and reliabilities of a `d` design, from about `samples` parts."""
        options = {"samples": samples, "with_noise": self.with_noise}
        return assess(self.objectives, self.limits, design.double(), **options)  # type: ignore[arg-type]

    def with_responses(self, responses: list[Response]) -> Self:
        """Return the same problem with other responses, of which the objectives come first."""
        other, count = copy(self), len(self.objectives)
        other.responses, other.objectives, other.limits = (
            responses,
            responses[:count],
            responses[count:],
        )
        return other

    def design(self, point: Tensor) -> Tensor:
        """Return the `... x d` designs at points of the unit cube."""
        return self.bounds[0].lerp(self.bounds[1], point)

    def points(self, designs: Tensor | None) -> Tensor:
        """Return `n x d` designs, or none, on the unit cube."""
        low, high = self.bounds
        return self.bounds[:0] if designs is None else ((designs - low) / (high - low)).clamp(0, 1)

    def random_points(self, count: int) -> Tensor:
        """Return `count x d` allowed points of the unit cube."""
        normals = sobol_normals(count, self.bounds.shape[-1], 0, self.bounds)
        return torch.special.ndtr(normals)

    @cached_property
    def screened(self) -> tuple[Tensor, Tensor]:
        """Random `n x d` points, and roughly their `n x measures` values."""
        points = self.random_points(_SCREENED)
        return points, self._rough_values(points)

    @cached_property
    def spreads(self) -> Tensor:
        """How much each measure varies between designs."""
        values = self.screened[1]
        spread = (values - values.quantile(0.5, dim=0)).abs().quantile(0.75, dim=0)
        return spread.maximum(1e-9 * values.abs().amin(0)).clamp_min(1e-100)

    @property
    def aim(self) -> Aim:
        count = len(self.objectives)
        return Aim(self.screened[1][:, :count].amin(0), self.spreads[:count])

    def search(self, starts: Tensor, aim: Aim, doubt: float = 0.0, descents: int = 3) -> Solution:
        """Return the best end of descents from random points and the best of `n x d` starts."""
        begins = self._best_first(*self.screened, aim)[:descents]
        if len(starts):
            known = self._best_first(starts, self._rough_values(starts, doubt), aim)
            begins = torch.cat([known[:1], begins])
        return min((self.refine(x, aim, doubt) for x in begins), key=lambda own: own.merit)

    def refine(
        self, point: Tensor, aim: Aim, doubt: float = 0.0, margins: Tensor | None = None
    ) -> Solution:
        """Return the end of a descent from a `d` point. Each limit may get a margin."""
        return self.descend(point, aim, doubt, margins, np.ones(len(point), bool))

    def descend(
        self, point: Tensor, aim: Aim, doubt: float, margins: Tensor | None, movable: np.ndarray
    ) -> Solution:
        """Do as `refine`, but change only the inputs in the `d` mask `movable`."""
        count = len(self.objectives)
        offset = torch.cat([aim.offset, 0 * self.spreads[count:] if margins is None else -margins])
        scale = torch.cat([aim.scale, torch.ones_like(offset[count:])])
        for _ in range(_ROUNDS):
            samples = self.samples(point)

            def evaluate(x: Tensor, samples: list[Sample] = samples) -> tuple[Tensor, Tensor]:
                values, jacobian = self.measures(x, samples, doubt)
                slack, slopes = self.rules(x)
                scaled = (values - offset) / scale, jacobian / scale.unsqueeze(-1)
                return torch.cat([scaled[0], slack]), torch.cat([scaled[1], slopes])

            start, found = point, Solution(*descend(evaluate, point, count, movable))
            point = found.point
            if (point - start).abs().max() < _SETTLED:
                break
        return found

    def samples(self, point: Tensor) -> list[Sample]:
        """Return the parts by which each measure is taken near a `d` point."""
        return [response.sample(self.design(point), SAMPLE) for response in self.responses]

    def measures(
        self, point: Tensor, samples: list[Sample], doubt: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Return all measures at a `d` point, and their `measures x d` derivatives."""

        def each(copies: Tensor) -> Tensor:
            parts = zip(self.responses, self.design(copies), samples, strict=True)
            return torch.stack([response.value(x, sample, doubt) for response, x, sample in parts])

        return values_and_jacobian(each, point, len(self.responses))

    def rules(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Return `r` values that must be at most 0 at a `d` point, and their derivatives."""
        return point[:0], point.expand(0, -1)

    def with_margins(self, point: Tensor, aim: Aim) -> Assessment:
        """Move from a `d` point to the best design whose limits are sure to hold.

        A descent takes every output to be a deviation worse than predicted. An assessment then
        shows by how much each limit needs more or less margin than that, and the two take turns.
        """
        if not self.limits:
            return self.assess(self.design(point))
        count, padding = len(self.objectives), _PADDING
        found, tried = self.assess(self.design(point), samples=_QUICK), []
        for _ in range(_MARGIN_ROUNDS):
            median, _, upper = found.limits.T
            taken = self.measures(point, self.samples(point), CAUTION)[0][count:]
            margins = upper - taken + padding * (upper - median)
            start, point = point, self.refine(point, aim, CAUTION, margins).point
            tried.append(found := self.assess(self.design(point)))
            median, _, upper = found.limits.T
            is_tight = (upper > 3 * padding * (median - upper)).any()
            if not found.holds.all():
                padding *= 2
            elif is_tight or (point - start).abs().max() < 1e-3:
                break
        if sure := [own for own in tried if own.holds.all()]:
            return min(
                sure, key=lambda own: float(((own.objectives[:, 0] - aim[0]) / aim[1]).max())
            )
        return max(tried, key=lambda own: tuple(own.joint[[1, 0]].tolist()))

    def _rough_values(self, points: Tensor, doubt: float = 0.0) -> Tensor:
        """Return the `n x measures` values of `n x d` points, by few parts."""
        designs, middle = self.design(points), self.design(points.mean(0))
        samples = (own.sample(middle, _SCREENING_SAMPLE) for own in self.responses)
        pairs = zip(self.responses, samples, strict=True)
        return torch.stack(
            [response.value(designs, sample, doubt) for response, sample in pairs], -1
        )

    def _best_first(self, points: Tensor, values: Tensor, aim: Aim) -> Tensor:
        objectives, limits = values.tensor_split([len(self.objectives)], -1)
        # A small violation is cheap here, since a descent will remove it.
        limits = limits / self.spreads[len(self.objectives) :] / 30
        return points[merit((objectives - aim.offset) / aim.scale, limits).argsort()]
