"""The criterion on a history's curves, for one objective or several."""

from itertools import groupby

import torch
from botorch.models.model import Model, ModelList
from torch import Tensor

from mfbo.acquisitions.hypervolume import infer_reference
from mfbo.acquisitions.learning_curve_ehvi import LogLearningCurveEHVI
from mfbo.acquisitions.learning_curve_ei import LogLearningCurveEI
from mfbo.methods.curves.models import Curves, Fit
from mfbo.models.curve_forecast import Forecast
from mfbo.models.tensors import indices


class CurveCriteria:
    """Holds the models: of each objective's scores, then of each constraint's slack.

    Neighbours that have the same rows share a model. A limit on a formula is a rule, and has none.
    """

    def __init__(self, curves: Curves, fits: list[Fit], *, continues: bool) -> None:
        history, count = curves.history, curves.history.objectives
        scores = torch.stack([curves.scoring(k)(history.Y[:, k]) for k in range(count)], dim=-1)
        limited = [k for k in history.learned if k >= count and history.runs.has(k).any()]
        models = _models(curves, torch.cat([scores, -history.excess], dim=-1), limited, fits)
        if history.failed and all(k >= count for k in history.learned):
            models.append(curves.success(fits[0]))  # no objective's model counts the failures
        self.model = ModelList(*models) if len(models) > 1 else models[0]
        limits = dict.fromkeys(range(count, self.model.num_outputs), (0.0, None))
        self.options = {"continues": continues, "constraints": limits}
        self.finished = scores[history.feasible() & (history.level == history.top)]
        known = [scores[history.has(k), k] for k in range(count)]
        self.usual = torch.stack([own.median() for own in known])
        if not len(self.finished):
            # All that is feasible may be poor, and what is surely below the mark is never tried.
            worst = torch.stack([own.min() for own in known]) - 1
            self.finished = (worst if limits else self.usual).unsqueeze(0)
        self.plain = self.beating(self.finished)

    def results(self, forecast: Forecast, at_top: Tensor) -> Tensor:
        """Return the `n x k` scores of those runs that should end feasible, among a mask's."""
        likely = at_top & (self.plain.log_feasible(forecast).exp() > 0.5)
        return forecast.mean[likely, : len(self.usual)]

    def beating(self, results: Tensor, pending: Tensor | None = None) -> LogLearningCurveEI:
        """Return the criterion for `n x k` results, with any `p x (d+1)` points believed."""
        options: dict = {**self.options, "X_pending": pending}
        if len(self.usual) == 1:
            return LogLearningCurveEI(self.model, best_f=results.max(), **options)
        # Scores vary by about 1, so this is a poor design in every objective.
        reference = infer_reference(results, self.usual.unsqueeze(0) - 1)
        return LogLearningCurveEHVI(self.model, front=results, ref_point=reference, **options)


def _models(curves: Curves, Y: Tensor, limited: list[int], fits: list[Fit]) -> list[Model]:
    """Return the models of the objectives and the `limited` columns of `n x outputs` values."""
    history = curves.history
    ways: dict[int, bool | None] = dict.fromkeys(range(history.objectives), True)
    ways |= dict.fromkeys(limited)

    def kind(output: int) -> int | bytes:
        return (
            output if output in history.formulas else curves.given(output, ways[output]).tobytes()
        )

    models: list[Model] = []
    for key, alike in groupby(ways, kind):
        own = list(alike)
        if isinstance(key, int):
            models.append(curves.formula(key))
        else:
            values = Y[:, indices(own, Y)]
            models.append(curves.model(values, [ways[k] for k in own], [fits[k] for k in own]))
    return models
