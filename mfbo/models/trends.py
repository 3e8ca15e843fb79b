"""A level's trend: a fixed offset, plus columns whose coefficients come from least squares.

With m the level's sample mean and mu the mean predicted by the level below:

    constant    m + c                the lowest level, and every level of the carried form
    centred     m + b (mu - m)       hierarchical Kriging as its users' codes build it
    uncentred   b mu                 as Han and Görtz (2012) print it
    affine      m + c + b (mu - m)
    shifted     mu + c               stands in where there are too few points to estimate b
    copied      mu                   a level with no points at all
"""

import torch
from torch import Tensor

PUBLISHED_TRENDS = ("centred", "uncentred", "affine")


def regressors(
    trend: str, lower_mean: Tensor, sample_mean: Tensor, flat: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the `... x q` offset and `... x q x p` columns, from `... x q` and `... x 1` means.

    Where the `... x 1` mask says that the level below is `flat`, the trend is a constant.
    """
    lower_mean, sample_mean = torch.broadcast_tensors(lower_mean, sample_mean)
    ones = torch.ones_like(lower_mean)
    if trend == "constant":
        return sample_mean, ones.unsqueeze(-1)
    if trend == "shifted":
        return lower_mean, ones.unsqueeze(-1)
    if trend == "copied":
        return lower_mean, ones.unsqueeze(-1)[..., :0]
    assert flat is not None
    offset = sample_mean * flat if trend == "uncentred" else sample_mean
    column = (lower_mean - offset).masked_fill(flat, float(trend != "affine"))
    return offset, torch.stack([ones, column] if trend == "affine" else [column], dim=-1)


def slope(trend: str, coefficients: Tensor, flat: Tensor | None) -> Tensor:
    """Return the factor b on the level below, from the level's `... x p` coefficients."""
    if trend in PUBLISHED_TRENDS and flat is not None:
        return (coefficients[..., -1:] * ~flat).squeeze(-1)
    return coefficients.new_full(coefficients.shape[:-1], float(trend != "constant"))


def usable_trend(
    trend: str, lower_mean: Tensor, y: Tensor, own: Tensor
) -> tuple[str, Tensor | None]:
    """Return `trend`, or its stand-in if the rows in `own` (all `... x n`) are too few to give b.

    With it comes the `... x 1` mask of where the level below is flat at those rows.
    """
    if (own.sum(-1) < 2).any():
        return "shifted", None
    lower_mean, y, own = torch.broadcast_tensors(lower_mean, y, own)

    def span(values: Tensor) -> Tensor:
        return values.where(own, -torch.inf).amax(-1) - values.where(own, torch.inf).amin(-1)

    flat = span(lower_mean) <= 1e-9 * span(y) + 1e-14 * lower_mean.abs().amax(-1)
    return trend, flat.unsqueeze(-1)
