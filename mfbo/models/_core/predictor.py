"""The hot path: predictions in as few tensor operations as can be.

One product gives a point's distances to the sites under every level's length scales, m in all.
The mean at every level is linear in those m correlations, in both forms of the model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models._core.factor import Factor, join
from mfbo.models._core.process import Process
from mfbo.models.kernels import KERNELS


@dataclass(frozen=True)
class Sites:
    """The training inputs. Process j reaches only the last `widths[j]` of the n rows."""

    kernels: tuple[str, ...]
    widths: tuple[int, ...]
    centre: Tensor  # 1 x d
    lift: Tensor  # ... x (2d + 1) x m, which takes [x^2, x, 1] to squared scaled distances
    scale: Tensor  # ... x L x m, which takes a correlation to the covariance with each level

    @classmethod
    def of(cls, process: Process, x: Tensor, level: Tensor, starts: Sequence[int]) -> Sites:
        lifts, scales = [], []
        x, scale = (x - process.centre).mT, (process.weights * process.variance)[level].mT
        for j, start in enumerate(starts):
            precision, sites = process.lengthscale[j].unsqueeze(-1) ** -2, x[..., start:]
            pull = precision * sites
            norms = (pull * sites).sum(-2, keepdim=True)
            lifts.append(torch.cat([precision.expand_as(sites), -2 * pull, norms], dim=-2))
            scales.append(process.weights[:, j : j + 1] * scale[..., j : j + 1, start:])
        widths = tuple(part.shape[-1] for part in scales)
        lift, scale = torch.cat(lifts, dim=-1), torch.cat(scales, dim=-1)
        centre = process.centre.unsqueeze(0)
        return cls(process.kernels, widths, centre, lift, scale)

    def correlations(self, x: Tensor) -> Tensor:
        """Return the `... x q x m` correlations of `... x q x d` points with the sites."""
        x = x - self.centre
        s = pad(torch.cat([x * x, x], dim=-1), (0, 1), value=1.0) @ self.lift
        if len(set(self.kernels)) == 1:
            return KERNELS[self.kernels[0]].correlation(s)
        parts = zip(self.kernels, s.split(self.widths, dim=-1), strict=True)
        return torch.cat([KERNELS[name].correlation(part) for name, part in parts], dim=-1)

    def covariance(self, correlations: Tensor, scale: Tensor) -> Tensor:
        """Return the `... x q x n` prior covariance, given the rows of `scale` for the points."""
        total = correlations * scale
        if len(self.widths) > 1:
            total, *parts = total.split(self.widths, dim=-1)
            for part in parts:
                total = total + pad(part, (self.widths[0] - part.shape[-1], 0))
        return total


@dataclass(frozen=True)
class Readout:
    """An affine map from `... x q x m` correlations."""

    matrix: Tensor  # ... x m x k
    bias: Tensor  # ... x 1 x k

    def __call__(self, correlations: Tensor) -> Tensor:
        return correlations @ self.matrix + self.bias

    @classmethod
    def beside(cls, parts: Sequence[Readout]) -> Readout:
        matrices, biases = [part.matrix for part in parts], [part.bias for part in parts]
        return cls(join(matrices, dim=-1, trailing=2), join(biases, dim=-1, trailing=2))


@dataclass(frozen=True)
class Predictor:
    """Points are `... x q x d` and levels `... x q`. All tensors may share leading dimensions."""

    sites: Sites
    prior: Tensor  # L x 1, each level's prior variance
    means: Readout  # to each of the L levels' mean
    columns: Readout | None  # to the trend's p columns, unless they are each level's constant
    owners: Tensor  # L x p, which marks the columns of each level
    factor: Factor
    white_columns: Tensor  # ... x n x p, the sites' columns times the inverse factor
    trend_root: Tensor  # ... x p x p; times its transpose, the coefficients' covariance

    def mean(self, x: Tensor, level: Tensor) -> Tensor:
        """Return the `... x q` mean, which needs no triangular solve."""
        return (self.means(self.sites.correlations(x)) * self.indicators(level)).sum(-1)

    def moments(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance, each `... x q`."""
        return self.decomposed(x, level)[:2]

    def decomposed(self, x: Tensor, level: Tensor | int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the moments, then roots of what the data removes and the trend adds to them.

        One level for all points is the fastest.
        """
        correlations = self.sites.correlations(x)
        tables = self.sites.scale, self.owners, self.prior
        if isinstance(level, int):
            scale, columns, prior = (table[..., level, None, :] for table in tables)
            mean = self.means(correlations)[..., level]
        else:
            own = self.indicators(level)
            scale, columns, prior = (own @ table for table in tables)
            mean = (self.means(correlations) * own).sum(-1)
        if self.columns is not None:
            columns = columns * self.columns(correlations)
        explained = self.factor.whiten(self.sites.covariance(correlations, scale))
        trend = (columns - explained @ self.white_columns) @ self.trend_root
        prior = prior.squeeze(-1)
        variance = prior - explained.square().sum(-1) + trend.square().sum(-1)
        return mean, variance.clamp_min(1e-16 * prior).expand_as(mean), explained, trend

    def indicators(self, level: Tensor) -> Tensor:
        return indicators(level, len(self.sites.widths), self.prior.dtype)


class Predictors:
    """Several outputs' predictors, evaluated as one batch wherever their shapes agree."""

    def __init__(self, members: Sequence[Predictor]) -> None:
        groups: dict[str, list[int]] = {}
        for index, member in enumerate(members):
            groups.setdefault(repr(map_tensors(member, lambda t: t.shape)), []).append(index)
        self.stacks = tuple(_stacked([members[i] for i in group]) for group in groups.values())
        order = [index for group in groups.values() for index in group]
        self.places = [order.index(index) for index in range(len(members))]

    def mean(self, x: Tensor, level: Tensor) -> Tensor:
        """Return the `... x outputs` means at `... x d` points and `... x outputs` levels."""
        return self._each(lambda stack, *at: (stack.mean(*at),), x, level)[0]

    def moments(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._each(Predictor.moments, x, level)
        return mean, variance

    def _each(self, function: Callable[..., tuple], x: Tensor, level: Tensor) -> list[Tensor]:
        points, levels = x.reshape(1, -1, x.shape[-1]), level.reshape(-1, len(self.places)).T
        if len(self.stacks) == 1:
            return [
                part.T.reshape(level.shape) for part in function(self.stacks[0], points, levels)
            ]
        order = sorted(range(len(self.places)), key=self.places.__getitem__)
        by_stack = levels[order].split([len(stack.prior) for stack in self.stacks])
        results = [function(s, points, at) for s, at in zip(self.stacks, by_stack, strict=True)]
        return [
            torch.cat(parts)[self.places].T.reshape(level.shape)
            for parts in zip(*results, strict=True)
        ]


def _stacked(members: list[Predictor]) -> Predictor:
    leaves: list[list[Tensor]] = [[] for _ in members]
    for member, found in zip(members, leaves, strict=True):
        map_tensors(member, found.append)
    stacks = (torch.stack(same) for same in zip(*leaves, strict=True))
    return map_tensors(members[0], lambda _: next(stacks))


def indicators(level: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """Return one-hot `... x count` levels. Torch's own `one_hot` reads its input on the host."""
    return torch.eye(count, dtype=dtype, device=level.device)[level]


def map_tensors(value: Any, function: Callable[[Tensor], Any]) -> Any:
    """Return a copy of nested dataclasses and tuples, with `function` applied to every tensor."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map_tensors(item, function) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        moved = {f.name: map_tensors(getattr(value, f.name), function) for f in fields(value)}
        return replace(value, **moved)
    return value
