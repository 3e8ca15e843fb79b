"""Condition on more rows than can be factorized, by inducing points."""

from dataclasses import replace

import torch

from mfbo.models.factor import Factor, cholesky
from mfbo.models.posterior import Posterior, prior_covariance
from mfbo.models.process import Process, TrainingPoints
from mfbo.models.rows import Rows
from mfbo.models.trends import Trend

_SLICE = 1000  # rows


def condition(
    process: Process, trend: Trend, rows: Rows, nugget: float, most: int | None
) -> Posterior:
    """Return the posterior, which is exact while no level has more than `most` rows.

    Beyond that, the values u at a sample of the rows stand for all (FITC; Snelson and Ghahramani
    2006). Any row is then its Kriging prediction A u, plus independent noise of the variance D that
    u leaves. So all rows together are one observation of u, with the precision A' D^-1 A.
    """
    if most is None or max(rows.counts) <= most:
        return Posterior.of(process, trend, rows, nugget)
    # An optimum is sought among the extreme values, so those stay exact.
    kept, rest = replace(rows, y=trend.design(rows)[0]).split(most, extremes=most // 10)
    points = process.at(kept.x, kept.level)
    train_points = TrainingPoints.of(process, points, process.starts(kept.counts))
    variance = process.term_variance(points)
    factor = Factor(cholesky(prior_covariance(process, train_points, points), variance, nugget)[0])

    own = 1 / (kept.noise + process.noise(kept.level) + nugget * variance)
    precision, weighted = own.diag_embed(), (own * kept.y).unsqueeze(-2)
    for start in range(0, len(rest), _SLICE):
        part = rest[start : start + _SLICE]
        at = process.at(part.x, part.level)
        explained = factor.whiten(train_points.covariance(at))
        left = (process.variance(at) - explained.square().sum(-1)).clamp_min(0)
        left = left + part.noise + process.noise(part.level) + nugget * process.term_variance(at)
        A = factor.unwhiten(explained)
        precision = precision + A.mT @ (A / left.unsqueeze(-1))
        weighted = weighted + (part.y / left).unsqueeze(-2) @ A

    of_precision = Factor(cholesky(precision, precision.diagonal(dim1=-2, dim2=-1), 1e-15)[0])
    y = of_precision.unwhiten(of_precision.whiten(weighted)).squeeze(-2)
    root = of_precision.whiten(torch.ones_like(own).diag_embed())
    offset = trend.offset(rows, kept.level)
    return Posterior.of(process, trend, replace(kept, y=offset + y), nugget, root)
