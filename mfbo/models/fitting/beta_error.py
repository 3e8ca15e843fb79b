"""What an error of beta, the factor between a level and its parent, adds to the level's variance.

Runs near an optimum all have much the same value of the parent. They leave beta open, and they
cannot show whether the relation between the levels stays linear at other values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.models.factor import Factor, cholesky
from mfbo.models.kernels import coefficients_of, correlation, distances, squared_distances
from mfbo.models.modules import Values

_NUGGET = 1e-8


class Places(NamedTuple):
    """One level's n runs of m outputs."""

    x: Tensor  # n x d, on the unit cube
    y: Tensor  # m x n
    shares: Tensor  # n, which sum to 1 over the runs that lie at one place

    def values_near(self, x: Tensor) -> Tensor:
        """Return the `m x q` values of the runs that are nearest to `q x d` points."""
        return self.y[:, distances(x, self.x).argmin(-1)]


def of_slope(variance: Tensor, own: Places, parent: Places) -> Tensor:
    """Return the `m` variances due to the error of a straight line through the level's places.

    `variance` holds those of the level's own process.
    """

    def scatter(y: Tensor, shares: Tensor) -> Tensor:
        return (y - (y @ shares / shares.sum()).unsqueeze(-1)).square() @ shares

    information = scatter(parent.values_near(own.x), own.shares) / variance
    return scatter(parent.y, parent.shares) / parent.shares.sum() / (1 + information)


def of_bend(values: Values, level: int, own: Places, parent: Places) -> Tensor:
    """Return the `m` variances with which a level's process covers a bend in the relation.

    Beyond the parent's values that the level's runs have met, beta may drift to 1, or to 0 if that
    is nearer. Without a warp, the bend is at most that of a parabola which could hide in the
    level's own scatter, and less if beta is near 1. A warp is known to bend a linear relation.
    """
    length = values["log_lengthscale"][:, level, None].exp() / values["span"][0]
    kernel = coefficients_of(values["kernel_index"][:, level, None, None])
    train_points, elsewhere = own.x / length, parent.x / length
    among_sites = correlation(squared_distances(train_points, train_points), kernel)
    met = parent.values_near(own.x)
    # At a few places, the level's own process absorbs a bend, which then looks like a trend in x.
    # So where runs crowd, a value counts as met only if it was met nearby.
    from_nearest_run = (parent.y - own._replace(y=met).values_near(parent.x)).abs()
    gaps = _gaps(parent.y, met).lerp(from_nearest_run, 1 - own.shares.mean())

    beta = values["beta"][:, level - 1, None]
    by_drift = (beta - 1).abs().minimum(beta.abs()) * gaps / 2
    scatter = values["log_variance"][:, level].exp() * (1 - among_sites.mean((-2, -1))).clamp_min(0)
    width = (met.amax(-1) - met.amin(-1)).unsqueeze(-1)
    beyond = gaps / width  # at 1 + t, x^2 has left that line by t + t^2 more than at 1
    size = (scatter / _parabolas_scatter(met / width, own.shares)).sqrt().unsqueeze(-1)
    by_parabola = size * (beyond + beyond.square())
    by_parabola = by_parabola * (beta - 1).abs().clamp_max(1)
    is_bounded = (values["warp_side"] == 0).unsqueeze(-1) & (width > 0)
    error = by_drift.minimum(by_parabola).where(is_bounded, by_drift)

    # Only the share of the prior variance that the runs leave unexplained shows in a prediction.
    # Adding 1 to each correlation stands for the level's unknown constant.
    factor = Factor(cholesky(among_sites + 1, torch.ones_like(met), _NUGGET)[0])
    explained = factor.whiten(correlation(squared_distances(elsewhere, train_points), kernel) + 1)
    unexplained = (2 - explained.square().sum(-1)).clamp_min(_NUGGET)
    return error.square() @ parent.shares / (unexplained @ parent.shares)


def _parabolas_scatter(t: Tensor, shares: Tensor) -> Tensor:
    """Return the `m` variances of t^2 about its straight line, at `m x n` values with `n` shares.

    At only two distinct values a line fits exactly, and so a bend of any size could hide.
    """
    weights = shares / shares.sum()
    t = t - (t @ weights).unsqueeze(-1)
    second, third, fourth = (t**power @ weights for power in (2, 3, 4))
    return (fourth - second.square() - third.square() / second).clamp_min(_NUGGET**2)


def _gaps(y: Tensor, known: Tensor) -> Tensor:
    """Return how far each of `m x n` values is from the nearest of `m x k` known ones."""
    known = known.sort(-1).values
    above = torch.searchsorted(known, y.contiguous()).clamp_max(known.shape[-1] - 1)
    below = (above - 1).clamp_min(0)
    return (known.gather(-1, above) - y).abs().minimum((known.gather(-1, below) - y).abs())
