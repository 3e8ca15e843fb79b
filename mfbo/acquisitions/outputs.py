"""Several outputs of a model, evaluated in as few batches as their processes allow."""

from collections.abc import Callable, Sequence
from itertools import accumulate, groupby
from typing import Any, Self

import torch
from torch import Tensor

from mfbo.acquisitions.view import LEAST_REACH, OutputView
from mfbo.models.latent import Latent
from mfbo.models.level_kernel import LevelKernel, reach_of
from mfbo.models.tensors import at_level, constant, map_tensors


class OutputBatch(torch.nn.Module):
    """Answers as an `OutputView` does for k of them, with `... x k x q` values."""

    def __init__(self, views: Sequence[OutputView]) -> None:
        super().__init__()
        self.first = views[0]
        owns = [view.own for view in views if view.own]
        if owns[0].model.num_outputs > 1:
            self.finished = owns[0].all.outputs([own.index for own in owns])
        else:
            self.finished = Latent.stack([own.latent for own in owns])
        self.latent = self.finished
        self.weights = tuple((view.weight,) for view in views)

    @property
    def signs(self) -> Tensor:
        return constant(self.weights, self.first.train_points.device)

    def believe(self, X: Tensor | None) -> None:
        self.latent = self.finished if X is None else self.finished.believing(*self._query(X))

    def to_normal(self, values: Tensor) -> Tensor:
        warp = self.latent.warp
        return values if warp is None else self.signs * warp.at(-1).latent(self.signs * values)

    def top_mean(self, X: Tensor) -> Tensor:
        return self.signs * self.latent.output_mean(*self._query(self.first.levels.at(X)))

    def carried_sigma(self, X: Tensor) -> Tensor:
        x, level = self._query(X)
        reach = at_level(reach_of(self.latent.posterior).abs().clamp_min(LEAST_REACH), level)
        return self.latent.output_moments(x, level)[1].sqrt() * reach

    def top_normal_mean(self, X: Tensor) -> Tensor:
        return self.signs * self.latent.mean(self._top_inputs(X), -1)

    def top_normal(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.latent.moments(self._top_inputs(X), -1)
        return self.signs * mean, variance.sqrt()

    def joint_normal(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        latent = self.latent
        (x, level) = self._query(X)
        mean, covariance = latent.joint(x, level)
        return self.signs * mean, covariance, latent.noise(mean, level), latent.jitter(x, level)

    def _query(self, X: Tensor) -> tuple[Tensor, Tensor]:
        assert self.first.own is not None
        return self.first.own.query(X.unsqueeze(-3))

    def _top_inputs(self, X: Tensor) -> Tensor:
        assert self.first.own is not None
        return self.first.own.top_inputs(X.unsqueeze(-3))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if fn(self.latent.rows.y) is not self.latent.rows.y:
            self.finished, self.latent = map_tensors((self.finished, self.latent), fn)
        return super()._apply(fn, recurse)


class OutputViews(torch.nn.Module):
    """Maps `... x q x (d+1)` points to `... x q x k` values. Neighbours that are alike are batched.

    `parts` holds the batches and the lone views, and `leaders` the first view of each.
    """

    def __init__(self, views: Sequence[OutputView]) -> None:
        super().__init__()
        groups = [list(alike) for _, alike in groupby(views, _kind if len(views) > 1 else id)]
        parts = (OutputBatch(group) if len(group) > 1 else group[0] for group in groups)
        self.parts: Any = torch.nn.ModuleList(parts)
        self.leaders = [group[0] for group in groups]
        self.sizes = list(map(len, groups))
        self.starts = [0, *accumulate(self.sizes)][:-1]

    def to_normal(self, values: Tensor) -> Tensor:
        """Return `q x k` signed values of the outputs at the top level as the normals'."""
        pairs = zip(self.parts, values.T.split(self.sizes), strict=True)
        return torch.cat([part.to_normal(own) for part, own in pairs]).T

    def top_mean(self, X: Tensor) -> Tensor:
        return self._joined([part.top_mean(X) for part in self.parts])

    def carried_sigma(self, X: Tensor) -> Tensor:
        return self._joined([part.carried_sigma(X) for part in self.parts])

    def top_normal_mean(self, X: Tensor) -> Tensor:
        return self._joined([part.top_normal_mean(X) for part in self.parts])

    def top_normal(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, sigmas = zip(*(part.top_normal(X) for part in self.parts), strict=True)
        return self._joined(means), self._joined(sigmas)

    def joint_normals(self, part: int, X: Tensor) -> tuple[Tensor, ...]:
        """Return a part's `joint_normal`, with a dimension for its outputs even if it has one."""
        mean, covariance, noise, jitter = self.parts[part].joint_normal(X)
        if self.sizes[part] > 1:
            return mean, covariance, noise, jitter
        return (
            mean.unsqueeze(-2),
            covariance.unsqueeze(-3),
            noise.unsqueeze(-2),
            jitter.unsqueeze(-2),
        )

    def _joined(self, by_part: Sequence[Tensor]) -> Tensor:
        pairs = zip(by_part, self.sizes, strict=True)
        columns = [values.mT if size > 1 else values.unsqueeze(-1) for values, size in pairs]
        return torch.cat(columns, dim=-1) if len(columns) > 1 else columns[0]


def _kind(view: OutputView) -> object:
    """Return what views must have in common to be batched."""
    is_plain = view.fast and abs(view.weight) == 1 and not view.offset
    if is_plain and view.gp.num_outputs > 1:
        return view.gp
    if not (view.own and is_plain and type(getattr(view.gp, "covar_module", None)) is LevelKernel):
        return view
    transform = getattr(view.gp, "input_transform", None)
    return transform, view.levels.feature, view.levels.numbers, view.own.latent.layout
