"""Which runs a local model sees."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mfbo.methods.history import History

_MOST_ROWS = 500  # at one level, on a CPU. A GPU takes as many as the model does


class Window(NamedTuple):
    """The part of the cube that a local model is for."""

    centre: ndarray  # d
    radius: float


def nearby(history: History, rows: ndarray, window: Window) -> ndarray:
    """Return the runs within the radius, or else enough of the nearest, at each level."""
    gaps = gaps_from(history, window.centre)
    kept = np.zeros_like(rows)
    inside = gaps.max(-1) <= window.radius * (1 + 1e-9)
    # Those inside come first. A model that missed a run in a corner would ask for it again.
    distance = np.linalg.norm(gaps, axis=-1) + gaps.shape[-1] * ~inside
    for level in range(history.top + 1):
        own = np.flatnonzero(rows & (history.runs.level == level))
        least = 5 * (history.domain.dim + 1) * (1 if level == history.top else 2)
        count = min(max(inside[own].sum(), least), len(own) if history.on_gpu else _MOST_ROWS)
        kept[own[distance[own].argsort(kind="stable")[:count]]] = True
    return kept


def feature_bounds(history: History, rows: ndarray, window: Window | None) -> ndarray:
    """Return the `2 x features` box that the priors of a model of these rows refer to."""
    domain, level = history.domain, history.runs.level
    span = domain.feature_spans()
    if window is None:
        return np.stack([0 * span, span])
    highest = rows & (level == level[rows].max())
    reach = np.median(gaps_from(history, window.centre)[highest].max(-1))
    span[: domain.dim - len(domain.categories)] = min(1.0, max(2 * window.radius, reach))
    centre = domain.host_features(window.centre)
    return np.stack([centre - span / 2, centre + span / 2])


def gaps_from(history: History, x: ndarray) -> ndarray:
    """Return how far each run is from a `d` point along each feature: `n x features`."""
    domain = history.domain
    gaps = domain.host_features(history.runs.X) - domain.host_features(x)
    return np.abs(gaps) / domain.feature_spans()
