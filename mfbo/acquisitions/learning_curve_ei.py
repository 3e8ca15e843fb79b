"""Whether to start a design or to train one further: expected improvement for what it costs."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisitions.tails import log_between, log_improvement
from mfbo.models.kernels import distances
from mfbo.models.learning_curve import CurveForecaster, LearningCurveGP, at_the_end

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
        model: A `LearningCurveGP`, or a `ModelListGP` of them with the objective's first. That
            one says which way is better.
        best_f: The best final value so far, or before any, a usual one.
        continues: Whether a design goes on from its last share in the model, and so costs only the
            difference. If not, every run starts from nothing.
        constraints: An output's index -> its `(lower, upper)` limits, of which one may be None.
        X_pending: `m x (d+1)` points, taken to give their predictions.
    """

    _log = True
    best_f: Tensor
    news: Tensor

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
        self.outputs = list(getattr(model, "models", [model]))
        if not all(isinstance(output, LearningCurveGP) for output in self.outputs):
            raise TypeError(f"This needs a LearningCurveGP for each output, not {model!r}.")
        self.continues = continues
        self.limits = dict(constraints or {})
        if not self.limits.keys() <= set(range(len(self.outputs))):
            raise ValueError(
                f"constraints names the outputs {list(self.limits)}, "
                f"but the model has {len(self.outputs)}."
            )
        like = self.outputs[0].train_targets
        self.register_buffer("best_f", like.new_tensor(float(best_f)))
        self.register_buffer("news", torch.linspace(*_NODES, dtype=like.dtype, device=like.device))
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the `m x (d+1)` points whose results are still to come."""
        self.X_pending = None if X_pending is None else X_pending.detach()
        self.forecasters: Any = torch.nn.ModuleList(
            CurveForecaster(output, self.X_pending) for output in self.outputs
        )

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x (d+1)` designs with the shares to train them to; return `batch`."""
        sites = self.forecasters[0].sites
        own = distances(X[..., :-1].detach(), sites[:, :-1]) == 0
        trained = (sites[:, -1] * own).amax(-1) * self.continues
        return self.scores(X.squeeze(-2), trained.squeeze(-1))

    def scores(self, X: Tensor, trained: Tensor) -> Tensor:
        """Score `... x (d+1)` points, whose runs go on from the `...` shares `trained`.

        One that would train no further scores minus infinity.
        """
        log_chance = (-0.5 * self.news.square()).log_softmax(-1)
        gain = log_chance + self._log_gains(X)
        share = X[..., -1]
        further = share > trained
        now = (share - trained).where(further, 1.0)
        rest = 1 - share if self.continues else (share < 1).to(X)
        cost = now.unsqueeze(-1) + rest.unsqueeze(-1) * log_chance.exp().cumsum(-1)
        rate = (gain.logcumsumexp(-1) - cost.log()).amax(-1)
        return (rate + self.log_feasible(X)).where(further, -torch.inf)

    def _log_gains(self, X: Tensor) -> Tensor:
        """Return ln of the gain that is expected after each kind of news: `... x news`."""
        mean, settled, left = (part.unsqueeze(-1) for part in self.forecasters[0](X))
        lead = self.best_f - mean if self.outputs[0].maximize is False else mean - self.best_f
        return log_improvement(lead + settled * self.news, left)

    def log_feasible(self, X: Tensor) -> Tensor:
        """Return the `...` log chances that the designs of `... x (d+1)` points end feasible."""
        total = torch.zeros_like(X[..., 0])
        for index, limits in self.limits.items():
            mean, variance = self.forecasters[index].moments(at_the_end(X))
            sigma = variance.clamp_min(1e-300).sqrt()
            lower, upper = (
                torch.full_like(mean, side * _NO_LIMIT) if limit is None else (limit - mean) / sigma
                for side, limit in zip((-1, 1), limits, strict=True)
            )
            total = total + log_between(lower.minimum(upper - 1e-9), upper)
        return total
