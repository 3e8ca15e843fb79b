"""Widen the error bars of a fit, which takes its own parameters for certain.

A search leaves its runs in a few crowds. They pin the parameters that suit those places, and say
little of the rest of the box. So each rule here counts the places, and not the runs.
"""

import math
from collections.abc import Sequence

import torch
from scipy.special import stdtrit
from torch import Tensor

from mfbo.models.fitting.settings import FitSettings
from mfbo.models.kernels import distances
from mfbo.models.modules import Values
from mfbo.models.rows import Rows

_ONE_PLACE = 0.15  # of the box's diagonal
_COVERAGE = 0.975  # of one tail at 1.96 deviations


def widening(values: Values, rows: Rows, settings: FitSettings) -> Values:
    """Return what to add to the logs of the variances and length scales, given the latent rows."""
    rows, dim = rows.sample(settings.max_points), settings.lengths(values["span"])
    groups = {k: rows.at(k) for k in rows.populated} if "parent" in values else {0: rows}
    shares = {k: shares_of_places(own.x[0] / values["span"][0], dim) for k, own in groups.items()}
    places = torch.stack([share.sum() for share in shares.values()]).tolist()
    variance = torch.zeros_like(values["log_variance"])
    shortening = variance.new_zeros(*variance.shape, 1)
    for (level, own), count in zip(groups.items(), places, strict=True):
        if level > min(groups):
            lower = [k for k in groups if k < level]
            of_beta = _unknown_slope(values, level, lower, groups, shares)
            variance[:, level] = (of_beta / values["log_variance"][:, level].exp()).log1p()
        variance[:, level] += log_optimism(count, dim)
        if (
            settings.is_brief
        ):  # a search's next run corrects it, so it allows for the crowding alone
            variance[:, level] -= log_optimism(len(own), dim)
        shortening[:, level] = (1 - count / len(own) / 2) * (not settings.is_brief)
    found = {"log_variance_widening": variance}
    if "log_lengthscale" in values:
        # A scale loses half its standard error, and up to all of it where runs crowd. Those along
        # a ridge say little of the directions across it, which the fit then takes for smooth.
        errors = values["log_lengthscale_error"].clamp_max(1)
        found["log_lengthscale_widening"] = -shortening * errors
    return found


def widened(values: Values) -> Values:
    """Return the values with which a model predicts."""
    names = (name for name in values if f"{name}_widening" in values)
    return values | {name: values[name] + values[f"{name}_widening"] for name in names}


def shares_of_places(x: Tensor, dim: int) -> Tensor:
    """Return the share that each of n runs of `dim` inputs on the unit cube has of its place."""
    return 1 / (distances(x, x) < _ONE_PLACE * math.sqrt(dim)).sum(-1, dtype=x.dtype)


def log_optimism(places: float, dim: int) -> float:
    """Return ln of the factor by which a fit to so many places understates the variance.

    With k fitted numbers, squared errors at new points are 1 + 2k/n times those at the n fitted
    ones (Akaike's final prediction error). And since the variance is only an estimate, the errors
    follow Student's t.
    """
    fitted = dim + 2
    return math.log1p(2 * fitted / places) + 2 * math.log(stdtrit(places + 1, _COVERAGE) / 1.96)


def _unknown_slope(
    values: Values,
    level: int,
    lower: Sequence[int],
    groups: dict[int, Rows],
    shares: dict[int, Tensor],
) -> Tensor:
    """Return the `m` variances that an error of beta adds to a level over the whole box.

    That is the error of a straight line through the level's places, against its parent's values at
    the nearest runs. Places near an optimum all have much the same value, and so leave beta open.
    """

    def scatter(y: Tensor, share: Tensor) -> Tensor:
        return (y - (y @ share / share.sum()).unsqueeze(-1)).square() @ share

    span, total = values["span"][0], 0 * values["log_variance"][:, level]
    for k in lower:
        nearest = distances(groups[level].x[0] / span, groups[k].x[0] / span).argmin(-1)
        information = (
            scatter(groups[k].y[:, nearest], shares[level]) / values["log_variance"][:, level].exp()
        )
        variance = scatter(groups[k].y, shares[k]) / shares[k].sum() / (1 + information)
        total = variance.where(values["parent"][:, level] == k, total)
    return total
