"""A process conditioned on its training rows: universal Kriging, for every model here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models.factor import Factor, cholesky
from mfbo.models.process import Points, Process, TrainingPoints
from mfbo.models.rows import Rows
from mfbo.models.tensors import affine, entries_at_once, folded, product, unfolded
from mfbo.models.trends import Estimate, Trend

_FEWEST = 32  # points in a slice, each of which reads the whole factor
_ROUNDING = 1e-16  # of the prior variance: the least that a posterior variance can show


@dataclass(frozen=True)
class Posterior:
    """Designs are `... x q x d` and levels `... x q`. All tensors may share leading dimensions."""

    process: Process
    rows: Rows  # whose noise is all that they have, known and learned
    starts: tuple[int, ...]
    nugget: Tensor  # 1, the share of the prior variance that was added to the diagonal
    train_points: TrainingPoints
    factor: Factor
    trend: Trend
    estimate: Estimate
    noise_root: Tensor | None = None  # of the covariance of the first rows' noise, if that is dense

    @classmethod
    def of(
        cls, process: Process, trend: Trend, rows: Rows, nugget: float, root: Tensor | None = None
    ) -> Posterior:
        """Condition on rows in the levels' order. Their noise may have an `n x n` `root` too."""
        starts, points = process.starts(rows.counts), process.at(rows.x, rows.level)
        train_points = TrainingPoints.of(process, points, starts)
        rows = replace(rows, noise=rows.noise + process.noise(rows.level))
        covariance = prior_covariance(process, train_points, points)
        noise = rows.noise.diag_embed() if root is None else root @ root.mT
        variance = process.term_variance(points)
        lower, used = cholesky(
            covariance + noise, variance, torch.full_like(variance[..., :1], nugget)
        )
        factor = Factor(lower)
        fitted = trend.fitted(rows, factor, train_points, points)
        return cls(process, rows, starts, used, train_points, factor, *fitted, root)

    def extend(self, new: Rows) -> Posterior:
        """Condition on more rows, whose noise is the known part alone, with the factor so far."""
        process, added = self.process, self.process.at(new.x, new.level)
        new = replace(new, noise=new.noise + process.noise(new.level))
        block = process.covariance(added, added) + new.noise.diag_embed()
        variance = process.term_variance(added)
        factor = self.factor.extend(
            self.train_points.covariance(added), block, variance, self.nugget
        )
        rows = self.rows + new
        points = process.at(rows.x, rows.level)
        train_points = TrainingPoints.of(process, points, self.starts)
        trend, estimate = self.trend.fitted(rows, factor, train_points, points)
        return replace(
            self,
            rows=rows,
            train_points=train_points,
            factor=factor,
            trend=trend,
            estimate=estimate,
        )

    def mean(self, x: Tensor, level: Tensor | int) -> Tensor:
        """Return the `... x q` mean, which needs no triangular solve."""
        return self._pointwise(
            lambda *own: self._mean(self.process.at(*own), own[1])[:1], x, level
        )[0]

    def moments(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance, each `... x q`."""
        mean, variance = self._pointwise(lambda *own: self.decomposed(*own)[:2], x, level)
        return mean, variance

    def joint(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x q` mean and the `... x q x q` covariance."""
        if x.shape[-2] == 1:
            mean, variance = self.moments(x, level)
            return mean, variance.unsqueeze(-1)
        most = self._points_at_once(x)
        if x.dim() > self.estimate.gamma.dim() and len(x) > 1 and x.shape[:-1].numel() > most:
            size = max(most // x.shape[1:-1].numel(), 1)
            slices = x.split(size), level.expand(*x.shape[:-1]).split(size)
            means, covariances = zip(*map(self.joint, *slices), strict=True)
            return torch.cat(means), torch.cat(covariances)
        mean, variance, explained, of_trend = self.decomposed(x, level)
        points = self.process.at(x, level)
        full = self.process.covariance(points, points) - explained @ explained.mT
        above = (full if of_trend is None else full + of_trend @ of_trend.mT).triu(1)
        return mean, variance.diag_embed() + above + above.mT

    def decomposed(
        self, x: Tensor, level: Tensor | int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return the mean, the variance, and two matrices V (`... x q x n`) and U (`... x q x p`).

        The covariance is the prior's - V V' + U U'. The last part is due to the estimated trend.
        """
        points = self.process.at(x, level)
        mean, cross, columns = self._mean(points, level)
        explained, prior = self.factor.whiten(cross), self.process.variance(points)
        variance, of_trend = prior - explained.square().sum(-1), None
        _, white_columns, root = self.estimate
        if columns is not None and white_columns is not None and root is not None:
            of_trend = product(affine(explained, white_columns, columns, -1), root)
            variance = variance + of_trend.square().sum(-1)
        return mean, variance.maximum(_ROUNDING * prior).expand_as(mean), explained, of_trend

    def explained(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and V alone, for a known trend."""
        size = self._points_at_once(x) // 4  # a product of correlations holds more tensors
        parts = (
            self.decomposed(*own)
            for own in zip(x.split(size, -2), level.split(size, -1), strict=True)
        )
        means, _, explained, _ = zip(*parts, strict=True)
        return torch.cat(means, dim=-1), torch.cat(explained, dim=-2)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the `n` leave-one-out means and variances, noise included (Dubrule 1983)."""
        precision = self.precision().diagonal(dim1=-2, dim2=-1).clamp_min(1e-300)
        return self.rows.y - self.estimate.gamma.squeeze(-1) / precision, 1 / precision

    def precision(self) -> Tensor:
        """Return the `n x n` inverse of the rows' covariance, with the trend projected out."""
        white = self.factor.whiten(torch.ones_like(self.rows.noise).diag_embed())
        _, white_columns, root = self.estimate
        if white_columns is None or root is None:
            return white @ white.mT
        of_trend = white @ white_columns @ root
        return white @ white.mT - of_trend @ of_trend.mT

    def _mean(self, points: Points, level: Tensor | int) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the mean, the covariance with the training points, and the trend's columns."""
        correlations = self.train_points.correlations(points.inputs)
        cross = self.train_points.covariance(points, correlations)
        trend, columns = self.trend(correlations, level)
        return trend + product(cross, self.estimate.gamma).squeeze(-1), cross, columns

    def _points_at_once(self, x: Tensor) -> int:
        return max(
            entries_at_once(x.device) // self.train_points.weights[..., 0, :].numel(), _FEWEST
        )

    def _pointwise(
        self, function: Callable[..., tuple[Tensor, ...]], x: Tensor, level: Tensor | int
    ) -> tuple[Tensor, ...]:
        """Apply a function of single points in slices, so that the memory stays bounded."""
        if (extra := x.dim() - self.estimate.gamma.dim()) > 0:  # plain matrices take fewer steps
            flat = level if isinstance(level, int) else folded(level.expand(x.shape[:-1]), extra, 0)
            parts = self._pointwise(function, folded(x, extra, 1), flat)
            return tuple(unfolded(part, x.shape[:extra], 0) for part in parts)
        if x.shape[-2] <= (most := self._points_at_once(x)):
            return function(x, level)
        results: list[Tensor] = []
        for start in range(0, x.shape[-2], most):
            own = slice(start, start + most)
            parts = function(x[..., own, :], level if isinstance(level, int) else level[..., own])
            # Small tensors that outlived each slice would fragment the heap.
            results = results or [part.new_empty(*part.shape[:-1], x.shape[-2]) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[..., own] = part
        return tuple(results)


def prior_covariance(process: Process, train_points: TrainingPoints, points: Points) -> Tensor:
    """Return the `n x n` prior covariance of the training points, with an exact diagonal."""
    size = max(entries_at_once(points.inputs.device) // sum(train_points.widths), 256)
    slices = [part.split(size, dim=-2) for part in points if part is not None]
    covariance = torch.cat(
        [train_points.covariance(Points(*own)) for own in zip(*slices, strict=True)], -2
    )
    covariance.diagonal(dim1=-2, dim2=-1).copy_(process.variance(points))
    return covariance
