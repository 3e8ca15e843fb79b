"""Sobol indices of a surrogate's mean at the top fidelity, over the whole box."""

from typing import NamedTuple

import torch
from torch.quasirandom import SobolEngine

from mfbo.study.surrogates import OutputModels


class SobolIndex(NamedTuple):
    """A variable's shares of an output's variance.

    Attributes:
        first: What it causes alone.
        total: That, and what it causes together with others.
    """

    first: float
    total: float


@torch.no_grad()
def sobol_indices(models: OutputModels, output: str, samples: int) -> dict[str, SobolIndex]:
    """Return each variable's, by the estimators of Saltelli et al. (2010) and of Jansen."""
    history = models.planner.history()
    domain = history.domain
    drawn = SobolEngine(2 * domain.dim, scramble=True, seed=0).draw(samples, dtype=torch.float64)
    first, second = drawn.to(history.device).chunk(2, -1)

    def mean(X: torch.Tensor) -> torch.Tensor:
        return models.mean(output, domain.snap(X))

    base, other = mean(first), mean(second)
    columns = torch.arange(domain.dim, device=history.device)
    changes = torch.stack([mean(second.where(columns == k, first)) - base for k in columns])
    variance, middle = torch.var_mean(torch.cat([base, other]))
    parts = torch.stack([(other - middle) * changes, changes.square() / 2]).mean(-1)
    indices = (parts / variance).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1).T.tolist()
    return dict(zip(models.space.free, map(SobolIndex._make, indices), strict=True))
