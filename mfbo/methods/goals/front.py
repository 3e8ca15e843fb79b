"""Several objectives under limits, by the hypervolume that a run should add to their front."""

from functools import cached_property

import numpy as np
import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo.acquisitions.hypervolume import infer_reference
from mfbo.acquisitions.multi_fidelity_ehvi import LogMultiFidelityEHVI
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Gains, Goal
from mfbo.methods.history import History
from mfbo.models.output import Output


class Front(Goal):
    """Within this class all objectives are minimized."""

    tolerance = 1e-5  # each of many runs adds little to a front

    @staticmethod
    def columns(history: History) -> list[int]:
        """Return all outputs but limits on an objective, which only move the reference point."""
        count = history.objectives
        return [k for k in range(history.outputs) if k - count not in history.ceilings]

    def depth(self) -> float:
        sides = (self._reference - self._front.amin(0)).abs()
        return float(sides.where(sides > 0, 1.0).prod())

    def gains(self, depth: float, pending: Tensor | None, fidelities: list[Fidelity]) -> Gains:
        criterion = LogMultiFidelityEHVI(
            **self._options(),
            ref_point=self._reference,
            objective_indices=range(self.history.objectives),
            X_pending=pending,
        )
        return Gains(self.history, criterion, depth)

    def _means(self, rows: np.ndarray) -> list[Tensor]:
        """Return the `n x k` objectives that these rows' designs should give, and the `n x m` g."""
        means = []
        for output in map(Output, self.models):
            (mean,) = output.all_moments(self._inputs(rows), variance=False)
            warp = output.top_warp()
            means.append(mean if warp is None else warp.output(mean))
        return list(torch.cat(means, dim=-1).tensor_split([self.history.objectives], dim=-1))

    @cached_property
    def _front(self) -> Tensor:
        """The `n x k` predictions that no other beats, of the contenders that best keep limits."""
        rows = self.contenders if self.contenders.any() else self.history.runs.done
        values, excess = self._means(rows)
        ceiling = self.history.ceiling()
        excess = torch.cat([excess, (values - ceiling)[:, ceiling.isfinite()]], dim=-1)
        violation = (excess.clamp_min(0) / excess.abs().median(0).values.clamp_min(1e-300)).sum(-1)
        values = values[violation == violation.min()]
        return values[is_non_dominated(-values)]

    @cached_property
    def _reference(self) -> Tensor:
        """The `k` values beyond which a design adds nothing to the front."""
        # Far from the front, what the first runs gave is surer than what the models make of it.
        seen = self.history.values[self.history.tensor(self._first_rows())]
        usual = seen.where(~seen.isnan(), self._means(self._first_rows())[0])
        return (-infer_reference(-self._front, -usual)).minimum(self.history.ceiling())
