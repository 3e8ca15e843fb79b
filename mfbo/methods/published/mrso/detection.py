"""MRSO's detection of promising areas: the local minima of a surrogate.

Each way maps a function of `... x n x d` points on the unit cube to `n x d` minimizers.
"""

import math

import torch
from torch import Generator, Tensor

from mfbo.models.kernels import distances
from mfbo.optim.polish import polish
from mfbo.optim.population import Objective
from mfbo.optim.sampling import integers, latin_hypercube, normal, pick, uniform

_SIZE = 100  # starts, runs, individuals


def by_bfgs(function: Objective, dim: int, generator: Generator) -> Tensor:
    """Local searches from a Latin hypercube, all in one batch."""
    starts = latin_hypercube(generator, 1, _SIZE, dim)
    return polish(lambda X: -function(X), starts, iterations=200, tolerance=1e-12)[0][0]


def by_ga(function: Objective, dim: int, generator: Generator) -> Tensor:
    """Independent runs of a genetic algorithm, as a batch. Each returns its best."""

    def scored(X: Tensor) -> Tensor:
        return torch.cat([function(runs) for runs in X.split(5)])  # small enough for the cache

    X = uniform(generator, _SIZE, _SIZE, dim)
    values = scored(X)
    for _ in range(100):
        elite = pick(X, values.argmin(-1, keepdim=True))
        entrants = integers(generator, _SIZE, _SIZE, _SIZE, 5)
        winner = values.gather(-1, entrants.flatten(1)).view_as(entrants).argmin(-1, keepdim=True)
        mothers, fathers = pick(X, entrants.gather(-1, winner).squeeze(-1)).chunk(2, dim=1)
        share, crosses = uniform(generator, 2, _SIZE, _SIZE // 2, 1)
        share = share * (crosses < 0.9)
        X = torch.cat([mothers.lerp(fathers, share), fathers.lerp(mothers, share)], dim=1)
        mutates = uniform(generator, *X.shape) < 1 / dim
        X = X + 0.2 * mutates * normal(generator, *X.shape)
        X = torch.cat([elite, X[:, 1:]], dim=1).clamp(0, 1)
        values = scored(X)
    return pick(X, values.argmin(-1, keepdim=True)).squeeze(1)


def by_meda(function: Objective, dim: int, generator: Generator) -> Tensor:
    """Return all individuals of one run of a multimodal estimation-of-distribution algorithm."""
    X = latin_hypercube(generator, _SIZE, dim)
    values = function(X)
    for _ in range(200):
        niche, leaders = _niches(X, values, 2 + int(integers(generator, 9)))
        same = (niche.unsqueeze(-1) == niche).to(X)
        count = same.sum(-1, keepdim=True)
        mean = same @ X / count
        deviation = (same @ (X - mean).square() / (count - 1).clamp_min(1)).sqrt()
        cauchy = (math.pi * (uniform(generator, *X.shape) - 0.5)).tan()
        steps = cauchy.where(uniform(generator, _SIZE, 1)[niche] < 0.5, normal(generator, *X.shape))
        local = X[leaders].repeat(5, 1) + 1e-4 * normal(generator, 5 * len(leaders), dim)
        children = torch.cat([mean + deviation * steps, local]).clamp(0, 1)
        # Each individual gives way to the best of the children whose nearest it is.
        individuals = torch.arange(_SIZE, device=X.device).unsqueeze(-1)
        rivals = distances(children, X).argmin(-1) == individuals
        best, child = function(children).where(rivals, torch.inf).min(-1)
        X = children[child].where((best < values).unsqueeze(-1), X)
        values = values.minimum(best)
    return X


def _niches(X: Tensor, values: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return each individual's niche, and the leaders, which in turn take their nearest."""
    gaps = distances(X, X)
    niche = torch.full_like(values, -1, dtype=torch.long)
    leaders = []
    for index, start in enumerate(range(0, len(X), size)):
        taken = niche >= 0
        leaders.append(values.masked_fill(taken, torch.inf).argmin(0, keepdim=True))
        nearest = gaps[leaders[-1]][0].masked_fill(taken, torch.inf)
        niche[nearest.topk(min(size, len(X) - start), largest=False).indices] = index
    return niche, torch.cat(leaders)


DETECTIONS = {"bfgs": by_bfgs, "ga": by_ga, "meda": by_meda}
