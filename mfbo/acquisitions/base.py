"""What mfbo's acquisitions share: batches of q points, pending points, costs and registration."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisitions.view import OutputView
from mfbo.models.kernels import squared_distances
from mfbo.models.tensors import on_host

Numbers = Tensor | Sequence[float] | float


class Criterion(AnalyticAcquisitionFunction):
    """A score for one point. That of q points is the sum of theirs, each scored with the ones
    before it pending, which is how a batch is chosen in turn.
    """

    _scores_are_logs = _takes_a_range = False

    def __init__(
        self,
        model: Model,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
        X_pending: Tensor | None,
        fidelity_feature: int | None,
        *,
        index: int | None = None,
    ) -> None:
        super().__init__(model, posterior_transform, allow_multi_output=index is not None)
        self.maximize = maximize
        self.view = OutputView(
            model,
            maximize=maximize,
            transform=posterior_transform,
            index=index or 0,
            fidelity_feature=fidelity_feature,
        )
        if self.view.is_range and not self._takes_a_range:
            raise UnsupportedError(
                f"{type(self).__name__} needs a list of levels. On a range, use LogMultiFidelityEI."
            )
        self.register_buffer("X_pending", None, persistent=False)
        Criterion.set_X_pending(self, X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the `m x (d+1)` points whose results are still to come."""
        pending = None if X_pending is None else X_pending.to(self.view.train_points)
        AcquisitionFunction.set_X_pending(self, pending)

    @abstractmethod
    def scores(self, X: Tensor) -> Tensor:
        """Return the `... x q` scores of `... x q x (d+1)` points, or their logs."""

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x (d+1)` candidates; return `batch` values."""
        scores = self.scores(X.to(self.view.train_points.dtype))
        if not self._scores_are_logs:
            return scores.sum(-1)
        total = scores.squeeze(-1) if X.shape[-2] == 1 else scores.logsumexp(-1)
        return total if self._log else total.exp()

    def _log_influence(self, X: Tensor, view: OutputView | None = None) -> Tensor:
        """Return ln of the product of 1 - R over a level's earlier points: `... x q`."""
        view = view or self.view
        total = torch.zeros_like(X[..., 0])
        if self.X_pending is not None:
            total = total + log_repulsion(view.correlation(X, self.X_pending))
        if X.shape[-2] > 1:
            total = total + log_repulsion(view.correlation(X, X).tril(-1))
        return total

    def _distance(self, X: Tensor, level: Tensor, *, farthest: bool = False) -> Tensor:
        """Return the `... x q` distances to a level's nearest known, pending or earlier point."""
        view = self.view
        signed = torch.neg if farthest else torch.positive
        known = (
            view.train_points
            if self.X_pending is None
            else torch.cat([view.train_points, self.X_pending])
        )
        x = view.unit(X)
        train_points = view.unit(known)
        level = level.unsqueeze(-1)
        # The fast product only finds the point: near zero it has too few digits for the distance.
        rough = signed(squared_distances(x.detach(), train_points))
        least, index = rough.masked_fill_(level != view.levels.index(known), torch.inf).min(-1)
        # At a level without any, a point is as far from the others as the cube allows.
        gap = signed(
            (x - train_points[index]).square().sum(-1).where(least < torch.inf, x.shape[-1])
        )
        if X.shape[-2] > 1:
            among = signed((x.unsqueeze(-2) - x.unsqueeze(-3)).square().sum(-1))
            gap = gap.minimum(among.where((level == level.mT).tril(-1), torch.inf).amin(-1))
        return signed(gap).clamp_min(1e-300).sqrt()

    def _cost_ratios(self, costs: Numbers, view: OutputView | None = None) -> Tensor:
        """Return the top level's cost over each level's: `L`."""
        prices = self._by_level("costs", costs, view)
        if not (prices > 0).all():
            raise ValueError(f"costs must be positive, but are {prices.tolist()}.")
        return self.view.train_points.new_tensor(prices[-1] / prices)

    def _by_level(self, name: str, values: Any, view: OutputView | None = None) -> np.ndarray:
        fidelities = list((view or self.view).levels.numbers)
        numbers = np.array(on_host(values), dtype=float).flatten()
        if len(numbers) != len(fidelities) or not np.isfinite(numbers).all():
            raise ValueError(
                f"{name} needs one finite number for each of the model's fidelities "
                f"{fidelities}, the cheapest first, but is {numbers.tolist()}."
            )
        return numbers

    def _incumbent(self, best_f: Tensor | float | None) -> Tensor:
        """Return the signed value to beat: `best_f`, by default the top level's best."""
        if best_f is None:
            return self.view.site_values(-1).max()
        train_points = self.view.train_points
        best = torch.as_tensor(
            best_f, dtype=train_points.dtype, device=train_points.device
        ).reshape(())
        return best if self.maximize else -best


def log_repulsion(correlation: Tensor) -> Tensor:
    """Return ln of the product of 1 - R over the last dimension."""
    return (1 - correlation).clamp_min(1e-16).log().sum(-1)


def fidelity_inputs(model: Model, target_fidelities: dict[int, float] | None) -> dict[str, int]:
    """Return the argument that names the fidelity's column, whose target must be the top level."""
    if not target_fidelities:
        return {}
    feature, target = next(iter(target_fidelities.items()))
    view = OutputView(model, fidelity_feature=feature)
    if view.levels.feature is not None and not math.isclose(
        view.fidelities[-1], target, rel_tol=1e-6
    ):
        raise ValueError(
            f"The target fidelity is {target:g}, but the model's levels {view.fidelities.tolist()} "
            "end elsewhere. List the target last in its fidelities=."
        )
    return {"fidelity_feature": feature}


Class = TypeVar("Class", bound=type[Criterion])


def with_input_constructor(cls: Class) -> Class:
    """Register a class with BoTorch, so that Ax can build it from its constructor's own options."""
    named = dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
    takes_constraints = named.pop("constraints", None) is not None

    def construct(
        target_fidelities: dict[int, float] | None = None,
        constraints: Any = None,
        objective: Any = None,
        ref_point: Any = None,
        **options: Any,
    ) -> dict[str, Any]:
        if objective is not None or ref_point is not None:
            raise UnsupportedError(
                f"{cls.__name__} takes one objective, as a posterior_transform. "
                "For a front, use LogMultiFidelityEHVI."
            )
        if constraints and takes_constraints:
            options["constraints"] = constraints
        elif constraints:  # BoTorch would drop them silently if this did not name them
            raise UnsupportedError(
                f"{cls.__name__} takes no constraints= callables. "
                "Use LogMultiFidelityEI, or qLogNoisyExpectedImprovement."
            )
        return options | fidelity_inputs(options["model"], target_fidelities)

    # BoTorch passes only the arguments that the signature names.
    extra = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in ("target_fidelities", "constraints", "objective", "ref_point")
    ]
    construct.__signature__ = inspect.Signature([*named.values(), *extra])  # type: ignore[attr-defined]
    construct.__name__ = f"construct_inputs_{cls.__name__}"
    acqf_input_constructor(cls)(construct)
    return cls
