"""One scalar output of a model, as the criteria need it: signed so that larger is better.

On hierarchical Kriging this takes the fast path, with no round trip to the host. Any other
BoTorch GP goes through `posterior`, and its levels are taken to share their units (beta = 1).
"""

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from torch import Tensor

from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.levels import Levels
from mfbo.models.scales import input_range, output_size


class OutputView(torch.nn.Module):
    """Buffers: the `n x (d+1)` training `sites`, their `site_level` and predicted `site_values`,
    and for each of L levels its `reach`, the product of |beta| from there to the top.
    """

    sites: Tensor
    site_level: Tensor
    site_values: Tensor
    fidelities: Tensor
    centre: Tensor
    span: Tensor
    reach: Tensor

    def __init__(
        self,
        model: Model,
        *,
        maximize: bool,
        transform: PosteriorTransform | None,
        fidelity_feature: int | None,
    ) -> None:
        super().__init__()
        self.weight, self.offset = (1.0 if maximize else -1.0), 0.0
        self.model, self.transform, self.gp = model, transform, model
        if isinstance(model, ModelList):
            self.gp = model.models[0]
        if isinstance(transform, ScalarizedPosteriorTransform):
            self._fold_in(transform)
        self.fast = isinstance(self.model, HierarchicalKriging) and self.transform is None
        if isinstance(self.gp, HierarchicalKriging):
            levels, sites = self.gp._levels, self.gp.train_inputs[0]
            centre, span = _input_range_of(self.gp)
            slopes = self.gp._solved().slopes.abs()
        else:
            sites = _training_inputs(self.gp)
            levels = Levels.of(sites, fidelity_feature)
            centre, span = input_range(levels.inputs(sites), None)
            slopes = sites.new_ones(len(levels.values) - 1)
        if sites.dim() > 2:
            raise UnsupportedError("mfbo's acquisitions need a model without batch dimensions.")
        self.feature = levels.feature
        reach = torch.cat([slopes, slopes.new_ones(1)]).flip(0).cumprod(0).flip(0)
        buffers = {"sites": sites, "site_level": levels.index(sites), "fidelities": levels.values}
        for name, value in {**buffers, "centre": centre, "span": span, "reach": reach}.items():
            self.register_buffer(name, value.detach(), persistent=False)
        with torch.no_grad():
            self.register_buffer("site_values", self.mean(sites), persistent=False)

    @property
    def levels(self) -> Levels:
        return Levels(self.feature, self.fidelities)

    def best_values(self) -> Tensor:
        """The best predicted value among each level's sites: `L`."""
        start = torch.full_like(self.fidelities, -torch.inf)
        return start.scatter_reduce(0, self.site_level, self.site_values, "amax")

    def spread(self) -> float:
        """The size of the values at the sites, which is never 0."""
        return output_size(self.site_values)

    def shares_inputs_with(self, other: "OutputView") -> bool:
        plain = not any(hasattr(view.model, "input_transform") for view in (self, other))
        return (
            plain
            and self.feature == other.feature
            and torch.equal(self.fidelities, other.fidelities)
        )

    def mean(self, X: Tensor) -> Tensor:
        """At `... x q x (d+1)` points: `... x q`."""
        if not self.fast:
            return self.mean_and_sigma(X)[0]
        mean = self.model._solved().predictor.mean(*self.model._query(X))
        return self.weight * mean + self.offset

    def mean_and_sigma(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Each `... x q`, at each point's own level."""
        if self.fast:
            mean, variance = self.model.moments(X)
        else:
            posterior = self.model.posterior(X.unsqueeze(-2), posterior_transform=self.transform)
            mean, variance = posterior.mean[..., 0, 0], posterior.variance[..., 0, 0]
        sigma = variance.clamp_min(1e-300).sqrt()
        return self.weight * mean + self.offset, abs(self.weight) * sigma

    def top_mean(self, X: Tensor) -> Tensor:
        return self.mean(self.levels.at_top(X))

    def carried_sigma(self, X: Tensor) -> Tensor:
        """The deviation of each point's own level, as it shows at the top: `... x q`."""
        return self.carried_up(self.mean_and_sigma(X)[1], X)

    def carried_up(self, sigma: Tensor, X: Tensor) -> Tensor:
        # The floor keeps logs finite where a level has no bearing on the top.
        return sigma * self.reach[self.levels.index(X)].clamp_min(1e-30)

    def unit(self, X: Tensor) -> Tensor:
        """The `... x d` inputs, scaled so that the model's box has sides of 1."""
        return (self.levels.inputs(X) - self.centre) / self.span

    def correlation(self, X: Tensor, others: Tensor) -> Tensor:
        """`... x q x n`, by the kernel of the points' common level; 0 across levels."""
        level, other_level = self.levels.index(X).unsqueeze(-1), self.levels.index(others)
        if isinstance(self.gp, HierarchicalKriging):
            process, a, b = self.gp._solved().process, self.gp._inputs(X), self.gp._inputs(others)
            parts = [process.correlation(j, a, b) * (level == j) for j in range(len(self.reach))]
            correlation = torch.stack(parts).sum(0)
        else:
            correlation = _kernel_correlation(self.gp, X, others)
        return correlation * (level == other_level.unsqueeze(-2))

    def _fold_in(self, transform: ScalarizedPosteriorTransform) -> None:
        """A transform that only picks and scales one output needs no posterior."""
        members = list(self.model.models) if isinstance(self.model, ModelList) else [self.model]
        if len(members) != len(transform.weights):
            return
        index = int(transform.weights.abs().argmax())
        self.gp = members[index]
        if transform.weights.count_nonzero() == 1:
            self.offset = self.weight * float(transform.offset)
            self.weight *= float(transform.weights[index])
            self.model, self.transform = self.gp, None


def _input_range_of(model: HierarchicalKriging) -> tuple[Tensor, Tensor]:
    """The centre and span of the model's box, in the units of its raw inputs."""
    if hasattr(model, "input_transform"):
        return input_range(model._levels.inputs(model.train_inputs[0]), None)
    return model._centre, model._span


def _training_inputs(model: Model) -> Tensor:
    if not hasattr(model, "train_inputs"):
        raise UnsupportedError(
            f"This criterion needs the training inputs, and {type(model).__name__} has no "
            "train_inputs. Use an exact GP, such as SingleTaskGP or mfbo's HierarchicalKriging."
        )
    sites = model._original_train_inputs if model._has_transformed_inputs else model.train_inputs[0]
    return sites[0] if model.num_outputs > 1 else sites  # a copy for each output


def _kernel_correlation(model: Model, X: Tensor, others: Tensor) -> Tensor:
    if not hasattr(model, "covar_module") or model.num_outputs > 1:
        raise UnsupportedError(
            f"Pending points, q > 1 and VFPI need one kernel, which {type(model).__name__} does "
            "not offer as covar_module. Use a single-output GP."
        )
    kernel, a, b = model.covar_module, model.transform_inputs(X), model.transform_inputs(others)
    scale = kernel(a, diag=True).unsqueeze(-1) * kernel(b, diag=True).unsqueeze(-2)
    return kernel(a, b).to_dense() * scale.rsqrt()
