"""Hierarchical Kriging: a Gaussian process over designs and a list of fidelities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from mfbo.models import checks
from mfbo.models.fitting.level_values import initial_values
from mfbo.models.fitting.refit import PROGRESS, first_component, refit, refit_shared
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.gp import GaussianProcess
from mfbo.models.level_kernel import LevelKernel, LevelMean, UserLevelKernel
from mfbo.models.levels import Levels
from mfbo.models.modules import LearnedNoise, Values
from mfbo.models.options import check_users_modules, fidelity_column, kriging_settings
from mfbo.models.rows import Rows
from mfbo.models.warp import Warp


class HierarchicalKriging(GaussianProcess):
    """A Gaussian process over any number of fidelities, each a scaled copy of the one below
    plus a process of its own. The designs need not be nested.

    Args:
        train_X: `batch x n x (d+1)`, float64, with a column for the fidelity.
        train_Y: `batch x n x m`. The outputs are independent, and are fitted as one batch.
        train_Yvar: `batch x n x m` known noise variances.
        input_transform: As in BoTorch, and applied before the model's own scaling. The fidelity is
            read before it. Its parameters are fitted, and it may add points or columns to a query.
        outcome_transform: As in BoTorch. A linear one only sets the units in which a noise is
            stated, since the model scales its outputs itself.
        covar_module: Any GPyTorch kernel, with its priors, in the place of mfbo's own. Each level
            and output gets a copy. It sees the inputs scaled by `bounds`, without the fidelity,
            and a value of 1 stands for the level's variance.
        likelihood: A `GaussianLikelihood`, whose noise all levels then have.
        form: `"carried"` gives each level a constant and carries the uncertainty of the level
            below upward. `"published"` (Han and Görtz 2012) uses only that level's mean.
        kernel: `"gaussian"`, `"matern52"` or `"matern32"`. By default the published form is
            Gaussian, and each carried level keeps the likeliest of the three.
        noisy: Whether to learn each level's noise; `None` lets the data decide.
        warp: Whether the fit may warp outputs that have a long tail, if that is clearly likelier.
            `"upper"` or `"lower"` allows that tail alone: a search does best with the one that it
            avoids. The posterior is then not normal, so use mfbo's or Monte Carlo acquisitions.
        shared_kernel: Whether all outputs have the same kernel, each with its own variance. One
            factorization then serves them all, which suits the points of a curve.
        fidelity_feature: The column of the fidelity.
        data_fidelities: BoTorch's way to name that column, as a list of one.
        fidelities: Its values from the cheapest to the truth; by default the column's values
            in rising order. A level without runs has its prior. A query snaps to the nearest.
        bounds: `2 x (d+1)`, the box that scales the inputs; by default the data's own.
        one_hot: The columns of each choice that is encoded one-hot. They share a length scale.
        trend: Of the published form: `"centred"` (the default), `"uncentred"` or `"affine"`.
        nugget: The share of the prior variance added to the diagonal; raised if need be.
        max_rows: A level with more runs is predicted through so many inducing points, which all
            its runs inform. `"auto"` is 5,000. None is exact at any size, at a cubic cost.

    `covar_module` holds the parameters `log_lengthscale` (`L x d`), `log_variance` (`L`) and `beta`
    (`L - 1`, carried form only), and `likelihood` the `noise` (`L`). They are in the units of the
    inputs and of the warped outputs, so a state dict fits any other rows. Batched data and several
    outputs put `batch x m` in front.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,  # Ax finds no keyword-only argument
        outcome_transform: OutcomeTransform | None = None,
        *,
        covar_module: Kernel | None = None,
        likelihood: GaussianLikelihood | None = None,
        form: str = "carried",
        kernel: str | None = None,
        noisy: bool | None = None,
        warp: bool | str | None = False,
        shared_kernel: bool = False,
        fidelity_feature: int | None = -1,
        data_fidelities: Sequence[int] | None = None,
        fidelities: Sequence[float] | Tensor | None = None,
        bounds: Tensor | None = None,
        one_hot: Sequence[Sequence[int]] = (),
        trend: str | None = None,
        nugget: float = 1e-10,
        max_rows: int | str | None = "auto",
    ) -> None:
        least_columns = 1 if fidelity_feature is None else 2
        checks.check_training_data(train_X, train_Y, train_Yvar, least_columns=least_columns)
        settings = kriging_settings(
            form=form,
            kernel=kernel,
            trend=trend,
            noisy=noisy,
            known_noise=train_Yvar is not None,
            nugget=nugget,
            warp=warp,
            shared=shared_kernel and train_Y.shape[-1] > 1,
            max_rows=max_rows,
        )
        others = {
            "kernel": kernel,
            "warp": warp,
            "one_hot": one_hot,
            "shared_kernel": shared_kernel,
        }
        check_users_modules(covar_module, likelihood, settings, others)
        column = fidelity_column(fidelity_feature, data_fidelities, train_X.shape[-1])
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            input_transform,
            outcome_transform,
            levels=Levels.of(train_X.detach(), column, fidelities),
            settings=settings,
            bounds=bounds,
            one_hot=one_hot,
        )
        self._add_modules(covar_module, likelihood)

    log_lengthscale = property(lambda self: self._kernel.log_lengthscale)
    log_variance = property(lambda self: self._kernel.log_variance)
    beta = property(lambda self: self._kernel.beta)
    log_noise = property(lambda self: self.likelihood.noise_covar.raw_noise)

    def level_of(self, X: Tensor) -> Tensor:
        """Return the index of the level nearest each of `... x (d+1)` points: `...`."""
        return self._levels.index(X)

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        fidelity_features: Sequence[int] | None = None,
        categorical_features: Sequence[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """Return the constructor's arguments from a BoTorch data set, as Ax asks for them."""
        if categorical_features:
            raise ValueError(f"{cls.__name__} takes no categorical columns: encode them one-hot.")
        if fidelity_features:
            options["fidelity_feature"] = fidelity_column(-1, fidelity_features, 1)
        return {**super().construct_inputs(training_data), **options}

    def _add_modules(self, given: Kernel | None, likelihood: GaussianLikelihood | None) -> None:
        settings, sets = self._settings, self._training_sets()
        if settings.shared:
            variances = self.train_targets.var(-1, correction=0, keepdim=True)
            self.register_buffer("variance_factor", variances.clamp_min(1e-200))
            sets = list(map(first_component, sets))
        spans = self._span.reshape(len(sets), -1)
        start = self._members.whole(
            [initial_values(*own, settings) for own in zip(sets, spans, strict=True)]
        )
        arguments = self._levels, start, *self._box
        kernel = (
            LevelKernel(*arguments, carried=settings.is_carried)
            if given is None
            else UserLevelKernel(given, *arguments, carried=settings.is_carried)
        )
        like = start["log_variance"]
        unit = torch.ones_like(like) if settings.shared else 1 / self._noise_unit
        noise = LearnedNoise(start["raw_noise"], 4.0, is_on=bool(settings.noisy), unit=unit)
        if likelihood is not None:
            noise.replace_by(likelihood, self._noise_unit.expand_as(like))
            self._settings = replace(settings, noisy=True)
        self._set_modules(kernel, LevelMean(settings.trend, like.shape[:-1], like), noise)
        progress = {name: torch.zeros_like(like) for name in PROGRESS}
        fitted = like.new_zeros(like.shape[:-1], dtype=torch.bool)
        for name, value in (Warp.identity(like).values() | progress | {"fitted": fitted}).items():
            self.register_buffer(name, value)

    def _refit(self, values: Values, rows: Rows, settings: FitSettings) -> Values:
        found = (refit_shared if settings.shared else refit)(values, rows, settings)
        return values if found is values else found | {"fitted": torch.ones_like(values["fitted"])}


class Kriging(HierarchicalKriging):
    """Ordinary Kriging: the one-level case, whose `n x d` inputs have no fidelity column."""

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        covar_module: Kernel | None = None,
        likelihood: GaussianLikelihood | None = None,
        form: str = "carried",
        kernel: str | None = None,
        noisy: bool | None = None,
        warp: bool | str | None = False,
        shared_kernel: bool = False,
        bounds: Tensor | None = None,
        one_hot: Sequence[Sequence[int]] = (),
        nugget: float = 1e-10,
        max_rows: int | str | None = "auto",
    ) -> None:
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            input_transform,
            outcome_transform,
            covar_module=covar_module,
            likelihood=likelihood,
            form=form,
            kernel=kernel,
            noisy=noisy,
            warp=warp,
            shared_kernel=shared_kernel,
            fidelity_feature=None,
            bounds=bounds,
            one_hot=one_hot,
            nugget=nugget,
            max_rows=max_rows,
        )
