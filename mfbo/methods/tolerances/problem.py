"""A study's design problem under uncertainty: its models, its rules and its discrete variables."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from botorch.models.model import ModelList
from torch import Tensor

from mfbo.methods.history import History
from mfbo.methods.parts.failures import SAFE, FailureModel
from mfbo.methods.parts.kriging import fit_outputs
from mfbo.models.tensors import indices, on_host
from mfbo.optim.sampling import integers, uniform
from mfbo.reliability import Measure, ReliabilityProblem
from mfbo.reliability.descent import values_and_jacobian
from mfbo.reliability.problem import Aim, Solution

_NEIGHBOURS = 4  # discrete designs near the end of a descent, whose reals are then searched again
_STEPS_ON_A_FRONT = {2: 6, 3: 3, 4: 2}  # between its ends, which gives 7 to 10 designs
_OTHERS = 1000.0  # at an end of a front, the other objectives count so many times less
_INSIDE = 1e-5  # on the cube: a descent keeps the rules by this much, since its end is not exact
_WORKING = 0.99  # the share of parts that the simulator must solve, if no limit asks for more


class StudyProblem(ReliabilityProblem):
    """Its designs lie on the unit cube. Its fits start from those in `state`, and update it.

    Where the top fidelity fails, that is one more limit, after those of the user.
    """

    def __init__(
        self, history: History, state: dict[str, Any], failures: FailureModel | None
    ) -> None:
        assert history.uncertainty is not None
        uncertainty, runs = history.uncertainty, history.runs
        self.history, self.domain = history, uncertainty.designs
        self.generator, self.with_noise = history.generator(), not history.noisy
        measures = [*uncertainty.objectives, *uncertainty.limits]
        rows = {own.output: runs.has(own.output) for own in measures}
        untried = [k for k in range(history.top) if k not in runs.level[runs.done]]
        options = {"noisy": history.noisy, "more_levels": [*untried, history.top]}
        # A brief fit often misses the relation between the levels, which costs top runs here.
        models = fit_outputs(
            history, rows, state, warp="upper", is_brief=False, widen="nearby", **options
        )
        measures = [replace(own, output=index) for index, own in enumerate(measures)]
        if failures is not None and failures.fails[-1]:
            share = max([_WORKING, *(own.quantile or 0 for own in uncertainty.limits)])
            measures.append(Measure(len(measures), share, SAFE, np.inf, certain=True))
            models.append(failures.output.model)  # type: ignore[arg-type]
        super().__init__(
            ModelList(*models),
            lambda *parts: history.domain.features(uncertainty.as_built(*parts)),
            history.tensor(np.outer([0.0, 1.0], np.ones(self.domain.dim))),
            objective=measures[: history.objectives],
            limits=measures[history.objectives :],
            normals=len(uncertainty.correlation),
            correlation=history.tensor(uncertainty.correlation),
            cases=uncertainty.cases,
        )

    def random_points(self, count: int) -> Tensor:
        return self.domain.sample(self.generator, count)

    def recent_points(self, count: int) -> Tensor:
        """Return up to `count x d` allowed designs, of which the latest runs may be parts."""
        assert self.history.uncertainty is not None
        X = self.history.runs.X[self.history.runs.done][-count:]
        points = self.domain.snap(self.history.uncertainty.nominal(self.history.tensor(X)))
        return points[self.domain.violation(points) == 0]

    def rules(self, point: Tensor) -> tuple[Tensor, Tensor]:
        if (slack := self.domain.slack) is None or self.domain.is_tight:
            return super().rules(point)
        values, slopes = values_and_jacobian(
            lambda X: slack(X).diagonal(), point, len(slack(point))
        )
        return values + _INSIDE * slopes.norm(dim=-1), slopes

    def design(self, point: Tensor) -> Tensor:
        """Rules that few designs keep are met by moving each point onto them."""
        return self.domain.snap(point) if self.domain.is_tight else point

    def refine(
        self, point: Tensor, aim: Aim, doubt: float = 0.0, margins: Tensor | None = None
    ) -> Solution:
        """Descend as if whole numbers were real. Then try the allowed designs around that end."""
        domain, columns = self.domain, np.arange(self.domain.dim)
        found = self.descend(point, aim, doubt, margins, ~np.isin(columns, list(domain.categories)))
        if domain.discrete:
            reals = ~np.isin(columns, domain.discrete)
            starts = torch.cat([point.unsqueeze(0), self._neighbours(found.point)]).unique(dim=0)
            ends = (self.descend(start, aim, doubt, margins, reals) for start in starts)
            found = min(ends, key=lambda own: own.merit)
        inside = domain.pull_inside(domain.snap(found.point).unsqueeze(0), point)
        return found._replace(point=inside[0])

    def _neighbours(self, point: Tensor) -> Tensor:
        """Return the `n x d` nearest designs, and one with another option of a choice."""
        domain, discrete = self.domain, indices(self.domain.discrete, point)
        moves = uniform(self.generator, 256, domain.dim) - 0.5
        moves = moves * 10 ** (-3 * uniform(self.generator, 256, 1))
        shifted = point.repeat(256, 1)
        shifted[:, discrete] += 2 * moves[:, discrete]
        near = domain.snap(shifted.clamp(0, 1)).unique(dim=0)
        near = near[(near - point).norm(dim=-1).argsort()[:_NEIGHBOURS]]
        if not domain.categories:
            return near
        column = list(domain.categories)[int(integers(self.generator, len(domain.categories)))]
        other = near[:1].clone()
        other[:, column] = uniform(self.generator, 1)
        return torch.cat([near, domain.snap(other)])

    def aim_of(self, index: int, ends: Tensor) -> Aim:
        """Return the aim of one of the `front_shares`, given the `k x d` ends of the front.

        Those are the designs of the first k aims, each of which seeks one objective.
        """
        count = len(self.objectives)
        shares = self.history.tensor(front_shares(count)[index])
        if index < count:
            return self.aim._replace(scale=self.aim.scale * (shares + _OTHERS * (1 - shares)))
        values = torch.stack([self.measures(x, self.samples(x))[0][:count] for x in ends])
        spans = (values.amax(0) - values.amin(0)).maximum(1e-3 * self.aim.scale)
        return Aim(shares @ values, spans)

    def plain(self, point: Tensor) -> list[float]:
        return on_host(point).tolist()


def front_shares(objectives: int) -> np.ndarray:
    """Return `F x k` mixtures of a front's k ends, the ends themselves first."""
    steps = _STEPS_ON_A_FRONT.get(objectives, 1)
    mixtures = combinations_with_replacement(range(objectives), steps)
    shares = np.array([np.bincount(own, minlength=objectives) / steps for own in mixtures])
    return shares[(shares.max(-1) < 1).argsort(kind="stable")]
