"""The default's model of each output, and its criterion on them."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.models.model import ModelList
from torch import Tensor

from mfbo.acquisitions.multi_fidelity import MultiFidelityCriterion
from mfbo.acquisitions.multi_fidelity_ei import LogMultiFidelityEI
from mfbo.methods.history import History
from mfbo.methods.parts.gains import Gains, costs_for
from mfbo.methods.parts.kriging import fit_model, levels_of, memory_of
from mfbo.methods.parts.subsets import Window
from mfbo.methods.protocol import State
from mfbo.models.output import Output, Surrogate
from mfbo.models.scales import output_size


class Link(NamedTuple):
    """How a level follows a cheaper one."""

    parent: int
    factor: float
    share: float  # of its variation, which the parent explains


class Surrogates:
    """Holds the objective's model, then each constraint's. Points are `... x features`.

    They model the runs in the `n` mask `rows`, of which only `contenders` can be the incumbent.
    """

    def __init__(
        self,
        history: History,
        rows: Tensor,
        state: State,
        *,
        contenders: Tensor | None = None,
        window: Window | None = None,
        **options: Any,
    ) -> None:
        self.history, self._rows, self._options = history, rows, {"window": window, **options}
        self.hurries = not options.get("noisy")
        self.models: list[Surrogate] = []
        for output, memory in enumerate(state.get("models") or [None] * history.outputs):
            given = history.has(output)
            given = given & rows if (given & rows).any() else given
            y = history.Y[:, output]
            self.models.append(fit_model(history, given, y, memory, warp="upper", **self._options))
        state["models"] = [memory_of(history, model) for model in self.models]
        self.latent = Output(self.models[0]).latent
        self.levels = levels_of(history, self.models[0])
        self.contenders = history.feasible() & (rows if contenders is None else contenders)
        if window is not None:
            self.contenders &= (history.X - window.centre).abs().amax(-1) <= 2 * window.radius

    @cached_property
    def with_top(self) -> "Surrogates":
        """The same, with the top level's prior in any model that has no run there."""
        history = self.history
        if all(levels_of(history, model)[-1] == history.top for model in self.models):
            return self
        options = {**self._options, "more_levels": [history.top], "contenders": self.contenders}
        return Surrogates(history, self._rows, {}, **options)

    @cached_property
    def units(self) -> list[float]:
        """Each output's size in latent units, so that a step of 1 matters whatever the output."""
        outputs = [Output(model).latent for model in self.models]
        return [1.0 if own.warp else output_size(own.rows.y) for own in outputs]

    @cached_property
    def incumbent(self) -> Tensor | None:
        """The latent top-level mean of the best feasible top run, or before any, of a cheap one."""
        history, rows = self.history, self.contenders
        if (self.models[0].train_inputs[0][:, -1] == 1).any() or not history.top:
            rows = rows & (history.level == history.top)
        features = history.domain.features(history.X[rows])
        return self._top_mean(features).min() if len(features) else None

    @property
    def noise(self) -> float:
        """The deviation of the objective's noise at the incumbent."""
        deviation, warp = self.latent.learned_noise[-1].sqrt(), self.latent.warp
        if warp is not None and self.incumbent is not None:
            deviation = deviation * warp.log_slope(self.incumbent).exp()
        return float(deviation)

    @cached_property
    def gains(self) -> "Gains":
        """What runs promise while none is pending."""
        return Gains(self)

    def predicted_best(self) -> Tensor:
        """Return the best top-level mean of the contenders, at whatever fidelity each was run."""
        assert self.incumbent is not None
        features = self.history.domain.features(self.history.X[self.contenders])
        least = -self.merit(features, margin=0).max() * self.units[0]
        return self._output(self.incumbent.minimum(least))

    def criterion(self, **options: Any) -> MultiFidelityCriterion:
        history = self.history
        models = self.models if _same_top(self.models) else self.with_top.models
        restoration = self._restoration()
        scored = models[1:] if restoration else models
        best = math.inf if self.incumbent is None else self._output(self.incumbent)
        return LogMultiFidelityEI(
            ModelList(*models) if len(models) > 1 else models[0],
            costs=costs_for(history, scored),
            maximize=False,
            **(restoration or {"best_f": best}) | options,
        )

    def _restoration(self) -> dict[str, Any] | None:
        """While nothing is feasible, return the problem of improving on the nearest miss.

        Its worst constraint is the objective, and no other may get worse. The chance to be feasible
        would lead to where the models know least, and so never close in on a small set.
        """
        history = self.history
        rows = self._rows & history.allowed & ~history.excess.isnan().any(-1)
        if self.incumbent is not None or not history.limits or not rows.any():
            return None
        rows &= history.level == history.level[rows].max()
        shares = history.violations()
        row = shares.sum(-1).where(rows, torch.inf).argmin()
        if not shares[row].any():
            return None
        limits = dict(enumerate(history.excess[row].clamp_min(0).tolist(), start=1))
        worst = 1 + int(shares[row].argmax())
        best = limits.pop(worst)
        others = {output: (None, limit) for output, limit in limits.items()}
        return {"objective_index": worst, "best_f": best, "constraints": others}

    def depth(self) -> float:
        """Return how far the good values lie below the usual ones, in the objective's own units."""
        values = self._top_mean(self.latent.rows.x[: 4 * self.history.domain.dim + 2])
        least = values.min() if self.incumbent is None else values.min().minimum(self.incumbent)
        usual, least = self._output(torch.stack([values.quantile(0.6), least]))
        return max(float(usual - least), 1e-12 * math.exp(self.log_size))

    @cached_property
    def log_size(self) -> float:
        """The log of the objective's size near its best, in its own units."""
        warp = self.latent.warp
        return math.log(self.units[0] if warp is None else 2 * float(warp.scale))

    @cached_property
    def offset(self) -> float:
        """What the objective's units add to the criterion."""
        return 0.0 if self.incumbent is None else self.log_size

    def links(self) -> dict[int, Link]:
        """Return how each level but the lowest follows a cheaper one.

        Variation is taken over a third of each input, so that a mere tilt counts for little.
        """
        process = self.latent.solution.process
        spans = self.history.domain.feature_spans(process.lengthscale)
        reach = (0.3 * spans / process.lengthscale).square().sum(-1)
        parts = process.weights.square() * process.variance * -(-0.5 * reach).expm1()
        shares = 1 - parts.diagonal() / parts.sum(-1)
        model = self.models[0]
        parents = [self.levels[index] for index in model.parent.tolist()]
        links = map(Link, parents, model.beta.tolist(), shares[1:].tolist())
        return dict(zip(self.levels[1:], links, strict=True))

    def merit(self, features: Tensor, level: int | None = None, margin: float = 2.0) -> Tensor:
        """Return minus the objective's mean, less a penalty unless the limits hold by a margin.

        The margin is in deviations. By default the level is the top.
        """
        X = self.history.inputs(features, self.history.top if level is None else level)
        objective, *constraints = map(Output, self.models)
        merit = -objective.latent.mean(*objective.query(X)) / self.units[0]
        for output, limit, unit in zip(constraints, self._limits, self.units[1:], strict=True):
            mean, variance = output.latent.moments(*output.query(X))
            merit = merit - 1e2 * (mean + margin * variance.sqrt() - limit).clamp_min(0) / unit
        return merit

    @cached_property
    def _limits(self) -> list[Tensor]:
        zero, warps = self.history.Y.new_zeros(()), [Output(m).latent.warp for m in self.models[1:]]
        return [zero if warp is None else warp.at(-1).latent(zero) for warp in warps]

    def _top_mean(self, features: Tensor) -> Tensor:
        X = self.history.inputs(features, self.history.top)
        return self.latent.mean(*Output(self.models[0]).query(X))

    def _output(self, latent: Tensor) -> Tensor:
        return latent if self.latent.warp is None else self.latent.warp.at(-1).output(latent)


def _same_top(models: list[Surrogate]) -> bool:
    return len({float(model.fidelities[-1]) for model in models}) == 1
