"""The published Kriging model of each output, as the papers' methods use them."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from torch import Tensor

from mfbo.acquisitions.constraints import ConstraintViews, at_most_zero
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.kriging import build_model, levels_of, memories_of
from mfbo.methods.parts.search import Found, Search, as_score
from mfbo.methods.protocol import State
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.output import Output


class Models:
    """The objective's model, then each constraint's. They take the history's `inputs`.

    They see the rows of the `n` mask `rows`, and `options` go to `HierarchicalKriging`.
    """

    def __init__(
        self, history: History, rows: np.ndarray, state: State, *, refit: bool, **options: Any
    ) -> None:
        self.history, self._refit, self._options = history, refit, options
        saved = state.get("models") or [None] * history.outputs
        self.members = [self._fit(rows, output, warm) for output, warm in enumerate(saved)]
        state["models"] = [memories_of(history, model)[0] for model in self.members]
        self.objective, *self.constraints = self.members
        self.levels = levels_of(history, self.objective)
        self.costs = [history.costs[level] for level in self.levels]

    @property
    def sites(self) -> Tensor:
        """The `n x features` designs that the objective's model has seen."""
        return Output(self.objective).inputs(self.objective.train_inputs[0])

    def as_list(self) -> ModelListGP:
        return ModelListGP(*self.members)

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

    def _fit(self, rows: np.ndarray, output: int, warm: Any) -> HierarchicalKriging:
        history = self.history
        rows = rows & history.runs.has(output)
        options: Any = {"form": "published", "noisy": bool(history.noisy), "max_rows": None}
        y = history.runs.Y[:, output]
        model = build_model(history, rows, y, [warm], **options, **self._options)
        if self._refit:  # with few points the likelihood has many peaks, and a restart costs little
            restarts = 4 if len(model.train_targets) < 60 else 2
            fit_gpytorch_mll(model.mll(), optimizer_kwargs={"restarts": restarts})
        return model


def predicted_optimum(models: Models, search: Search) -> Found | None:
    """Return the least top-level mean, among designs whose constraints hold by a deviation."""
    history = models.history
    spread = models.objective.train_targets.std(correction=0)

    def merit(X: Tensor) -> Tensor:
        value = -models.objective.moments(X)[0]
        for model in models.constraints:
            mean, variance = model.moments(X)
            excess = (mean + variance.sqrt()).clamp_min(0)
            size = model.train_targets.abs().max().clamp_min(1e-300)
            value = value - 1e3 * spread * excess / size
        return value.squeeze(-1)

    sites = history.X[history.has() & history.allowed]
    return search.best(as_score(history, merit), [history.top], initial=sites, repeats=True)
