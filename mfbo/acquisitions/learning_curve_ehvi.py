"""Whether to start a design or to train one further, when there are several objectives."""

from collections.abc import Mapping

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.hypervolume import Boxes, log_volume
from mfbo.acquisitions.learning_curve_ei import LogLearningCurveEI
from mfbo.acquisitions.tails import log_improvement


class LogLearningCurveEHVI(LogLearningCurveEI):
    """`LogLearningCurveEI` with the hypervolume added to a front in place of the improvement.

    A look at a curve is taken to bring good or bad news for all objectives alike.

    Args:
        model: A `ModelListGP` of `LearningCurveGP`s, with the k objectives' first. Each of those
            says which way is better.
        front: The `n x k` final values so far.
        ref_point: `k` values from which hypervolume is measured.
        continues: As in `LogLearningCurveEI`, like `constraints` and `X_pending`.
    """

    signs: Tensor

    def __init__(
        self,
        model: Model,
        *,
        front: Tensor,
        ref_point: Tensor,
        continues: bool = True,
        constraints: Mapping[int, tuple[float | None, float | None]] | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(
            model, best_f=0.0, continues=continues, constraints=constraints, X_pending=X_pending
        )
        count = len(ref_point)
        if not 1 < count <= len(self.outputs) or front.shape[1:] != (count,):
            raise ValueError(
                f"front must be n x k and ref_point k, for 2 to {len(self.outputs)} objectives, "
                f"but they are {tuple(front.shape)} and {tuple(ref_point.shape)}."
            )
        signs = [-1.0 if output.maximize is False else 1.0 for output in self.outputs[:count]]
        self.register_buffer("signs", self.news.new_tensor(signs), persistent=False)
        self.boxes = Boxes(self.signs * front, self.signs * ref_point)

    def _log_gains(self, X: Tensor) -> Tensor:
        forecasts = zip(*(own(X) for own in self.forecasters[: len(self.signs)]), strict=True)
        mean, settled, left = (torch.stack(part, -1)[..., None, :, None] for part in forecasts)
        after = self.signs.unsqueeze(-1) * mean + settled * self.news[:, None, None]
        return log_volume(self.boxes.log_sides(log_improvement(after - self.boxes.edges, left)))
