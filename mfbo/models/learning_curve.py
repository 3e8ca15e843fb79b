"""A Gaussian process over designs and their learning curves."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.models import SingleTaskGP
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from mfbo.models import checks
from mfbo.models.curve_forecast import CurveForecaster
from mfbo.models.curve_kernel import CurveKernel
from mfbo.models.fitting.curve_fit import LEAST_NOISE, NOISE_PRIOR, most_probable
from mfbo.models.single_task import sites_of, standardizer
from mfbo.models.tensors import constant

_FENCE = 2.0  # how far below the lower quartile a value may lie, in distances from that to the best


class LearningCurveGP(SingleTaskGP):
    """Predicts where a training will end, from its own curve so far and from those of others.

    Args:
        train_X: `n x (d+1)`: a design, then the share of a full training after which the value was
            seen, above 0 and up to 1. Rows of the same design are one curve.
        train_Y: `n x m`. The outputs are independent, and are fitted as one batch. NaN stands for a
            run that diverged, and counts as the worst.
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
        checks.check_unbatched(train_X, "LearningCurveGP")
        if not ((train_X[:, -1] > 0) & (train_X[:, -1] <= 1)).all():
            raise ValueError(
                "The last column of train_X is a share of a full training, above 0 and up to 1. "
                "Divide the epoch by the number of epochs."
            )
        if bounds is None:
            low, high = train_X[:, :-1].aminmax(dim=0)
            bounds = torch.stack([low, high.where(high > low, low + 1)])
        if any(signs):
            train_Y = train_Y.where(sign == 0, sign * _floored(sign * train_Y))
        batch = torch.Size([outputs] * (outputs > 1))
        positive = GreaterThan(LEAST_NOISE, transform=torch.exp, inv_transform=torch.log)
        super().__init__(
            train_X,
            train_Y,
            likelihood=GaussianLikelihood(noise_constraint=positive, batch_shape=batch),
            covar_module=CurveKernel(bounds.to(train_X), batch),
            mean_module=ZeroMean(),
            outcome_transform=standardizer(train_Y),
        )
        self.maximize = directions  # for each output
        self.likelihood.raw_noise.data.fill_(NOISE_PRIOR[0])

    def _validate_tensor_args(self, *_: Any, **__: Any) -> None:
        """Skip BoTorch's checks, since ours have run."""

    def mll(self) -> ExactMarginalLogLikelihood:
        """Return what `botorch.fit.fit_gpytorch_mll` takes."""
        return ExactMarginalLogLikelihood(self.likelihood, self)

    def custom_fit(
        self,
        mll: MarginalLogLikelihood | None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **_: Any,
    ) -> MarginalLogLikelihood | None:
        """Find the most probable parameters, from the present ones. `fit_gpytorch_mll` calls this.

        `optimizer_kwargs` may set `iterations`.
        """
        kernel, raw_noise = self.covar_module, self.likelihood.raw_noise
        steps = (optimizer_kwargs or {}).get("iterations", 50)
        with torch.no_grad():
            start = torch.cat([kernel.raw, raw_noise], dim=-1).view(self.num_outputs, -1)
            y = self.train_targets.view(self.num_outputs, -1)
            found = most_probable(kernel, sites_of(self), y, start, steps)
            kernel.raw.copy_(found[:, :-1].view_as(kernel.raw))
            raw_noise.copy_(found[:, -1].view_as(raw_noise))
        self._clear_cache()
        return mll and mll.eval()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `...` means and variances at `... x (d+1)` points, without the noise.

        With several outputs they are `... x m`.
        """
        with torch.no_grad():
            mean, variance = CurveForecaster(self).moments(X)
        return mean.squeeze(-1), variance.squeeze(-1)


def _floored(Y: Tensor) -> Tensor:
    """Return `n x m` values to maximize, with none beyond the fence, and the worst for NaN."""
    finite = Y.isfinite()
    if not finite.any(0).all():
        raise ValueError("An output of train_Y has no finite value.")
    shares = constant((0.0, 0.25, 1.0), Y.device)
    worst, quartile, best = Y.where(finite, torch.nan).nanquantile(shares, dim=0)
    worst = worst.maximum(quartile - _FENCE * (best - quartile)).where(best > quartile, worst)
    # Where all else is alike, a run that diverged must still look worse.
    below = worst.where(best > worst, worst - worst.abs().clamp_min(1))
    return Y.maximum(worst).where(finite, below)
