"""The default surrogate of one output: carried hierarchical Kriging over the levels that gave it.

It works on the algebra directly, since building a module would take a tenth of a suggestion.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from mfbo.methods.history import History
from mfbo.models.algebra import Rows, Solution, solve
from mfbo.models.fit import FitSettings, Hyperparameters, fit_levels, initial_hyperparameters
from mfbo.models.kernels import KERNEL_NAMES

_NUGGET = 1e-10


@dataclass(frozen=True)
class OutputModel:
    solution: Solution
    hyper: Hyperparameters
    levels: list[int]  # the history's levels that the model has
    index: Tensor  # for each of the history's levels, the model's nearest at or below it

    def mean(self, features: Tensor, level: Tensor) -> Tensor:
        return self.solution.predictor.mean(features, self.index[level])


def fit_output(
    history: History, rows: Tensor, y: Tensor, *, noisy: bool | None, kernels: tuple[str, ...] = KERNEL_NAMES
) -> OutputModel:
    levels, level = history.level[rows].unique(return_inverse=True)
    x = history.domain.features(history.X[rows])
    data = Rows(x, level, y[rows], torch.zeros_like(y[rows]))
    settings = FitSettings("carried", "constant", kernels, noisy, _NUGGET, restarts=2)
    centre, span = torch.full_like(x[0], 0.5), torch.ones_like(x[0])
    hyper = initial_hyperparameters(data, span, len(levels), settings)
    fit_levels(hyper, data, centre, span, settings)
    solution = solve(hyper.process(centre, "constant"), replace(data, noise=hyper.noise()[level]), _NUGGET)
    everyone = torch.arange(history.top + 1, device=x.device)
    index = (torch.searchsorted(levels, everyone, right=True) - 1).clamp_min(0)
    return OutputModel(solution, hyper, levels.tolist(), index)
