"""Noise or roughness? A surrogate cannot tell, but a second run right beside the best one can."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.spatial.distance import cdist

from mfbo.methods.auto.models import GROWTH, Models
from mfbo.methods.auto.trust_region import TrustRegion
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch

_GAP = 3e-6  # on the cube: just far enough to be another design, and too near for any ripple
_WORTH_ASKING = 2e-3  # of the objective's depth. Less noise than that would change no decision
_ALIKE = 0.03  # deviations: true noise comes this close once in 60 times


@dataclass
class NoiseState:
    """The two rows to compare, the noise that the surrogate believed in, and the verdict."""

    rows: list[int] = field(default_factory=list)
    deviation: float = 0.0
    noisy: bool | None = None
    runs: int = 0  # at the top, when the surrogate of all runs was last asked
    output: int = 0  # of several objectives, the one that seemed noisy


def propose(batch: Batch, models: Models, region: TrustRegion, state: NoiseState) -> bool:
    """Propose a run right beside the region's best, once, if a surrogate believes in noise.

    Return whether it did.
    """
    history, best = batch.history, region.best
    if best is None or not may_ask(batch, state, best):
        return False
    deviation = models.of(region).noise
    runs = len(_top_rows(history))
    if not deviation and runs >= GROWTH * state.runs:
        # A narrow region's surrogate takes noise for a short length scale. That of all runs cannot.
        deviation = models.whole().noise
        state.runs = runs
    return ask(batch, state, best, deviation, models.depth())


def may_ask(batch: Batch, state: NoiseState, row: int) -> bool:
    """Return whether the question is open, and a run beside that of this row could settle it."""
    history = batch.history
    can_spare_one = history.top in batch.levels() and not batch.last_top_run()
    is_open = history.noisy is None and not state.rows
    return is_open and can_spare_one and bool(history.runs.level[row] == history.top)


def ask(batch: Batch, state: NoiseState, best: int, deviation: float, depth: float) -> bool:
    """Propose the run beside row `best`, if noise of this `deviation` would matter."""
    if deviation < _WORTH_ASKING * depth:
        return False
    history = batch.history
    top = _top_rows(history, state.output)
    X = history.runs.X
    # A study that has lost its state may have run the replicate already.
    close = np.argwhere(np.tril(cdist(X[top], X[top]) < _GAP * (history.domain.dim + 1), -1))
    if len(close):
        state.rows = top[close[0]].tolist()
        state.deviation = deviation
        judge(history, state)
        return False
    x = history.domain.snap(torch.from_numpy(np.abs(X[best] - _GAP)))
    if not batch.is_new(x, history.top) or history.domain.violation(x) > 0:
        return False
    state.rows = [best, batch.add(x, history.top, "replicate")]
    state.deviation = deviation
    return True


def judge(history: History, state: NoiseState) -> None:
    """Note whether the study is `noisy`, once the replicate has finished."""
    if state.rows and state.noisy is None and history.runs.has(state.output)[state.rows].all():
        gap = np.ptp(history.runs.Y[state.rows, state.output])
        state.noisy = bool(gap > _ALIKE * state.deviation)


def _top_rows(history: History, output: int = 0) -> np.ndarray:
    return np.flatnonzero(history.runs.has(output) & (history.runs.level == history.top))
