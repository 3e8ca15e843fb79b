"""Training data as the algebra takes it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mfbo.models.tensors import join, on_host
from mfbo.models.warp import Warp
from mfbo.same_design import RESOLUTION

_GOLDEN = (5**0.5 - 1) / 2  # the fractional parts of its multiples are as even as can be


@dataclass(frozen=True)
class Rows:
    """Fantasies, and outputs that share a kernel, give `y` a larger batch than the rest."""

    x: Tensor  # ... x n x d
    level: Tensor  # ... x n
    y: Tensor  # ... x n
    noise: Tensor  # ... x n, a variance
    counts: tuple[int, ...] = ()  # the rows of each level, if they are in the levels' order

    def __getitem__(self, index: Tensor | slice) -> Rows:
        level, y, noise = (part[..., index] for part in (self.level, self.y, self.noise))
        return Rows(self.x[..., index, :], level, y, noise)

    def __len__(self) -> int:
        return self.y.shape[-1]

    def __add__(self, more: Rows) -> Rows:
        pairs = [self.level, more.level], [self.y, more.y], [self.noise, more.noise]
        level, y, noise = (join(pair, dim=-1, trailing=1) for pair in pairs)
        return Rows(join([self.x, more.x], dim=-2, trailing=2), level, y, noise)

    @property
    def populated(self) -> tuple[int, ...]:
        """The levels that have rows."""
        return tuple(level for level, count in enumerate(self.counts) if count)

    def at(self, level: int) -> Rows:
        start = sum(self.counts[:level])
        return replace(self[start : start + self.counts[level]], counts=(self.counts[level],))

    def below(self, level: int) -> Rows:
        counts = tuple(count * (k < level) for k, count in enumerate(self.counts))
        return replace(self[: sum(counts)], counts=counts)

    def sample(self, most: int) -> Rows:
        """Return an even sample of at most so many rows of each level."""
        return self if max(self.counts) <= most else self.split(most)[0]

    def split(self, most: int, extremes: int = 0) -> tuple[Rows, Rows]:
        """Return that sample and the other rows. One more row changes at most one row of it.

        The sample also has so many `extremes`: the lowest and highest values of each level.
        """
        is_kept = []
        for y in np.split(on_host(self.y), np.cumsum(self.counts[:-1], dtype=int), axis=-1):
            ranks = y.argsort(-1, kind="stable").argsort(-1)
            inwards = np.minimum(ranks, y.shape[-1] - 1 - ranks).min(0)
            priority = np.arange(y.shape[-1]) * _GOLDEN % 1
            priority[inwards.argsort(kind="stable")[:extremes]] = -1
            is_kept.append(priority.argsort(kind="stable").argsort() < most)
        mask = np.concatenate(is_kept)
        kept, rest = (
            self[self.y.new_tensor(np.flatnonzero(own), dtype=torch.long)] for own in (mask, ~mask)
        )
        return replace(kept, counts=tuple(min(count, most) for count in self.counts)), rest

    def warped(self, warp: Warp) -> Rows:
        """Return rows with latent values, and their noise as the warp's slope there scales it."""
        warp = warp.at(self.level)
        z = typical = warp.latent(self.y)
        if z.dim() > self.noise.dim():  # fantasies share one factor, and so their noise
            typical = z.mean(list(range(z.dim() - self.noise.dim())))
        return replace(self, y=z, noise=self.noise * (-2 * warp.log_slope(typical)).exp())

    def with_scatter_of_repeats(self, span: Tensor) -> Rows:
        """Return rows whose noise is the scatter of those with the same input and level.

        No noise-free model can pass through repeats that disagree. This noise lets it average.
        """
        x, level = self.x.reshape(-1, *self.x.shape[-2:])[0], self.level.reshape(-1, len(self))[0]
        points = torch.cat([x / span, level.unsqueeze(-1).to(span)], dim=-1)
        # Two points with the same sum of such multiples are the same, but for a rare accident.
        keys = on_host(points - points[0]) @ (1 + np.arange(points.shape[-1]) * _GOLDEN % 1) ** 0.5
        order = keys.argsort()
        is_new = np.diff(keys[order], prepend=-np.inf) > RESOLUTION
        is_new[1:] |= (np.abs(np.diff(on_host(points)[order], axis=0)) > RESOLUTION).any(-1)
        if is_new.all():
            return self
        group = self.y.new_tensor(is_new.cumsum()[order.argsort()] - 1, dtype=torch.long)

        def group_mean(values: Tensor) -> Tensor:
            return torch.zeros_like(values).index_reduce(
                -1, group, values, "mean", include_self=False
            )

        squares = (self.y - group_mean(self.y)[..., group]).square()
        return replace(self, noise=self.noise + squares + group_mean(squares)[..., group])
