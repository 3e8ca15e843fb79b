"""GPyTorch's side of a process: the kernel, mean and likelihood that hold its parameters."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import Noise
from gpytorch.means import Mean
from gpytorch.priors import NormalPrior, Prior
from torch import Tensor

from mfbo.models.distributions import Prediction
from mfbo.models.levels import Levels
from mfbo.models.process import Process
from mfbo.models.tensors import indicators
from mfbo.models.trends import KnownConstant, Trend

Values = dict[str, Tensor]  # parameters and buffers by name, each with a model's outputs first


class DefaultPrior(NormalPrior):
    """A normal prior, or with an infinite scale a flat one. Its density is not normalized.

    On a log variance it may also count so many imagined `runs` of the variance exp(loc). That is
    the conjugate prior, under which one or two real runs do not look certain.
    """

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        super().__init__(loc, scale)
        self.register_buffer("runs", torch.zeros_like(loc))

    def log_prob(self, x: Tensor) -> Tensor:
        return -prior_terms(x - self.loc, self.scale**-2, self.runs)[0]


def prior_terms(offset: Tensor, precision: Tensor, runs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return minus the log of that prior at an offset from its `loc`, and two derivatives."""
    half = runs / 2
    inverse = half * (-offset * (runs > 0)).exp()
    cost = precision * offset.square() / 2 + half * offset + inverse
    return cost, precision * offset + half - inverse, precision + inverse


class HoldsParameters(Module):
    """A module whose parameters start at the centres of their priors."""

    def add_parameter(self, name: str, loc: Tensor, scale: Tensor | float) -> None:
        own = partial(torch.clone, memory_format=torch.contiguous_format)
        self.register_parameter(name, torch.nn.Parameter(own(loc)))
        prior = DefaultPrior(own(loc), own(scale + torch.zeros_like(loc)))
        self.add_module(f"{name}_prior", prior)
        if loc.numel():  # as `register_prior` does, without its slow check of the function
            self._priors[f"{name}_prior"] = prior, partial(_parameter, name), None

    def add_constant(self, name: str, value: Tensor) -> None:
        """Add what comes from the data or the options, and so is no part of a state dict."""
        self.register_buffer(name, value.contiguous(), persistent=False)

    def values(self, *, priors: bool = False) -> Values:
        """Return the parameters and buffers, and if asked for, those of their normal priors."""
        values = {**self._parameters, **self._buffers}
        values.pop("active_dims", None)  # which GPyTorch gives every kernel
        for name, value in self._parameters.items() if priors else ():
            prior = self._modules.get(f"{name}_prior")
            if not isinstance(prior, DefaultPrior):  # autograd goes on under the user's own
                prior = DefaultPrior(value.detach().clone(), torch.full_like(value, 3.0))
            values |= {f"{name}_prior.{key}": own for key, own in prior._buffers.items()}
        return values

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Prior):
            if name not in self._priors:
                raise AttributeError(
                    f"{name} would have no effect: this module has only {sorted(self._priors)}. "
                    "A kernel of your own takes its priors in its constructor."
                )
            self._priors[name] = (value, *self._priors[name][1:])  # or the old one stays in force
        super().__setattr__(name, value)


def _parameter(name: str, module: Module) -> Tensor:
    return getattr(module, name)


class ProcessKernel(HoldsParameters, Kernel):
    """A kernel over designs and their fidelity, whose parameters make a `Process`.

    `centre` and `span` (`... x d`) describe the inputs' box. `shape` is that of the outputs.
    """

    def __init__(
        self,
        levels: Levels,
        shape: torch.Size,
        centre: Tensor,
        span: Tensor,
        groups: tuple[int, ...],
    ) -> None:
        super().__init__(batch_shape=shape)
        self.levels = levels
        for name, value in (("centre", centre), ("span", span)):
            self.add_constant(name, value.expand(*shape, -1).unsqueeze(-2))
        self.distinct_lengths = len(set(groups)) or span.shape[-1]
        if groups:  # the columns of one choice share the mean of their log length scales
            same = span.new_tensor([[a == b for a in groups] for b in groups])
            averaging = (same / same.sum(-1)).expand(*shape, -1, -1)
            self.add_constant("averaging", averaging)

    @property
    def given(self) -> Kernel | None:
        """The user's own kernel, if this holds one and no copies of it."""
        return None

    @abstractmethod
    def process(self, values: Values) -> Process:
        """Return the process that has these values of the kernel and the noise."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        """Return the `... x q x n` covariances of `... x q x (d+1)` and `... x n x (d+1)` points.

        With `diag`, return the `... x q` of each point with its partner alone.
        """
        if diag:  # the points go in front, since the last batch dimensions are the outputs'
            shape = torch.broadcast_shapes(x1.shape, x2.shape, (*self.batch_shape, 1, 1))
            a, b = (x.expand(shape).movedim(-2, 0).unsqueeze(-2) for x in (x1, x2))
            return self.forward(a, b)[..., 0, 0].movedim(0, -1)
        no_noise = torch.zeros_like(self.centre[..., 0])
        process = self.process({"raw_noise": no_noise, "has_noise": no_noise, **self.values()})
        return process.covariance(*(process.at(*self.levels.split(x)) for x in (x1, x2)))

    def add_lengths(self, name: str, loc: Tensor | float, scale: float) -> None:
        """Add `... x k x d` log length scales, whose prior refers to a box with sides of 1."""
        self.add_parameter(name, loc + self.span.log(), scale * self.group_sizes().sqrt())

    def add_widening(self) -> None:
        """Add buffers for what `widen_error_bars` reads and writes."""
        for name in ("log_variance_widening", "log_lengthscale_widening", "log_lengthscale_error"):
            if (like := self._parameters.get(name.rpartition("_")[0])) is not None:
                self.register_buffer(name, torch.zeros_like(like))

    def group_sizes(self) -> Tensor:
        """Return how many columns share each one's length scale: `... x 1 x d`."""
        if "averaging" not in self._buffers:
            return torch.ones_like(self.span)
        return 1 / self.averaging.amax(-2, keepdim=True)


