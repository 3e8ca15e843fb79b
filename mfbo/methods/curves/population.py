"""The runs that one call chooses among: forecast once, and updated as some are taken."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.methods.curves.criteria import CurveCriteria
from mfbo.methods.curves.models import Curves
from mfbo.models.curve_forecast import Forecast, joined
from mfbo.models.kernels import distances


class Runs(NamedTuple):
    """Runs that could be made. `saved` is the level that each would go on from, or -1."""

    X: Tensor  # n x d
    level: Tensor
    saved: Tensor
    spacing: Tensor  # what a new design keeps from the others; 0 for a paused one


class Population:
    """`runs`, beside `p x (d+1)` pending points. `is_left` marks those that may still be taken."""

    def __init__(
        self, runs: Runs, curves: Curves, criteria: CurveCriteria, pending: Tensor
    ) -> None:
        self.runs, self.criteria = runs, criteria
        self.results, self.criterion = criteria.finished, criteria.plain
        if len(pending):
            expected = criteria.results(criteria.plain.forecast(pending), pending[:, -1] == 1)
            self.results = torch.cat([self.results, expected])
            self.criterion = criteria.beating(self.results, pending)
        self.is_left = torch.ones_like(runs.level, dtype=torch.bool)
        self.taken = 0
        self._share = curves.shares[runs.level]
        self._trained = curves.shares[runs.saved] * (runs.saved >= 0)
        self._log_prior = curves.log_prior(runs.X)
        self._looks = self.criterion.looks(curves.inputs(runs.X, runs.level))

    def best(self, among: Tensor) -> int:
        """Return the row with the best score, of those in an `n` mask."""
        scores = self.criterion.scores_of(joined(self._looks), self._share, self._trained)
        scores = scores + self._log_prior
        return int(
            scores.clamp_min(torch.finfo(scores.dtype).min).where(among, -torch.inf).argmax()
        )

    def take(self, row: int) -> None:
        """Take a run to be pending, and to give its prediction."""
        own = slice(row, row + 1)
        if (at_top := self._share[own] == 1).any():
            forecast = Forecast(*(part[own] for part in joined(self._looks)))
            self.results = torch.cat([self.results, self.criteria.results(forecast, at_top)])
            self.criterion = self.criteria.beating(self.results)
        for looks in self._looks:
            looks.believe(row)
        self.is_left &= distances(self.runs.X, self.runs.X[own]).squeeze(-1) > self.runs.spacing
        self.taken += 1
