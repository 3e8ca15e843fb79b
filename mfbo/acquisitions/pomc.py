"""The predicted objective minimization criterion of the KSO-HIS paper."""

import math

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.base import Criterion, with_input_constructor


@with_input_constructor
class POMC(Criterion):
    """The predicted gain over `reference`, times 1 - delta where positive and delta where not.

    delta is the distance to the farthest training point less that to the nearest, over the diagonal
    of the unit cube. So a point away from the training and pending points scores higher.
    `reference` is by
    default the median top-level value; the paper's is 0. The rest is as in `VFEEI`.
    """

    def __init__(
        self,
        model: Model,
        *,
        reference: Tensor | float | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = None,
    ) -> None:
        super().__init__(model, maximize, posterior_transform, X_pending, fidelity_feature)
        top = self.view.site_values(-1)
        origin = top.quantile(0.5) if reference is None else self._incumbent(reference)
        self.register_buffer("reference", origin)

    def scores(self, X: Tensor) -> Tensor:
        gain = self.view.mean(X) - self.reference
        level = self.view.levels.index(X)
        spread = self._distance(X, level, farthest=True) - self._distance(X, level)
        delta = spread / math.sqrt(self.view.levels.inputs(X).shape[-1])
        return gain * delta.where(gain <= 0, 1 - delta)
