"""The published Kriging model of each output, as the papers' methods use them."""

from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import ModelList
from torch import Tensor

from mfbo.acquisitions.constraints import ConstraintViews, at_most_zero
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.kriging import build_model, formula_model, levels_of, warm_starts_of
from mfbo.methods.parts.search import Found, Search, as_score
from mfbo.methods.protocol import State
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.output import Output


class Models:
    """The objective's model, and those of the constraints. They take the history's `inputs`.

    They see the rows of the `n` mask `rows`, and `options` go to `HierarchicalKriging`. Constraints
    in a row that have the same runs share a model. A formula stands for the objective's model,
    and a limit on a formula is a rule, which needs none.
    """

    def __init__(
        self, history: History, rows: np.ndarray, state: State, *, refit: bool, **options: Any
    ) -> None:
        self.history, self._refit, self._options = history, refit, options
        self._rows = rows
        self._warm_starts = state["models"] = state.get("models") or [None] * history.outputs
        limited = [k for k in history.learned if k]
        alike = groupby(limited, lambda k: (rows & history.runs.has(k)).tobytes())
        self.constraints = [self._fit(list(outputs)) for _, outputs in alike]
        self.is_exact = 0 in history.formulas
        self.objective = (
            formula_model(history, 0, rows & history.runs.has(0), self.constraints[0])
            if self.is_exact
            else self._fit([0])
        )
        self.levels = levels_of(history, self.objective)
        self.costs = [history.costs[level] for level in self.levels]

    @property
    def train_points(self) -> Tensor:
        """The `n x features` designs that the objective's model has seen."""
        return Output(self.objective).inputs(self.objective.train_inputs[0])

    def as_list(self) -> ModelList:
        return ModelList(self.objective, *self.constraints)

    def inputs(self, X: Tensor, level: Tensor | int) -> Tensor:
        """Return `... x d` designs at their levels, as the models take them."""
        return self.history.inputs(self.history.domain.features(X), level)

    def unsettled(self, batch: Batch) -> Tensor | None:
        """Return pending and failed points, which have no value but must repel all the same."""
        X, level = batch.points(Status.PENDING, Status.FAILED)
        known = torch.isin(level, level.new_tensor(self.levels))
        return self.inputs(X[known], level[known]) if known.any() else None

    @cached_property
    def views(self) -> ConstraintViews:
        return ConstraintViews(model := self.as_list(), at_most_zero(model, 0))

    def excesses(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the constraints' `... x q x m` means and deviations at `... x q` inputs."""
        parts = (Output(model).all_moments(X) for model in self.constraints)  # there is no warp
        mean, variance = (torch.cat(same, dim=-1) for same in zip(*parts, strict=True))
        return mean, variance.sqrt()

    def _fit(self, outputs: list[int]) -> HierarchicalKriging:
        history = self.history
        rows = self._rows & history.runs.has(outputs[0])
        options: Any = {"form": "published", "noisy": bool(history.noisy), "max_rows": None}
        Y, warm_starts = history.runs.Y[:, outputs], [self._warm_starts[k] for k in outputs]
        model = build_model(history, rows, Y, warm_starts, **options, **self._options)
        if self._refit:  # with few points the likelihood has many peaks, and a restart costs little
            restarts = 4 if rows.sum() < 60 else 2
            fit_gpytorch_mll(model.mll(), optimizer_kwargs={"restarts": restarts})
        for output, warm_start in zip(outputs, warm_starts_of(history, model), strict=True):
            self._warm_starts[output] = warm_start
        return model


def predicted_optimum(models: Models, search: Search) -> Found | None:
    """Return the least top-level mean, among designs whose constraints hold by a deviation."""
    history = models.history
    spread = models.objective.train_targets.std(correction=0)
    sizes = [model.train_targets.abs().amax(-1).view(-1) for model in models.constraints]

    def merit(X: Tensor) -> Tensor:
        value = -models.objective.moments(X)[0]
        if sizes:
            excess = torch.add(*models.excesses(X)).clamp_min(0)
            value = value - 1e3 * spread * (excess / torch.cat(sizes).clamp_min(1e-300)).sum(-1)
        return value.squeeze(-1)

    train_points = history.X[history.has() & history.allowed]
    return search.best(as_score(history, merit), [history.top], initial=train_points, repeats=True)