def lengthscale_of(values: Values, name: str) -> Tensor:
    """Return the `... x k x d` length scales whose logs have this name."""
    if "averaging" not in values:
        return values[name].exp()
    return values["span"] * ((values[name] - values["span"].log()) @ values["averaging"]).exp()


def nugget_variance(
    process_of: Callable[[Values], Process], values: Values, start: Values, x: Tensor, level: Tensor
) -> Tensor:
    """Return the `... x q` variances of which the nugget is a share.

    What a level inherits of it stays as at the `start`. Runs that crowd, or that repeat a design of
    the level below, differ by less than the nugget. A fit would gain by making that smaller: by a
    beta of 0, or by too small a variance of the level below, and so too short length scales.
    """
    if "beta" not in start:
        process = process_of(values)
        return process.term_variance(process.at(x, level))
    held = {name: start[name].detach() for name in ("beta", "log_variance")}
    process = process_of(values | held)
    points, change = process.at(x, level), values["log_variance"] - held["log_variance"]
    own_change = indicators(level, change.shape[-1], x.dtype) * change.unsqueeze(-2)
    return process.term_variance(points._replace(weights=points.weights * (own_change / 2).exp()))


class ProcessMean(HoldsParameters, Mean):
    """A known `... x 1` constant."""

    def __init__(self, constant: Tensor) -> None:
        super().__init__()
        self.add_constant("constant", constant)

    def forward(self, X: Tensor) -> Tensor:
        return self.constant + torch.zeros_like(X[..., 0])

    def trend(self, values: Values, counts: tuple[int, ...]) -> Trend:
        """Return the trend with these values, for levels with so many rows."""
        return KnownConstant(values["constant"])


class LearnedNoise(HoldsParameters, Noise):
    """`raw_noise` holds `... x L` log variances, of which those count that `has_noise` marks.

    `unit` takes such a variance to the units in which the user states it. A `given` likelihood
    takes their place, and `given_unit` takes its variance to theirs.
    """

    def __init__(self, loc: Tensor, scale: float, *, is_on: bool, unit: Tensor) -> None:
        super().__init__()
        self.add_parameter("raw_noise", loc, scale)
        self.register_buffer("has_noise", torch.full_like(loc, is_on, dtype=torch.bool))
        self.add_constant("unit", unit.expand_as(loc))
        self.given: Any = None

    def replace_by(self, likelihood: GaussianLikelihood, unit: Tensor) -> None:
        self.given = likelihood.to(unit)
        self.raw_noise.requires_grad_(False)
        self.has_noise.fill_(True)
        self.add_constant("given_unit", unit)

    def values(self, *, priors: bool = False) -> Values:
        if self.given is None:
            return super().values(priors=priors)
        return super().values() | {"raw_noise": (self.given.noise * self.given_unit).log()}

    @property
    def noise(self) -> Tensor:
        """The variance of each level's learned noise."""
        if self.given is not None:
            return self.given.noise
        return self.raw_noise.exp() * self.has_noise * self.unit

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        if self.given is not None:
            self.given.noise = value
            return
        variance = torch.as_tensor(value, dtype=torch.float64, device=self.unit.device)
        if not (variance > 0).all():
            raise ValueError(f"The noise is a variance, and must be positive, not {value}.")
        with torch.no_grad():
            self.raw_noise.copy_((variance / self.unit).log())
            self.has_noise.fill_(True)


class ProcessLikelihood(_GaussianLikelihoodBase):
    """Adds to a `Prediction` the noise of its points' own fidelities."""

    def __init__(self) -> None:
        super().__init__(noise_covar=Noise())

    @property
    def noise(self) -> Tensor:
        return self.noise_covar.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.noise_covar.noise = value

    @property
    def raw_noise(self) -> Tensor:
        return (self.noise_covar.given or self.noise_covar).raw_noise

    def marginal(self, prediction: Prediction, *_: Any, noise: Tensor | None = None) -> Prediction:
        return prediction.observed(noise)
