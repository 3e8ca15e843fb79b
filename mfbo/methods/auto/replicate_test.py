"""Noise or roughness? A surrogate cannot tell, but a second run right beside the best one can."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.spatial.distance import cdist

from mfbo.methods.auto.models import Models
from mfbo.methods.auto.region import Region
from mfbo.methods.auto.restarts import ENDING
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.noise import GROWTH, NEGLIGIBLE, REPLICATE, noise_deviations, variations

_GAP = 3e-6  # on the cube: just far enough to be another design, and too near for any ripple
_ALIKE = 0.03  # deviations: true noise comes this close once in 60 times


@dataclass
class NoiseState:
    """The two rows to compare, how far each output may differ without noise, and the verdict."""

    rows: list[int] = field(default_factory=list)
    tolerances: list[float] = field(default_factory=list)
    noisy: bool | None = None
    runs: int = 0  # at the top, when the surrogate of all runs was last asked


def propose(batch: Batch, models: Models, region: Region, state: NoiseState, depth: float) -> None:
    """Propose a run right beside the region's centre, once, if a model finds noise that matters."""
    history, row = batch.history, region.centre
    can_spare_one = history.top in batch.levels() and not batch.last_top_run()
    is_open = history.noisy is None and not state.rows
    if not (is_open and can_spare_one and history.runs.level[row] == history.top):
        return
    least, columns = NEGLIGIBLE * variations(history), models.kind.columns(history)
    if history.objectives == 1:
        least[0] = NEGLIGIBLE * depth
    deviations = noise_deviations(history, models.of(region).models, columns, row)
    X, top = (
        history.runs.X,
        np.flatnonzero(history.runs.has() & (history.runs.level == history.top)),
    )
    is_ending = batch.left < ENDING * history.costs[-1] and len(top) > state.runs
    if not (deviations > least).any() and (len(top) >= GROWTH * state.runs or is_ending):
        # A narrow region's model takes noise for a short length scale. That of all runs cannot.
        deviations = noise_deviations(history, models.whole().models, columns, row)
        state.runs = len(top)
    if not (suspected := deviations > least).any():
        return
    state.tolerances = np.where(suspected, _ALIKE * deviations, least).tolist()
    # A study that has lost its state may have run the replicate already.
    close = np.argwhere(np.tril(cdist(X[top], X[top]) < _GAP * (history.domain.dim + 1), -1))
    if len(close):
        state.rows = top[close[0]].tolist()
        judge(history, state)
        return
    x = history.domain.snap(torch.from_numpy(np.abs(X[row] - _GAP)))
    # Where no design lies right beside it, as among integers, the same one is run again.
    is_beside = batch.is_new(x, history.top) and history.domain.violation(x) == 0
    state.rows = [row, batch.add(x if is_beside else X[row], history.top, REPLICATE)]


def judge(history: History, state: NoiseState) -> None:
    """Note whether the study is `noisy`, once the replicate has finished."""
    runs = history.runs
    if not state.rows or state.noisy is not None or runs.among(Status.PENDING)[state.rows].any():
        return
    if runs.done[state.rows].all():
        state.noisy = bool((np.ptp(runs.Y[state.rows], axis=0) > state.tolerances).any())
    elif not runs.among(Status.FAILED)[state.rows].any():  # it was lost, so ask again
        state.rows = []
