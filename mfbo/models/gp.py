"""The interfaces of GPyTorch and BoTorch, which every Gaussian process here has."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from mfbo.models import checks
from mfbo.models.base import ProcessModel
from mfbo.models.distributions import (
    Prediction,
    WarpedPosterior,
    normal_posterior,
    refuse_as_normal,
)
from mfbo.models.fitting.autograd import fit_by_autograd, needs_autograd
from mfbo.models.fitting.error_bars import widening
from mfbo.models.fitting.refit import first_component, latent_rows
from mfbo.models.fitting.settings import FIT_OPTIONS, FitSettings
from mfbo.models.latent import Latent
from mfbo.models.modules import Values, nugget_variance
from mfbo.models.published_trend import PublishedTrend
from mfbo.models.rows import Rows
from mfbo.models.tensors import join, map_tensors
from mfbo.models.warp import Warp

_BEYOND = 0.4**2  # the share of its variance by which a level usually differs from the next


class GaussianProcess(ProcessModel, FantasizeMixin):
    """A subclass gives the kernel and the mean, and in `_refit` the fast way to their values."""

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at `... x q x (d+1)` points, each `... x q`.

        With several outputs they are `... x q x m`. This is the fast path: bare tensors, no branch
        on a value, and safe under `torch.func`.
        """
        if "outcome_transform" in self._modules:
            posterior = self.posterior(X)
            return posterior.mean.squeeze(-1), posterior.variance.squeeze(-1)
        parts = []
        for latent, x, level, unknown in self._queries(X):
            mean, variance = latent.moments(x, level)
            pair = mean, variance + unknown
            parts.append(pair if latent.warp is None else latent.warp.at(level).moments(*pair))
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

        `observation_noise` is a `batch x q x m` variance, or True for each fidelity's own.
        """
        prediction = self._prediction(X, observation_noise)
        parts = prediction.mean, prediction.covariance_matrix, prediction.warp
        is_subset = self._num_outputs > 1 and bool(output_indices)
        mean, covariance, warp = map_tensors(
            parts, lambda part: self._of_outputs(part, parts[0], output_indices)
        )
        posterior: Posterior = normal_posterior(mean, covariance)
        if warp is not None:
            posterior = WarpedPosterior(posterior, map_tensors(warp, lambda part: part.mT))  # type: ignore[arg-type]
        if "outcome_transform" in self._modules:
            transform = self.outcome_transform
            transform = transform.subset_output(output_indices) if is_subset else transform
            posterior = transform.untransform_posterior(posterior, X=X)
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def forward(self, X: Tensor) -> Prediction:
        """Return the prior at `n x (d+1)` runs, which GPyTorch's marginal likelihood takes."""
        members, is_training_data = self._members, X.shape == self.train_inputs[0].shape
        y = (
            self.train_targets
            if is_training_data
            else torch.zeros_like(members.by_output(X[..., :1]))
        )
        runs = self._rows(X, y, self._known_noise if is_training_data else None)
        sets = zip(members.parts(self._values()), self._training_sets(), runs, strict=True)
        *parts, warps = zip(*(self._prior(*own) for own in sets), strict=True)
        mean, covariance, noise, columns = parts
        if members.batch and columns[0] is not None:  # each member may have other levels
            most = max(own.shape[-1] for own in columns)
            columns = tuple(
                torch.nn.functional.pad(own, (0, most - own.shape[-1])) for own in columns
            )
        return Prediction.of(
            members.join(mean, 1),
            members.join(covariance, 2),
            observation_noise=members.join(noise, 1),
            columns=None if columns[0] is None else members.join(columns, 2),
            warp=self._joined(warps, mean),
        )

    def __call__(self, X: Tensor) -> Prediction:
        X = X.unsqueeze(-1) if X.dim() == 1 else X  # GPyTorch takes these for points of one input
        if self.training:
            return self.forward(X)
        prediction = self._prediction(X, False)
        return prediction if prediction.warp is None else refuse_as_normal()

    def mll(self) -> ExactMarginalLogLikelihood:
        """Return what a fit maximizes, and `botorch.fit.fit_gpytorch_mll` takes."""
        return ExactMarginalLogLikelihood(self.likelihood, self)

    def custom_fit(
        self,
        mll: MarginalLogLikelihood | None,
        optimizer_kwargs: dict[str, Any] | None = None,
        optimizer: Any = None,
        closure: Any = None,
        closure_kwargs: dict[str, Any] | None = None,
        **_: Any,
    ) -> MarginalLogLikelihood | None:
        """Maximize `mll`, then call `widen_error_bars`. `fit_gpytorch_mll` hands over to this.

        A model that was fitted, or has loaded the state dict of one, starts from there.
        `optimizer_kwargs` may set `restarts`, `iterations`, `max_points` (a larger level is fitted
        on a sample), `first_level` (those below are kept) and `widen` (False, or `"nearby"` for
        predictions among the runs alone). Any others go to BoTorch's optimizer. That then finishes
        the fit, as it does for a kernel or a prior of your own.
        """
        if self.batch_shape != self._members.batch:
            raise NotImplementedError("A batch of fantasies cannot be fitted. Fit its parent.")
        options = dict(optimizer_kwargs or {})
        settings = replace(
            self._settings, **{k: options.pop(k) for k in FIT_OPTIONS if k in options}
        )
        if settings.restarts is not None and settings.restarts < 1:
            raise ValueError(f"restarts={settings.restarts} must be 1 or more.")
        if closure is not None:
            options |= {"closure": closure, "closure_kwargs": closure_kwargs}
        if self._fitted_rows < self.train_targets.shape[-1]:
            self._take_all_rows()
        if options or optimizer or needs_autograd(self, mll):
            self._fit_by_autograd(mll or self.mll(), settings, optimizer, options)
            settings = replace(settings, runs=None)
        elif not self._update(self._refit, settings):
            return mll and mll.eval()
        self._update(self._widening, settings)
        return mll and mll.eval()

    def widen_error_bars(self, widen: bool = True) -> Self:
        """Allow for the fit's own errors in the posterior, or with False stop doing so.

        The parameters and `mll` stay as they are. A fit ends with this step.
        """
        self._update(self._widening, replace(self._settings, widen=widen))
        return self

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a model that has also seen `[fantasies x] batch x q x m` outputs at these points.

        The hyperparameters stay, and the Cholesky factor is extended rather than rebuilt. As in
        BoTorch, `noise` is in the units of any outcome transform.
        """
        if "outcome_transform" in self._modules:
            Y = self.outcome_transform(Y, X=X)[0]
        checks.check_values("Y", Y)
        return self.get_fantasy_model(X, *map_tensors((Y, noise), self._members.by_output))

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Do as `condition_on_observations`, given `targets` and `noise` like `train_targets`."""
        X, members, latents = (
            inputs if isinstance(inputs, Tensor) else inputs[0],
            self._members,
            self._solved(),
        )
        checks.check_new_runs(X, targets, self.train_inputs[0].shape[-1])
        if noise is not None and self._settings.shared:
            raise ValueError("Outputs that share a kernel cannot have noises of their own.")
        if noise is not None:
            noise = (noise * self._noise_unit).expand(*noise.shape[:-1], X.shape[-2])
        elif self._settings.known_noise:
            levels = members.split_shared(self._levels.level(X), 1)
            noise = members.join(list(map(Latent.usual_known_noise, latents, levels)), 1)
        shared = [latents, self.train_inputs, self.train_targets, self._known_noise]
        model = deepcopy(self, {id(value): value for value in shared})
        model._keep(tuple(map(Latent.observing, latents, self._rows(X.double(), targets, noise))))
        all_X = join([self.train_inputs[0], X], dim=-2, trailing=2)
        all_y = join([self.train_targets, targets], dim=-1, trailing=1)
        trailing = 1 + (self._num_outputs > 1)
        batch = torch.broadcast_shapes(all_X.shape[:-2], all_y.shape[:-trailing])
        model.train_inputs = (all_X.expand(*batch, -1, -1),)
        model.train_targets = all_y.expand(*batch, *all_y.shape[-trailing:])
        if noise is not None or self._known_noise is not None:
            pairs = (self._known_noise, self.train_targets), (noise, targets)
            both = [y.new_zeros(y.shape[-1]) if own is None else own for own, y in pairs]
            model._known_noise = join(both, dim=-1, trailing=1)
            if self._num_outputs > 1 and model._known_noise.dim() == 1:
                model._known_noise = model._known_noise.unsqueeze(0)
        return model

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's cached Cholesky factor would draw from a normal, not through a warp."""
        return all(latent.warp is None for latent in self._solved())

    def _refit(self, values: Values, rows: Rows, settings: FitSettings) -> Values:
        """Return one member's fitted values, or the same `values` if no fit is due."""
        raise NotImplementedError

    def _widening(self, values: Values, rows: Rows, settings: FitSettings) -> Values:
        if settings.widen and settings.is_carried and "log_variance_widening" in values:
            is_warped = "warp_side" in values and values["warp_side"].any()
            rows = rows.warped(Warp.among(values)) if is_warped else rows
            return widening(values, first_component(rows) if settings.shared else rows, settings)
        return {name: 0 * value for name, value in values.items() if name.endswith("_widening")}

    def _update(self, function: Any, settings: FitSettings) -> bool:
        """Store what a function makes of each member's values and rows. Return if it made any."""
        has_changed = False
        with torch.no_grad():
            members = self._members.parts(self._values(priors=True))
            for values, rows in zip(members, self._training_sets(), strict=True):
                found = function(values, rows, settings)
                for name in (name for name in found if found[name] is not values[name]):
                    values[name].copy_(found[name])
                    has_changed = True
        if has_changed:
            self._clear_cache()
        return has_changed

    def _fit_by_autograd(
        self, mll: Any, settings: FitSettings, optimizer: Any, options: Any
    ) -> None:
        if settings.noisy is None:  # a noise that is not needed becomes tiny
            settings = replace(settings, noisy=True)
            self.likelihood.noise_covar.has_noise.fill_(True)
        before = {name: value.detach().clone() for name, value in mll.named_parameters()}
        if "log_lengthscale" in self._kernel._parameters:  # the closed forms give a good start
            self._update(self._refit, replace(settings, restarts=settings.restarts or 4))
            for name, value in mll.named_parameters():
                if not value.requires_grad:
                    value.copy_(before[name])
        fit_by_autograd(mll, before, settings.restarts or 3, optimizer, options)
        self._clear_cache()

    def _queries(self, X: Tensor) -> list[tuple[Latent, Tensor, Tensor, Any]]:
        """Return each member's process, inputs and levels, and the variance that no run explains.

        That is the variance of a fidelity beyond the model's own, which no level can stand for.
        """
        members, levels, (seen, X) = self._members, self._levels, self._transformed(X)
        parts = (
            self._solved(),
            members.split_shared(levels.inputs(seen), 2),
            members.split_shared(levels.level(X), 1),
        )
        if levels.feature is None:
            return [(*own, X.new_zeros(())) for own in zip(*parts, strict=True)]
        queries = zip(*parts, members.split_shared(_BEYOND * levels.beyond(X), 1), strict=True)
        return [
            (own, x, level, share * own.prior_variance(x, -1)) for own, x, level, share in queries
        ]

    def _prediction(self, X: Tensor, observation_noise: bool | Tensor) -> Prediction:
        """Return the posterior beneath any warp, with the outputs as its last batch dimension."""
        members, parts = self._members, []
        queries = self._queries(X)
        given: Sequence[Any] = [None] * len(queries)
        if isinstance(observation_noise, Tensor):
            given = members.split(members.by_output(observation_noise) * self._noise_unit, 1)
        for (latent, x, level, unknown), own in zip(queries, given, strict=True):
            mean, covariance = latent.joint(x, level)
            noise = (
                latent.noise(mean, level) if own is None else latent.beneath_warp(own, mean, level)
            )
            added = unknown + noise if observation_noise is not False else unknown
            covariance = (
                covariance + (added + covariance.new_zeros(covariance.shape[:-1])).diag_embed()
            )
            parts.append((mean, covariance, noise, latent.warp and latent.warp.at(level)))
        means, covariances, noises, warps = zip(*parts, strict=True)
        noise = members.join(
            [own.expand_as(mean) for own, mean in zip(noises, means, strict=True)], 1
        )
        joined = members.join(means, 1), members.join(covariances, 2)
        return Prediction.of(*joined, observation_noise=noise, warp=self._joined(warps, means))

    def _prior(self, values: Values, seen: Rows, rows: Rows) -> tuple[Any, ...]:
        """Return one member's mean, covariance, noise, trend columns and warp at these rows."""
        whole, span = values, values["span"][0, 0]
        if self._num_outputs == 1:
            values, seen = map_tensors((values, seen), lambda part: part[0])
        warp = Warp.among(values) if "warp_side" in values and values["warp_side"].any() else None
        process, trend = self._kernel.process(values), self.mean_module.trend(values, seen.counts)
        points = process.at(rows.x, rows.level)
        variance = nugget_variance(self._kernel.process, values, values, rows.x, rows.level)
        nugget = (self._settings.nugget * variance).diag_embed()
        covariance = process.covariance(points, points) + nugget
        noise = process.noise(rows.level) + latent_rows(rows, warp, span, self._settings).noise
        if isinstance(trend, PublishedTrend):  # its coefficients are plugged in, as the papers do
            with torch.no_grad():
                fitted = self._latent_of(
                    whole,
                    map_tensors(seen, lambda part: part.unsqueeze(0))
                    if self._num_outputs == 1
                    else seen,
                )
                posterior = (fitted.output(0) if self._num_outputs == 1 else fitted).posterior
                mean, columns = (
                    posterior.trend(posterior.train_points.correlations(rows.x), rows.level)[0],
                    None,
                )
        else:
            mean = trend.offset(seen if warp is None else seen.warped(warp), rows.level)
            columns = trend.design(rows)[1] if self._settings.is_carried else None
        if "variance_factor" in values:
            factor = values["variance_factor"]
            covariance, noise = covariance * factor.unsqueeze(-1), noise * factor
        mean = mean.expand(covariance.shape[:-1])
        return mean, covariance, noise, columns, warp and warp.at(rows.level)

    def _joined(self, warps: Sequence[Warp | None], means: Sequence[Tensor]) -> Warp | None:
        """Return the warp of each point, given those of the members, unless none has one."""
        if not any(warps):
            return None
        parts = []
        for warp, mean in zip(warps, means, strict=True):
            own = warp or Warp.identity(mean.new_zeros(1))
            parts.append([part.expand_as(mean) for part in vars(own).values()])
        return Warp(*(self._members.join(same, 1) for same in zip(*parts, strict=True)))

    def _of_outputs(self, part: Tensor, mean: Tensor, chosen: list[int] | None) -> Tensor:
        """Return a part of a prediction, with a dimension for the chosen outputs."""
        dim = mean.dim() - 1
        if self._num_outputs == 1:
            return part.unsqueeze(dim)
        return (
            part.index_select(dim - 1, part.new_tensor(chosen, dtype=torch.long))
            if chosen
            else part
        )
