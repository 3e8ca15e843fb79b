"""What a method must know of the space, all on the unit cube."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Generator, Tensor

from mfbo.models.tensors import indices
from mfbo.optim.pso import PSO
from mfbo.optim.sampling import uniform

MIN_SEPARATION = 1e-6  # on the cube: any closer to a run, another would teach a surrogate nothing


@dataclass(frozen=True, kw_only=True)
class Domain:
    dim: int
    offsets: tuple[float, ...]  # u + offset is positive, and if it can be, in scale with the value
    discrete: tuple[int, ...] = ()
    categories: Mapping[int, int] = field(default_factory=dict)  # column -> its number of choices
    snap: Callable[[Tensor], Tensor] = lambda U: U  # `... x d` to the nearest designs that exist
    slack: Callable[[Tensor], Tensor] | None = None  # `... x d` to `... x rules`, at most 0 if kept
    anchor: tuple[float, ...] | None = None  # a point that keeps the rules
    grid: tuple[tuple[float, ...], ...] | None = None  # each column's values, if designs are few

    def violation(self, U: Tensor) -> Tensor:
        """Return how far `... x d` snapped points are from keeping the rules; 0 if they do."""
        if self.slack is None:
            return torch.zeros_like(U[..., 0])
        return self.slack(U.detach()).clamp_min(0).sum(-1)

    def features(self, U: Tensor) -> Tensor:
        """Return what a model sees of `... x d` points: each choice one-hot, after the others."""
        if not self.categories:
            return U
        ordered = [column for column in range(self.dim) if column not in self.categories]
        blocks = [
            (U[..., column, None] * count).floor() == torch.arange(count, device=U.device)
            for column, count in self.categories.items()
        ]
        return torch.cat([U[..., indices(ordered, U)], *(block.to(U) for block in blocks)], dim=-1)

    def one_hot_columns(self) -> list[range]:
        """Return the features of each choice."""
        ends = accumulate(self.categories.values(), initial=self.dim - len(self.categories))
        return [range(start, end) for start, end in pairwise(ends)]

    def designs(self, features: Tensor) -> Tensor:
        """Return the `... x d` points that have these features."""
        if not self.categories:
            return features
        ordered = iter(features.unbind(-1))
        blocks = zip(self.categories, self.one_hot_columns(), strict=True)
        choices = {
            column: (features[..., own.start : own.stop].argmax(-1).to(features) + 0.5) / len(own)
            for column, own in blocks
        }
        return torch.stack(
            [choices[k] if k in choices else next(ordered) for k in range(self.dim)], -1
        )

    def host_features(self, U: np.ndarray) -> np.ndarray:
        return self.features(torch.from_numpy(U)).numpy() if self.categories else U

    def feature_spans(self) -> np.ndarray:
        """Return each feature's unit, in which two options are as far apart as an input's ends."""
        options = sum(self.categories.values())
        return np.array([1.0] * (self.dim - len(self.categories)) + [math.sqrt(2)] * options)

    def box_around(self, x: np.ndarray, radius: float) -> np.ndarray:
        """Return the `2 x d` box about a `d` point. Choices have no neighbours: all stay open."""
        reach = np.full(self.dim, radius)
        reach[list(self.categories)] = 1.0
        return np.stack([x - reach, x + reach]).clip(0, 1)

    def everything(self, device: torch.device) -> Tensor | None:
        """Return all `n x d` allowed designs of a small discrete space, and else None."""
        if self.grid is None:
            return None
        axes = [torch.tensor(axis, dtype=torch.float64, device=device) for axis in self.grid]
        U = torch.cartesian_prod(*axes).view(-1, self.dim)
        # Snapping moves the points that differ from another in an inactive variable alone.
        is_design = (self.snap(U) - U).abs().amax(-1) < MIN_SEPARATION
        return U[is_design & (self.violation(U) == 0)]

    def sample(self, generator: Generator, n: int) -> Tensor:
        """Return `n x d` random snapped designs that keep the rules, or fewer if those are rare."""
        if self.slack is None:
            return self.snap(uniform(generator, n, self.dim))
        U = self.snap(uniform(generator, max(8 * n, 2048), self.dim))
        kept = U[self.violation(U) == 0]
        if len(kept) >= min(n, 32):
            return kept[:n]
        cube = torch.stack([U.new_zeros(self.dim), U.new_ones(self.dim)])
        found = PSO(population=16, generations=60).minimize(
            lambda V: self.violation(self.snap(V)), cube, runs=min(n, 64), generator=generator
        )
        U = torch.cat([kept, self.snap(found.x), U.new_tensor([self.anchor])])
        return U[self.violation(U) == 0][:n]

    def pull_inside(self, U: Tensor, inside: Tensor) -> Tensor:
        """Move `n x d` points towards the `d` point `inside`, until they keep the rules."""
        if self.slack is None:
            return U
        near_start = [1 - 0.5**k for k in range(40, 1, -2)]
        shares = U.new_tensor([1.0, *near_start, *(0.5**k for k in range(1, 12)), 0.0])
        path = self.snap(inside.lerp(U.unsqueeze(-2), shares.unsqueeze(-1)))
        barred = self.violation(path) > 0
        barred[:, -1] = False  # `inside` keeps the rules, though perhaps not by the search's margin
        first = barred.to(U).argmin(-1)
        return path[torch.arange(len(U), device=U.device), first]
