"""The prior of hierarchical Kriging over L levels.

Level j adds an independent process. With C[l, j] the factor by which level l follows process j,
that process has the weight C[l, j] sqrt(variance[j]) at level l. In the carried form each level
is beta times its parent, plus its own process, so C holds products of the betas. In the published
form C is the identity, and the level below enters by the trend.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor
from torch.nn import ModuleList
from torch.nn.functional import pad

from mfbo.models.correlations import Correlation, Stationary, UserKernels
from mfbo.models.levels import Levels
from mfbo.models.modules import ProcessKernel, ProcessMean, Values, lengthscale_of
from mfbo.models.posterior import Posterior
from mfbo.models.process import Points, Process
from mfbo.models.published_trend import PublishedTrend
from mfbo.models.tensors import at_level, indicators, indices, product
from mfbo.models.trends import LevelConstants, Trend

_COPIES = "Each level has its own copy of your kernel: use covar_module.kernels[output][level]."


@dataclass(frozen=True)
class LevelProcess(Process):
    follows: Tensor  # [m x] L x L, the matrix C
    weights: Tensor  # [m x] L x L
    noises: Tensor  # [m x] L

    @classmethod
    def of(
        cls,
        values: Values,
        *,
        carried: bool,
        gaussian: bool = False,
        correlation: Correlation | None = None,
    ) -> LevelProcess:
        if correlation is None:
            lengthscale = lengthscale_of(values, "log_lengthscale").unsqueeze(-3)
            index = values["kernel_index"].unsqueeze(-2).clone()  # a fit overwrites the original
            correlation = Stationary(lengthscale, index, values["centre"], gaussian)
        beta = values["beta"]
        follows = _products_of(beta if carried else None, values["parent"])
        weights = follows * (values["log_variance"] / 2).exp().unsqueeze(-2)
        return cls(correlation, follows, weights, values["raw_noise"].exp() * values["has_noise"])

    def at(self, x: Tensor, level: Tensor | int) -> Points:
        if isinstance(level, int):
            return Points(x, self.weights[..., level, None, :])
        return Points(x, product(indicators(level, self.weights.shape[-1], x.dtype), self.weights))

    def noise(self, level: Tensor | int) -> Tensor:
        return at_level(self.noises, level)

    def starts(self, counts: tuple[int, ...]) -> tuple[int, ...]:
        return (0, *accumulate(counts[:-1]))


def _products_of(beta: Tensor | None, parent: Tensor) -> Tensor:
    """Return C from `L - 1` factors, and the `L` parents, of which the first level's is -1."""
    count = parent.shape[-1]
    follows = identity = indicators(indices(range(count), parent), count, torch.float64)
    if beta is None or count == 1:
        return identity.expand(*parent.shape, -1)
    marks = indicators(parent + 1, count + 1, beta.dtype)[..., 1:]
    links = marks * pad(beta, (1, 0), value=1.0).unsqueeze(-1)
    for _ in range(count - 1):
        follows = identity + links @ follows
    return follows


class LevelKernel(ProcessKernel):
    """Has `log_lengthscale` (`L x d`), `log_variance` (`L`) and `beta` (`L - 1`).

    They are in the units of the inputs and outputs. `start` has their first values, and those of
    `parent` and `kernel_index`.
    """

    def __init__(self, levels: Levels, start: Values, *box: Any, carried: bool) -> None:
        super().__init__(levels, start["parent"].shape[:-1], *box)
        self.carried = carried
        self._add_correlations(start)
        self.add_parameter("log_variance", start["log_variance"], 2.0 if carried else torch.inf)
        self.add_parameter("beta", start["beta"], 1.1)
        self.add_widening()
        self.register_buffer("parent", start["parent"].clone())

    def _add_correlations(self, start: Values) -> None:
        loc = start["log_lengthscale"] - self.span.log()
        self.add_lengths("log_lengthscale", loc, 1.0 if self.carried else torch.inf)
        self.register_buffer("kernel_index", start["kernel_index"].clone())

    def process(self, values: Values) -> LevelProcess:
        return LevelProcess.of(values, carried=self.carried)

    @property
    def lengthscale(self) -> Tensor:
        """Each level's length scales, in the inputs' units: `L x d`."""
        return lengthscale_of(self.values(), "log_lengthscale")

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        with torch.no_grad():
            self.log_lengthscale.copy_(torch.as_tensor(value, dtype=torch.float64).log())


class UserLevelKernel(LevelKernel):
    """`kernels[output][level]` is a copy of the user's kernel, or if there is only one, itself."""

    def __init__(self, kernel: Kernel, *arguments: Any, carried: bool) -> None:
        super().__init__(*arguments, carried=carried)
        shape, count = self.parent.shape[:-1], self.parent.shape[-1]
        copy = deepcopy if self.parent.numel() > 1 else lambda same: same
        by_output = (ModuleList(copy(kernel) for _ in range(count)) for _ in range(shape.numel()))
        self.kernels: Any = ModuleList(by_output).to(self.span)
        place = torch.arange(shape.numel(), device=self.span.device).view(shape)
        self.add_constant("place", place)
        has_scale = any(isinstance(part, ScaleKernel) for part in kernel.modules())
        self.log_variance.requires_grad_(not has_scale)

    @property
    def given(self) -> Kernel | None:
        return self.kernels[0][0] if self.parent.numel() == 1 else None

    def _add_correlations(self, start: Values) -> None:
        """Add none, since the user's kernels have their own parameters."""

    def process(self, values: Values) -> LevelProcess:
        kernels = self.kernels
        if not torch.is_grad_enabled():  # a posterior outlasts the next fit, and needs no gradient
            kernels = deepcopy(kernels).requires_grad_(False)
        low = values["centre"] - values["span"] / 2
        correlation = UserKernels(kernels, values["place"], low, values["span"])
        return LevelProcess.of(values, carried=self.carried, correlation=correlation)

    @property
    def lengthscale(self) -> Tensor:
        raise AttributeError(_COPIES)

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        raise AttributeError(_COPIES)


class LevelMean(ProcessMean):
    """Each level's trend has unknown coefficients under a flat prior. So the prior mean is 0."""

    def __init__(self, published_trend: str | None, shape: torch.Size, like: Tensor) -> None:
        super().__init__(like.new_zeros(*shape, 1))
        self.published_trend = published_trend
        # Whether all levels have one constant, as in some state dicts of release 0.2.0.
        self.register_buffer("pooled", like.new_zeros(shape, dtype=torch.bool))

    def trend(self, values: Values, counts: tuple[int, ...]) -> Trend:
        return level_trend(self.published_trend, values, counts)


def level_trend(published: str | None, values: Values, counts: tuple[int, ...]) -> Trend:
    constants = LevelConstants.of(counts, values["pooled"], values["constant"])
    return (
        constants if published is None or len(counts) == 1 else PublishedTrend(published, constants)
    )


def reach_of(posterior: Posterior) -> Tensor:
    """Return the `[m x] L` factors by which the top level follows each level."""
    trend: Any = posterior.trend
    process: Any = posterior.process
    return getattr(trend, "reach", process.follows[..., -1, :])
