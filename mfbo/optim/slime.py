"""The slime mould algorithm (Li et al. 2020) and its improved form (Guan, Zhi and Wang 2025).

Symbols follow the papers: agents X with values S, the best point b, a weight W, two partners
A and B drawn afresh for each coordinate, and the chance p of a move around b.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mfbo.optim.population import Objective, PopulationSearch, Swarm
from mfbo.optim.sampling import integers, pick, uniform

_TINY = 1e-300


def _gaps(swarm: Swarm, best_value: Tensor) -> Tensor:
    """S less the best value so far, `runs x N x 1`. Missing values count as the worst."""
    gaps = (swarm.values - best_value).nan_to_num(-1.0, -1.0, -1.0)
    return gaps.where(gaps >= 0, gaps.amax(-1, keepdim=True).clamp_min(0)).unsqueeze(-1)


def _weights(gaps: Tensor, leaders: float, draw: Tensor) -> Tensor:
    """W, above 1 for the best `leaders` agents and below 1 for the rest."""
    behind = gaps - gaps.amin(-2, keepdim=True)
    size = (1 + behind / (behind.amax(-2, keepdim=True) + _TINY)).log10()
    rank = gaps.argsort(-2).argsort(-2) + 1
    return 1 + draw * size.where(rank <= leaders, -size)


def _partners(X: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    first, second = integers(generator, X.shape[-2], 2, *X.shape)
    return X.gather(-2, first), X.gather(-2, second)


@dataclass(frozen=True, kw_only=True)
class _Slime(PopulationSearch):
    redraw: float
    diagonal: bool = False

    def _redrawn(self, X: Tensor, bounds: Tensor, draws: Tensor) -> Tensor:
        fresh = bounds[0].lerp(bounds[1], draws[0, ..., :1] if self.diagonal else draws[0])
        return fresh.where(draws[1, ..., :1] < self.redraw, X).clamp(bounds[0], bounds[1])


@dataclass(frozen=True, kw_only=True)
class SMA(_Slime):
    """The slime mould algorithm as published, whose pull to the origin favours optima there.

    Args:
        redraw: The share of the agents that start afresh in each generation.
        diagonal: Whether they start on the box's diagonal, as in the SMA authors' code.
    """

    redraw: float = 0.03

    def step(
        self, swarm: Swarm, function: Objective, bounds: Tensor, t: int, generator: Generator
    ) -> Swarm:
        X = swarm.X
        (b, best_value) = swarm.best()
        draws = uniform(generator, 6, *X.shape)
        gaps = _gaps(swarm, best_value)
        left = 1 - t / self.generations
        W = _weights(gaps, self.population / 2, draws[0])
        (A, B) = _partners(X, generator)
        around_best = b + math.atanh(left) * (2 * draws[1] - 1) * (W * A - B)
        shrunk = left * (2 * draws[2] - 1) * X
        X = around_best.where(draws[3] < gaps.tanh(), shrunk)
        X = self._redrawn(X, bounds, draws[4:])
        return swarm.moved(X, function(X))


@dataclass(frozen=True, kw_only=True)
class ISMA(_Slime):
    """The improved slime mould algorithm: an agent keeps its move, its opposite or a Cauchy step.

    So a generation scores three points for each agent.

    Args:
        redraw: The share of the agents that start afresh in each generation.
        diagonal: Whether they start on the box's diagonal.
        as_printed: Whether steps scale with the distance from the origin, and p depends on the
            function's units, as in the paper. The default form has neither bias.
    """

    redraw: float = 0.3
    as_printed: bool = False

    def step(
        self, swarm: Swarm, function: Objective, bounds: Tensor, t: int, generator: Generator
    ) -> Swarm:
        X = swarm.X
        (b, best_value) = swarm.best()
        N = self.population
        progress = t / self.generations
        draws = uniform(generator, 6, *X.shape)
        gaps = _gaps(swarm, best_value)
        leaders = (N + 1) / 2 + (N - 1) / 2 * math.cos(math.pi * progress)
        W = _weights(gaps, leaders, draws[0])
        (A, B) = _partners(X, generator)
        stride = 2.5 / (1 + math.exp(10 * progress)) * (2 * draws[1] - 1)
        shrink = math.exp(-((4 * progress) ** 2))
        if self.as_printed:
            around_best = b + stride * (2 * W * b - A - B)
            shrunk = shrink * X
            p = gaps.tanh()
        else:
            around_best, shrunk = b + stride * W * (2 * b - A - B), b + shrink * (X - b)
            p = (gaps / (gaps.sort(-2).values[..., N // 2, None, :] + _TINY)).tanh()
        X = self._redrawn(around_best.where(draws[2] < p, shrunk), bounds, draws[4:])

        opposite = X.amin(-2, keepdim=True) + X.amax(-2, keepdim=True) - X
        cauchy = b + (b if self.as_printed else (X - b).abs()) * (math.pi * (draws[3] - 0.5)).tan()
        tried = torch.cat([X, opposite, cauchy], dim=-2).clamp(bounds[0], bounds[1])
        values, kind = function(tried).unflatten(-1, (3, N)).min(-2)
        return swarm.moved(pick(tried, kind * N + torch.arange(N, device=X.device)), values)
