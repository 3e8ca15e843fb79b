"""The criterion on a history's curves, for one objective or several."""

import torch
from botorch.models import ModelListGP
from torch import Tensor

from mfbo.acquisitions.hypervolume import infer_reference
from mfbo.acquisitions.learning_curve_ehvi import LogLearningCurveEHVI
from mfbo.acquisitions.learning_curve_ei import LogLearningCurveEI
from mfbo.methods.curves.models import Curves, Fit


class CurveCriteria:
    """Holds the models: of each objective's scores, then of each constraint's slack."""

    def __init__(self, curves: Curves, fits: list[Fit], *, continues: bool) -> None:
        history, count = curves.history, curves.history.objectives
        scores = torch.stack([curves.scores(-history.Y[:, k], k) for k in range(count)], dim=-1)
        models = [curves.model(scores[:, k], fits[k]) for k in range(count)]
        models += [
            curves.model(-history.Y[:, k], fits[k], maximize=None)
            for k in range(count, history.outputs)
            if history.has(k).any()
        ]
        self.model = ModelListGP(*models) if len(models) > 1 else models[0]
        limits = dict.fromkeys(range(count, len(models)), (0.0, None))
        self.options = {"continues": continues, "constraints": limits}
        self.finished = scores[history.feasible() & (history.level == history.top)]
        self.usual = torch.stack([scores[history.has(k), k].median() for k in range(count)])
        self.plain = self._criterion(self.finished, None)

    def given(self, pending: Tensor, at_top: Tensor) -> LogLearningCurveEI:
        """Return the criterion if `m x (d+1)` pending points give their predictions.

        The `m` mask marks those that would then be results.
        """
        if not len(pending):
            return self.plain
        likely = at_top & (self.plain.log_feasible(pending).exp() > 0.5)
        forecasters = self.plain.forecasters[: len(self.usual)]
        means = torch.stack([own.moments(pending)[0] for own in forecasters], dim=-1)
        start = self.finished if len(self.finished) else self.usual.unsqueeze(0)
        return self._criterion(torch.cat([start, means[likely]]), pending)

    def _criterion(self, results: Tensor, pending: Tensor | None) -> LogLearningCurveEI:
        """Return the criterion for beating `n x k` results; before any, the usual values."""
        results = results if len(results) else self.usual.unsqueeze(0)
        options: dict = {**self.options, "X_pending": pending}
        if len(self.usual) == 1:
            return LogLearningCurveEI(self.model, best_f=results.max(), **options)
        # Scores vary by about 1, so this is a poor design in every objective.
        reference = infer_reference(results, self.usual.unsqueeze(0) - 1)
        return LogLearningCurveEHVI(self.model, front=results, ref_point=reference, **options)
