"""Fit levels that hardly differ as one process, whose noise stands for their discrepancies.

A fit from the cheapest level up learns the shared process from that level's runs alone. Where
those are not most of the runs, and the levels are alike, it wastes the others.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfbo.models.fitting.hyperparameters import FitSettings, Hyperparameters
from mfbo.models.posterior import Rows, solve
from mfbo.models.tensors import at_level, indices

# Nats by which each further level must pay for its own constant, factor and process.
COST_OF_A_LEVEL = 3.0
_MOST_AT_THE_LOWEST = 2 / 3
_MOST_MISFIT = 4.0  # for each run: errors of twice the size that the process expects


def may_pool(rows: Rows, settings: FitSettings) -> bool:
    """Return whether to try it. Fits on samples of the rows could not be compared."""
    n = len(rows)
    eligible = settings.form == "carried" and not settings.first_level and n <= settings.max_points
    return eligible and rows.counts[0] < _MOST_AT_THE_LOWEST * n


def as_one_level(hyper: Hyperparameters) -> Hyperparameters:
    """Return the lowest level's values, with the next one's variance as their noise."""
    return Hyperparameters(
        log_lengthscale=hyper.log_lengthscale[:, :1],
        log_variance=hyper.log_variance[:, :1],
        beta=hyper.beta[:, :0],
        parent=hyper.parent[:, :0],
        log_noise=hyper.log_variance[:, 1:2],
        kernel_index=hyper.kernel_index[:, :1],
        has_noise=torch.ones_like(hyper.has_noise[:, :1]),
        pooled=torch.zeros_like(hyper.pooled),
    )


def as_levels(
    one: Hyperparameters, like: Hyperparameters, span: Tensor, settings: FitSettings
) -> Hyperparameters:
    """Return the inverse of `as_one_level`. Levels that have noise in `like` keep having some."""
    above = like.beta.shape[-1]
    lengths = settings.usual_discrepancy(one.log_lengthscale, span).expand(-1, above, -1)
    return replace(
        like,
        log_lengthscale=torch.cat([one.log_lengthscale, lengths], dim=1),
        log_variance=torch.cat([one.log_variance, one.log_noise.expand(-1, above)], dim=1),
        beta=torch.ones_like(like.beta),
        parent=indices(range(above), span).expand_as(like.parent),
        log_noise=one.log_noise.expand_as(like.log_noise),
        kernel_index=one.kernel_index.expand_as(like.kernel_index),
        pooled=torch.ones_like(like.pooled),
    )


def explains(hyper: Hyperparameters, rows: Rows, centre: Tensor, settings: FitSettings) -> Tensor:
    """Return for which of m outputs the levels of a pooled fit still account for the latent rows.

    They do not if its noise was real, or roughness: a smooth discrepancy cannot stand for that.
    """
    rows = replace(rows, noise=rows.noise + at_level(hyper.noise(), rows.level))
    gamma = solve(hyper.process(centre, settings.trend), rows, settings.nugget).gamma
    misfit = ((rows.y - rows.y.mean(-1, keepdim=True)) * gamma.squeeze(-1)).sum(-1)
    return misfit <= _MOST_MISFIT * len(rows)
