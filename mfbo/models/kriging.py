"""Hierarchical Kriging behind the interfaces of GPyTorch and BoTorch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from operator import is_not
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo.models import checks, state
from mfbo.models.distributions import LevelNoise, Prediction
from mfbo.models.factor import join
from mfbo.models.fitting.refit import refit, unfitted
from mfbo.models.latent import Latent
from mfbo.models.levels import Levels
from mfbo.models.members import Members
from mfbo.models.options import fidelity_column, fit_settings, length_groups
from mfbo.models.posterior import Rows
from mfbo.models.predictions import posterior_of, prior_of
from mfbo.models.scales import input_range
from mfbo.models.tensors import map_tensors

_FIT_OPTIONS = ("restarts", "iterations", "max_points", "first_level", "cautious")


class HierarchicalKriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """A Gaussian process over any number of fidelities, each a scaled copy of the one below
    plus a process of its own. The designs need not be nested.

    Args:
        train_X: `batch x n x (d+1)`, float64, with a column for the fidelity.
        train_Y: `batch x n x m`. The outputs are independent, and are fitted as one batch.
        train_Yvar: `batch x n x m` known noise variances.
        input_transform: Applied before the model's own scaling. It must keep the shape of its
            input, and its parameters are not fitted. The fidelity is read before it.
        outcome_transform: As in BoTorch. A linear one changes nothing, since the model scales its
            outputs itself. Any other takes the place of the warp.
        form: `"carried"` gives each level a constant and carries the uncertainty of the level
            below upward. `"published"` (Han and Görtz 2012) uses only that level's mean.
        kernel: `"gaussian"`, `"matern52"` or `"matern32"`. By default the published form is
            Gaussian, and each carried level keeps the likeliest of the three.
        noisy: Whether to learn each level's noise; `None` lets the data decide.
        warp: Whether the fit may warp outputs that have a long tail, if that is clearly likelier.
            By default only the carried form does. `"upper"` or `"lower"` allows that tail alone: a
            search does best with the one that it shuns. Predictions are in the outputs' own units.
        fidelity_feature: The column of the fidelity.
        data_fidelities: BoTorch's way to name that column, as a list of one.
        fidelities: Its values from the cheapest to the truth; by default the column's values
            in rising order. A level without runs has its prior. A query snaps to the nearest.
        bounds: `2 x (d+1)`, the box that scales the inputs; by default the data's own.
        one_hot: The columns of each choice that is encoded one-hot. They share a length scale.
        trend: Of the published form: `"centred"` (the default), `"uncentred"` or `"affine"`.
        nugget: The share of the prior variance added to the diagonal; raised if need be.
        max_rows: A larger level is thinned to so many runs: its lowest, its highest and an even
            sample in between, a third each. `"auto"` is 1,000 on a CPU and 5,000 on a GPU. None
            keeps all, at a cubic cost.

    The parameters `log_lengthscale` (`L x d`), `log_variance`, `log_noise` (`L`) and `beta`
    (`L - 1`, carried form only) are in the units of the inputs and of the warped outputs, so a
    state dict fits any other rows. Batched data and several outputs put `batch x m` in front.
    """

    _supports_batched_models = False  # Ax then builds one model for each outcome

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,  # Ax finds no keyword-only argument
        outcome_transform: OutcomeTransform | None = None,
        *,
        form: str = "carried",
        kernel: str | None = None,
        noisy: bool | None = False,
        warp: bool | str | None = None,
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
        if not isinstance(outcome_transform, OutcomeTransform) or outcome_transform._is_linear:
            checks.check_transform(outcome_transform)
            outcome_transform = None
        else:
            train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=train_X)
            checks.check_values(f"{type(outcome_transform).__name__}(train_Y)", train_Y)
        self._members = Members(train_X.shape[:-2], train_Y.shape[-1])
        super().__init__(train_X.detach(), self._by_output(train_Y.detach()), LevelNoise())
        self._settings = fit_settings(
            form=form,
            kernel=kernel,
            trend=trend,
            noisy=noisy,
            known_noise=train_Yvar is not None,
            nugget=nugget,
            warp=False if warp is None and outcome_transform else warp,
            max_rows=max_rows,
            device=train_X.device,
        )
        self._clear_cache()
        self._num_outputs = train_Y.shape[-1]
        self._known_noise = None if train_Yvar is None else self._by_output(train_Yvar.detach())
        column = fidelity_column(fidelity_feature, data_fidelities, train_X.shape[-1])
        self._levels = Levels.of(train_X.detach(), column, fidelities)
        groups = length_groups(one_hot, train_X.shape[-1], self._levels.feature)
        self._settings = replace(self._settings, groups=groups)
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform.eval()
        if input_transform is not None:
            self.input_transform = input_transform.to(train_X)
            input_transform.train()(train_X)  # lets it learn its bounds
            if input_transform.eval()(train_X).shape != train_X.shape:
                raise ValueError("input_transform must keep the shape of its input.")
        self._centre, self._span = self._input_range(bounds)
        self._take_all_rows()
        starts = [unfitted(rows, span, self._settings) for rows, _, span in self._training_sets()]
        state.register(self, starts, self._members)

    @property
    def fidelities(self) -> Tensor:
        """The `L` values of the fidelity column, from the cheapest to the truth."""
        return self._levels.values

    @property
    def fidelity_feature(self) -> int | None:
        """The column of the fidelity, counted from 0, or None where there is none."""
        return self._levels.feature

    def level_of(self, X: Tensor) -> Tensor:
        """Return the index of the level nearest each of `... x (d+1)` points: `...`."""
        return self._levels.index(X)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at `... x q x (d+1)` points, each `... x q`.

        With several outputs they are `... x q x m`. This is the fast path: bare tensors, no branch
        on a value, and safe under `torch.func`.
        """
        if "outcome_transform" in self._modules:
            posterior = self.posterior(X)
            return posterior.mean.squeeze(-1), posterior.variance.squeeze(-1)
        parts = [latent.output_moments(x, level) for latent, x, level in self._queries(X)]
        mean, variance = (self._members.join(same, 1) for same in zip(*parts, strict=True))
        return (mean, variance) if self._num_outputs == 1 else (mean.mT, variance.mT)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the joint posterior of `batch x q x (d+1)` points, at any mix of fidelities.

        `observation_noise` is a `batch x q x m` variance, or True for each level's own.
        """
        prediction: Any = posterior_of(self._queries(X), self._members)
        if isinstance(observation_noise, Tensor):
            prediction = prediction.observed(self._by_output(observation_noise))
        elif observation_noise:
            prediction = prediction.observed()
        if self._num_outputs > 1:
            prediction = prediction.outputs(list(output_indices or range(self._num_outputs)))
        posterior = GPyTorchPosterior(prediction)
        if "outcome_transform" in self._modules:
            transform = self.outcome_transform
            if output_indices and self._num_outputs > 1:
                transform = transform.subset_output(output_indices)
            posterior = transform.untransform_posterior(posterior, X=X)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def forward(self, X: Tensor) -> Prediction:
        """Return the prior at `n x (d+1)` points around the trend, as GPyTorch trains on it."""
        with torch.no_grad():
            latents = self._solve()
        fits = state.read(self, self._members, detach=False)
        noise = self._known_noise if torch.equal(X, self.train_inputs[0]) else None
        return prior_of(self._queries(X, latents), self._members, fits, self.train_targets, noise)

    def __call__(self, X: Tensor) -> Prediction:
        return self.forward(X) if self.training else posterior_of(self._queries(X), self._members)

    def mll(self) -> ExactMarginalLogLikelihood:
        """Return what `botorch.fit.fit_gpytorch_mll` takes."""
        return ExactMarginalLogLikelihood(self.likelihood, self)

    def custom_fit(
        self,
        mll: MarginalLogLikelihood | None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **_: Any,
    ) -> MarginalLogLikelihood | None:
        """Fit level by level, with the restarts as a batch. `fit_gpytorch_mll` hands over to this.

        A model that was fitted, or has loaded the state dict of one, starts from there. If runs
        have only been appended since, a level gets a few steps once it has grown by 5%, and
        restarts once it has grown by a third.

        `optimizer_kwargs` may set `iterations` and `max_points` (a larger level is fitted on a
        sample). `restarts` or `first_level` (those below are kept) ask for a whole fit.
        """
        # Two more serve mfbo's own methods. For a model that sees a changing part of a growing set,
        # `runs` lists how many each level has in all. `cautious=False` keeps the likeliest length
        # scales even where runs crowd: sharper near them, but too sure across their ridge.
        if self.batch_shape != self._members.batch:
            raise NotImplementedError("A batch of fantasies cannot be fitted. Fit its parent.")
        options = {k: v for k, v in (optimizer_kwargs or {}).items() if k in _FIT_OPTIONS}
        runs = (optimizer_kwargs or {}).get("runs")
        lazy = runs is not None or not options.keys() & {"restarts", "first_level"}
        if "restarts" not in options:
            options["restarts"] = 2 if self.fitted else 4
        settings = replace(self._settings, **options)
        if settings.restarts < 1:
            raise ValueError(f"restarts={settings.restarts} must be 1 or more.")
        if self._fitted_rows < self.train_targets.shape[-1]:
            self._take_all_rows()
        with torch.no_grad():
            lasts = state.read(self, self._members)
            members = zip(lasts, self._training_sets(), strict=True)
            fits = [refit(last, *data, settings, lazy=lazy, runs=runs) for last, data in members]
            if any(map(is_not, fits, lasts)):
                state.write(self, fits, self._members)
        self._clear_cache()
        return mll and mll.eval()

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a model that has also seen `[fantasies x] batch x q x m` outputs at these points.

        The hyperparameters stay, and the Cholesky factor is extended rather than rebuilt.
        """
        if "outcome_transform" in self._modules:
            Y = self.outcome_transform(Y, X=X)[0]  # BoTorch takes `noise` to be transformed
        checks.check_values("Y", Y)
        noise = None if noise is None else self._by_output(noise)
        return self.get_fantasy_model(X, self._by_output(Y), noise)

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Do as `condition_on_observations`, given `targets` and `noise` like `train_targets`."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        members = self._members
        queries = self._queries(X)
        if noise is None:
            own = [latent.usual_known_noise(level) for latent, _, level in queries]
            noise = members.join(own, 1)
        noise = noise.expand(*noise.shape[:-1], X.shape[-2])
        added = zip(queries, members.split(targets, 1), members.split(noise, 1), strict=True)
        latents = tuple(latent.observing(Rows(x, k, y, v)) for (latent, x, k), y, v in added)

        shared = [self._latents, self.train_inputs, self.train_targets, self._known_noise]
        model = deepcopy(self, {id(value): value for value in shared})
        model._latents = latents
        all_X = join([self.train_inputs[0], X], dim=-2, trailing=2)
        all_y = join([self.train_targets, targets], dim=-1, trailing=1)
        trailing = 1 + (self._num_outputs > 1)
        batch = torch.broadcast_shapes(all_X.shape[:-2], all_y.shape[:-trailing])
        model.train_inputs = (all_X.expand(*batch, -1, -1),)
        model.train_targets = all_y.expand(*batch, *all_y.shape[-trailing:])
        model._known_noise = join([self._noise_by_row(), noise], dim=-1, trailing=1)
        return model

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        X = self.train_inputs[0] if inputs is None else inputs
        X = X if isinstance(X, Tensor) else X[0]
        y = self.train_targets if targets is None else targets
        known = self._known_noise if self._settings.known_noise else None
        Y = self._by_row(y)
        Yvar = None if known is None else self._by_row(known)
        checks.check_training_data(X, Y, Yvar, least_columns=1)
        if Members(X.shape[:-2], Y.shape[-1]) != self._members:
            raise ValueError("New training data must keep the batch shape and the outputs.")
        Levels.of(X, self._levels.feature, self.fidelities)
        super().set_train_data(X, y, strict=strict)
        self._known_noise = known
        self._take_all_rows()
        self._clear_cache()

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

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in ("input_transform", "outcome_transform"):
            if name in self._modules:
                self._modules[name].eval()  # it learned its bounds once, from the training data
        return self

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's cached Cholesky factor would draw from a normal, not through the warp."""
        return not self.warp_side.any()

    def _set_transformed_inputs(self) -> None:
        """Leave `train_inputs` raw: the transform is applied wherever they are read."""

    def _clear_cache(self) -> None:
        self._latents: tuple[Latent, ...] | None = None

    def _load_from_state_dict(self, values: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.complete(values, prefix)
        super()._load_from_state_dict(values, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        moved = fn(self._span)
        if moved.dtype != torch.float64:
            raise TypeError(f"Kriging needs torch.float64, not {moved.dtype}: pass X.double().")
        # BoTorch's analytic acquisitions call `to` on every evaluation.
        if moved is self._span:
            return self
        for name in ("_latents", "_known_noise", "_levels", "_centre", "_span", "_orders"):
            setattr(self, name, map_tensors(getattr(self, name), fn))
        return super()._apply(fn)

    def _by_output(self, values: Tensor) -> Tensor:
        """Return `... x n x m` values as `... x m x n`, or `... x n` for one output."""
        return values.mT if self._members.outputs > 1 else values[..., 0]

    def _by_row(self, values: Tensor) -> Tensor:
        return values.mT if self._members.outputs > 1 else values.unsqueeze(-1)

    def _noise_by_row(self) -> Tensor:
        known = self._known_noise
        return torch.zeros_like(self.train_targets) if known is None else known

    def _input_range(self, bounds: Tensor | None) -> tuple[Tensor, Tensor]:
        X = self.train_inputs[0]
        if bounds is not None and bounds.shape != (2, X.shape[-1]):
            raise ValueError(f"bounds must be 2 x {X.shape[-1]}, not {tuple(bounds.shape)}.")
        box = None if bounds is None else self._inputs(bounds.to(X)).sort(-2).values
        centre, span = input_range(self._inputs(X).detach(), box)
        return centre.expand(*X.shape[:-2], -1), span.expand(*X.shape[:-2], -1)

    def _inputs(self, X: Tensor) -> Tensor:
        if "input_transform" in self._modules:
            X = self.input_transform(X)
        return self._levels.inputs(X)

    def _query(self, X: Tensor) -> tuple[Tensor, Tensor]:
        columns = self.train_inputs[0].shape[-1]
        if X.dim() < 2 or X.shape[-1] != columns:
            raise ValueError(f"X must be ... x q x {columns} like train_X, not {tuple(X.shape)}.")
        X = X.double()
        return self._inputs(X), self.level_of(X)

    def _queries(
        self, X: Tensor, latents: tuple[Latent, ...] | None = None
    ) -> list[tuple[Latent, Tensor, Tensor]]:
        """Return each member's process, and its part of the points as inputs and levels."""
        members = self._members
        (x, level) = self._query(X)
        parts = members.split_shared(x, 2), members.split_shared(level, 1)
        return list(zip(latents or self._solved(), *parts, strict=True))

    def _rows(self) -> list[Rows]:
        """Return each member's rows, with the batch dimensions of any fantasies."""
        members = self._members
        (x, level) = self._query(self.train_inputs[0])
        parts = (
            members.split_shared(x.detach(), 2),
            members.split_shared(level, 1),
            members.split(self.train_targets, 1),
            members.split(self._noise_by_row(), 1),
        )
        return [Rows(*own) for own in zip(*parts, strict=True)]

    def _take_all_rows(self) -> None:
        """Note the rows to fit, in the levels' order. Any later ones come from conditioning."""
        X = self.train_inputs[0]
        count = len(self.fidelities)
        levels = self.level_of(X).reshape(-1, X.shape[-2])
        self._fitted_rows = X.shape[-2]
        self._orders = tuple(levels.argsort(stable=True))
        self._counts = [tuple(map(own.count, range(count))) for own in levels.tolist()]

    def _training_sets(self) -> list[tuple[Rows, Tensor, Tensor]]:
        """Return each member's rows as a fit takes them, and its `d` centre and span."""
        outputs, sets = self._members.outputs, []
        ranges = (self._members.split_shared(part, 1) for part in (self._centre, self._span))
        for rows, order, counts, centre, span in zip(
            self._rows(), self._orders, self._counts, *ranges, strict=True
        ):
            # Fantasies all share these rows.
            x = rows.x.flatten(0, -3)[0] if rows.x.dim() > 2 else rows.x
            level = rows.level.reshape(-1, len(rows))[0]
            y, noise = (
                t.reshape(-1, outputs, len(rows))[0][:, order] for t in (rows.y, rows.noise)
            )
            own = Rows(
                x[order].expand(outputs, -1, -1), level[order].expand_as(y), y, noise, counts
            )
            sets.append((own, centre.flatten(), span.flatten()))
        return sets

    def _solve(self) -> tuple[Latent, ...]:
        members = zip(state.read(self, self._members), self._training_sets(), strict=True)
        latents = tuple(Latent.of(fit, *data, self._settings) for fit, data in members)
        if self._members.outputs == 1:
            latents = tuple(latent.output(0) for latent in latents)
        if self._fitted_rows == self.train_targets.shape[-1]:
            return latents
        pairs = zip(latents, self._rows(), strict=True)
        return tuple(latent.observing(rows[self._fitted_rows :]) for latent, rows in pairs)

    def _solved(self) -> tuple[Latent, ...]:
        if self.training:
            self.eval()
        if self._latents is None:
            with torch.inference_mode(False), torch.no_grad():
                self._latents = self._solve()
        return self._latents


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
        form: str = "carried",
        kernel: str | None = None,
        noisy: bool | None = False,
        warp: bool | str | None = None,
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
            form=form,
            kernel=kernel,
            noisy=noisy,
            warp=warp,
            fidelity_feature=None,
            bounds=bounds,
            one_hot=one_hot,
            nugget=nugget,
            max_rows=max_rows,
        )
