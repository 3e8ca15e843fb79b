"""Universal Kriging over the rows of all levels: one algebra for both forms of `process.py`."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.factor import Factor, cholesky, join
from mfbo.models.process import Process
from mfbo.models.sites import Predictor, Readout, Sites
from mfbo.models.tensors import at_level, constant, indicators, indices, product
from mfbo.models.trends import regressors, slope, usable_trend


@dataclass(frozen=True)
class Rows:
    """Training data. Fantasies give `y` more batch dimensions than the rest."""

    x: Tensor  # ... x n x d
    level: Tensor  # ... x n
    y: Tensor  # ... x n
    noise: Tensor  # ... x n
    counts: tuple[int, ...] = ()  # the rows of each level, if they are in the levels' order

    def __getitem__(self, index: Tensor | slice) -> Rows:
        level, y, noise = (part[..., index] for part in (self.level, self.y, self.noise))
        return Rows(self.x[..., index, :], level, y, noise)

    def __len__(self) -> int:
        return self.y.shape[-1]

    def at(self, level: int) -> Rows:
        start = sum(self.counts[:level])
        return self[start : start + self.counts[level]]

    def below(self, level: int) -> Rows:
        return replace(self[: sum(self.counts[:level])], counts=self.counts[:level])


@dataclass(frozen=True)
class Solution:
    """A process conditioned on its training rows."""

    process: Process
    rows: Rows
    starts: tuple[int, ...]  # process j has no part in the rows before `starts[j]`
    populated: tuple[int, ...]  # the levels that had rows at first, and so a trend of their own
    nugget: Tensor  # 1
    predictor: Predictor
    reach: Tensor  # ... x L, the factor by which the top follows each level
    gamma: Tensor  # ... x n x 1, the residual times the inverse covariance

    def joint(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x q` mean and the `... x q x q` covariance at `... x q x d` points."""
        mean, variance, explained, trend = self.predictor.decomposed(x, level)
        covariance = torch.diag_embed(variance)
        if x.shape[-2] > 1:
            full = self.process.covariance(x, level) - explained @ explained.mT + trend @ trend.mT
            above = full.triu(1)
            covariance = covariance + above + above.mT
        return mean, covariance

    def trend_mean(self, x: Tensor, level: Tensor) -> Tensor:
        """Return the `... x q` mean without the part that the kernel interpolates."""
        return self.predictor.mean(x, level) - (self._cross(x, level) @ self.gamma).squeeze(-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the `n` leave-one-out means and variances, noise included (Dubrule 1983)."""
        y, predictor = self.rows.y, self.predictor
        white = predictor.factor.whiten(torch.eye(len(y), dtype=y.dtype, device=y.device))
        trend = white @ predictor.white_columns @ predictor.trend_root
        precision = (white.square().sum(-1) - trend.square().sum(-1)).clamp_min(1e-300)
        return y - self.gamma.squeeze(-1) / precision, 1 / precision

    def extend(self, new: Rows) -> Solution:
        """Condition on more rows, keeping the hyperparameters and the factor so far."""
        process, old = self.process, self.rows
        block = process.covariance(new.x, new.level) + torch.diag_embed(new.noise)
        variance = at_level(process.prior_variances, new.level)
        factor = self.predictor.factor.extend(
            self._cross(new.x, new.level), block, variance, self.nugget
        )
        rows = Rows(
            join([old.x, new.x], dim=-2, trailing=2),
            join([old.level, new.level], dim=-1, trailing=1),
            join([old.y, new.y], dim=-1, trailing=1),
            join([old.noise, new.noise], dim=-1, trailing=1),
        )
        sites = Sites.of(process, rows.x, rows.level, self.starts)
        return _conditioned(process, rows, self.starts, self.populated, self.nugget, sites, factor)

    def _cross(self, x: Tensor, level: Tensor) -> Tensor:
        sites = self.predictor.sites
        return sites.covariance(
            sites.correlations(x), product(self.predictor.indicators(level), sites.scale)
        )


def solve(process: Process, rows: Rows, nugget: float) -> Solution:
    """Condition on rows in the levels' order. An empty level follows its neighbour's trend."""
    # The rows that a process does not reach come first, and can be skipped.
    starts = (0, *accumulate(rows.counts[:-1]))
    populated = tuple(level for level, count in enumerate(rows.counts) if count)
    sites = Sites.of(process, rows.x, rows.level, starts)
    own = indicators(rows.level, len(process), rows.y.dtype)
    covariance = sites.covariance(sites.correlations(rows.x), own @ sites.scale)
    variance = at_level(process.prior_variances, rows.level)
    covariance.diagonal(dim1=-2, dim2=-1).copy_(variance + rows.noise)
    lower, used = cholesky(covariance, variance, torch.full_like(variance[..., :1], nugget))
    return _conditioned(process, rows, starts, populated, used, sites, Factor(lower))


def nearest_below(levels: Sequence[int], count: int) -> list[int]:
    """Return for each of `count` levels the index of the nearest of `levels` not above it, or 0."""
    return [max(bisect_right(levels, level) - 1, 0) for level in range(count)]


class _Fit(NamedTuple):
    coefficients: Tensor  # ... x p x 1
    white_columns: Tensor
    trend_root: Tensor
    gamma: Tensor


def _least_squares(factor: Factor, columns: Tensor, residual: Tensor) -> _Fit:
    white_columns = factor.whiten(columns.mT).mT
    white_y = factor.whiten(residual.unsqueeze(-2)).mT
    gram = white_columns.mT @ white_columns
    sizes = gram.diagonal(dim1=-2, dim2=-1)
    # A column of zeros, which only other outputs use, gets a coefficient of zero.
    root, _ = cholesky(gram, sizes.masked_fill(sizes == 0, 1e16), 1e-16)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(root, identity, upper=False).mT
    coefficients = root @ (root.mT @ (white_columns.mT @ white_y))
    gamma = factor.unwhiten((white_y - white_columns @ coefficients).mT).mT
    return _Fit(coefficients, white_columns, root, gamma)


def _interpolation(sites: Sites, gamma: Tensor) -> Tensor:
    """Return the correlations' `... x M x L` weights in each level's mean, apart from its trend."""
    n = gamma.shape[-2]
    by_process = torch.cat([gamma[..., n - width :, :] for width in sites.widths], dim=-2)
    return by_process * sites.scale.mT


def _conditioned(
    process: Process,
    rows: Rows,
    starts: tuple[int, ...],
    populated: tuple[int, ...],
    nugget: Tensor,
    sites: Sites,
    factor: Factor,
) -> Solution:
    # An empty level has no constant of its own, and pooled levels all have the first.
    nearest = indices(nearest_below(populated, len(starts)), rows.y)
    owners = indicators(nearest * ~process.pooled.unsqueeze(-1), len(populated), rows.y.dtype)
    constants = product(indicators(rows.level, len(starts), rows.y.dtype), owners)
    own = constants
    if len(populated) < len(starts):  # rows that a level has gained since must not move the trend
        own = own * torch.isin(rows.level, indices(populated, own)).unsqueeze(-1)
    sample_mean = (rows.y.unsqueeze(-2) @ own) / own.sum(-2, keepdim=True).clamp_min(1)
    if process.trend == "constant" or len(starts) == 1:
        fit = _least_squares(factor, constants, rows.y - (constants @ sample_mean.mT).squeeze(-1))
        bias = (sample_mean + fit.coefficients.mT) @ owners.mT
        means = Readout(_interpolation(sites, fit.gamma), bias)
        columns = None
        reach = process.weights[..., -1, :]
    else:
        fit, means, columns, owners, reach = _climb(
            process, rows, sites, factor, populated, sample_mean @ owners.mT
        )
    prior = process.prior_variances.unsqueeze(-1) * constant((1.0, 1e-16), rows.y.device)
    predictor = Predictor(
        sites, prior, means, columns, owners, factor, fit.white_columns, fit.trend_root
    )
    return Solution(process, rows, starts, populated, nugget, predictor, reach, fit.gamma)


def _climb(
    process: Process,
    rows: Rows,
    sites: Sites,
    factor: Factor,
    populated: tuple[int, ...],
    sample_mean: Tensor,
) -> tuple[_Fit, Readout, Readout, Tensor, Tensor]:
    """Solve the published form, in which a level's trend is made of the mean of the level below.

    Its levels are independent, so each pass leaves the estimates below it as they were.
    """
    at_sites = sites.correlations(rows.x)
    residual = torch.zeros_like(rows.y)
    lower = Readout(torch.zeros_like(sites.scale.mT[..., :1]), sample_mean[..., :1])
    blocks, means, columns, slopes = [], [], [], []
    owners: list[int] = []
    for j, m in enumerate(sample_mean.unbind(-1)):
        lower_mean = lower(at_sites).squeeze(-1)
        mine = rows.level == j
        trend = "copied"
        flat = None
        if j in populated:
            trend = "constant"
        if j in populated[1:]:
            trend, flat = usable_trend(process.trend, lower_mean, rows.y, mine)
        offset, block = regressors(trend, lower_mean, m, flat)
        residual = torch.where(mine, rows.y - offset, residual)
        width = block.shape[-1]
        blocks.append(block * mine.unsqueeze(-1))
        fit = _least_squares(factor, join(blocks, dim=-1, trailing=2), residual)

        # The trend is affine in the lower mean: the bias goes through it, the matrix by its slope.
        coefficients = fit.coefficients[..., len(owners) :, :]
        slopes.append(slope(trend, coefficients.squeeze(-1), flat))
        offset, bias = regressors(trend, lower.bias.squeeze(-1), m, flat)
        follows = lower.matrix * (0 if flat is None else ~flat.unsqueeze(-1))
        columns.append(Readout(pad(follows, (width - 1, 0)), bias))
        matrix = slopes[-1][..., None, None] * lower.matrix
        matrix = matrix + _interpolation(sites, fit.gamma)[..., j : j + 1]
        lower = Readout(matrix, offset.unsqueeze(-1) + bias @ coefficients)
        means.append(lower)
        owners += [j] * width
    downwards = torch.stack(torch.broadcast_tensors(*slopes[:0:-1]), dim=-1)
    reach = pad(downwards.cumprod(-1).flip(-1), (0, 1), value=1.0)
    by_level = process.weights[..., indices(owners, residual)]
    return fit, Readout.beside(means), Readout.beside(columns), by_level, reach
