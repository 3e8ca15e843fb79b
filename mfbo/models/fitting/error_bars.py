"""Widen the error bars of a fit, which takes its own parameters for certain.

A search leaves its runs in a few crowds. They pin the parameters that suit those places, and say
little of the rest of the box. So each rule here counts the places, and not the runs.
"""

import math

import torch
from scipy.special import stdtrit
from torch import Tensor

from mfbo.models.fitting.beta_error import Places, of_bend, of_slope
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
    cubes = {k: own.x[0] / values["span"][0] for k, own in groups.items()}
    places = {k: Places(x, groups[k].y, shares_of_places(x, dim)) for k, x in cubes.items()}
    counts = torch.stack([own.shares.sum() for own in places.values()]).tolist()
    variance = torch.zeros_like(values["log_variance"])
    shortening = variance.new_zeros(*variance.shape, 1)
    for (level, own), count in zip(groups.items(), counts, strict=True):
        if settings.widen == "nearby":
            variance[:, level] = log_optimism(len(own), dim)
            shortening[:, level] = 1.0
            continue
        log_factor = log_optimism(count, dim)
        if settings.is_brief:  # a search's next run corrects it, so only the crowding counts
            log_factor -= log_optimism(len(own), dim)
        else:
            shortening[:, level] = 1 - count / len(own) / 2
        fitted = values["log_variance"][:, level].exp()
        variance[:, level] = log_factor
        for parent in (k for k in groups if k < level):
            pair = places[level], places[parent]
            added = of_slope(fitted, *pair) * math.exp(log_factor)
            if "log_lengthscale" in values and not settings.is_brief:
                added = added + of_bend(values, level, *pair)
            with_parent = (math.exp(log_factor) + added / fitted).log()
            is_parent = values["parent"][:, level] == parent
            variance[:, level] = with_parent.where(is_parent, variance[:, level])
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
