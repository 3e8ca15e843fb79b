"""A large batch by Thompson sampling: each run is the best design of one posterior path.

The time grows in proportion to the batch. To choose each run beside the others takes far longer.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.methods.auto import first_design
from mfbo.methods.auto.fidelity_choice import IN_A_ROW
from mfbo.methods.auto.region import Region
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Goal
from mfbo.methods.parts.batch import Batch, Run
from mfbo.methods.parts.search import Search
from mfbo.models.composite import CompositeLatent
from mfbo.models.latent import Latent
from mfbo.models.output import Output
from mfbo.models.paths import top_paths
from mfbo.models.tensors import on_host
from mfbo.optim.sampling import OwnRandomness, integers, uniform

_PATHS = 256  # that share one set of candidates
_CANDIDATES, _ON_A_GPU = 2048, 32_768
_NEAREST = 0.1  # the least share of the way from a good design to a random one in the region
_CHANGED = 20  # inputs of a candidate, on average at most, as in TuRBO (Eriksson and others, 2019)


def fill_region(search: Search, goal: Goal, region: Region, fidelities: list[Fidelity]) -> None:
    """Complete a batch with designs in a region, at the first and the last of `fidelities`."""
    batch = search.batch
    plan = planned_fidelities(batch, fidelities)
    for start in range(0, len(plan), _PATHS):
        own = plan[start : start + _PATHS]
        X = _candidates(batch, region)
        for level in {fidelity.level for fidelity in own}:
            X = search.allowed(X, level)
        points, rows = on_host(X), best_of_paths(batch, goal, search.domain.features(X), len(own))
        for row, fidelity in zip(rows, own, strict=False):
            batch.add_run(Run(points[row], fidelity))


def planned_fidelities(batch: Batch, fidelities: list[Fidelity]) -> list[Fidelity]:
    """Return those of the runs that a batch lacks and can pay for, the costliest first.

    Each at the last of `fidelities` has as many at the first as a descent would make in a row.
    """
    cheap, highest = fidelities[0], fidelities[-1]
    each = min(int(IN_A_ROW * highest.cost / cheap.cost), first_design.size(batch.history, cheap))
    group = [highest, *[cheap] * each]
    plan, left = list[Fidelity](), batch.left
    while len(batch.proposals) + len(plan) < batch.n:
        fidelity = group[len(plan) % len(group)]
        if fidelity not in batch.history.fidelities.affordable(left):
            break
        plan.append(fidelity)
        left -= fidelity.cost
    return sorted(plan, reverse=True)


def best_of_paths(batch: Batch, goal: Goal, features: Tensor, count: int) -> list[int]:
    """Return up to `count` different rows of `n x f` features, each the best of its own path.

    A design that keeps a path's limits beats all that do not, and those rank by their excess
    (Eriksson and Poloczek 2021). Several objectives get random weights for each path.
    """
    history, count = batch.history, min(count, len(features))
    if not count:
        return []
    with OwnRandomness(batch.generator):
        draws = torch.cat([_draws(Output(model).all, features, count) for model in goal.models], 1)
    worst = draws.nan_to_num(0.0, 0.0, 0.0).amax(-1, keepdim=True)
    draws = draws.where(draws.isfinite(), worst + 1)  # a formula may have no value
    objectives, excess = draws.tensor_split([history.objectives], dim=1)
    if ceilings := history.ceilings if history.objectives > 1 else {}:
        over = objectives - history.ceiling().unsqueeze(-1)
        excess = torch.cat([excess, *(over[:, k, None] for k in set(ceilings.values()))], dim=1)
    values = _scaled(objectives - objectives.amin(-1, keepdim=True))
    weights = -uniform(batch.generator, count, history.objectives, 1).log()
    values = (values / weights).amax(1)  # the Chebyshev form reaches all parts of a front
    violation = _scaled(excess.clamp_min(0)).sum(1)
    scores = values.where(violation == 0, (1 + values.amax()) * (1 + violation))
    taken: dict[int, None] = {}
    for ranking in on_host(scores.topk(count, largest=False).indices).tolist():
        taken[next(row for row in ranking if row not in taken)] = None
    return list(taken)


def _scaled(values: Tensor) -> Tensor:
    """Return `paths x m x n` values that are not negative, as shares of their means."""
    return values / values.mean(-1, keepdim=True).clamp_min(1e-300)


def _draws(latent: Any, features: Tensor, count: int) -> Tensor:
    """Return the `count x m x n` top-level values of paths of a model's m outputs."""
    if isinstance(latent, Latent):
        return top_paths(latent, features, count)
    if isinstance(latent, CompositeLatent):
        parts = top_paths(latent.parts, features, count)
        values = latent.function(features.expand(count, -1, -1), parts.mT)
        return values.nan_to_num(latent.limits[1]).clamp(*latent.limits).unsqueeze(1)
    return latent.mean(features, -1).expand(count, 1, -1)


def _candidates(batch: Batch, region: Region) -> Tensor:
    """Return different `n x d` designs in a region, at many distances from the good ones."""
    history, generator, box = batch.history, batch.generator, region.box()
    count, dim = _ON_A_GPU if history.on_gpu else _CANDIDATES, history.domain.dim
    good = history.tensor(np.vstack([history.runs.X[region.leaders], batch.designs()[:1]]))
    low, high = history.tensor(np.array([[0.0], [1.0]]) if box is None else box)
    starts = good[integers(generator, len(good), count)].clamp(low, high)
    shares = _NEAREST ** uniform(generator, count, 1)
    shares = shares * (uniform(generator, count, dim) < _CHANGED / dim)
    X = starts.lerp(low.lerp(high, uniform(generator, count, dim)), shares)
    X = history.domain.within(None, X)
    return X.unique(dim=0) if history.domain.discrete else X
