"""Maximize a model's marginal likelihood and priors in all its parameters at once.

This serves any process whose correlations are `Stationary`. The derivatives of K in its length
scales, weights, features and noise are closed forms. How those few numbers depend on the kernel's
parameters comes from central differences, so a kernel needs no derivatives of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models.correlations import Stationary
from mfbo.models.fitting.marginal import inverse_of, length_directions, length_traces
from mfbo.models.fitting.newton import Evaluation, best_of, variants_of
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.kernels import squared_distances, with_slope
from mfbo.models.modules import Values, nugget_variance, prior_terms
from mfbo.models.process import Process
from mfbo.models.rows import Rows
from mfbo.models.tensors import constant, indices, map_tensors
from mfbo.models.trends import Trend

_STEP = 1e-5  # of the differences
_FURTHEST = 35.0  # that a parameter may be from the centre of its prior
_SHORTER = 0.7  # a second start has half the usual length scales


@dataclass(frozen=True)
class JointLikelihood:
    """The negative log posterior. A vector holds the parameters less their priors' centres."""

    process: Callable[[Values], Process]
    names: tuple[str, ...]
    x: Tensor  # n x d
    level: Tensor  # n
    nugget: float
    outputs: int  # that share the kernel, and for which the c columns of `y` stand
    has_variants: bool  # whether the kernel's index and the noise switch are the caller's
    values: Values  # each with r first, like the rest
    y: Tensor  # r x n x c, less the trend's offset
    columns: Tensor | None  # r x n x p
    known_noise: Tensor  # r x n
    prior: Tensor  # r x 3 x k: each prior's centre, precision and imagined runs

    variance_index = 0

    def select(self, index: Tensor) -> JointLikelihood:
        names = "values", "y", "columns", "known_noise", "prior"
        return replace(
            self, **map_tensors({k: getattr(self, k) for k in names}, lambda t: t[index])
        )

    def split(self, vectors: Tensor) -> Values:
        """Return `... x r x k` vectors as tensors by name."""
        shapes = [self.values[name].shape[1:] for name in self.names]
        parts = zip(self.names, vectors.split([s.numel() for s in shapes], -1), shapes, strict=True)
        return {name: part.reshape(*part.shape[:-1], *shape) for name, part, shape in parts}

    def __call__(self, params: Tensor, kernel: Tensor, noisy: Tensor) -> Evaluation:
        count = params.shape[-1]
        steps = _STEP * torch.eye(count, dtype=params.dtype, device=params.device).unsqueeze(1)
        moved = self.prior[:, 0] + torch.cat([params.unsqueeze(0), params + steps, params - steps])
        values = self.values | self.split(moved)
        if self.has_variants:
            values |= {"kernel_index": kernel.unsqueeze(-1), "has_noise": noisy.unsqueeze(-1)}
        process = self.process(values)
        points, stationary = process.at(self.x, self.level), process.correlation
        assert isinstance(stationary, Stationary)

        def slopes(numbers: Tensor) -> Tensor:  # from `(1 + 2k) x r x ...` to `r x ... x k`
            return (numbers[1 : 1 + count] - numbers[1 + count :]).movedim(0, -1) / (2 * _STEP)

        stationary, lengths = (
            replace(stationary, lengthscale=stationary.lengthscale[0]),
            stationary.lengthscale,
        )
        z = stationary.scaled(points.inputs)  # r x F x T x n x D
        R, slope = with_slope(squared_distances(z, z), stationary.coefficients())
        R.diagonal(dim1=-2, dim2=-1).fill_(1.0)
        if R.shape[1] > 1:
            slope *= R.flip(1)
        R = R[:, 0] * R[:, 1] if R.shape[1] > 1 else R[:, 0]  # r x T x n x n, like `outer`
        w, dw = points.weights[0].mT.unsqueeze(-1), slopes(points.weights.mT)
        outer = w * w.mT
        variance = nugget_variance(self.process, values, self.values, self.x, self.level)
        noise = process.noise(self.level) + self.nugget * variance
        K = (R * outer).sum(1)
        K.diagonal(dim1=-2, dim2=-1).add_(noise[0] + self.known_noise)
        if points.features is not None:
            features = points.features.expand(*points.weights.shape[:-1], -1)
            K.baddbmm_(features[0], features[0].mT)

        _, root, log_det, failed = inverse_of(K, self.columns)
        residual = root @ self.y
        alpha = root.mT @ residual
        W = (root.mT @ root).baddbmm_(alpha, alpha.mT, beta=self.outputs, alpha=-1)
        alpha = alpha.sum(-1, keepdim=True)  # one mixture of the columns serves the information
        a, slope = alpha.unsqueeze(1), slope.mul_(outer.unsqueeze(1))

        by_length, by_noise = slopes(lengths.log()).flatten(1, -2), slopes(noise)
        gradient = length_traces(z, slope, W[:, None, None]).flatten(1).unsqueeze(1) @ by_length
        gradient += W.diagonal(dim1=-2, dim2=-1).unsqueeze(1) @ by_noise / 2
        gradient += (((W.unsqueeze(1) * R) @ w).mT @ dw).sum(1)
        directions = (
            length_directions(z, slope, a.unsqueeze(1)).movedim(-2, 1).flatten(2) @ by_length
        )
        directions += by_noise * alpha + (dw * (R @ (w * a)) + w * (R @ (dw * a))).sum(1)
        if points.features is not None:  # a feature is a weight whose correlation is 1
            f, df = features[0].mT.unsqueeze(-1), slopes(features.mT)
            gradient += ((W @ features[0]).mT.unsqueeze(-2) @ df).sum(1)
            directions += (df * (f.mT @ a) + f * (a.mT @ df)).sum(1)

        # As in GPyTorch, each output counts the priors once.
        cost, pull, curvature = prior_terms(params, *(self.outputs * self.prior[:, 1:]).unbind(1))
        value = (residual.square().sum((-2, -1)) + self.outputs * log_det) / 2 + cost.sum(-1)
        white = root @ directions
        information = white.mT @ white / 2 + curvature.diag_embed()
        return Evaluation.of(params, value, gradient.squeeze(1) + pull, information, failed)


