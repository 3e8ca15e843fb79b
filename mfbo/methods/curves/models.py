"""Build `LearningCurveGP` on a history's curves, and carry its fit in a method's state."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mfbo.methods.curves.progress import Progress, rungs_of, shares_of
from mfbo.methods.history import History, Status
from mfbo.models.learning_curve import LearningCurveGP

_MOST_ROWS = 96  # so that a decision takes milliseconds; the designs that got furthest are kept
_GROWTH, _ITERATIONS = 1.25, 10  # in the rows, after which a fit gets a few more steps


@dataclass
class Fit:
    """A model's parameters, and how many rows there were when they were found."""

    parameters: list[float] = field(default_factory=list)
    rows: int = 0


class Curves:
    """The points that stand for the curves: each design's last one up to each rung."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.progress = Progress(history)
        self.shares = shares_of(history)

    def inputs(self, X: Tensor, level: Tensor) -> Tensor:
        """Return `n x d` designs at `n` levels, as the model takes them."""
        return torch.cat([self.history.domain.features(X), self.shares[level].unsqueeze(-1)], -1)

    def scores(self, y: Tensor, output: int = 0) -> Tensor:
        """Return `n` values as the mean of their normal scores and their standardized selves.

        Ranks part the good values from a plateau, whatever the worst are. Sizes keep a clear lead.
        """
        known = y[self._furthest(self._at_rungs(self.history.has(output)))].sort().values
        below = torch.searchsorted(known, y.contiguous())
        up_to = torch.searchsorted(known, y.contiguous(), right=True)
        ranks = (below + up_to + 1).to(y) / (2 * len(known) + 2)
        spread = known.std(correction=0).clamp_min(torch.finfo(y.dtype).tiny)
        return (torch.special.ndtri(ranks) + (y - known.mean()) / spread) / 2

    def model(
        self, y: Tensor, fit: Fit | None = None, *, maximize: bool | None = True
    ) -> LearningCurveGP:
        """Return the model of `n` values. If one way is better, a failure ends as the worst.

        An earlier `fit` is taken over, and brought up to date if that is due.
        """
        history = self.history
        failed = (history.status == Status.FAILED) & (maximize is not None)
        y = y.where(history.status == Status.DONE, torch.nan)
        rows = self._at_rungs(~y.isnan() | failed)
        kept = self._furthest(rows)
        spans = history.tensor(history.domain.feature_spans())
        model = LearningCurveGP(
            self.inputs(history.X[kept], history.level.masked_fill(failed, history.top)[kept]),
            y[kept].unsqueeze(-1),
            bounds=torch.stack([0 * spans, spans]),
            maximize=maximize,
        )
        if fit is None:
            model.custom_fit(None)
            return model
        if fit.parameters:
            vector_to_parameters(y.new_tensor(fit.parameters), model.parameters())
        if len(rows) >= _GROWTH * fit.rows:
            model.custom_fit(None, optimizer_kwargs={"iterations": _ITERATIONS})
            fit.parameters = parameters_to_vector(model.parameters()).tolist()
            fit.rows = len(rows)
        return model

    def _at_rungs(self, given: Tensor) -> Tensor:
        """Return the rows to model among those of an `n` mask, by design and then by level."""
        history = self.history
        rows = given.nonzero().squeeze(-1)
        rungs = history.level.new_tensor(rungs_of(history))
        design, level = self.progress.of_row[rows], history.level[rows]
        order = (design * (history.top + 1) + level).argsort(stable=True)
        group = (design * len(rungs) + torch.bucketize(level, rungs))[order]
        return rows[order][group.diff(append=group[-1:] + 1) > 0]

    def _furthest(self, rows: Tensor) -> Tensor:
        """Return the rows of the designs that got furthest, and among equals did best."""
        if len(rows) <= _MOST_ROWS:
            return rows
        place = self.progress.ranking.argsort()[self.progress.of_row[rows]]
        return rows[place.argsort(stable=True)[:_MOST_ROWS]]
