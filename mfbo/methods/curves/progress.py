"""How far each design has trained, and the levels at which runs are judged."""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.methods.curves.duplicates import duplicates
from mfbo.methods.history import History, Status

# Shares of a training: successive halving's thirds, and one more so that no long stretch is blind.
_RUNGS = (1 / 27, 1 / 9, 1 / 3, 2 / 3, 1.0)
PRUNED = "pruned"  # the tag of a run that someone else has stopped for good
_APART = 0.99  # measured costs may tie or cross, and a lower level's share must stay the smaller


class Ladder(NamedTuple):
    """The levels at which runs are judged, and whether the way up through them costs no extra."""

    rungs: list[int]
    climbs: bool


def rungs_of(history: History) -> list[int]:
    """Return the levels at which runs are judged: a few of many steps, or all of a list."""
    if not history.by_steps:
        return list(range(history.top + 1))
    return sorted({max(round(share * (history.top + 1)), 1) - 1 for share in _RUNGS})


def shares_of(history: History) -> Tensor:
    """Return each level's share of a full training's cost, which rises to 1."""
    falling = accumulate(reversed(history.costs), lambda above, cost: min(cost, _APART * above))
    costs = history.costs if history.by_steps else list(falling)[::-1]
    return history.X.new_tensor(costs) / costs[-1]


def _beaten_by(values: Tensor) -> Tensor:
    """Return `n` numbers that order `n x k` values to minimize: of several, how many beat each."""
    if values.shape[-1] == 1:
        return values[:, 0]
    return (values.unsqueeze(0) <= values.nan_to_num(torch.inf).unsqueeze(1)).all(-1).sum(-1)


class TrainingProgress:
    """Each design of a history. With k designs, it holds:

    X        k x d
    reached  k, the highest level that gave the objective, or -1
    saved    k, the highest level that a run could go on from, or -1
    is_open  k, whether it may be trained now: allowed, and not finished, failed, running or
             a duplicate
    ranking  k, the designs in order: the furthest first, and among equals the feasible and best
    of_row   n, each row's design
    """

    def __init__(self, history: History) -> None:
        ids, self.of_row = history.design.unique(return_inverse=True)
        self._none = torch.full_like(ids, -1)
        rows = torch.arange(len(history), device=history.device)
        self.X = history.X[self.highest(rows, rows >= 0)]
        self.reached = self.highest(history.level, history.has())
        self.saved = self.highest(history.level, history.resumable & history.continues)
        ended = (history.status == Status.FAILED) | (history.status == Status.PENDING)
        pruned = history.allowed.new_tensor([tag == PRUNED for tag in history.tags])
        barred = self.highest(rows, ended | pruned | ~history.allowed) >= 0
        barred |= torch.isin(ids, ids.new_tensor(duplicates(history.runs)))
        self.is_open = ~barred & (self.reached < history.top)
        at_last = history.has() & (history.level == self.reached[self.of_row])
        last = self.highest(rows, at_last)
        self.ranking = _beaten_by(history.values[last]).argsort(stable=True)
        standing = 2 * self.reached + history.feasible()[last]
        self.ranking = self.ranking[standing[self.ranking].argsort(descending=True, stable=True)]

    def highest(self, values: Tensor, rows: Tensor) -> Tensor:
        """Return each design's highest of `n` whole values among the rows of a mask, or -1."""
        return self._none.scatter_reduce(0, self.of_row, values.where(rows, -1), "amax")
