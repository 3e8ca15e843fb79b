"""Whether to start a design or to train one further, when there are several objectives."""

from collections.abc import Mapping

from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.hypervolume import Boxes, log_volume
from mfbo.acquisitions.learning_curve_ei import LogLearningCurveEI
from mfbo.acquisitions.tails import log_improvement
from mfbo.models.curve_forecast import Forecast
from mfbo.models.tensors import constant


class LogLearningCurveEHVI(LogLearningCurveEI):
    """`LogLearningCurveEI` with the hypervolume added to a front in place of the improvement.

    A look at a curve is taken to bring good or bad news for all objectives alike.

    Args:
        model: A `LearningCurveGP`, or a `ModelListGP` of them. The first k outputs are the
            objectives, and `maximize` says of each which way is better.
        front: The `n x k` final values so far.
        ref_point: `k` values from which hypervolume is measured.
        continues: As in `LogLearningCurveEI`, like `constraints` and `X_pending`.
    """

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
        if not 1 < count <= model.num_outputs or front.shape[1:] != (count,):
            raise ValueError(
                f"front must be n x k and ref_point k, for 2 to {model.num_outputs} objectives, "
                f"but they are {tuple(front.shape)} and {tuple(ref_point.shape)}."
            )
        self.signs = self.signs[:count]
        signs = constant(self.signs, front.device)
        self.boxes = Boxes(signs * front, signs * ref_point)

    def _log_gains(self, forecast: Forecast) -> Tensor:
        mean, settled, left = (part[..., None, : len(self.signs), None] for part in forecast)
        signs = constant(self.signs, mean.device).unsqueeze(-1)
        after = signs * mean + settled * self.news[:, None, None]
        return log_volume(self.boxes.log_sides(log_improvement(after - self.boxes.edges, left)))
