"""A Gaussian process over designs and a range of fidelities."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from gpytorch.likelihoods.gaussian_likelihood import _GaussianLikelihoodBase
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor
from torch.nn.functional import one_hot as indicators

from mfbo.models import checks
from mfbo.models.fitting.newton import best_of, variants_of
from mfbo.models.fitting.range_fit import RangeLikelihood, cautious, prior_table
from mfbo.models.fitting.refit import SEARCH_GROWTH, TUNE_GROWTH
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.levels import Range
from mfbo.models.options import length_groups
from mfbo.models.posterior import Rows
from mfbo.models.range_kernel import RangeKernel, RangeNoise
from mfbo.models.range_latent import RangeLatent
from mfbo.models.scales import input_range
from mfbo.models.single_task import sites_of, standardizer, units_of
from mfbo.models.tensors import map_tensors


class FidelityRangeGP(SingleTaskGP):
    """The truth, plus an error that shrinks towards it as a discretization's does.

    The error has a shape of its own in the design, and a learned order of convergence. So runs at
    any two fidelities near a design already point at the truth there.

    Args:
        train_X: `n x (d+1)`, float64, with a column for the fidelity.
        train_Y: `n x m`. The outputs are independent, and are fitted as one batch.
        fidelity_feature: The column of the fidelity.
        fidelities: Its value at the cheapest end, then at the truth. For a mesh size or a data
            share, let the column hold its logarithm.
        bounds: `2 x (d+1)`, the box that scales the inputs; by default the data's own.
        one_hot: The columns of each choice that is encoded one-hot. They share a length scale.
        noisy: Whether runs at the truth have noise; `None` lets the data decide. Cheaper runs may
            always have some.
    """

    runs_seen: Tensor  # [m x] 2: by the last search with restarts, and by the last fit of any kind
    _latent: RangeLatent | None = None  # here, since BoTorch moves the model while building it

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        fidelity_feature: int = -1,
        fidelities: Sequence[float] = (0.0, 1.0),
        bounds: Tensor | None = None,
        one_hot: Sequence[Sequence[int]] = (),
        noisy: bool | None = False,
    ) -> None:
        checks.check_training_data(train_X, train_Y, None, least_columns=2)
        checks.check_choice("noisy", noisy, (True, False, None))
        checks.check_unbatched(train_X, "FidelityRangeGP")
        columns = train_X.shape[-1]
        if bounds is not None and bounds.shape != (2, columns):
            raise ValueError(f"bounds must be 2 x {columns}, not {tuple(bounds.shape)}.")
        levels = Range.of(train_X.detach(), fidelity_feature, fidelities)
        box = None if bounds is None else levels.inputs(bounds.to(train_X))
        centre, span = input_range(levels.inputs(train_X.detach()), box)
        groups = length_groups(one_hot, columns, levels.feature) or range(columns - 1)
        marks = indicators(torch.tensor(groups, device=span.device)).to(span)
        start = _by_column(prior_table(marks.shape[1], span)[0], marks, span)
        outputs = train_Y.shape[-1]
        batch = [outputs] * (outputs > 1)
        kernel = RangeKernel(levels, centre, start.repeat(*batch, 1), noisy=bool(noisy))
        super().__init__(
            train_X.detach(),
            train_Y.detach(),
            likelihood=_GaussianLikelihoodBase(RangeNoise(kernel)),
            covar_module=kernel,
            mean_module=ZeroMean(),
            outcome_transform=standardizer(train_Y),
        )
        self._noisy = noisy
        self.register_buffer("_span", span, persistent=False)
        self.register_buffer("_groups", marks, persistent=False)
        self.register_buffer("runs_seen", span.new_zeros(*batch, 2))

    def _validate_tensor_args(self, *_: Any, **__: Any) -> None:
        """Skip BoTorch's checks, since ours have run."""

    @property
    def fidelities(self) -> Tensor:
        """The fidelity column's value at the cheapest end, then at the truth."""
        return self._levels.values

    def mll(self) -> ExactMarginalLogLikelihood:
        """Return what `botorch.fit.fit_gpytorch_mll` takes."""
        return ExactMarginalLogLikelihood(self.likelihood, self)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at `... x q x (d+1)` points, each `... x q`.

        With several outputs they are `... x q x m`.
        """
        if self.num_outputs == 1:
            return self._solved()[0].moments(*self._query(X))
        mean, variance = self._solved()[0].moments(*self._query(X.unsqueeze(-3)))
        return mean.mT, variance.mT

    def custom_fit(
        self,
        mll: MarginalLogLikelihood | None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **_: Any,
    ) -> MarginalLogLikelihood | None:
        """Find the most probable parameters, from the present ones. `fit_gpytorch_mll` calls this.

        `optimizer_kwargs` may set `iterations` and `max_points`, as for `HierarchicalKriging`.
        """
        effort = {"iterations": 40, "max_points": 300, **(optimizer_kwargs or {})}
        kernel = self.covar_module
        iterations = effort["iterations"]
        runs = self._span.new_tensor(effort.get("runs", [0]))
        # Dearer runs are few, and each tells more of the truth than a cheap one.
        now = (1 + runs).log().sum().exp() * ("runs" in effort)
        searched, tuned = self.runs_seen.view(-1, 2).amin(0).tolist()
        searching = not now or now >= SEARCH_GROWTH**2 * searched
        if not searching and now < TUNE_GROWTH * tuned:
            return mll and mll.eval()
        likelihood = self._likelihood(effort["max_points"])
        raw = kernel.raw.detach().view(self.num_outputs, 1, -1)
        starts = _by_group(raw, self._groups, self._span)
        variants = kernel.kernel_index.view(-1, 1), kernel.has_noise.view(-1, 1)
        if searching:
            shorter = likelihood.prior[0].clone()
            shorter[: 2 * self._groups.shape[1]] -= 0.7
            starts = torch.cat([starts, shorter.expand_as(starts)], dim=1)
            variants = variants_of(KERNEL_NAMES, self._noisy, starts)
        steps: dict[str, Any] = {"iterations": iterations if searching else 2, "tolerance": 0.1}
        found = best_of(likelihood, starts, *variants, likelihood.prior[2:], **steps)
        if not found.value.isfinite().all():
            raise RuntimeError(
                "The likelihood is not finite at any start. Check the training data."
            )
        params = cautious(likelihood, found) if effort.get("cautious", True) else found.params
        with torch.no_grad():
            kernel.raw.copy_(_by_column(params, self._groups, self._span).view_as(kernel.raw))
            kernel.kernel_index.copy_(found.kernel.view(kernel.batch_shape))
            kernel.has_noise.copy_(found.noisy.view(kernel.batch_shape))
            self.runs_seen[..., int(not searching) :] = now
        self._clear_cache()
        return mll and mll.eval()

    def condition_on_observations(self, X: Tensor, Y: Tensor, **options: Any) -> Self:
        """Return a model that has also seen these `[fantasies x] batch x q x m` outputs."""
        self._latent = None
        if self.prediction_strategy is None:
            self.posterior(sites_of(self)[..., :1, :])
        return super().condition_on_observations(X, Y, **options)

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._latent = None

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        if (moved := fn(self.covar_module.centre)).dtype != torch.float64:
            raise TypeError(f"This model needs torch.float64, not {moved.dtype}: pass X.double().")
        # BoTorch's analytic acquisitions call `to` on every evaluation.
        if moved is self.covar_module.centre:
            return self
        self.covar_module.levels = map_tensors(self._levels, fn)
        self._latent = map_tensors(self._latent, fn)
        self.prediction_strategy = None
        return super()._apply(fn)

    @property
    def _levels(self) -> Range:
        return self.covar_module.levels

    @property
    def _centre(self) -> Tensor:
        return self.covar_module.centre.view(-1, len(self._span))[0]

    def _inputs(self, X: Tensor) -> Tensor:
        return self._levels.inputs(X)

    def _query(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._levels.split(X.double())

    def _solved(self) -> tuple[RangeLatent]:
        if sites_of(self).dim() > 2:
            raise NotImplementedError("A batch of fantasies has only `posterior`.")
        if self._latent is None:
            with torch.inference_mode(False), torch.no_grad():
                prior = self.covar_module.frozen()
                (x, place) = self._query(self.train_inputs[0])
                centre, scale = units_of(self)
                noise = prior.noise(place)
                rows = Rows(x, place, centre + scale * self.train_targets, noise)
                self._latent = RangeLatent.of(prior, centre, scale, rows)
        return (self._latent,)

    def _likelihood(self, most: int) -> RangeLikelihood:
        (x, place) = self._query(sites_of(self))
        y = self.train_targets.view(self.num_outputs, -1)
        if len(x) > most:  # the cost is cubic. The dearest runs are kept, and a sample of the rest
            dearest, rest = place.argsort(descending=True, stable=True).tensor_split([most // 2])
            rows = torch.cat([dearest, rest[:: -(-len(rest) // (most - len(dearest)))]])
            x, place, y = x[rows], place[rows], y[:, rows]
        prior = prior_table(self._groups.shape[1], y)
        return RangeLikelihood((x - self._centre) / self._span, 1 - place, y, self._groups, prior)


def _by_column(vectors: Tensor, groups: Tensor, span: Tensor) -> Tensor:
    """Return the fit's `... x k` parameters with a length for each column, in the inputs' units."""
    lengths, others = vectors.tensor_split([2 * groups.shape[1]], dim=-1)
    lengths = lengths.unflatten(-1, (2, -1)) @ groups.T + span.log()
    return torch.cat([lengths.flatten(-2), others], dim=-1)


def _by_group(vectors: Tensor, groups: Tensor, span: Tensor) -> Tensor:
    lengths, others = vectors.tensor_split([2 * len(span)], dim=-1)
    lengths = (lengths.unflatten(-1, (2, -1)) - span.log()) @ groups / groups.sum(0)
    return torch.cat([lengths.flatten(-2), others], dim=-1)
