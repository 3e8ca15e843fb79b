"""Choose the warp under which each of m outputs' runs look most like a Gaussian process."""

from itertools import pairwise

import torch
from torch import Tensor

from mfbo.models.factor import Factor
from mfbo.models.fitting.error_bars import widened, widening
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.kernels import KERNEL_NAMES, coefficients_of, correlation, squared_distances
from mfbo.models.level_kernel import LevelProcess, level_trend
from mfbo.models.modules import Values
from mfbo.models.posterior import Posterior
from mfbo.models.rows import Rows
from mfbo.models.tensors import choose, constant, indices
from mfbo.models.trends import nearest_below
from mfbo.models.warp import Warp

_SCALES = (0.5, 0.1, 0.01)  # in distances from the extreme value to the median
_EVIDENCE = 4.0  # nats by which a warp must beat none
_LEAST_RUNS = 10


def choose_warp(
    rows: Rows, span: Tensor, lengthscale: Tensor | None, settings: FitSettings
) -> Warp:
    """Return the likeliest warps, given any `m x L x d` length scales.

    They are judged on the level that has the most runs apart from each other.
    """
    shifts = _shifts(rows, span)
    levels = rows.populated
    aligned = rows.y + shifts.gather(-1, rows.level)
    usual = 0.4 * settings.lengths(span) ** 0.5 * span
    tails = settings.tails
    spread = {k: sum(rows.counts[:k]) + _apart(rows.at(k).x[0] / usual) for k in levels}
    level = max(levels, key=lambda k: (len(spread[k]), k))
    x = rows.x[0, spread[level]] - rows.x[0, 0]
    y = aligned[:, spread[level]]
    if len(x) < _LEAST_RUNS:
        return Warp.identity(shifts)

    low, high = aligned.aminmax(dim=-1, keepdim=True)
    side = constant((0.0, *(tail for tail in tails for _ in _SCALES)), y.device)
    anchor = torch.where(side < 0, high, low)
    shares = constant((1.0, *_SCALES * len(tails)), y.device)
    scale = (y.quantile(0.5, dim=-1, keepdim=True) - anchor).abs() * shares
    scale[:, 0] = (y - y[:, :1]).std(-1)
    parts = anchor, scale, side.expand_as(scale), ((high - low) / scale).log()
    warps = Warp(*(part.unsqueeze(-1) for part in parts))
    z = warps.latent(y.unsqueeze(1))
    cost = _misfit(x / (usual if lengthscale is None else lengthscale[:, level, None]), z)
    cost = (cost + warps.log_slope(z).sum(-1) + _EVIDENCE * side.abs()).nan_to_num(torch.inf)
    # A warp is steep at its anchor, and so claims to know the top there: most top runs must lie
    # at that end.
    top = rows.at(levels[-1]).y.quantile(0.5, dim=-1, keepdim=True)
    usable = (scale > 1e-12 * scale[:, :1]) & (side * (2 * top - low - high) <= 0)
    best = cost.where(usable & (scale[:, :1] > 0), torch.inf).argmin(-1, keepdim=True)
    anchor, *rest = (part.gather(-1, best) for part in parts)
    found = Warp(anchor - shifts, *(part.squeeze(-1) for part in rest))
    return choose(best > 0, found, Warp.identity(shifts))


def left_out_error(values: Values, rows: Rows, settings: FitSettings) -> Tensor:
    """Return the `m` mean squared errors with which a fit predicts each run from the others.

    They are in the outputs' units. A warp can be likely and still lose here: wide error bars reach
    into its steep tail, and pull the predicted mean far beyond every run.
    """
    rows, warp = rows.sample(settings.max_points), Warp.among(values)
    latent = rows.warped(warp)
    if settings.widen and settings.is_carried:
        values = widened(values | widening(values, latent, settings))
    process = LevelProcess.of(values, carried=settings.is_carried)
    trend = level_trend(settings.trend, values, rows.counts)
    moments = Posterior.of(process, trend, latent, settings.nugget).leave_one_out()
    errors = warp.at(rows.level).moments(*moments)[0] - rows.y
    # The only run of a level cannot be left out, since it alone gives the level's constant.
    has_others = rows.y.new_tensor(rows.counts)[rows.level] > 1
    return errors.where(has_others, 0.0).square().mean(-1)


def _apart(x: Tensor) -> Tensor:
    """Return the rows of up to 100 of `n x d` points, but for those close to an earlier one.

    A cluster of runs at the optimum would reward any warp that is steep there.
    """
    stride = len(x) // 100 + 1
    x = x[::stride] - x[0]
    return stride * (~(squared_distances(x, x) < 0.1**2).tril(-1).any(-1)).nonzero().squeeze(-1)


def _shifts(rows: Rows, span: Tensor) -> Tensor:
    """Return what each level lacks to match the top: the median gap between neighbouring runs."""
    shifts = rows.y.new_zeros(len(rows.y), len(rows.counts))
    levels = rows.populated
    for above, level in pairwise(reversed(levels)):
        lower, upper = rows.at(level), rows.at(above)
        scaled = ((own.x[0] - upper.x[0, 0]) / span for own in (upper, lower))
        gaps = upper.y - lower.y[:, squared_distances(*scaled).argmin(-1)]
        shifts[:, level] = shifts[:, above] + gaps.quantile(0.5, dim=-1)
    return shifts[:, indices([levels[k] for k in nearest_below(levels, len(rows.counts))], span)]


def _misfit(x: Tensor, values: Tensor) -> Tensor:
    """Return the least negative log likelihoods of `m x k x n` values at `[m x] n x d` points.

    Instead of a fit, it tries three lengths and each kernel, without and with noise.
    """
    n = x.shape[-2]
    sizes = (
        constant((4.0, 1.0, 0.25), x.device).view(3, 1, 1, 1).expand(-1, len(KERNEL_NAMES), -1, -1)
    )
    kernels = coefficients_of(indices(range(len(KERNEL_NAMES)), x).view(-1, 1, 1))
    R = correlation(squared_distances(x, x)[..., None, None, :, :] * sizes, kernels).flatten(-4, -3)
    identity = torch.eye(n, dtype=x.dtype, device=x.device)
    K = torch.cat([R + 1e-9 * identity, R + 1e-2 * identity], dim=-3)
    lower, failed = torch.linalg.cholesky_ex(K)
    columns = torch.cat([torch.ones_like(values[:, :1]), values], dim=1)
    whitened = Factor(lower).whiten(columns.unsqueeze(1))
    ones, white = whitened[..., :1, :], whitened[..., 1:, :]
    residual = (white - (white @ ones.mT) / (ones @ ones.mT) * ones).square().sum(-1)
    log_det = lower.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    cost = (0.5 * n * residual.log() + log_det).masked_fill(failed.unsqueeze(-1) > 0, torch.inf)
    return cost.nan_to_num(torch.inf).amin(-2)
