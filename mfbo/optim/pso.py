"""Particle swarm optimization with Clerc's constriction."""

from dataclasses import dataclass

from torch import Generator, Tensor

from mfbo.optim.population import Objective, PopulationSearch, Swarm
from mfbo.optim.sampling import uniform


@dataclass(frozen=True, kw_only=True)
class PSO(PopulationSearch):
    """Particle swarm optimization: each is pulled towards its own best point and the swarm's.

    Args:
        inertia: The share of its velocity that a particle keeps.
        pull: The largest weight of each pull.
    """

    inertia: float = 0.7298
    pull: float = 1.49618

    def velocity(self, swarm: Swarm, generator: Generator) -> Tensor:
        """Return the next `runs x N x d` velocities."""
        own, social = uniform(generator, 2, *swarm.X.shape)
        pulls = own * (swarm.own_best - swarm.X) + social * (swarm.best()[0] - swarm.X)
        return self.inertia * swarm.velocity + self.pull * pulls

    def step(
        self, swarm: Swarm, function: Objective, bounds: Tensor, t: int, generator: Generator
    ) -> Swarm:
        velocity = self.velocity(swarm, generator)
        free = swarm.X + velocity
        X = free.clamp(bounds[0], bounds[1])
        return swarm.moved(X, function(X), velocity * (free == X))
