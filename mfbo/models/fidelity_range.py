"""A Gaussian process over designs and a range of fidelities."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from mfbo.models import checks
from mfbo.models.fitting.joint import fit_jointly
from mfbo.models.fitting.refit import SEARCH_GROWTH, TUNE_GROWTH, latent_rows
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.gp import GaussianProcess
from mfbo.models.levels import Range
from mfbo.models.modules import LearnedNoise, ProcessMean, Values
from mfbo.models.options import fit_settings
from mfbo.models.range_kernel import RangeKernel
from mfbo.models.rows import Rows
from mfbo.models.scales import standardization


class FidelityRangeGP(GaussianProcess):
    """The truth, plus an error that shrinks towards it as a discretization's does.

    The error has a shape of its own in the design, and a learned order of convergence. So runs at
    any two fidelities near a design already point at the truth there.

    Args:
        train_X: `batch x n x (d+1)`, float64, with a column for the fidelity.
        train_Y: `batch x n x m`. The outputs are independent, and are fitted as one batch.
        train_Yvar: `batch x n x m` known noise variances.
        input_transform: As for `HierarchicalKriging`.
        outcome_transform: As for `HierarchicalKriging`.
        fidelity_feature: The column of the fidelity.
        fidelities: Its value at the cheapest end, then at the truth. For a mesh size or a data
            share, let the column hold its logarithm.
        bounds: `2 x (d+1)`, the box that scales the inputs; by default the data's own.
        one_hot: The columns of each choice that is encoded one-hot. They share a length scale.
        noisy: Whether runs at the truth have noise; `None` lets the data decide. Cheaper runs may
            always have some.
        max_rows: As for `HierarchicalKriging`.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        fidelity_feature: int = -1,
        fidelities: Sequence[float] = (0.0, 1.0),
        bounds: Tensor | None = None,
        one_hot: Sequence[Sequence[int]] = (),
        noisy: bool | None = None,
        max_rows: int | str | None = "auto",
    ) -> None:
        checks.check_training_data(train_X, train_Y, train_Yvar, least_columns=2)
        known_noise = train_Yvar is not None
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            input_transform,
            outcome_transform,
            levels=Range.of(train_X.detach(), fidelity_feature, fidelities),
            settings=fit_settings(
                noisy=noisy, known_noise=known_noise, nugget=1e-9, max_rows=max_rows
            ),
            bounds=bounds,
            one_hot=one_hot,
        )
        centre, scale = standardization(self.train_targets)
        usual, unit = torch.full_like(scale, math.log(0.01)), scale.square() / self._noise_unit
        noise = LearnedNoise(usual, 4.0, is_on=bool(noisy), unit=unit)
        self._set_modules(RangeKernel(self._levels, scale, *self._box), ProcessMean(centre), noise)
        # By the last brief fit with restarts, and by the last of any kind.
        self.register_buffer("runs_seen", scale.new_zeros(*scale.shape[:-1], 2))

    def _refit(self, values: Values, rows: Rows, settings: FitSettings) -> Values:
        # Costly runs are few, and each tells more of the truth than a cheap one.
        now = math.prod(1 + count for count in settings.runs) if settings.runs else 0
        searched, tuned = values["runs_seen"].amin(0).tolist()
        search = not now or now >= SEARCH_GROWTH**2 * searched
        if not search and now < TUNE_GROWTH * tuned:
            return values
        rows = latent_rows(rows, None, values["span"][0, 0], settings)
        trend, effort = (
            self.mean_module.trend(values, ()),
            settings if search else replace(settings, iterations=2),
        )
        found, _ = fit_jointly(self._kernel.process, trend, values, rows, effort, search=search)
        return found | {"runs_seen": rows.y.new_tensor([now if search else searched, now])}
