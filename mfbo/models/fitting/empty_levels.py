"""The prior of a level that has no runs. The levels that have some are fitted without it."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.models.fitting.hyperparameters import FitSettings, Hyperparameters, output_scales
from mfbo.models.fitting.level_priors import DISPLACED_VARIANCE
from mfbo.models.posterior import Rows, nearest_below
from mfbo.models.tensors import constant, indices


def populated(rows: Rows) -> tuple[list[int], Rows]:
    """Return the levels that have rows, and the rows with those levels numbered from 0."""
    levels = [level for level, count in enumerate(rows.counts) if count]
    if len(levels) == len(rows.counts):
        return levels, rows
    level = indices(nearest_below(levels, len(rows.counts)), rows.level)[rows.level]
    return levels, replace(rows, level=level, counts=tuple(filter(None, rows.counts)))


def without_empty(hyper: Hyperparameters, levels: list[int], *, carried: bool) -> Hyperparameters:
    """Return the values of these levels alone. A carried one takes over the empty ones below it."""
    count = hyper.log_variance.shape[-1]
    like = hyper.log_variance
    if len(levels) == count:
        return hyper
    spans = [slice(low + 1, high + 1) for low, high in zip([-1, *levels], levels, strict=False)]
    factors = pad(hyper.beta, (1, 0), value=1.0)
    kept = indices(levels, like)
    merged = torch.stack([hyper.log_variance[:, span].logsumexp(-1) for span in spans], dim=-1)
    parents = hyper.parent[:, indices(levels[:-1], like)]
    return Hyperparameters(
        log_lengthscale=hyper.log_lengthscale[:, kept],
        log_variance=merged if carried else hyper.log_variance[:, kept],
        beta=torch.stack([factors[:, span].prod(-1) for span in spans], dim=-1)[:, 1:],
        parent=indices(nearest_below(levels, count), like)[parents],
        log_noise=hyper.log_noise[:, kept],
        kernel_index=hyper.kernel_index[:, kept],
        has_noise=hyper.has_noise[:, kept],
        pooled=hyper.pooled,
    )


def with_empty(
    hyper: Hyperparameters,
    levels: list[int],
    count: int,
    rows: Rows,
    span: Tensor,
    settings: FitSettings,
) -> Hyperparameters:
    """Return the hyperparameters of all `count` levels, from those of `levels` and their rows.

    Empty levels below one with runs share its process equally, which leaves the posterior of
    those with runs as it is. Any above them all differ from the one below as levels usually do.
    """
    if len(levels) == count:
        return hyper
    sources = [min(sum(k < level for k in levels), len(levels) - 1) for level in range(count)]
    below = sources[: levels[-1] + 1]
    above = slice(levels[-1] + 1, None)
    sharing = tuple(math.log(below.count(k)) * (settings.form == "carried") for k in sources)
    source = indices(sources, span)
    factors = pad(hyper.beta, (1, 0), value=1.0)[:, source]
    parent = indices(levels, span)[pad(hyper.parent, (1, 0))][:, source]
    for level in range(1, count):
        if sources[level] == sources[level - 1]:
            factors[:, level] = 1.0
            parent[:, level] = level - 1
    whole = Hyperparameters(
        log_lengthscale=hyper.log_lengthscale[:, source],
        log_variance=hyper.log_variance[:, source] - constant(sharing, span.device),
        beta=factors[:, 1:],
        parent=parent[:, 1:],
        log_noise=hyper.log_noise[:, source],
        kernel_index=hyper.kernel_index[:, source],
        has_noise=hyper.has_noise[:, source],
        pooled=hyper.pooled,
    )
    lengths = settings.usual_discrepancy(hyper.log_lengthscale[:, -1:], span)
    whole.log_lengthscale[:, above] = lengths
    whole.log_variance[:, above] = DISPLACED_VARIANCE + 2 * output_scales(rows)[:, -1:].log()
    return whole
