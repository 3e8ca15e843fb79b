"""Where a method may look: the designs of a space, as points on the unit cube."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Generator, Tensor

from mfbo.models.kernels import squared_distances
from mfbo.models.tensors import indices, on_host
from mfbo.optim.cube import maximize_on_cube
from mfbo.optim.population import Objective, PopulationSearch
from mfbo.optim.pso import PSO
from mfbo.optim.sampling import integers, latin_hypercube, normal, pick, uniform

MIN_SEPARATION = 1e-6  # on the cube: any closer to a run, another would teach a surrogate nothing
_ROW_SCALE = 2.0**-30  # of the feature that tells rows apart: too small to matter to a model
_PRIOR_WIDTH = 0.25  # its standard deviation on the cube, as in πBO (Hvarfner and others, 2022)


class Embedding(NamedTuple):
    """The features of a table's n rows, which take the place of a one-hot code."""

    matrix: np.ndarray  # n x f. Its last column is each row's place on the cube, scaled down
    spans: np.ndarray  # f
    groups: list[range]  # of features that share a length scale

    @classmethod
    def of(cls, blocks: list[np.ndarray], spans: list[float]) -> Self:
        """Return that of `n x k` blocks, each of which has one length scale and one span."""
        places = (np.arange(len(blocks[0])) + 0.5) / len(blocks[0])
        widths = [block.shape[1] for block in blocks]
        widths[-1] += 1
        groups = [range(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        matrix = np.column_stack([*blocks, places * _ROW_SCALE])
        return cls(matrix, np.repeat(spans, widths), [own for own in groups if len(own) > 1])


@dataclass(frozen=True, kw_only=True)
class Domain:
    """A box, some of whose inputs may be discrete. It offers designs to a method."""

    dim: int
    offsets: tuple[float, ...]  # u + offset is positive, and if it can be, in scale with the value
    discrete: tuple[int, ...] = ()
    categories: Mapping[int, int] = field(default_factory=dict)  # column -> its number of choices
    embeddings: Mapping[int, Embedding] = field(default_factory=dict)  # of those that are tables
    snap: Callable[[Tensor], Tensor] = lambda U: U  # `... x d` to the nearest designs that exist
    slack: Callable[[Tensor], Tensor] | None = None  # `... x d` to `... x rules`, at most 0 if kept
    anchor: tuple[float, ...] | None = None  # a point that keeps the rules
    is_tight: bool = False  # whether so few points keep them that `snap` moves points onto them
    prior: Mapping[int, float] = field(default_factory=dict)  # column -> a value that is trusted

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
        blocks = (self._block(column, U[..., column]) for column in self.categories)
        return torch.cat([U[..., indices(ordered, U)], *(block.to(U) for block in blocks)], dim=-1)

    def _block(self, column: int, u: Tensor) -> Tensor:
        """Return the `... x f` features of a choice or a table, at `...` places on its axis."""
        count = self.categories[column]
        index = (u.detach() * count).floor().clamp(0, count - 1)
        if column not in self.embeddings:
            return index.unsqueeze(-1) == torch.arange(count, device=u.device)
        return u.new_tensor(self.embeddings[column].matrix[on_host(index).astype(int)])

    def blocks(self) -> dict[int, range]:
        """Return the features of each choice or table, by its column."""
        widths = {**self.categories, **{k: len(own.spans) for k, own in self.embeddings.items()}}
        ends = pairwise(accumulate(widths.values(), initial=self.dim - len(widths)))
        return {column: range(*own) for column, own in zip(widths, ends, strict=True)}

    def one_hot_columns(self) -> list[range]:
        """Return the groups of features that share a length scale."""
        return [
            block[group.start : group.stop]
            for column, block in self.blocks().items()
            for group in (
                self.embeddings[column].groups if column in self.embeddings else [range(len(block))]
            )
        ]

    @cached_property
    def allowed_rows(self) -> np.ndarray:
        """If the space is one table, the mask of the rows that keep the rules."""
        places = (torch.arange(count := self.categories[0], dtype=torch.float64) + 0.5) / count
        return (self.violation(places.unsqueeze(-1)) == 0).numpy()

    def designs(self, features: Tensor) -> Tensor:
        """Return the `... x d` points that have these features."""
        if not self.categories:
            return features
        ordered = iter(features.unbind(-1))
        choices = {
            column: features[..., own[-1]] / _ROW_SCALE
            if column in self.embeddings
            else (features[..., own.start : own.stop].argmax(-1).to(features) + 0.5) / len(own)
            for column, own in self.blocks().items()
        }
        return torch.stack(
            [choices[k] if k in choices else next(ordered) for k in range(self.dim)], -1
        )

    def host_features(self, U: np.ndarray) -> np.ndarray:
        return self.features(torch.from_numpy(U)).numpy() if self.categories else U

    def feature_spans(self) -> np.ndarray:
        """Return each feature's unit, in which two options are as far apart as an input's ends."""
        blocks = (
            self.embeddings[column].spans if column in self.embeddings else [math.sqrt(2)] * count
            for column, count in self.categories.items()
        )
        return np.concatenate([np.ones(self.dim - len(self.categories)), *blocks])

    def box_around(self, x: np.ndarray, radius: float) -> np.ndarray:
        """Return the `2 x d` box about a `d` point. Choices have no neighbours: all stay open."""
        reach = np.full(self.dim, radius)
        reach[list(self.categories)] = 1.0
        return np.stack([x - reach, x + reach]).clip(0, 1)

    def everything(self, device: torch.device) -> Tensor | None:
        """Return all `n x d` allowed designs if they are few, and else None."""
        return None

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

    def spread(self, generator: Generator, n: int, width: float = 1.0) -> Tensor:
        """Return the most spread of several Latin hypercubes, `n x d`.

        They fill a box of this `width` about the centre. Designs that break a rule are replaced.
        With a prior, every second design moves half of the way to it.
        """
        U = latin_hypercube(generator, 20 if n <= 200 else 1, n, self.dim)
        low, high = U.new_tensor(self.box_around(np.full(self.dim, 0.5), width / 2))
        U = self.snap(low + (high - low) * U)
        gaps = squared_distances(U, U)
        gaps.diagonal(dim1=-2, dim2=-1).fill_(torch.inf)
        best = U[gaps.amin((-2, -1)).argmax()]
        for column, value in self.prior.items():
            best[::2, column] = (
                value if column in self.categories else (best[::2, column] + value) / 2
            )
        best = self.snap(best) if self.prior else best
        if self.slack is None:
            return best
        return torch.cat([best[self.violation(best) == 0], self.sample(generator, n)])[:n]

    def centre(self, like: Tensor) -> Tensor:
        """Return the `1 x d` design at the prior or the middle, or `0 x d` if it breaks a rule."""
        middle = self.snap(like.new_tensor([[self.prior.get(k, 0.5) for k in range(self.dim)]]))
        return middle[self.violation(middle) == 0]

    def log_prior(self, U: Tensor) -> Tensor:
        """Return the `...` log densities of `... x d` points, which are 0 at the prior.

        That is normal in each input. Another option of a choice counts as half a range away.
        """
        squares = torch.zeros_like(U[..., 0])
        for column, value in self.prior.items():
            gap = (U[..., column] - value).abs()
            gap = 0.5 * (gap > MIN_SEPARATION) if column in self.categories else gap
            squares = squares + gap.square()
        return -0.5 * squares / _PRIOR_WIDTH**2

    def around(self, generator: Generator, x: Tensor, n: int) -> Tensor:
        """Return `n x d` points at all scales around one point or `n`, where a search may start."""
        scales = 10 ** (-0.5 - 3 * uniform(generator, n, 1))
        return torch.addcmul(x, scales, normal(generator, n, self.dim))

    def near(self, generator: Generator, X: Tensor, n: int) -> Tensor:
        """Return such points for `m x d` good designs: `n` for one, and `8n` for several.

        Several are taken to lie on a front, which goes on along lines through close pairs, and
        along the faces of the box.
        """
        if len(X) == 1:
            return self.around(generator, X, n)
        first = X[integers(generator, len(X), 2 * n)]
        # The nearest of a few others, since a front may lie in several pieces.
        others = X[integers(generator, len(X), 8 * n)].view(2 * n, 4, -1)
        gaps = (others - first.unsqueeze(1)).norm(dim=-1)
        second = pick(others, gaps.where(gaps > 0, torch.inf).argmin(-1, keepdim=True)).squeeze(1)
        between = first.lerp(second, 2 * uniform(generator, 2 * n, 1) - 1)
        # One or two inputs are drawn anew, and two thirds of the draws end on a face.
        drawn = (3 * uniform(generator, 4 * n, self.dim) - 1).clamp(0, 1)
        mutated = drawn.where(uniform(generator, *drawn.shape) < 1.5 / self.dim, first.repeat(2, 1))
        return torch.cat([self.around(generator, first, 2 * n), between, mutated])

    def within(self, box: Tensor | None, U: Tensor) -> Tensor:
        """Return the designs nearest to `... x d` points of a cube that fills the `2 x d` box."""
        return self.snap(U if box is None else box[0].lerp(box[1], U))

    def maximize(
        self,
        score: Objective,
        runs: int,
        search: PopulationSearch,
        generator: Generator,
        *,
        box: Tensor | None = None,
        initial: Tensor | None = None,
        **effort: Any,
    ) -> tuple[Tensor, Tensor]:
        """Return the `runs x d` designs in a `2 x d` box that score highest, and their scores.

        `score` takes `runs x n x d` designs. `initial` adds `n x d` points to start from.
        """
        if self.slack is not None:
            allowed = self.sample(generator, 64)
            initial = allowed if initial is None else torch.cat([initial, allowed])
        if initial is not None and box is not None:
            initial = ((initial - box[0]) / (box[1] - box[0])).nan_to_num(0.5)
        U, values = maximize_on_cube(
            lambda U: score(self.within(box, U)),
            runs,
            self.dim,
            search,
            generator,
            initial=None if initial is None else initial.clamp(0, 1),
            **effort,
        )
        return self.within(box, U), values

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


@dataclass(frozen=True, kw_only=True)
class Lattice(Domain):
    """A discrete space of so few designs that a search scores them all."""

    grid: tuple[tuple[float, ...], ...]  # each column's values

    def everything(self, device: torch.device) -> Tensor:
        axes = [torch.tensor(axis, dtype=torch.float64, device=device) for axis in self.grid]
        U = torch.cartesian_prod(*axes).view(-1, self.dim)
        # Snapping moves the points that differ from another in an inactive variable alone.
        is_design = (self.snap(U) - U).abs().amax(-1) < MIN_SEPARATION
        return U[is_design & (self.violation(U) == 0)]

    def maximize(
        self,
        score: Objective,
        runs: int,
        search: PopulationSearch,
        generator: Generator,
        *,
        box: Tensor | None = None,
        **_: Any,
    ) -> tuple[Tensor, Tensor]:
        X = self.everything(generator.device)
        values = score(X.expand(runs, -1, -1))
        if box is not None:
            is_inside = (X.clamp(*box) - X).abs().amax(-1) < MIN_SEPARATION
            values = values.where(is_inside, -torch.inf)
        values, index = values.max(-1)
        return X[index], values
