"""Build `LearningCurveGP` on a history's curves, and carry its fit in a method's state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from numpy import ndarray
from torch import Tensor

from mfbo.methods.curves.progress import TrainingProgress, rungs_of, shares_of
from mfbo.methods.history import History, Status
from mfbo.methods.parts.failures import SAFE
from mfbo.models.curve_kernel import SCALARS
from mfbo.models.formula import FormulaModel
from mfbo.models.learning_curve import LearningCurveGP
from mfbo.models.levels import Levels
from mfbo.models.output import Output

_MOST_ROWS = 96  # so that a decision takes milliseconds; the designs that got furthest are kept
_GROWTH, _ITERATIONS = 1.25, 10  # in the rows, after which a fit gets a few more steps
_FITTED = "raw_noise", *SCALARS, "log_lengthscale"
_TRUST = 2.0  # in the prior: a tenth of a usual search's trainings, which πBO advises
_FAR = 1e3  # a score beyond any other, for a formula that is not finite


@dataclass
class Fit:
    """An output's log noise and kernel parameters, and how many rows they were fitted on."""

    parameters: list[float] = field(default_factory=list)
    rows: int = 0

    @property
    def unexplained(self) -> float:
        """The share of the variance that is a curve's own, or noise. Before any fit it is 0."""
        if not self.parameters:
            return 0.0
        values = dict(zip(_FITTED, map(math.exp, self.parameters), strict=False))
        own = values["raw_noise"] + values["log_own_variance"]
        return own / (own + values["log_variance"])


class Curves:
    """The points that stand for the curves: each design's last one up to each rung."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.progress = TrainingProgress(history)
        self.shares = shares_of(history)

    def inputs(self, X: Tensor, level: Tensor) -> Tensor:
        """Return `n x d` designs at `n` levels, as the model takes them."""
        return torch.cat([self.history.domain.features(X), self.shares[level].unsqueeze(-1)], -1)

    def log_prior(self, X: Tensor) -> Tensor | float:
        """Return what the prior adds to the log scores of `n x d` designs.

        As in πBO, that fades with the training done. It also fades with each design whose first
        look was better than the prior's own.
        """
        history, reached = self.history, self.progress.reached
        if not history.domain.prior:
            return 0.0
        rows = history.has().nonzero().squeeze(-1)
        rows = rows[history.level[rows].argsort(stable=True)]
        own = rows[history.domain.log_prior(history.X[rows]).argmax()]
        peers = history.values[rows[history.level[rows] == history.level[own]]]
        standing = (peers >= history.values[own]).any(-1).to(X).mean()
        trained = (self.shares[reached] * (reached >= 0)).sum()
        return _TRUST * standing**2 / (1 + trained) * history.domain.log_prior(X)

    def scoring(self, output: int) -> Callable[[Tensor], Tensor]:
        """Return a map from an objective's values to scores, of which the higher is better.

        A score is the mean of a normal score and a standardized value. Ranks part the good values
        from a plateau, whatever the worst are. Sizes keep a clear lead.
        """
        rows = self._furthest(self._at_rungs(self.history.has(output)))
        known = (-self.history.Y[rows, output]).sort().values
        spread = known.std(correction=0).clamp_min(torch.finfo(known.dtype).tiny)

        def scores(values: Tensor) -> Tensor:
            y = (-values).contiguous()
            below, up_to = (torch.searchsorted(known, y, right=right) for right in (False, True))
            ranks = (below + up_to + 1).to(y) / (2 * len(known) + 2)
            return (torch.special.ndtri(ranks) + (y - known.mean()) / spread) / 2

        return scores

    def formula(self, output: int) -> FormulaModel:
        """Return the scores of an objective that the variables fix, in the place of a model."""
        history = self.history
        formula, scores = history.formulas[output], self.scoring(output)
        X = self.inputs(history.X, history.level)
        top = Levels.of(torch.ones_like(X[:1]), -1)

        def exactly(features: Tensor) -> Tensor:
            return scores(formula(history.domain.designs(features))).nan_to_num(-_FAR, _FAR, -_FAR)

        return FormulaModel(exactly, X, top)

    def given(self, output: int, maximize: bool | None) -> ndarray:
        """Return the `n` mask of an output's rows. If one way is better, failures count too."""
        runs = self.history.runs
        return runs.has(output) | (runs.among(Status.FAILED) & (maximize is not None))

    def model(
        self, Y: Tensor, maximize: Sequence[bool | None], fits: Sequence[Fit] = ()
    ) -> LearningCurveGP:
        """Return the model of `n x m` values that the same rows give.

        Earlier `fits` are taken over, and brought up to date if that is due.
        """
        history = self.history
        failed = (history.status == Status.FAILED) & (maximize[0] is not None)
        Y = Y.where((history.status == Status.DONE).unsqueeze(-1), torch.nan)
        rows = self._at_rungs(~Y[:, 0].isnan() | failed)
        kept = self._furthest(rows)
        X = self.inputs(history.X[kept], history.level.masked_fill(failed, history.top)[kept])
        model = LearningCurveGP(X, Y[kept], bounds=self._bounds(), maximize=maximize)
        return _fitted(model, fits, len(rows))

    def success(self, fit: Fit) -> LearningCurveGP:
        """Return a model of the latest designs' ends, which is above 0 where training works."""
        history, progress = self.history, self.progress
        failed = progress.highest(history.level, history.status == Status.FAILED) >= 0
        known = (failed | (progress.reached >= 0)).nonzero().squeeze(-1)
        kept = known[-_MOST_ROWS:]
        X = self.inputs(progress.X[kept], torch.full_like(kept, history.top))
        labels = 1 - 2 * failed[kept].to(X).unsqueeze(-1)
        model = LearningCurveGP(X, labels - SAFE, bounds=self._bounds(), maximize=None)
        return _fitted(model, [fit], len(known))

    def _bounds(self) -> Tensor:
        spans = self.history.tensor(self.history.domain.feature_spans())
        return torch.stack([0 * spans, spans])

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


def _fitted(model: LearningCurveGP, fits: Sequence[Fit], rows: int) -> LearningCurveGP:
    if not fits:
        model.custom_fit(None)
        return model
    values = Output(model).values
    parts = [values[name].detach().view(len(fits), -1) for name in _FITTED]
    if all(fit.parameters for fit in fits):
        saved = parts[0].new_tensor([fit.parameters for fit in fits])
        for part, own in zip(
            parts, saved.split([part.shape[1] for part in parts], -1), strict=True
        ):
            part.copy_(own)
    if rows >= _GROWTH * min(fit.rows for fit in fits):
        model.custom_fit(None, optimizer_kwargs={"iterations": _ITERATIONS})
        found = torch.cat(parts, dim=-1).tolist()
        for fit, parameters in zip(fits, found, strict=True):
            fit.parameters, fit.rows = parameters, rows
    return model
