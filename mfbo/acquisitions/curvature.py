"""The curvature criterion of the KSO-HIS paper."""

import math

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisitions.base import Criterion, with_input_constructor
from mfbo.models.derivatives import hessian


@with_input_constructor
class Curvature(Criterion):
    """The sum of the absolute eigenvalues of the posterior mean's Hessian.

    It is high at peaks and pits alike, so `maximize` does not change it. Pending points repel by
    the influence function. The model must be mfbo's; the rest is as in `VFEEI`.
    """

    def __init__(
        self,
        model: Model,
        *,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        fidelity_feature: int | None = None,
    ) -> None:
        super().__init__(model, maximize, posterior_transform, X_pending, fidelity_feature)
        if not self.view.fast or self.view.model.num_outputs > 1:
            raise UnsupportedError(
                "Curvature needs second derivatives, which GPyTorch's kernels do not all have. "
                "Use one Kriging or HierarchicalKriging, with at most a scalarizing transform."
            )

    def scores(self, X: Tensor) -> Tensor:
        bending = absolute_trace(hessian(self.view.model, X))
        return abs(self.view.weight) * bending * self._log_influence(X).exp()


def absolute_trace(H: Tensor) -> Tensor:
    """Return the sum of |eigenvalues| of symmetric `... x d x d` matrices: tr(H sign(H)).

    An eigensolver would wait for the host. The sign comes from scaled Newton-Schulz steps (Chen
    and Chow 2014), right for all eigenvalues above 1e-7 of the norm. It is the gradient too.
    """
    with torch.no_grad():
        sign = H.flatten(end_dim=-3) / torch.linalg.matrix_norm(H).clamp_min(1e-300).view(-1, 1, 1)
        least = 1e-7
        while least < 1 - 1e-10:
            a = math.sqrt(3 / (1 + least + least**2))
            sign = torch.baddbmm(sign, sign, sign @ sign, beta=1.5 * a, alpha=-0.5 * a**3)
            least = 1.5 * a * least - 0.5 * (a * least) ** 3
    return (H * sign.view_as(H)).sum((-2, -1))
