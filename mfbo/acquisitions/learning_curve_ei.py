"""Whether to start a design or to train one further: expected improvement for what it costs."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model, ModelList
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisitions.tails import log_between, log_improvement
from mfbo.models.curve_forecast import CurveForecaster, Forecast, FormulaLooks, Looks, joined
from mfbo.models.formula import FormulaModel
from mfbo.models.kernels import distances
from mfbo.models.learning_curve import LearningCurveGP
from mfbo.models.tensors import constant, indices

_NODES = 4.5, -3.0, 16  # what a look may show, in deviations: the best first, and far into its tail
_NO_LIMIT = 1e3  # deviations


class LogLearningCurveEI(AcquisitionFunction):
    """ln of the improvement for each full training spent, if a run is finished only on good news.

    A design trains to the share s, and shows news z. If z is above a threshold it is finished, and
    else dropped. The score is the largest, over all thresholds, of
    E[EI(z); z above] / (cost to s + P(z above) * cost from s to the end),
    where EI(z) is the expected improvement of the final value. So a new design and a paused one
    are on one scale. Under constraints it is multiplied by the chance to end feasible.

    Args:
        model: A `LearningCurveGP`, or a `ModelListGP` of them. The first output is the objective,
            and its `maximize` says which way is better.
        best_f: The best final value so far, or before any, a usual one.
        continues: Whether a design goes on from its last share in the model, and so costs only the
            difference. If not, every run starts from nothing.
        constraints: An output's index -> its `(lower, upper)` limits, of which one may be None.
        X_pending: `m x (d+1)` points, taken to give their predictions.
    """

    _log = True
    best_f: Tensor
    news: Tensor
    bounds: Tensor  # c x 2, like the next, which says where there is one
    is_bound: Tensor

    def __init__(
        self,
        model: Model,
        *,
        best_f: Tensor | float,
        continues: bool = True,
        constraints: Mapping[int, tuple[float | None, float | None]] | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model)
        self.members = list(model.models) if isinstance(model, ModelList) else [model]
        if not all(isinstance(member, LearningCurveGP | FormulaModel) for member in self.members):
            raise TypeError(f"This needs a LearningCurveGP for each output, not {model!r}.")
        self.continues = continues
        self.limits = dict(constraints or {})
        if not self.limits.keys() <= set(range(model.num_outputs)):
            raise ValueError(
                f"constraints names the outputs {list(self.limits)}, "
                f"but the model has {model.num_outputs}."
            )
        ways = (way for member in self.members for way in getattr(member, "maximize", [True]))
        self.signs = tuple(-1.0 if way is False else 1.0 for way in ways)
        like = self.members[0].train_targets
        self.register_buffer("best_f", like.new_tensor(float(best_f)))
        self.register_buffer("news", torch.linspace(*_NODES, dtype=like.dtype, device=like.device))
        given = [[math.nan if x is None else float(x) for x in two] for two in self.limits.values()]
        bounds = like.new_tensor(given)
        self.register_buffer("is_bound", bounds.isfinite(), persistent=False)
        self.register_buffer("bounds", bounds.nan_to_num(0, 0, 0), persistent=False)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the `m x (d+1)` points whose results are still to come."""
        self.X_pending = None if X_pending is None else X_pending.detach()
        self.forecasters: Any = torch.nn.ModuleList(
            own if isinstance(own, FormulaModel) else CurveForecaster(own, self.X_pending)
            for own in self.members
        )

    def looks(self, X: Tensor) -> list[Looks | FormulaLooks]:
        """Return what each model knows of designs that are seen at `q x (d+1)` points."""
        return [
            FormulaLooks(own, X) if isinstance(own, FormulaModel) else Looks(own, X)
            for own in self.forecasters
        ]

    def forecast(self, X: Tensor) -> Forecast:
        """Return the `... x outputs` forecasts of designs that are seen at `... x (d+1)` points."""
        flat = joined(self.looks(X.reshape(-1, X.shape[-1])))
        return Forecast(*(part.reshape(*X.shape[:-1], -1) for part in flat))

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x (d+1)` designs with the shares to train them to; return `batch`."""
        train_points = self.forecasters[0].train_points
        own = distances(X[..., :-1].detach(), train_points[:, :-1]) == 0
        trained = (train_points[:, -1] * own).amax(-1) * self.continues
        return self.scores(X.squeeze(-2), trained.squeeze(-1))

    def scores(self, X: Tensor, trained: Tensor) -> Tensor:
        """Score `... x (d+1)` points, whose runs go on from the `...` shares `trained`.

        One that would train no further scores minus infinity.
        """
        return self.scores_of(self.forecast(X), X[..., -1], trained)

    def scores_of(self, forecast: Forecast, share: Tensor, trained: Tensor) -> Tensor:
        """Score runs with these `... x outputs` forecasts, from `...` shares to others."""
        log_chance = (-0.5 * self.news.square()).log_softmax(-1)
        gain = log_chance + self._log_gains(forecast)
        further = share > trained
        now = (share - trained).where(further, 1.0)
        rest = 1 - share if self.continues else (share < 1).to(share)
        cost = now.unsqueeze(-1) + rest.unsqueeze(-1) * log_chance.exp().cumsum(-1)
        rate = (gain.logcumsumexp(-1) - cost.log()).amax(-1)
        return (rate + self.log_feasible(forecast)).where(further, -torch.inf)

    def _log_gains(self, forecast: Forecast) -> Tensor:
        """Return ln of the gain that is expected after each kind of news: `... x news`."""
        mean, settled, left = (part[..., :1] for part in forecast)
        return log_improvement(self.signs[0] * (mean - self.best_f) + settled * self.news, left)

    def log_feasible(self, forecast: Forecast) -> Tensor:
        """Return the `...` log chances that trainings with these forecasts end feasible."""
        if not self.limits:
            return torch.zeros_like(forecast.mean[..., 0])
        mean, settled, left = (part[..., indices(list(self.limits), part)] for part in forecast)
        z = (self.bounds - mean.unsqueeze(-1)) / settled.hypot(left).unsqueeze(-1)
        far = constant((-_NO_LIMIT, _NO_LIMIT), z.device)
        lower, upper = z.where(self.is_bound, far).unbind(-1)
        return log_between(lower.minimum(upper - 1e-9), upper).sum(-1)
