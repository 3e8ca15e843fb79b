"""The training data and the modules of a Gaussian process, and the posterior that they make."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo.models import checks
from mfbo.models.fitting.error_bars import widened
from mfbo.models.fitting.refit import latent_rows
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.inducing import condition
from mfbo.models.latent import Latent
from mfbo.models.levels import Levels
from mfbo.models.members import Members
from mfbo.models.modules import LearnedNoise, ProcessKernel, ProcessLikelihood, ProcessMean, Values
from mfbo.models.options import length_groups
from mfbo.models.rows import Rows
from mfbo.models.scales import input_range
from mfbo.models.state import upgrade
from mfbo.models.tensors import download, indicators, map_tensors
from mfbo.models.warp import Warp

_PARTS = ("covar_module", "mean_module", "likelihood", "input_transform", "outcome_transform")


class ProcessModel(ExactGP, GPyTorchModel):
    """A subclass calls `__init__` with checked data, and then `_set_modules`.

    A batch of data sets has one `Latent` for each: its members. Each holds all m outputs.
    """

    _supports_batched_models = False  # Ax then builds one model for each outcome

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
        *,
        levels: Levels,
        settings: FitSettings,
        bounds: Tensor | None,
        one_hot: Sequence[Sequence[int]] = (),
    ) -> None:
        checks.check_transform(outcome_transform)
        noise_unit = torch.ones_like(train_Y[..., :1, :])
        if not isinstance(outcome_transform, OutcomeTransform):
            outcome_transform = None
        elif outcome_transform._is_linear:  # the model scales its outputs itself
            noise_unit = (
                1
                / outcome_transform.train()(train_Y, torch.ones_like(train_Y), X=train_X)[1][
                    ..., :1, :
                ]
            )
            outcome_transform = None
        else:
            train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=train_X)
            checks.check_values(f"{type(outcome_transform).__name__}(train_Y)", train_Y)
        self._members = members = Members(train_X.shape[:-2], train_Y.shape[-1])
        super().__init__(train_X.detach(), members.by_output(train_Y.detach()), ProcessLikelihood())
        self._clear_cache()
        self._num_outputs, self._levels = members.outputs, levels
        self._settings = replace(
            settings, groups=length_groups(one_hot, train_X.shape[-1], levels.feature)
        )
        self._known_noise = None if train_Yvar is None else members.by_output(train_Yvar.detach())
        # BoTorch's users state a noise in the units of their outcome transform.
        self._noise_unit = members.by_output(noise_unit.detach())
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform.eval()
        if input_transform is not None:
            self.input_transform = input_transform.to(train_X)
            seen = input_transform.train()(train_X)  # lets it learn its bounds
            input_transform.eval()
            keeps_columns = seen.shape == train_X.shape or not (
                one_hot or levels.feature is not None
            )
            if not (keeps_columns and seen.shape[:-1] == train_X.shape[:-1]):
                raise ValueError(
                    "input_transform must keep the training runs, and where there is a fidelity or "
                    f"one_hot, their columns. But it makes train_X {tuple(seen.shape)}."
                )
        if bounds is not None and bounds.shape != (2, train_X.shape[-1]):
            raise ValueError(f"bounds must be 2 x {train_X.shape[-1]}, not {tuple(bounds.shape)}.")
        box = None if bounds is None else self._run(bounds.to(train_X))[0].detach().sort(-2).values
        centre, span = input_range(self._run(train_X)[0].detach(), box)
        self._centre, self._span = (
            centre.expand(*members.batch, -1),
            span.expand(*members.batch, -1),
        )
        self._take_all_rows()

    def _set_modules(self, kernel: ProcessKernel, mean: ProcessMean, noise: LearnedNoise) -> None:
        self.likelihood.noise_covar = noise
        # BoTorch's users read the kernel that they gave from `covar_module`.
        name = "covar_module" if kernel.given is None else "process_kernel"
        self._modules.update({name: kernel, "mean_module": mean})

    @property
    def covar_module(self) -> Kernel:
        """The model's kernel, or the one that you gave, if it needed no copies."""
        return self._kernel.given or self._kernel

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS and "mean_module" in vars(self).get("_modules", ()):
            if not (name == "input_transform" and self._keeps_training_inputs(value)):
                raise AttributeError(
                    f"{name} cannot be replaced once the model is built, since the fit would no "
                    "longer suit it. Give it to the constructor, where Kriging and "
                    "HierarchicalKriging also take covar_module= and likelihood=."
                )
            value = value.to(self._span).eval()
            self._clear_cache()
        super().__setattr__(name, value)

    def _keeps_training_inputs(self, transform: Any) -> bool:
        """Return whether a transform treats the runs as the present one does.

        So does an `InputPerturbation` with more samples, to judge a risk more exactly.
        """
        if not isinstance(transform, InputTransform):
            return False
        X = self.train_inputs[0]
        seen = deepcopy(transform).to(X).eval().preprocess_transform(X)
        return torch.equal(self._levels.inputs(seen), self._run(X)[0])

    @property
    def fidelities(self) -> Tensor:
        """The values of the fidelity column, from the cheapest to the truth. A range has two."""
        return self._levels.values

    @property
    def fidelity_feature(self) -> int | None:
        """The column of the fidelity, counted from 0, or None where there is none."""
        return self._levels.feature

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        X = self.train_inputs[0] if inputs is None else inputs
        X = X if isinstance(X, Tensor) else X[0]
        y = self.train_targets if targets is None else targets
        known = self._known_noise if self._settings.known_noise else None
        Y, Yvar = map_tensors((y, known), self._members.by_row)
        checks.check_training_data(X, Y, Yvar, least_columns=1)
        if Members(X.shape[:-2], Y.shape[-1]) != self._members:
            raise ValueError("New training data must keep the batch shape and the outputs.")
        self._levels.of(X, self._levels.feature, self.fidelities)
        super().set_train_data(X, y, strict=strict)
        self._known_noise = known
        self._take_all_rows()
        self._clear_cache()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in ("input_transform", "outcome_transform"):
            if name in self._modules:
                self._modules[name].eval()  # it learned its bounds once, from the training data
        return self

    def _set_transformed_inputs(self) -> None:
        """Leave `train_inputs` raw: the transform is applied wherever they are read."""

    def _clear_cache(self) -> None:
        self._latents: tuple[Latent, ...] | None = None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        moved = fn(self._span)
        if moved.dtype != torch.float64:
            raise TypeError(f"This model needs torch.float64, not {moved.dtype}: pass X.double().")
        if moved is self._span:  # BoTorch's analytic acquisitions call `to` on every evaluation
            return self
        is_fresh = self._latents is not None and self._seen == self._changes()
        for name in ("_known_noise", "_noise_unit", "_levels", "_centre", "_span", "_orders"):
            setattr(self, name, map_tensors(getattr(self, name), fn))
        self._kernel.levels = self._levels
        super()._apply(fn)
        self._keep(
            map_tensors(self._latents, fn) if is_fresh and not self._has_users_parts else None
        )
        return self

    @property
    def _kernel(self) -> ProcessKernel:
        return self._modules.get("process_kernel") or self._modules["covar_module"]

    @property
    def _box(self) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """What a kernel is told of the inputs, with a dimension for any outputs."""
        box = self._centre, self._span
        centre, span = (part.unsqueeze(-2) if self._num_outputs > 1 else part for part in box)
        return centre, span, self._settings.groups

    def _values(self, *, priors: bool = False) -> Values:
        """Return all parameters and buffers, by their names within their own modules."""
        holders = self._kernel, self.mean_module, self.likelihood.noise_covar
        own = (holder.values(priors=priors).items() for holder in holders)
        return {name: value for items in (*own, self._buffers.items()) for name, value in items}

    def _run(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs and the levels of `... x n x (d+1)` runs, as the process takes them."""
        transform = self._modules.get("input_transform")
        seen = X if transform is None else transform.preprocess_transform(X)
        return self._levels.inputs(seen), self._levels.level(X)

    def _transformed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return points to predict at, as transformed and as given. A transform may add some."""
        X = seen = X.double()
        if "input_transform" in self._modules and X.dim() > 1:
            seen = self.input_transform(X)
        columns = self._span.shape[-1] + (self._levels.feature is not None)
        if X.dim() < 2 or seen.shape[-1] != columns:
            raise ValueError(
                f"X must be ... x q x {columns} like train_X, not {tuple(seen.shape)}."
            )
        if seen.shape[-2:] != X.shape[-2:]:
            X = X.repeat_interleave(seen.shape[-2] // X.shape[-2], dim=-2)
            X = torch.cat([X.expand(*seen.shape[:-1], -1), seen[..., X.shape[-1] :]], dim=-1)
        return seen, X

    def _query(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs and the levels of points to predict at."""
        seen, X = self._transformed(X)
        return self._levels.inputs(seen), self._levels.level(X)

    def _rows(self, X: Tensor, y: Tensor, noise: Tensor | None) -> list[Rows]:
        """Return each member's part of runs, whose values and noise are like `train_targets`."""
        members, (x, level) = self._members, self._run(X)
        levels = members.split_shared(level, 1)
        noises = (
            [x.new_zeros(own.shape) for own in levels] if noise is None else members.split(noise, 1)
        )
        return list(map(Rows, members.split_shared(x, 2), levels, members.split(y, 1), noises))

    def _take_all_rows(self) -> None:
        """Note the rows to fit, in the levels' order. Any later ones come from conditioning."""
        X, count = self.train_inputs[0], len(self.fidelities)
        levels = self._levels.index(X).reshape(-1, X.shape[-2])
        self._fitted_rows = X.shape[-2]
        self._orders = tuple(levels.argsort(stable=True))
        self._counts = [tuple(map(own.count, range(count))) for own in levels.tolist()]

    def _training_sets(self) -> list[Rows]:
        """Return each member's rows as a fit takes them: in order, and with the outputs first."""
        sets, n = [], self.train_targets.shape[-1]
        outputs = self._num_outputs
        kernels = 1 if self._settings.shared else outputs
        every = self._rows(self.train_inputs[0].detach(), self.train_targets, self._known_noise)
        for rows, order, counts in zip(every, self._orders, self._counts, strict=True):
            # Fantasies all share these rows, so the first serves.
            x, level = rows.x.reshape(-1, n, rows.x.shape[-1])[:1], rows.level.reshape(-1, n)[:1]
            y, noise = (
                t.expand_as(rows.y).reshape(-1, outputs, n)[0] for t in (rows.y, rows.noise)
            )
            own = Rows(x.expand(kernels, -1, -1), level.expand(kernels, -1), y, noise[:kernels])
            sets.append(replace(own[order], counts=counts))
        return sets

    def _latent_of(self, values: Values, rows: Rows) -> Latent:
        """Condition one member's m outputs on their rows."""
        settings, nothing = self._settings, rows.y.new_zeros(1)
        flags = (values.get(name, nothing) for name in ("warp_side", "kernel_index", "has_noise"))
        sides, kernels, has_noise = download(*flags)
        # A fit overwrites the model's own tensors, and a posterior may outlast that.
        values = {name: value.clone() for name, value in values.items()}
        warp = Warp.among(values) if sides.any() else None
        known = None
        if settings.known_noise:
            own = indicators(self._levels.group(rows.level[0]), len(rows.counts), rows.y.dtype)
            known = (rows.noise @ own / own.sum(0)).where(own.any(0), rows.noise.mean(-1, True))
        process: Any = self._kernel.process(values)
        if "kernel_index" in values and not kernels.any():
            process = replace(process, correlation=replace(process.correlation, gaussian=True))
        trend = self.mean_module.trend(values, rows.counts)
        rows = latent_rows(rows, warp, values["span"][0, 0], settings)
        posterior = condition(process, trend, rows, settings.nugget, settings.max_rows)
        traits = sides != 0, (has_noise[:, -1] > 0) | settings.known_noise
        has_warp, noisy = (tuple(own.tolist()) * (len(rows.y) // len(own)) for own in traits)
        return Latent(posterior, warp, known, values.get("variance_factor"), has_warp, noisy)

    def _solve(self) -> tuple[Latent, ...]:
        members = map(widened, self._members.parts(self._values()))
        latents = tuple(map(self._latent_of, members, self._training_sets()))
        if self._num_outputs == 1:
            latents = tuple(latent.output(0) for latent in latents)
        if self._fitted_rows == self.train_targets.shape[-1]:
            return latents
        every = self._rows(self.train_inputs[0].detach(), self.train_targets, self._known_noise)
        return tuple(
            own.observing(rows[self._fitted_rows :])
            for own, rows in zip(latents, every, strict=True)
        )

    def _solved(self) -> tuple[Latent, ...]:
        """Return each member's posterior, which is kept until a parameter changes."""
        if self.training:
            self.eval()
        if self._latents is None or self._seen != self._changes():
            with torch.inference_mode(False), torch.no_grad():
                self._keep(self._solve())
        assert self._latents is not None
        return self._latents

    def _keep(self, latents: tuple[Latent, ...] | None) -> None:
        self._watched = [own for own in self.parameters() if not own.is_inference()]
        self._has_users_parts = len(self._watched) > len(self._kernel._parameters) + 1
        self._latents, self._seen = latents, self._changes()

    def _changes(self) -> list[Any]:
        """Return what differs once a parameter is set. GPyTorch's setters hide from `_version`."""
        return [own.tolist() if self._has_users_parts else own._version for own in self._watched]
