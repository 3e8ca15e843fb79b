"""One measure of a model's output, as a function of the design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.acquisitions.view import OutputView
from mfbo.models.tensors import download, indices
from mfbo.reliability.measure import FARTHEST, Measure
from mfbo.reliability.sampling import Sample, mixture, sobol_normals

AsBuilt = Callable[[Tensor, Tensor, Tensor], Tensor]
_STARTS, _STEPS = 8, 8  # of the search for the likeliest failures
_NEGLIGIBLE = 12.0  # in squared deviations: a region that is 400 times less likely than another
_FEW_CASES = 3  # that are kept for each part, of which the model takes one for the worst


@dataclass(frozen=True)
class Uncertainty:
    """How the inputs of a model follow from a design. `ReliabilityProblem` describes the fields."""

    as_built: AsBuilt
    root: Tensor  # k x k, the lower Cholesky factor of the correlation
    cases: int


class Sensitivity(NamedTuple):
    values: Tensor  # S
    gradient: Tensor  # S x k, by the correlated normals


class Response:
    """Predictions are of the top fidelity. With `doubt`, they are so many deviations worse."""

    def __init__(self, view: OutputView, measure: Measure, uncertainty: Uncertainty) -> None:
        self.view, self.measure, self.uncertainty = view, measure, uncertainty
        self.is_certain = measure.certain or view.is_exact

    def points(self, design: Tensor, sample: Sample) -> Tensor:
        """Return the `... x S x K x inputs` points of `... x d` designs."""
        return self._built(design, sample.normals @ self.uncertainty.root.T, sample.cases)

    def excess(self, X: Tensor, doubt: float = 0.0) -> Tensor:
        """Return the `...` excesses at `... x inputs` points."""
        flat = X.reshape(-1, X.shape[-1])
        if doubt and not self.is_certain:
            mean, sigma = self.view.top_normal(flat)
            return self.excess_of(mean, doubt * sigma).view(X.shape[:-1])
        return self.excess_of(self.view.top_normal_mean(flat)).view(X.shape[:-1])

    def excess_of(self, normal: Tensor, margin: Tensor | None = None) -> Tensor:
        """Return the excesses of `...` values of the model's normal, each worse by a margin."""
        if margin is None:
            lower = upper = self.view.from_normal(normal)
        else:
            lower, upper = self.view.from_normal(torch.stack([normal - margin, normal + margin]))
        # A part for which a formula has no value fails.
        return self.measure.excess(lower, upper).nan_to_num(1e100, 1e100, -1e100)

    def value(self, design: Tensor, sample: Sample, doubt: float = 0.0) -> Tensor:
        """Return the `...` measures of `... x d` designs. Each part counts in its worst case."""
        worst = self.excess(self.points(design, sample), doubt).amax(-1)
        return self.measure.of(worst, sample.weights)

    def sample(self, design: Tensor, count: int, seed: int = 0) -> Sample:
        """Return about `count` parts, with which the measure is accurate near a `d` design."""
        if self.measure.quantile is None:
            return self._plain_sample(design, count // 4, seed)
        centres = self.centres(design, radius=self.measure.radius)
        normals, weights = mixture(centres, count, seed)
        if self.measure.quantile == 1:  # the worst part often lies in a corner of the bounds
            normals = torch.cat([normals, FARTHEST * normals.sign().unique(dim=0)])
            weights = torch.ones_like(normals.sum(-1)) / len(normals)
        return self.in_worst_cases(design, normals, weights)

    def in_worst_cases(self, design: Tensor, normals: Tensor, weights: Tensor) -> Sample:
        """Return `S x k` parts in the cases that may be their worst."""
        sample = Sample(normals, weights, self._all_cases(len(normals)))
        if self.uncertainty.cases <= _FEW_CASES or len(normals) == 1:
            return sample
        excess = self.excess(self.points(design, sample), doubt=2.0)
        return sample._replace(cases=excess.topk(_FEW_CASES).indices)

    def centres(self, design: Tensor, *, radius: float | None, doubt: float = 0.0) -> Tensor:
        """Return the `c x k` likeliest parts that fail, or else the worst ones at a `radius`.

        This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, from several starts, since
        a limit may be broken in several ways.
        """
        root = self.uncertainty.root
        if not len(root) or radius == 0:
            return root.new_zeros(1, len(root))
        starts = sobol_normals(_STARTS // 2, len(root), 0, root)
        z = torch.cat([starts, -starts])
        z = z / z.norm(dim=-1, keepdim=True) * (radius or 3.0)
        for step in range(_STEPS + 1):
            excess, gradient = self.sensitivity(design, z, doubt)
            gradient = gradient @ root
            slope = gradient.norm(dim=-1).clamp_min(1e-200)
            if step < _STEPS:
                distance = ((gradient * z).sum(-1) - excess) / slope
                distance = distance.clamp(0, FARTHEST) if radius is None else radius
                # Half steps, since whole ones swing about a limit that is curved.
                z = z.lerp(gradient * (distance / slope).unsqueeze(-1), 0.5 if step else 1.0)
        level = 0.0 if radius is None else excess.max()
        return z[indices(_distinct(z, z.norm(dim=-1) + (level - excess).clamp_min(0) / slope), z)]

    def sensitivity(self, design: Tensor, normals: Tensor, doubt: float = 0.0) -> Sensitivity:
        """Return the excess of `S x k` parts in their worst cases, and its gradient."""
        with torch.enable_grad():
            correlated = (normals @ self.uncertainty.root.T).detach().requires_grad_()
            X = self._built(design, correlated, self._all_cases(len(normals)))
            excess = self.excess(X, doubt).amax(-1)
            (gradient,) = torch.autograd.grad(excess.sum() + 0 * correlated.sum(), correlated)
        return Sensitivity(excess.detach(), gradient.nan_to_num(0.0, 0.0, 0.0))

    def _built(self, design: Tensor, correlated: Tensor, cases: Tensor) -> Tensor:
        shape = (*design.shape[:-1], *cases.shape)
        X = self.uncertainty.as_built(
            design[..., None, None, :].expand(*shape, -1),
            correlated.unsqueeze(-2).expand(*shape, -1),
            cases.expand(shape),
        )
        levels = self.view.levels
        if levels.feature is None:
            return X
        top = levels.values[-1].expand(*shape, 1)
        return torch.cat([X[..., : levels.feature], top, X[..., levels.feature :]], dim=-1)

    def _all_cases(self, count: int) -> Tensor:
        return indices(range(self.uncertainty.cases), self.uncertainty.root).expand(count, -1)

    def _plain_sample(self, like: Tensor, count: int, seed: int) -> Sample:
        """Return parts in opposite pairs, so that a linear output has its exact mean."""
        cases, dim = self.uncertainty.cases, len(self.uncertainty.root)
        half = sobol_normals(max(count // (2 * cases), 1), dim, seed, like)
        parts = torch.cat([half, -half]) if dim else half[:1]
        case = self._all_cases(len(parts)).T.reshape(-1, 1)
        return Sample(parts.repeat(cases, 1), like.new_ones(len(case)) / len(case), case)


def _distinct(normals: Tensor, distances: Tensor) -> list[int]:
    """Return those of `n x k` centres that matter, given how many deviations away they fail."""
    points, beta = download(normals, distances.clamp_max(1e10))
    kept: list[int] = []
    for row in beta.argsort():
        is_new = (np.linalg.norm(points[kept] - points[row], axis=-1) > 1).all()
        if not kept or (is_new and beta[row] ** 2 - beta.min() ** 2 < _NEGLIGIBLE):
            kept.append(int(row))
    return kept
