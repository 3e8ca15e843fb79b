"""A Gaussian process over designs and their learning curves."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.models import checks
from mfbo.models.curve_kernel import CurveKernel
from mfbo.models.fitting.joint import fit_jointly
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.gp import GaussianProcess
from mfbo.models.levels import Shares
from mfbo.models.modules import LearnedNoise, ProcessMean, Values
from mfbo.models.options import fit_settings
from mfbo.models.rows import Rows
from mfbo.models.scales import standardization
from mfbo.models.tensors import constant

_FENCE = 2.0  # how far below the lower quartile a value may lie, in distances from that to the best


class LearningCurveGP(GaussianProcess):
    """Predicts where a training will end, from its own curve so far and from those of others.

    Args:
        train_X: `batch x n x (d+1)`: a design, then the share of a full training after which the
            value was seen, above 0 and up to 1. Rows of the same design are one curve.
        train_Y: `batch x n x m`. The outputs are independent, and are fitted as one batch. NaN
            stands for a run that diverged, and counts as the worst.
        bounds: The designs' `2 x d` box; by default that of `train_X`.
        maximize: Which way is better, for all outputs or for each. Values far worse than the others
            are cut off, so that a diverging loss does not drown the differences between good ones:
            a prediction near that bound means "or worse". None leaves the values as they are: use
            it for an output that a limit is set on.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        bounds: Tensor | None = None,
        maximize: bool | Sequence[bool | None] | None = True,
    ) -> None:
        outputs = train_Y.shape[-1]
        directions = list(maximize) if isinstance(maximize, Sequence) else [maximize] * outputs
        if len(directions) != outputs:
            raise ValueError(f"maximize={maximize!r} needs an entry for each of {outputs} outputs.")
        signs = tuple(0.0 if way is None else 1.0 if way else -1.0 for way in directions)
        sign = constant(signs, train_Y.device, train_Y.dtype)
        finite = train_Y.where(sign == 0, train_Y.nan_to_num(0, 0, 0))
        checks.check_training_data(train_X, finite, None, least_columns=2)
        if any(signs):
            train_Y = train_Y.where(sign == 0, sign * _floored(sign * train_Y))
        if bounds is not None:
            bounds = torch.cat([bounds.to(train_X), train_X.new_tensor([[0.5], [1.0]])], dim=-1)
        super().__init__(
            train_X,
            train_Y,
            None,
            None,
            None,
            levels=Shares.of(train_X.detach(), -1, (0.0, 1.0)),
            settings=fit_settings(noisy=True, known_noise=False, nugget=1e-12),
            bounds=bounds,
        )
        self.maximize = directions  # for each output
        centre, scale = standardization(self.train_targets)
        noise = LearnedNoise(torch.full_like(scale, math.log(0.01)), 1.5, is_on=True, unit=scale**2)
        self._set_modules(CurveKernel(self._levels, scale, *self._box), ProcessMean(centre), noise)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `...` means and variances at `... x (d+1)` points, without the noise.

        With several outputs they are `... x m`.
        """
        if X.dim() > 1:
            return super().moments(X)
        mean, variance = super().moments(X.unsqueeze(0))
        return mean[0], variance[0]

    def _refit(self, values: Values, rows: Rows, settings: FitSettings) -> Values:
        return fit_jointly(
            self._kernel.process, self.mean_module.trend(values, ()), values, rows, settings
        )[0]


def _floored(Y: Tensor) -> Tensor:
    """Return `... x n x m` values to maximize: none beyond the fence, and the worst for NaN."""
    finite = Y.isfinite()
    if not finite.any(-2).all():
        raise ValueError("An output of train_Y has no finite value.")
    shares = constant((0.0, 0.25, 1.0), Y.device)
    worst, quartile, best = Y.where(finite, torch.nan).nanquantile(shares, dim=-2, keepdim=True)
    worst = worst.maximum(quartile - _FENCE * (best - quartile)).where(best > quartile, worst)
    # Where all else is alike, a run that diverged must still look worse.
    below = worst.where(best > worst, worst - worst.abs().clamp_min(1))
    return Y.maximum(worst).where(finite, below)
