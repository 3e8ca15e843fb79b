"""The trend of the published form, which is made of the mean mu of the level below.

With m a level's sample mean, and b and c from least squares, its trend is one of these:

    constant    m + c                the lowest level
    centred     m + b (mu - m)       hierarchical Kriging as its users' codes build it
    uncentred   b mu                 as Han and Görtz (2012) print it
    affine      m + c + b (mu - m)
    shifted     mu + c               stands in where there are too few points to estimate b
    copied      mu                   a level with no points at all
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.factor import Factor
from mfbo.models.process import Points, TrainingPoints
from mfbo.models.rows import Rows
from mfbo.models.tensors import affine, indicators, indices, join, product
from mfbo.models.trends import Estimate, LevelConstants, Trend, least_squares

PUBLISHED_TRENDS = ("centred", "uncentred", "affine")


@dataclass(frozen=True)
class PublishedTrend:
    """Its L values and p columns are affine in the M correlations with the training points."""

    kind: str
    levels: LevelConstants
    matrix: Tensor | None = None  # ... x M x (L + p)
    bias: Tensor | None = None  # ... x 1 x (L + p)
    owners: Tensor | None = None  # [m x] L x p, which marks each level's columns
    reach: Tensor | None = None  # ... x L, the factor by which the top follows each level

    def __call__(self, correlations: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        assert self.matrix is not None and self.bias is not None and self.owners is not None
        both = affine(correlations, self.matrix, self.bias)
        values, columns = both.split(list(self.owners.shape[-2:]), dim=-1)
        if isinstance(level, int):
            return values[..., level], columns * self.owners[..., level, None, :]
        own = self.levels.marks(level)
        return (values * own).sum(-1), columns * product(own, self.owners)

    def fitted(
        self, rows: Rows, factor: Factor, train_points: TrainingPoints, points: Points
    ) -> tuple[Trend, Estimate]:
        """The levels are independent, so each pass leaves the estimates below it as they were."""
        at_sites, means = train_points.correlations(points.inputs), self.levels.sample_means(rows)
        matrix, bias = (
            torch.zeros_like(train_points.weights.mT[..., :1]),
            means[..., :1],
        )  # those of mu
        residual = torch.zeros_like(rows.y)
        blocks, values, columns, slopes = [], [], [], []
        owners: list[int] = []
        for j, m in enumerate(means.unbind(-1)):
            lower_mean, mine = affine(at_sites, matrix, bias).squeeze(-1), rows.level == j
            kind, flat = "constant" if j in self.levels.populated else "copied", None
            if j in self.levels.populated[1:]:
                kind, flat = usable_trend(self.kind, lower_mean, rows.y, mine)
            offset, block = regressors(kind, lower_mean, m, flat)
            residual = torch.where(mine, rows.y - offset, residual)
            blocks.append(block * mine.unsqueeze(-1))
            found, estimate = least_squares(factor, join(blocks, dim=-1, trailing=2), residual)
            coefficients = found[..., len(owners) :, :]
            owners += [j] * block.shape[-1]

            # The trend is affine in mu: the bias goes through it, and the matrix by its slope.
            slopes.append(_slope(kind, coefficients.squeeze(-1), flat))
            offset, bias = regressors(kind, bias.squeeze(-1), m, flat)
            follows = matrix * (0 if flat is None else ~flat.unsqueeze(-1))
            columns.append((pad(follows, (block.shape[-1] - 1, 0)), bias))
            matrix, bias = (
                slopes[-1][..., None, None] * matrix,
                offset.unsqueeze(-1) + bias @ coefficients,
            )
            values.append((matrix, bias))
            by_site = torch.cat(
                [estimate.gamma[..., len(rows) - k :, :] for k in train_points.widths], -2
            )
            matrix = matrix + by_site * train_points.weights[..., j, :, None].square()

        matrix, bias = (
            join(same, dim=-1, trailing=2) for same in zip(*values, *columns, strict=True)
        )
        marks = indicators(indices(owners, bias), len(slopes), bias.dtype).T
        marks = marks.expand(*self.levels.owners.shape[:-1], -1)
        downwards = torch.stack(torch.broadcast_tensors(*slopes[:0:-1]), dim=-1)
        reach = pad(downwards.cumprod(-1).flip(-1), (0, 1), value=1.0)
        return replace(self, matrix=matrix, bias=bias, owners=marks, reach=reach), estimate

    def offset(self, rows: Rows, level: Tensor) -> Tensor:
        return self.levels.offset(rows, level)

    def design(self, rows: Rows) -> tuple[Tensor, Tensor]:
        return self.levels.design(rows)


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


def _slope(trend: str, coefficients: Tensor, flat: Tensor | None) -> Tensor:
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
