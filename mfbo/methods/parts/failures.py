"""Learn where the simulator fails, level by level."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from mfbo.methods.history import History, Status
from mfbo.methods.parts.kriging import fit_model, unfitted_model
from mfbo.models.kernels import squared_distances
from mfbo.models.output import Output

# On a scale from -1 (fails) to 1 (works). Above zero, since an unexplored region always looks
# promising: at even odds, the search would probe its edge and lose every other run.
SAFE = 0.4
_NEARBY, _RECENT = 0.3, 10  # times the cube's diagonal; in runs


@dataclass(frozen=True)
class FailureModel:
    """Kriging of success over the levels that have failed. A level that never has is not blamed."""

    history: History
    output: Output
    fails: Tensor  # L

    def risk(self, features: Tensor, level: Tensor) -> Tensor:
        """Return 0 for `... x features` points that should work at `...` levels, and else more."""
        query = self.output.query(self.history.inputs(features.detach(), level))
        return (SAFE - self.output.latent.mean(*query)).clamp_min(0) * self.fails[level]


def learn_failures(history: History, warm_start: dict[str, Any] | None) -> FailureModel | None:
    if not history.failed or not (failed := _telling_failures(history)).any():
        return None
    runs = history.runs
    levels = np.arange(history.top + 1)
    fails = np.isin(levels, runs.level[failed]) & np.isin(levels, runs.level[runs.done])
    rows = (failed | runs.done) & fails[runs.level]
    if not rows.any():
        return None
    labels = 1.0 - 2 * failed
    if history.uncertainty is None:
        model = fit_model(history, rows, labels, [warm_start], noisy=None, kernel="matern52")
    else:
        # A fit to a few failures may blame a thin stripe of the wrong input. The parts of every
        # design would cross that, so here all inputs keep the same, usual length scale.
        model = unfitted_model(history, rows, labels, noisy=True, kernel="matern32")
    return FailureModel(history, Output(model), history.tensor(fails))


def near_blind_failures(history: History) -> Callable[[Tensor], Tensor] | None:
    """While top runs have only failed, return a map from `... x d` designs to 1 near them, else 0.

    No model can tell where they work yet, and the search would try the same place again and again.
    """
    runs = history.runs
    top = history.runs.level == history.top
    if not history.failed or (top & runs.done).any():
        return None
    failed = history.tensor(runs.X[top & runs.among(Status.FAILED)])
    reach = (_NEARBY / 2) ** 2 * history.domain.dim
    return lambda X: (squared_distances(X, failed) < reach).any(-1).to(X)


def _telling_failures(history: History) -> np.ndarray:
    """Return the `n` mask of failures that are recent, or have another nearby at their level.

    A lone one may have been a lost licence, and must not bar the optimum for good.
    """
    failed = history.runs.among(Status.FAILED)
    rows = np.flatnonzero(failed)
    X, level = history.runs.X[rows], history.runs.level[rows]
    near = cdist(X, X) < _NEARBY * math.sqrt(history.domain.dim)
    lone = (near & (level == level[:, None])).sum(-1) == 1
    failed[rows] = ~lone | (rows >= len(history) - _RECENT)
    return failed
