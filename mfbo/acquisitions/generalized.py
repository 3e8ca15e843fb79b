"""Generalized expected improvement (Schonlau 1997)."""

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.base import Criterion, with_input_constructor


@with_input_constructor
class GeneralizedEI(Criterion):
    """E[max(f(x) - best_f, 0)^power]: the probability of improvement at 0, and EI at 1.

    A higher power explores more. The KSO-HIS paper calls this qEI, but its q is the power: this
    is not BoTorch's `qExpectedImprovement` of a batch. Pending points repel by the influence
    function. `best_f` is by default the best top-level training point.
    The rest is as in `VFEEI`.
    """

    _scores_are_logs = True

    def __init__(
        self,
        model: Model,
        *,
        best_f: Tensor | float | None = None,
        power: int = 1,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = None,
    ) -> None:
        if power < 0 or power != int(power):
            raise ValueError(f"power={power!r} must be a whole number from 0 up.")
        super().__init__(model, maximize, posterior_transform, X_pending, fidelity_feature)
        self.power = int(power)
        self.register_buffer("best", self.view.to_normal(self._incumbent(best_f)))

    def scores(self, X: Tensor) -> Tensor:
        mean, sigma = self.view.normal(X)
        return self.view.log_improvement(mean, sigma, self.best, self.power) + self._log_influence(
            X
        )


@with_input_constructor
class LogGeneralizedEI(GeneralizedEI):
    """The logarithm of `GeneralizedEI`, which does not underflow. Search on this one."""

    _log = True
