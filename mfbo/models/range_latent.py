"""The fast path of a `FidelityRangeGP`. It answers as a `Latent` does, with places for levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models.factor import Factor, cholesky, join
from mfbo.models.latent import ByOutput
from mfbo.models.posterior import Rows
from mfbo.models.range_kernel import NUGGET, Covariance
from mfbo.models.tensors import by_rows, constant, product


@dataclass(frozen=True)
class RangeLatent(ByOutput):
    """A conditioned process, in the outputs' units. A place of -1 stands for the truth."""

    prior: Covariance  # of the standardized outputs
    centre: Tensor  # [m x] 1, like the next
    scale: Tensor
    rows: Rows
    factor: Factor
    white: Tensor  # [m x] n x 1, the standardized outputs times the inverse factor
    learned_noise: Tensor  # [m x] 2, its variance at the cheapest end and at the truth
    noisy_at_top: tuple[bool, ...]
    warp: None = None

    @classmethod
    def of(cls, prior: Covariance, centre: Tensor, scale: Tensor, rows: Rows) -> RangeLatent:
        """Condition on `[m x] n` rows, whose `noise` is standardized."""
        covariance = prior(rows.x, rows.level, rows.x, rows.level) + rows.noise.diag_embed()
        factor = Factor(
            cholesky(covariance, prior.parameters.variance.expand_as(rows.y), NUGGET)[0]
        )
        white = factor.whiten(((rows.y - centre) / scale).unsqueeze(-2)).mT
        noise = scale**2 * prior.noise(constant((0.0, 1.0), scale.device))
        noisy = tuple((prior.parameters.noise > 0).flatten().tolist())
        return cls(prior, centre, scale, rows, factor, white, noise, noisy)

    def mean(self, x: Tensor, place: Tensor | int) -> Tensor:
        return self._in_units(self._cross(x, place), self.factor.unwhiten(self.white.mT).mT)

    def output_mean(self, x: Tensor, place: Tensor) -> Tensor:
        return self.mean(x, place)

    def moments(self, x: Tensor, place: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance at `... x q x d` points, each `... x q`."""
        explained = self.factor.whiten(self._cross(x, place))
        variance = self.prior.variance(self._place(place)) - explained.square().sum(-1)
        variance = variance.maximum(1e-4 * self.prior.jitter())
        return self._in_units(explained, self.white), self.scale**2 * variance

    def joint(self, x: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x q` mean and the `... x q x q` covariance."""
        explained = self.factor.whiten(self._cross(x, place))
        covariance = self.prior(x, place, x, place) - explained @ explained.mT
        return self._in_units(explained, self.white), self.scale.unsqueeze(-1) ** 2 * covariance

    def noise(self, _: Tensor, place: Tensor | int) -> Tensor:
        return self.scale**2 * self.prior.noise(self._place(place))

    def jitter(self, place: Tensor) -> Tensor:
        return self.scale**2 * self.prior.jitter() * torch.ones_like(place)

    def believing(self, x: Tensor, place: Tensor) -> RangeLatent:
        """Return the process as if runs at `[1 x] n x d` points had given their means."""
        noise = self.prior.noise(place)
        block = self.prior(x, place, x, place) + noise.diag_embed()
        variance = self.prior.parameters.variance.expand_as(noise)
        factor = self.factor.extend(self._cross(x, place), block, variance, NUGGET)
        old = self.rows
        pairs = [old.level, place], [old.y, self.mean(x, place)], [old.noise, noise]
        columns = (join(pair, dim=-1, trailing=1) for pair in pairs)
        rows = Rows(join([old.x, x], dim=-2, trailing=2), *columns)  # type: ignore[arg-type]
        white = torch.nn.functional.pad(self.white, (0, 0, 0, x.shape[-2]))
        return replace(self, rows=rows, factor=factor, white=white)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each row's `[m x] n` mean and variance, noise included, given all the others."""
        y = self.rows.y
        precision = self.factor.whiten(torch.ones_like(y).diag_embed()).square().sum(-1)
        gamma = self.factor.unwhiten(self.white.mT).squeeze(-2)
        return y - self.scale * gamma / precision, self.scale**2 / precision

    def _in_units(self, rows: Tensor, weights: Tensor) -> Tensor:
        return self.centre + self.scale * product(rows, weights).squeeze(-1)

    def _place(self, place: Tensor | int) -> Tensor:
        return place if isinstance(place, Tensor) else torch.ones_like(self.centre)

    def _cross(self, x: Tensor, place: Tensor | int) -> Tensor:
        """Return the `... x q x n` covariances with the rows."""
        sites = self.rows.x, self.rows.level
        dims = self.rows.x.dim()
        if not isinstance(place, Tensor):
            return by_rows(lambda x: self.prior.with_truth(x, *sites), x, dims)
        points = torch.cat([x, place.unsqueeze(-1)], dim=-1)
        return by_rows(lambda own: self.prior(own[..., :-1], own[..., -1], *sites), points, dims)

    def _among(self, chosen: Sequence[int], taken: RangeLatent) -> RangeLatent:
        return replace(taken, noisy_at_top=tuple(self.noisy_at_top[index] for index in chosen))
