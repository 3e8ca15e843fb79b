"""The multipoint approximation (Polynkin and Toropov 2012): an assembly of five regressors.

They are a0 + sum of a_i z_i^p for p = 1, 2, -1 and -2, and a0 times the product of z_i^a_i.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_CUTOFF = 1e-10  # of singular values: in a small region the regressors are nearly the same


class Multipoint:
    """Fits k outputs to `n x d` positive coordinates, from `k x n` values and weights."""

    def __init__(self, Z: Tensor, values: Tensor, weights: Tensor) -> None:
        self._centre = Z.mean(0)
        self._unit = ((Z.amax(0) - Z.amin(0)) / self._centre).clamp_min(1e-12)
        self._powers = Z.new_tensor([1, 2, -1, -2]).view(4, 1, 1)
        root = weights.sqrt().unsqueeze(-1)
        positive = (values > 0).all(-1, keepdim=True)
        targets = torch.stack([values] * 4 + [values.where(positive, 1.0).log()], dim=1)
        design = root.unsqueeze(1) * self._features(Z)
        self._coefficients = _least_squares(design, root.unsqueeze(1) * targets.unsqueeze(-1))
        used = torch.cat([torch.ones_like(positive).expand(-1, 4), positive], dim=-1).unsqueeze(-1)
        columns = root * (self._regressors(Z) * used).mT
        self._shares = _least_squares(columns, root * values.unsqueeze(-1)) * used  # k x 5 x 1

    def __call__(self, Z: Tensor) -> Tensor:
        """Return the `k x q` values at `q x d` coordinates."""
        return (self._shares * self._regressors(Z)).sum(1)

    def with_jacobian(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `k` values at `d` coordinates, and their `k x d` derivatives."""
        regressors = self._regressors(z.unsqueeze(0))
        ratio = z / self._centre
        inner = pad(ratio ** self._powers[:, 0], (0, 0, 0, 1), value=1.0) / (z * self._unit)
        outer = self._shares * pad(regressors[:, 4:], (0, 0, 4, 0), value=1.0)
        jacobian = (outer * self._coefficients[..., :-1, 0] * inner).sum(1)
        return (self._shares * regressors).sum((1, 2)), jacobian

    def _features(self, Z: Tensor) -> Tensor:
        """Return `5 x q x (d+1)` terms: z^p and ln z, scaled to order 1 in the region, and a 1."""
        ratio = Z / self._centre
        bent = torch.cat([(ratio**self._powers - 1) / self._powers, ratio.log().unsqueeze(0)])
        return pad(bent / self._unit, (0, 1), value=1.0)

    def _regressors(self, Z: Tensor) -> Tensor:
        """Return each regressor's values: `k x 5 x q`."""
        linear = (self._features(Z) @ self._coefficients).squeeze(-1)
        return torch.cat([linear[:, :4], linear[:, 4:].clamp_max(200).exp()], dim=1)


def _least_squares(design: Tensor, target: Tensor) -> Tensor:
    left, singular, right = torch.linalg.svd(design, full_matrices=False)
    inverse = torch.where(singular > _CUTOFF * singular[..., :1], 1 / singular, 0.0)
    return right.mT @ (inverse.unsqueeze(-1) * (left.mT @ target))
