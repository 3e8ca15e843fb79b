"""The fast path of a `FidelityRangeGP`. It answers as a `Latent` does, with places for levels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models._core.algebra import Rows
from mfbo.models._core.factor import Factor, cholesky
from mfbo.models.range_kernel import NUGGET, Covariance


@dataclass(frozen=True)
class RangeLatent:
    """A conditioned process, in the output's units. A place of -1 stands for the truth."""

    prior: Covariance  # of the standardized output
    centre: Tensor
    scale: Tensor
    rows: Rows
    factor: Factor
    white: Tensor  # n, the standardized outputs times the inverse factor
    is_noisy_at_top: bool
    warp: None = None

    @classmethod
    def of(cls, prior: Covariance, centre: Tensor, scale: Tensor, rows: Rows) -> RangeLatent:
        """Condition on unbatched rows, whose `noise` is standardized."""
        covariance = prior(rows.x, rows.level, rows.x, rows.level) + rows.noise.diag()
        factor = Factor(
            cholesky(covariance, prior.parameters.variance.expand(len(rows.y)), NUGGET)[0]
        )
        white = factor.whiten(((rows.y - centre) / scale)[None])[0]
        return cls(prior, centre, scale, rows, factor, white, bool(prior.parameters.noise > 0))

    def mean(self, x: Tensor, place: Tensor | int) -> Tensor:
        gamma = self.factor.unwhiten(self.white[None])[0]
        return self.centre + self.scale * (self._cross(x, place) @ gamma)

    def output_mean(self, x: Tensor, place: Tensor) -> Tensor:
        return self.mean(x, place)

    def moments(self, x: Tensor, place: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance at `... x q x d` points, each `... x q`."""
        explained = self.factor.whiten(self._cross(x, place))
        variance = self.prior.variance(self._place(place)) - explained.square().sum(-1)
        variance = variance.maximum(1e-4 * self.prior.jitter())
        return self.centre + self.scale * (explained @ self.white), self.scale**2 * variance

    def joint(self, x: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x q` mean and the `... x q x q` covariance."""
        explained = self.factor.whiten(self._cross(x, place))
        covariance = self.prior(x, place, x, place) - explained @ explained.mT
        return self.centre + self.scale * (explained @ self.white), self.scale**2 * covariance

    @property
    def learned_noise(self) -> Tensor:
        """The variance of the noise at the cheapest end, and at the truth."""
        return self.noise(self.centre, self.centre.new_tensor([0.0, 1.0]))

    def noise(self, _: Tensor, place: Tensor | int) -> Tensor:
        return self.scale**2 * self.prior.noise(self._place(place))

    def jitter(self, place: Tensor) -> Tensor:
        return (self.scale**2 * self.prior.jitter()).expand_as(place)

    def believing(self, x: Tensor, place: Tensor) -> RangeLatent:
        """Return the process as if runs at `n x d` points had given their means."""
        noise = self.prior.noise(place)
        old = self.rows
        block = self.prior(x, place, x, place) + noise.diag()
        factor = self.factor.extend(
            self._cross(x, place), block, self.prior.parameters.variance.expand(len(x)), NUGGET
        )
        pairs = (old.x, x), (old.level, place), (old.y, self.mean(x, place)), (old.noise, noise)
        white = torch.cat([self.white, torch.zeros_like(place)])
        x, place, y, noise = map(torch.cat, pairs)
        return replace(self, rows=Rows(x, place, y, noise), factor=factor, white=white)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each row's `n` mean and variance, noise included, given all the others."""
        y = self.rows.y
        precision = self.factor.whiten(torch.diag(torch.ones_like(y))).square().sum(-1)
        gamma = self.factor.unwhiten(self.white[None])[0]
        return y - self.scale * gamma / precision, self.scale**2 / precision

    def _place(self, place: Tensor | int) -> Tensor:
        return place if isinstance(place, Tensor) else torch.ones_like(self.centre)

    def _cross(self, x: Tensor, place: Tensor | int) -> Tensor:
        if isinstance(place, Tensor):
            return self.prior(x, place, self.rows.x, self.rows.level)
        return self.prior.with_truth(x, self.rows.x, self.rows.level)
