"""An output that a formula gives exactly, in the place of a surrogate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from mfbo.models.levels import Levels
from mfbo.models.posterior import Posterior
from mfbo.models.rows import Rows
from mfbo.models.scales import output_size

ROUNDING = (
    1e-7  # of the output's size. Without this deviation, the logs of a criterion have no slope
)


@dataclass(frozen=True)
class FormulaLatent:
    """Answers as a `Latent` does. No run, at any level, teaches it anything."""

    function: Callable[[Tensor], Tensor]
    rows: Rows
    variance: float
    posterior: Posterior | None  # another output's, by whose kernel pending points repel
    warp: None = None
    is_noisy_at_top: bool = False

    def mean(self, x: Tensor, _: Any) -> Tensor:
        return self.function(x)

    def moments(self, x: Tensor, _: Any) -> tuple[Tensor, Tensor]:
        mean = self.function(x)
        return mean, torch.full_like(mean, self.variance)

    def joint(self, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.moments(x, level)
        return mean, variance.diag_embed()

    def noise(self, mean: Tensor, _: Any) -> Tensor:
        return torch.zeros_like(mean)

    def learned_noise(self, _: Any) -> Tensor:
        return self.rows.y.new_zeros(())

    def jitter(self, _: Tensor, level: Tensor) -> Tensor:
        return torch.full_like(level, self.variance, dtype=torch.float64)

    def believing(self, *_: Tensor) -> Self:
        return self


class FormulaModel(DeterministicModel):
    """The `function` of `... x d` inputs, with the `n x (d+1)` runs that have been made."""

    _num_outputs = 1

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        train_X: Tensor,
        levels: Levels,
        posterior: Posterior | None = None,
    ) -> None:
        super().__init__()
        self.train_inputs = (train_X,)
        self._levels = levels
        x, level = self._query(train_X)
        y = function(x).nan_to_num(0.0, 0.0, 0.0)
        self.train_targets = y
        rows = Rows(x, level, y, 0 * y)
        variance = (ROUNDING * output_size(y)) ** 2
        self._latent = FormulaLatent(function, rows, variance, posterior)

    def forward(self, X: Tensor) -> Tensor:
        return self._latent.function(self._levels.inputs(X)).unsqueeze(-1)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `...` values at `... x (d+1)` points, and the variances of rounding."""
        return self._latent.moments(*self._query(X))

    def _query(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._levels.inputs(X), self._levels.index(X)

    def _solved(self) -> tuple[FormulaLatent]:
        return (self._latent,)
