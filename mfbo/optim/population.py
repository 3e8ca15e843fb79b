"""What all population searches share. Leading dimensions are independent runs.

Notation: N agents in d dimensions. Inside a search, lower is better.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mfbo.optim.sampling import generator_for, pick, uniform

Objective = Callable[[Tensor], Tensor]  # runs x n x d -> runs x n


class SearchResult(NamedTuple):
    """Each run's best `x` and `value`, and each agent's best: the `population` and its `values`."""

    x: Tensor  # runs x d
    value: Tensor  # runs
    population: Tensor  # runs x N x d
    values: Tensor  # runs x N


class Swarm(NamedTuple):
    """A search between two generations."""

    X: Tensor  # runs x N x d
    values: Tensor  # runs x N, infinite where the function gave no number
    velocity: Tensor  # runs x N x d
    own_best: Tensor  # runs x N x d
    own_best_values: Tensor  # runs x N

    def best(self) -> tuple[Tensor, Tensor]:
        """Return the `runs x 1 x d` best point so far, and its `runs x 1` value."""
        value, index = self.own_best_values.min(-1, keepdim=True)
        return pick(self.own_best, index), value

    def moved(self, X: Tensor, values: Tensor, velocity: Tensor | None = None) -> "Swarm":
        better = (values < self.own_best_values).unsqueeze(-1)
        velocity = self.velocity if velocity is None else velocity
        best_values = values.minimum(self.own_best_values)
        return Swarm(X, values, velocity, X.where(better, self.own_best), best_values)


@dataclass(frozen=True, kw_only=True)
class PopulationSearch(ABC):
    """The base of the searches, which call the function once a generation, on all agents.

    Args:
        population: The number of agents.
        generations: How often they move.
    """

    population: int = 30
    generations: int = 100

    def __post_init__(self) -> None:
        if self.population < 2 or self.generations < 0:
            raise ValueError(
                f"A search needs population >= 2 and generations >= 0, "
                f"not {self.population} and {self.generations}."
            )

    @abstractmethod
    def step(
        self, swarm: Swarm, function: Objective, bounds: Tensor, t: int, generator: Generator
    ) -> Swarm:
        """Generation `t` of 1 to `generations`, with no round trip to the host."""

    def minimize(
        self,
        function: Objective,
        bounds: Tensor,
        *,
        runs: int | Sequence[int] = (),
        initial: Tensor | None = None,
        generator: Generator | None = None,
    ) -> SearchResult:
        """Search the `2 x d` box. `function` maps `runs x n x d` points to `runs x n` values.

        `runs` is the shape of the batch of independent searches. `initial` holds
        `runs x n x d` candidates, of which the best start in place of random points.
        """
        check_bounds(bounds)
        bounds = bounds.double()
        generator = generator_for(bounds.device, generator)

        def guarded(X: Tensor) -> Tensor:
            return function(X).nan_to_num(torch.inf, torch.inf, torch.inf)

        batch = (runs,) if isinstance(runs, int) else tuple(runs)
        batch = batch if initial is None else (batch or tuple(initial.shape[:-2]))
        missing = max(0, self.population - (0 if initial is None else initial.shape[-2]))
        X = bounds[0].lerp(bounds[1], uniform(generator, *batch, missing, bounds.shape[-1]))
        if initial is not None:
            X = torch.cat([initial.clamp(bounds[0], bounds[1]).expand(*batch, -1, -1), X], dim=-2)
        with torch.no_grad():
            values, index = guarded(X).topk(self.population, largest=False)
            X = pick(X, index)
            swarm = Swarm(X, values, torch.zeros_like(X), X, values)
            for t in range(1, self.generations + 1):
                swarm = self.step(swarm, guarded, bounds, t, generator)
        x, value = swarm.best()
        return SearchResult(x.squeeze(-2), value.squeeze(-1), swarm.own_best, swarm.own_best_values)

    def maximize(
        self,
        function: Objective,
        bounds: Tensor,
        *,
        runs: int | Sequence[int] = (),
        initial: Tensor | None = None,
        generator: Generator | None = None,
    ) -> SearchResult:
        """Search as `minimize` does, for the largest value."""
        found = self.minimize(
            lambda X: -function(X), bounds, runs=runs, initial=initial, generator=generator
        )
        return found._replace(value=-found.value, values=-found.values)


def check_bounds(bounds: Tensor) -> None:
    if bounds.dim() != 2 or len(bounds) != 2:
        raise ValueError(f"bounds must be 2 x d, but their shape is {tuple(bounds.shape)}.")
    if not (bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()):
        raise ValueError(f"bounds must be finite with low <= high, but are {bounds.tolist()}.")