def fit_jointly(
    process: Callable[[Values], Process],
    trend: Trend,
    values: Values,
    rows: Rows,
    settings: FitSettings,
    *,
    search: bool = False,
) -> tuple[Values, Tensor]:
    """Return the values of m outputs after a descent from these, and the `m` costs in nats.

    A `search` also tries a second start, each kernel, and the noise on and off.
    """
    rows = rows.sample(settings.max_points)
    y, columns = trend.design(rows)
    outputs, y = len(y) if settings.shared else 1, y.unsqueeze(-1)
    if settings.shared:  # the likelihood depends on Y Y' alone, which needs n columns at most
        standardized = (y.squeeze(-1) / values["variance_factor"].sqrt()).T
        U, sizes, _ = torch.linalg.svd(standardized, full_matrices=False)
        y = (U * sizes).unsqueeze(0)
    others = (name for name in values if f"{name}_prior.loc" in values and name != "log_variance")
    names = "log_variance", *others

    def vectors(suffix: str = "") -> Tensor:
        return torch.cat([values[name + suffix].flatten(1) for name in names], dim=-1)

    parts = vectors("_prior.loc"), vectors("_prior.scale") ** -2, vectors("_prior.runs")
    used = {name: value for name, value in values.items() if "." not in name}
    data = used, y, columns, rows.noise, torch.stack(parts, dim=1)
    likelihood = JointLikelihood(
        process, names, rows.x[0], rows.level[0], settings.nugget, outputs, search, *data
    )
    starts = (vectors() - parts[0]).unsqueeze(1)
    variants = indices([0], y).unsqueeze(0), constant(((False,),), y.device, torch.bool)
    if search:
        shorter = torch.zeros_like(starts)
        likelihood.split(shorter[:, 0])["log_lengthscale"].fill_(-_SHORTER)
        starts = torch.cat([starts, shorter], dim=1)
        variants = variants_of(settings.kernels, settings.noisy, y)
    box = constant(((-_FURTHEST,), (_FURTHEST,)), y.device)
    tolerance = 0.1 if settings.is_brief else 0.01  # nats
    found = best_of(
        likelihood, starts, *variants, box, iterations=settings.iterations, tolerance=tolerance
    )

    # Where no start can be factorized, the values stay. The posterior then raises its nugget.
    sound = found.value.isfinite().unsqueeze(-1)
    fitted = likelihood.split((parts[0] + found.params).where(sound, vectors()))
    if "log_lengthscale_error" in values:
        errors = likelihood.split(found.information.rsqrt().nan_to_num(0.0, 0.0))
        fitted["log_lengthscale_error"] = errors["log_lengthscale"]
    if search:
        fitted |= {
            "kernel_index": found.kernel.unsqueeze(-1),
            "has_noise": found.noisy.unsqueeze(-1),
        }
    return values | fitted, found.value
