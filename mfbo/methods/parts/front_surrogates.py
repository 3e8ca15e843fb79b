"""The surrogates of a study with several objectives, and the criterion on them."""

from functools import cached_property
from typing import Any

import torch
from botorch.models.model import ModelList
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo.acquisitions.hypervolume import infer_reference
from mfbo.acquisitions.multi_fidelity_ehvi import LogMultiFidelityEHVI
from mfbo.methods.history import History, Status
from mfbo.methods.parts.gains import costs_for
from mfbo.methods.parts.kriging import fit_outputs
from mfbo.methods.protocol import State
from mfbo.models.output import Output


class FrontSurrogates:
    """Holds each objective's model, then each constraint's, with the top level in all of them.

    A limit on an objective needs no model of its own: it moves the reference point.
    """

    hurries = False  # no restart would make up for it

    def __init__(self, history: History, state: State, *, noisy: bool | None) -> None:
        self.history, count = history, history.objectives
        self.columns = [k for k in range(history.outputs) if k - count not in history.ceilings]
        options: State = {
            "noisy": noisy,
            "warp": "upper",
            "more_levels": [history.top],
        }
        self.models = fit_outputs(
            history, {k: history.runs.has(k) for k in self.columns}, state, **options
        )
        self.offset = float(self.extent.log().sum())

    def criterion(self, **options: Any) -> LogMultiFidelityEHVI:
        history = self.history
        return LogMultiFidelityEHVI(
            ModelList(*self.models),
            costs=costs_for(history, self.models),
            ref_point=self.reference,
            objective_indices=range(history.objectives),
            maximize=False,
            **options,
        )

    def means(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `n x k` objectives that `n x d` designs should give, and the `n x m` g."""
        history, means = self.history, []
        inputs = history.inputs(history.domain.features(X), history.top)
        for output in map(Output, self.models):
            (mean,) = output.all_moments(inputs, variance=False)
            warp = output.top_warp()
            means.append(mean if warp is None else warp.output(mean))
        values, excess = torch.cat(means, dim=-1).tensor_split([history.objectives], dim=-1)
        return values, excess

    @cached_property
    def leading(self) -> Tensor:
        """The rows, of any level, whose designs the models put on the front; else the nearest."""
        rows, values, excess = self._known
        ceiling = self.history.ceiling()
        excess = torch.cat([excess, (values - ceiling)[:, ceiling.isfinite()]], dim=-1)
        violation = (excess.clamp_min(0) / excess.abs().median(0).values.clamp_min(1e-300)).sum(-1)
        nearest = violation == violation.min()
        return rows[nearest][is_non_dominated(-values[nearest])]

    @cached_property
    def reference(self) -> Tensor:
        """The `k` values beyond which a design adds nothing to the front."""
        rows, values, _ = self._known
        seen = self.history.values[rows]
        # The first runs are spread over the box. Far from the front, what they gave is surer than
        # what the models make of it.
        usual = seen.where(~seen.isnan(), values)[: 4 * self.history.domain.dim + 2]
        inferred = -infer_reference(-values[torch.isin(rows, self.leading)], -usual)
        return inferred.minimum(self.history.ceiling())

    @cached_property
    def extent(self) -> Tensor:
        """The `k` sizes of the objectives, so that a search is the same in any units."""
        low, high = self._known[1].aminmax(dim=0)
        return (high - low).where(high > low, 1.0)

    @cached_property
    def _known(self) -> tuple[Tensor, Tensor, Tensor]:
        history = self.history
        done = history.status == Status.DONE
        allowed = done & history.allowed
        rows = (allowed if allowed.any() else done).nonzero().squeeze(-1)
        return rows, *self.means(history.X[rows])
