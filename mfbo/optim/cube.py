"""Maximize a score on the unit cube: sample, search with a population, then polish the best few."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from mfbo.models.tensors import constant, is_gpu
from mfbo.optim.newton import newton
from mfbo.optim.polish import polish
from mfbo.optim.population import Objective, PopulationSearch
from mfbo.optim.pso import PSO
from mfbo.optim.sampling import pick, uniform
from mfbo.optim.slime import ISMA, SMA

# Shorter than the papers' searches: the raw samples find the basins, and the polish their tops.
SEARCHES: dict[str, PopulationSearch] = {
    "isma": ISMA(population=24, generations=12),
    "sma": SMA(population=48, generations=24),
    "pso": PSO(population=48, generations=20),
}
_FINALISTS, _HEAT, POLISH_ITERATIONS = 3, 3, 40
GPU_POPULATION = 2048  # a call costs a GPU about the same for thousands of points as for ten


def resolve_search(optimizer: str | PopulationSearch, device: torch.device) -> PopulationSearch:
    """Return a search as it is given, or the one of that name at a size that suits the device."""
    if isinstance(optimizer, PopulationSearch):
        return optimizer
    if optimizer not in SEARCHES:
        raise ValueError(
            f"optimizer={optimizer!r} is not one of {list(SEARCHES)}, "
            "or a search such as ISMA(generations=200)."
        )
    search = SEARCHES[optimizer]
    return replace(search, population=GPU_POPULATION) if is_gpu(device) else search


def maximize_on_cube(
    score: Objective,
    runs: int,
    dim: int,
    search: PopulationSearch,
    generator: Generator,
    *,
    raw_samples: int = 512,
    num_polished: int = 6,
    polish_iterations: int = POLISH_ITERATIONS,
    newton_steps: int = 0,
    initial: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return each run's best `dim` point and its score.

    `initial` adds `runs x n x dim` candidates. `newton_steps` take the place of the BFGS polish.
    """
    raw = uniform(generator, runs, raw_samples, dim)
    # Acquisitions often peak on faces and edges, which a uniform sample never touches.
    raw[:, ::2] = (1.5 * raw[:, ::2] - 0.25).clamp(0, 1)
    if initial is not None:
        raw = torch.cat([initial.expand(runs, -1, -1), raw], dim=-2)
    with torch.no_grad():
        values = score(raw).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    if search.generations:
        kept = min(max(search.population, 64, 10 * num_polished), raw.shape[-2])
        values, index = values.topk(kept)
        raw = pick(raw, index)
        bounds = constant(((0.0,) * dim, (1.0,) * dim), raw.device)
        start = raw[:, : search.population]
        found = search.maximize(score, bounds, initial=start, generator=generator)
        raw, values = torch.cat([found.population, raw], -2), torch.cat([found.values, values], -1)
    X = raw
    if num_polished and newton_steps:
        X, values = newton(score, _best_apart(raw, values, num_polished), steps=newton_steps)
    elif num_polished:
        X = _best_apart(raw, values, num_polished)
        if num_polished > _FINALISTS:  # a few steps show which basins are worth finishing
            X = _best_apart(*polish(score, X, iterations=_HEAT), _FINALISTS)
        X, values = polish(score, X, iterations=polish_iterations)
    value, index = values.max(-1, keepdim=True)
    return pick(X, index).squeeze(-2), value.squeeze(-1)


def _best_apart(X: Tensor, values: Tensor, count: int) -> Tensor:
    """Return the best `count` of `runs x n x d` points that do not share a basin."""
    chosen = [pick(X, values.argmax(-1, keepdim=True))]
    for _ in range(count - 1):
        near = torch.linalg.vector_norm(X - chosen[-1], dim=-1) < 0.1 * X.shape[-1] ** 0.5
        values = values.masked_fill(near, -torch.inf)
        chosen.append(pick(X, values.argmax(-1, keepdim=True)))
    return torch.cat(chosen, dim=-2)
