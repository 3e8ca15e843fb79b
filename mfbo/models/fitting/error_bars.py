"""Widen the error bars of a fit to runs that crowd, as those of a search do."""

import math

from torch import Tensor

from mfbo.models.fitting.level_likelihood import VARIANCE
from mfbo.models.kernels import distances

_ONE_PLACE = 0.15  # of the box's diagonal


def allowing_for_crowds(params: Tensor, x: Tensor, dim: int, information: Tensor | None) -> Tensor:
    """Return the `m x k` parameters of a fit to n runs `x` of `dim` inputs, with a larger variance.

    Given the fit's information on the length scales, which come first, those are shortened too.
    """
    params = params.clone()
    places = distinct_places(x, dim)
    if information is not None:
        params[:, : information.shape[-1]] -= _log_shortening(places, len(x), information)
    params[:, VARIANCE] += log_optimism(places, len(x), dim)
    return params


def distinct_places(x: Tensor, dim: int) -> Tensor:
    """Return how many places n runs of `dim` inputs on the unit cube tell of: from 1 to n."""
    neighbours = (distances(x, x) < _ONE_PLACE * math.sqrt(dim)).sum(-1, dtype=x.dtype)
    return neighbours.reciprocal().sum()


def log_optimism(places: Tensor, runs: int, dim: int) -> Tensor:
    """Return ln of the factor by which the fit understates the variance.

    With k fitted numbers, squared errors at new points are 1 + 2k/n times those at the n runs:
    Akaike's final prediction error. The factor is what counting the places instead adds to that.
    """
    fitted = dim + 2
    return (2 * fitted / places).log1p() - math.log1p(2 * fitted / runs)


def _log_shortening(places: Tensor, runs: int, information: Tensor) -> Tensor:
    """Return by how much to lower `d` log length scales, given the fit's information on each.

    A search runs along a ridge or a bound, and so says little of the directions across it. The fit
    then takes those for smooth. A scale loses its standard error, as far as runs crowd.
    """
    return (1 - places / runs) * information.clamp_min(1).rsqrt()
