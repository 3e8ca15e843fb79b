"""Training rows as the algebra takes them: not too many, warped, and with their known noise."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfbo.models.fitting.hyperparameters import FitSettings
from mfbo.models.kernels import distances
from mfbo.models.posterior import Rows
from mfbo.models.tensors import on_host
from mfbo.models.warp import Warp
from mfbo.same_design import RESOLUTION


def thinned(rows: Rows, most: int | None) -> Rows:
    """Return at most so many rows of a level: its lowest, its highest, and a sample in between.

    Each kind makes a third. The extremes, of any output, are kept since an optimum is sought there.
    """
    if most is None or max(rows.counts) <= most:
        return rows
    kept = []
    start = 0
    extremes = 2 * (most // 3)
    for level, count in enumerate(rows.counts):
        own = np.arange(count)
        if count > most:
            ranks = on_host(rows.at(level).y).argsort(-1, kind="stable").argsort(-1)
            inwards = np.minimum(ranks, count - 1 - ranks).min(0).argsort(kind="stable")
            middle = inwards[extremes:][ranks[0, inwards[extremes:]].argsort()]
            even = np.linspace(0, len(middle) - 1, most - extremes).astype(int)
            own = np.sort([*inwards[:extremes], *middle[even]])
        kept.append(start + own)
        start += count
    index = rows.level.new_tensor(np.concatenate(kept))
    return replace(rows[index], counts=tuple(map(len, kept)))


def warped(rows: Rows, warp: Warp) -> Rows:
    """Return rows with latent values, and their noise as the slope of the warp there scales it."""
    warp = warp.at(rows.level)
    z = warp.latent(rows.y)
    # Fantasies share one factor, and so their noise.
    typical = z.mean(list(range(z.dim() - rows.noise.dim()))) if z.dim() > rows.noise.dim() else z
    return replace(rows, y=z, noise=rows.noise * (-2 * warp.log_slope(typical)).exp())


def in_latent_units(rows: Rows, warp: Warp | None, span: Tensor, settings: FitSettings) -> Rows:
    """Return a fit's rows warped, and where no noise is allowed for, with that of repeats."""
    if warp is not None:
        rows = warped(rows, warp)
    if settings.noisy is False and not settings.known_noise:
        return replace(rows, noise=rows.noise + _repeat_scatter(rows, span))
    return rows


def _repeat_scatter(rows: Rows, span: Tensor) -> Tensor:
    """Return the variance of the outputs at each row's input and level: `m x n`, mostly zero.

    No noise-free model can pass through repeats that disagree; this much noise lets it average.
    """
    points = torch.cat([rows.x[0] / span, rows.level[0].unsqueeze(-1).to(rows.x)], dim=-1)
    repeats = distances(points, points) < RESOLUTION
    first, second = repeats.nonzero().unbind(-1)
    gaps = (rows.y[:, first] - rows.y[:, second]).square()
    return rows.y.new_zeros(rows.y.shape).index_add_(1, first, gaps) / repeats.sum(-1)
