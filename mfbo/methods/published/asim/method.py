"""ASIM: a small particle swarm, each of whose particles is improved by a run of MAM."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.protocol import Method, Proposal, State
from mfbo.methods.published.asim.mam import LEAST_SIDE, Run, new_run, rank
from mfbo.optim.population import Swarm
from mfbo.optim.pso import PSO
from mfbo.optim.sampling import uniform


@dataclass(frozen=True, kw_only=True)
class MAM(Method):
    """The multipoint approximation method, restarted from random points while the budget lasts.

    For smooth constrained problems and hundreds to thousands of runs, on the top fidelity alone.
    It does best on positive variables, and on limits that are positive numbers, not zero.

    Args:
        particles: Runs that go on side by side.
        side: The side length of the first trust region, on the unit cube.
        steps: The most that one run takes.
    """

    name = "mam"
    particles: int = 1
    side: float = 0.25
    steps: int = 30

    def __post_init__(self) -> None:
        self._require("particles", self.particles >= 1, "1 or more")
        self._require("side", LEAST_SIDE <= self.side <= 1, f"from {LEAST_SIDE} to 1")
        self._require("steps", self.steps >= 1, "1 or more")

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        batch = Batch(history, n)
        level = history.top if history.fixed_level is None else history.fixed_level
        swarm = state.setdefault(f"level{level}", {})
        if not swarm:
            self._scatter(batch, swarm, history.best_row(level))
        while True:
            for run in swarm["runs"]:
                Run(batch, level, run, self.steps).advance()
            if not batch.open() or any(run["phase"] != "over" for run in swarm["runs"]):
                return batch.proposals, state
            self._next_generation(batch, swarm)

    def _scatter(self, batch: Batch, swarm: State, best_row: int | None = None) -> None:
        """Start from random points, and from the best run that the study already has."""
        starts = batch.history.domain.sample(batch.generator, self.particles)
        if best_row is not None:
            starts[0] = batch.history.X[best_row]
        swarm.update(runs=[new_run(start, self.side) for start in starts], generation=0)
        swarm.update(velocity=torch.zeros_like(starts).tolist(), best=[None] * len(starts))

    def _next_generation(self, batch: Batch, swarm: State) -> None:
        self._scatter(batch, swarm)


@dataclass(frozen=True, kw_only=True)
class ASIM(MAM):
    """A particle swarm whose particles each take a local search by `MAM`.

    Each generation halves the first trust region. Once that is too small, a new swarm starts."""

    name = "asim"
    particles: int = 5

    def _next_generation(self, batch: Batch, swarm: State) -> None:
        history = batch.history
        side = self.side / 2 ** (swarm["generation"] + 1)

        def best_of(rows: list[int | None]) -> int | None:
            known = [row for row in rows if row is not None]
            return min(known, key=lambda row: rank(history, row), default=None)

        results = [best_of(run["rows"]) for run in swarm["runs"]]
        own = [best_of(list(pair)) for pair in zip(results, swarm["best"], strict=True)]
        leader = best_of(own)
        if leader is None or side < LEAST_SIDE:
            self._scatter(batch, swarm)
            return
        # A particle whose runs all failed joins the leader.
        X, own_best = (
            history.X[[leader if r is None else r for r in rows]] for rows in (results, own)
        )
        trailing = X.new_tensor([row != leader for row in own])
        now = Swarm(X, trailing, X.new_tensor(swarm["velocity"]), own_best, trailing)
        velocity = PSO().velocity(now, batch.generator)
        starts = _put_back(X + velocity, 0.1 * uniform(batch.generator, *X.shape))
        starts = history.domain.pull_inside(starts, history.X[leader])
        swarm.update(
            runs=[new_run(start, side) for start in starts], best=own, velocity=velocity.tolist()
        )
        swarm["generation"] += 1


def _put_back(X: Tensor, depth: Tensor) -> Tensor:
    """Return the points with each coordinate that left the cube put `depth` inside that face."""
    return torch.where(X < 0, depth, torch.where(X > 1, 1 - depth, X))
