"""One scalar output of a model, as the criteria need it: signed so that larger is better.

On mfbo's own models this takes the fast path, with no round trip to the host. Any other
BoTorch GP goes through `posterior`, and its levels are taken to share their units (beta = 1).

Values are in the output's units. Only what is called normal is in those beneath the model's warp,
where probabilities are exact. Without a warp the two are the same.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.utils.multitask import separate_mtmvn
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from mfbo.acquisitions.tails import log_improvement, log_warped_improvement
from mfbo.models.correlations import UserKernels
from mfbo.models.formula import FormulaModel
from mfbo.models.latent import Latent
from mfbo.models.level_kernel import reach_of
from mfbo.models.levels import Levels, Range
from mfbo.models.output import Output, Surrogate
from mfbo.models.scales import input_range, output_size
from mfbo.models.tensors import indicators, map_tensors
from mfbo.models.warp import Warp

LEAST_REACH = 1e-30  # which keeps logs finite where a level has no bearing on the top


class OutputView(torch.nn.Module):
    """Views output `index`, or else what `transform` makes of all. Points are `... x q x (d+1)`.

    `train_points` holds the `n x (d+1)` training inputs, and `fidelities` the `L` levels' values.
    """

    def __init__(
        self,
        model: Model,
        *,
        maximize: bool = True,
        transform: PosteriorTransform | None = None,
        index: int = 0,
        fidelity_feature: int | None = -1,
    ) -> None:
        super().__init__()
        self.weight = 1.0 if maximize else -1.0
        self.offset = 0.0
        if isinstance(transform, ScalarizedPosteriorTransform):
            index = int(transform.weights.abs().argmax())
            if transform.weights.count_nonzero() == 1:  # it only picks and scales one output
                self.offset = self.weight * float(transform.offset)
                self.weight = self.weight * float(transform.weights[index])
                transform = None
        self.gp, self.index = _member(model, index)
        self.model = self.gp if transform is None else model
        self.transform = transform
        is_own = isinstance(self.gp, Surrogate | FormulaModel)
        self.own = Output(self.gp, self.index) if is_own else None
        self.fast = self.own is not None and self.own.is_fast and not transform
        self.train_points = self.own.train_points if self.own else _training_inputs(self.gp)
        if self.train_points.dim() > 2:
            raise UnsupportedError("mfbo's acquisitions need a model without batch dimensions.")
        if (inner := getattr(self.gp, "input_transform", None)) and inner.is_one_to_many:
            raise UnsupportedError(
                f"{type(inner).__name__} makes several points of each, which mfbo's acquisitions "
                "cannot score. Use a Monte Carlo acquisition of BoTorch's, with a risk measure."
            )
        self.levels = (
            self.own.levels if self.own else Levels.of(self.train_points, fidelity_feature)
        )
        self.is_exact = type(self.gp) is FormulaModel  # and not a formula of modelled outputs
        self.is_range = isinstance(self.levels, Range)
        self.believed: Latent | None = None

    @cached_property
    def warp(self) -> Warp | None:
        warp = self.latent.warp if self.fast else None
        return warp and warp.affine(self.weight, self.offset)

    @property
    def fidelities(self) -> Tensor:
        return self.levels.values

    @property
    def latent(self) -> Latent:
        assert self.own is not None
        return self.believed or self.own.latent

    def believe(self, X: Tensor | None) -> None:
        """On the fast path, take `n x (d+1)` runs to have given their means, or with None none."""
        assert self.own is not None
        self.believed = None if X is None else self.own.latent.believing(*self.own.query(X))

    def site_values(self, level: int) -> Tensor:
        """Return a level's means at its `n` training points, or at all if it has none."""
        own = self.train_points[
            self.levels.index(self.train_points) == level % len(self.fidelities)
        ]
        with torch.no_grad():
            return self.mean(own if len(own) else self.levels.at(self.train_points, level))

    def spread(self) -> float:
        """Return the size of the values at the training points, which is never 0."""
        with torch.no_grad():
            return output_size(self.mean(self.train_points))

    @cached_property
    def reach(self) -> Tensor:
        """For each of `L` levels, the size of the factor by which the top follows it."""
        if self.own is None:
            return torch.ones_like(self.fidelities)
        return reach_of(self.latent.posterior).abs().clamp_min(LEAST_REACH)

    def has_level(self, X: Tensor) -> Tensor:
        """Return whether the model has the levels of `... x (d+1)` points, as a `...` mask.

        An output's model lacks those that do not give it.
        """
        if self.is_range or self.levels.feature is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return torch.isclose(X[..., self.levels.feature, None], self.fidelities).any(-1)

    def top_mean(self, X: Tensor) -> Tensor:
        return self.mean(self.levels.at(X))

    def carried_sigma(self, X: Tensor) -> Tensor:
        """Return the deviation of each point's own level, as it shows at the top: `... x q`."""
        return self.carried_up(self.mean_and_sigma(X)[1], self.levels.index(X))

    def carried_up(self, sigma: Tensor, level: Tensor) -> Tensor:
        """Return `... x q` deviations at as many levels as they show at the top."""
        return sigma * self.reach[level]

    def mean(self, X: Tensor) -> Tensor:
        """Return the `... x q` posterior mean."""
        return self.normal_mean(X) if self.warp is None else self.mean_and_sigma(X)[0]

    def mean_and_sigma(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and deviation, each `... x q`."""
        mean, sigma = self.normal(X)
        if self.warp is None:
            return mean, sigma
        mean, variance = self.warp.at(self.levels.index(X)).moments(mean, sigma * sigma)
        return mean, variance.sqrt()

    def normal_mean(self, X: Tensor) -> Tensor:
        if self.own is None or not self.fast:
            return self.normal(X)[0]
        return self.signed(self.latent.mean(*self.own.query(X)))

    def top_normal_mean(self, X: Tensor) -> Tensor:
        if self.own is None or not self.fast:
            return self.normal(self.levels.at(X))[0]
        return self.signed(self.latent.mean(self.own.top_inputs(X), -1))

    def normal(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normal's mean and deviation, each `... x q`."""
        if self.own is not None and self.fast:
            mean, variance = self.latent.moments(*self.own.query(X))
        else:
            posterior = self.model.posterior(X.unsqueeze(-2), posterior_transform=self.transform)
            mean, variance = (t[..., 0, self._column] for t in (posterior.mean, posterior.variance))
        sigma = variance.clamp_min(1e-300).sqrt()
        return self.signed(mean), sigma if self._stretch == 1 else self._stretch * sigma

    def top_normal(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `normal` does for the same designs at the top level, but sooner."""
        if self.own is None or not self.fast:
            return self.normal(self.levels.at(X))
        mean, variance = self.latent.moments(self.own.top_inputs(X), -1)
        sigma = variance.sqrt()
        return self.signed(mean), sigma if self._stretch == 1 else self._stretch * sigma

    def joint_normal(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the normal's `... x q` mean and `... x q x q` covariance, then the `... x q`
        variances that noise and rounding add to a run.
        """
        if self.own is not None and self.fast:
            latent = self.latent
            (x, level) = self.own.query(X)
            mean, covariance = latent.joint(x, level)
            noise = latent.noise(mean, level)
            jitter = latent.jitter(x, level)
        else:
            mean, covariance, noise = self._joint_posterior(X)
            jitter = 1e-8 * covariance.diagonal(dim1=-2, dim2=-1).detach()
        factor = self._stretch**2
        if factor != 1:
            covariance, noise, jitter = factor * covariance, factor * noise, factor * jitter
        return self.signed(mean), covariance, noise, jitter

    def top_noise(self, mean: Tensor) -> Tensor | None:
        """On the fast path, return what a top run adds to the normal's variance, if anything."""
        if not (self.fast and self.latent.is_noisy_at_top):
            return None
        return self._stretch**2 * self.latent.noise(mean if self.weight > 0 else -mean, -1)

    def signed(self, latent: Tensor) -> Tensor:
        """Return the model's latent values as the normal's."""
        if self.warp is not None or (abs(self.weight) == 1 and not self.offset):
            return latent if self.weight > 0 else -latent
        return self.weight * latent + self.offset if self.offset else self.weight * latent

    def to_normal(self, value: Tensor, level: Tensor | int = -1) -> Tensor:
        """Return signed values of the output at these levels as the normal's."""
        return value if self.warp is None else self.warp.at(level).latent(value)

    def from_normal(self, value: Tensor) -> Tensor:
        """Return the normal's values at the top level as the output's, signed."""
        return value if self.warp is None else self.warp.at(-1).output(value)

    def log_improvement(self, mean: Tensor, sigma: Tensor, best: Tensor, power: int = 1) -> Tensor:
        """Return ln E[gain^power] in the output's units, given all in the normal's."""
        if self.warp is None:
            return log_improvement(mean - best, sigma, power)
        return log_warped_improvement(mean, sigma, best, self.warp, power)

    def unit(self, X: Tensor) -> Tensor:
        """Return the `... x d` inputs, scaled so that the model's box has sides of 1."""
        inputs = self.levels.inputs
        centre, span = (
            self.own.input_range() if self.own else input_range(inputs(self.train_points), None)
        )
        return (inputs(X) - centre) / span

    def correlation(self, X: Tensor, others: Tensor) -> Tensor:
        """Return `... x q x n` values of the kernel of the points' level; 0 across levels."""
        level = self.levels.index(X).unsqueeze(-1)
        other_level = self.levels.index(others)
        if self.own is not None:
            kernels, a, b = (
                self.latent.posterior.process.correlation,
                *map(self.own.inputs, (X, others)),
            )
            own = indicators(level.squeeze(-1), kernels.terms, X.dtype).mT.unsqueeze(-1)
            if isinstance(kernels, UserKernels):
                left, right = (kernels.diagonal(inputs).mT.rsqrt() for inputs in (a, b))
                own = own * left.unsqueeze(-1) * right.unsqueeze(-2)
            correlation = (kernels(a, b) * own).sum(-3)
        else:
            correlation = _kernel_correlation(self.gp, X, others)
        return correlation * (level == other_level.unsqueeze(-2))

    @property
    def _stretch(self) -> float:
        return abs(self.weight) if self.warp is None else 1.0

    @property
    def _column(self) -> int:
        return self.index if self.transform is None else 0

    def _joint_posterior(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean, covariance and noise of the normal that has the posterior's moments."""
        plain, noisy = (
            self.model.posterior(X, observation_noise=noise, posterior_transform=self.transform)
            for noise in (False, True)
        )
        mean, variance, observed = (
            t[..., self._column] for t in (plain.mean, plain.variance, noisy.variance)
        )
        # Beneath a nonlinear outcome transform, only the correlations are still of use.
        distribution = getattr(plain, "_posterior", plain).distribution
        if isinstance(distribution, MultitaskMultivariateNormal):
            distribution = separate_mtmvn(distribution)[self._column]
        covariance = distribution.covariance_matrix
        factor = (variance / covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300)).sqrt()
        covariance = covariance * factor.unsqueeze(-1) * factor.unsqueeze(-2)
        return mean, covariance, (observed - variance).clamp_min(0)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if (
            fn(self.train_points) is not self.train_points
        ):  # BoTorch's analytic acquisitions call `to` often
            for name in ("train_points", "levels", "believed"):
                setattr(self, name, map_tensors(getattr(self, name), fn))
            for name in ("reach", "warp"):
                vars(self).pop(name, None)
        return super()._apply(fn, recurse)


def _member(model: Model, index: int) -> tuple[Model, int]:
    """Return the single model that has an output of a model or a list, and its index there."""
    for member in model.models if isinstance(model, ModelList) else [model]:
        if index < member.num_outputs:
            return member, index
        index -= member.num_outputs
    raise ValueError(f"The model has only {model.num_outputs} outputs.")


def _training_inputs(model: Model) -> Tensor:
    if not hasattr(model, "train_inputs"):
        raise UnsupportedError(
            f"This criterion needs the training inputs, and {type(model).__name__} has no "
            "train_inputs. Use an exact GP, such as SingleTaskGP or mfbo's HierarchicalKriging."
        )
    train_points = (
        model._original_train_inputs if model._has_transformed_inputs else model.train_inputs[0]
    )
    return train_points[0] if model.num_outputs > 1 else train_points  # a copy for each output


def _kernel_correlation(model: Model, X: Tensor, others: Tensor) -> Tensor:
    if not hasattr(model, "covar_module") or model.num_outputs > 1:
        raise UnsupportedError(
            f"Pending points, q > 1 and VFPI need one kernel, which {type(model).__name__} does "
            "not offer as covar_module. Use a single-output GP."
        )
    kernel = model.covar_module
    a = model.transform_inputs(X)
    b = model.transform_inputs(others)
    scale = kernel(a, diag=True).unsqueeze(-1) * kernel(b, diag=True).unsqueeze(-2)
    return kernel(a, b).to_dense() * scale.rsqrt()
