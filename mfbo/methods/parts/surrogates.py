"""The default's model of each output, and its criterion on them."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import ModelList
from numpy import ndarray
from torch import Tensor

from mfbo.acquisitions.multi_fidelity import MultiFidelityCriterion
from mfbo.acquisitions.multi_fidelity_ei import LogMultiFidelityEI
from mfbo.methods.history import History
from mfbo.methods.parts.gains import Gains, costs_for
from mfbo.methods.parts.kriging import fit_outputs, levels_of
from mfbo.methods.parts.noise import noise_deviations
from mfbo.methods.parts.subsets import Window
from mfbo.methods.protocol import State
from mfbo.models.formula import FormulaModel
from mfbo.models.output import Output
from mfbo.models.scales import output_size
from mfbo.models.tensors import download, on_host


class Link(NamedTuple):
    """How a level follows a cheaper one."""

    parent: int
    factor: float
    share: float  # of its variation, which the parent explains


class Incumbent(NamedTuple):
    """The best top-level mean of the contenders."""

    latent: float
    value: float  # in the objective's own units


class Surrogates:
    """Holds the models of the objective and then the constraints. Points are `... x features`.

    They model the runs in the `n` mask `rows`, of which only `contenders` can be the incumbent.
    """

    def __init__(
        self,
        history: History,
        rows: ndarray,
        state: State,
        *,
        contenders: ndarray | None = None,
        window: Window | None = None,
        **options: Any,
    ) -> None:
        self.history = history
        self._rows = rows
        self._options = {"window": window, **options}
        self.hurries = not options.get("noisy")
        runs = history.runs
        given = {output: runs.has(output) for output in range(history.outputs)}
        given = {k: own & rows if (own & rows).any() else own for k, own in given.items()}
        self.models = fit_outputs(history, given, state, warp="upper", **self._options)
        self.latent = Output(self.models[0]).latent
        self.levels = levels_of(history, self.models[0])
        self.contenders = runs.feasible() & (rows if contenders is None else contenders)
        if window is not None:
            self.contenders &= np.abs(runs.X - window.centre).max(-1) <= 2 * window.radius
        top = runs.level == history.top
        leading = self.contenders & top if (given[0] & top).any() else self.contenders
        self._read(self._sure_to_hold(leading) if options.get("noisy") else leading)

    def noises(self, row: int) -> ndarray:
        """Return the deviation of each output's noise, at a row's design."""
        if not self.history.limits:  # which saves a wait for the device
            return np.array([self.noise])
        return noise_deviations(self.history, self.models, range(self.history.outputs), row)

    def _sure_to_hold(self, rows: ndarray) -> ndarray:
        """Return those of an `n` mask whose means keep every limit by a margin, if there are any.

        Under noise, a run may have met a limit by luck, and then sets too high a standard.
        """
        if not (self.history.limits and rows.any()):
            return rows
        sure = rows.copy()
        sure[rows] = on_host(self._means_and_excess(self._features(rows), None, 2.0)[1]) == 0
        return sure if sure.any() else rows

    def _read(self, rows: ndarray) -> None:
        """Note the objective's size, and the incumbent among the rows of an `n` mask."""
        latent = self.latent
        warp = self.latent.warp and self.latent.warp.at(-1)
        best = self._top_mean(self._features(rows)).min() if rows.any() else latent.rows.y[0]
        deviation = latent.learned_noise(-1).sqrt().squeeze()
        own = [best, best, deviation, latent.rows.y]
        if warp is not None:
            slope = warp.log_slope(best).exp() if rows.any() else 1.0
            own[1:] = warp.output(best), deviation * slope, 2 * warp.scale
        *found, noise, size = download(*own)
        self.incumbent = Incumbent(*map(float, found)) if rows.any() else None
        self.noise = float(noise)  # the deviation of a run at the incumbent
        # The size in latent units, so that a step of 1 matters; and near the best, in its own.
        self.unit = 1.0 if warp else output_size(size)
        self.log_size = math.log(size if warp else self.unit)

    @cached_property
    def with_top(self) -> "Surrogates":
        """The same, with the top level's prior in any model that has no run there."""
        history = self.history
        if all(levels_of(history, model)[-1] == history.top for model in self.models):
            return self
        options = {**self._options, "more_levels": [history.top], "contenders": self.contenders}
        return Surrogates(history, self._rows, {}, **options)

    @cached_property
    def gains(self) -> "Gains":
        """What runs promise while none is pending."""
        return Gains(self)

    @cached_property
    def predicted_best(self) -> float:
        """The best top-level mean of the contenders, at whatever fidelity each was run."""
        assert self.incumbent is not None
        least = -self.merit(self._features(self.contenders), margin=0).max() * self.unit
        return float(self._output(least.clamp_max(self.incumbent.latent)))

    def criterion(self, **options: Any) -> MultiFidelityCriterion:
        history = self.history
        same_top = len({levels_of(history, model)[-1] for model in self.models}) == 1
        models = self.models if same_top else self.with_top.models
        restoration = self._restoration()
        scored = models[1:] if restoration and models[0].num_outputs == 1 else models
        best = math.inf if self.incumbent is None else self.incumbent.value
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
        runs = self.history.runs
        rows = self._rows & runs.allowed & ~np.isnan(runs.excess).any(-1)
        if self.incumbent is not None or not self.history.limits or not rows.any():
            return None
        rows &= runs.level == runs.level[rows].max()
        shares = runs.violations()
        row = np.where(rows, shares.sum(-1), np.inf).argmin()
        if not shares[row].any():
            return None
        limits = dict(enumerate(runs.excess[row].clip(min=0).tolist(), start=1))
        worst = 1 + int(shares[row].argmax())
        best = limits.pop(worst)
        others = {output: (None, limit) for output, limit in limits.items()}
        return {"objective_index": worst, "best_f": best, "constraints": others}

    def depth(self) -> float:
        """Return how far the good values lie below the usual ones, in the objective's own units."""
        values = self._top_mean(self.latent.rows.x[: 4 * self.history.domain.dim + 2])
        least = values.min().clamp_max(self.incumbent.latent if self.incumbent else math.inf)
        usual, best = self._output(torch.stack([values.quantile(0.6), least])).tolist()
        return max(usual - best, 1e-12 * math.exp(self.log_size))

    @property
    def offset(self) -> float:
        """What the objective's units add to the criterion."""
        return 0.0 if self.incumbent is None else self.log_size

    def links(self) -> dict[int, Link]:
        """Return how each level but the lowest follows a cheaper one, in the first modelled output.

        Variation is taken over a third of each input, so that a mere tilt counts for little.
        """
        model = next((own for own in self.models if not isinstance(own, FormulaModel)), None)
        if model is None:
            return {}
        process: Any = Output(model).latent.posterior.process
        above, kernel = len(self.levels) - 1, model.covar_module
        lengths, weights, parent, beta = download(
            process.correlation.lengthscale[0], process.weights, kernel.parent[..., 1:], kernel.beta
        )
        reach = np.square(0.3 * self.history.domain.feature_spans() / lengths).sum(-1)
        parts = weights**2 * -np.expm1(-0.5 * reach)
        shares = 1 - parts.diagonal() / parts.sum(-1)
        parents = [self.levels[int(index)] for index in parent.flat[:above]]
        links = map(Link, parents, beta.flat[:above].tolist(), shares[1:].tolist())
        return dict(zip(self.levels[1:], links, strict=True))

    def merit(self, features: Tensor, level: int | None = None, margin: float = 2.0) -> Tensor:
        """Return minus the objective's mean, less a penalty unless the limits hold by a margin.

        The margin is in deviations. By default the level is the top.
        """
        mean, excess = self._means_and_excess(features, level, margin)
        merit = -mean / self.unit
        return (merit - 1e2 * excess if self.history.limits else merit).view(features.shape[:-1])

    def _means_and_excess(
        self, features: Tensor, level: int | None, margin: float
    ) -> tuple[Tensor, Any]:
        """Return the objective's `n` latent means, and by how much the limits are broken in all."""
        history = self.history
        X = history.inputs(features.flatten(end_dim=-2), history.top if level is None else level)
        unsure = bool(margin and history.limits)
        parts = (Output(model).all_moments(X, variance=unsure) for model in self.models)
        mean, *variance = (torch.cat(same, dim=-1) for same in zip(*parts, strict=True))
        if not history.limits:
            return mean[:, 0], 0.0
        limits, units = self._limits
        upper = mean + margin * variance[0].sqrt() if unsure else mean
        return mean[:, 0], ((upper - limits).clamp_min(0) / units)[:, 1:].sum(-1)

    @cached_property
    def _limits(self) -> Tensor:
        """Each output's latent value for 0, and its size in latent units: `2 x outputs`."""
        limits, units = [], []
        for output in map(Output, self.models):
            latent = output.all
            warp = output.top_warp()
            y = on_host(latent.rows.y).reshape(output.model.num_outputs, -1)
            zeros = latent.rows.y.new_zeros(len(y))
            limits.append(zeros if warp is None else warp.latent(zeros))
            warped = latent.has_warp if warp else [False] * len(y)
            units += [1.0 if has else output_size(own) for has, own in zip(warped, y, strict=True)]
        return torch.stack([torch.cat(limits), zeros.new_tensor(units)])

    def _features(self, rows: ndarray) -> Tensor:
        return self.history.tensor(self.history.domain.host_features(self.history.runs.X[rows]))

    def _top_mean(self, features: Tensor) -> Tensor:
        return self.latent.mean(features, -1)

    def _output(self, latent: Tensor) -> Tensor:
        return latent if self.latent.warp is None else self.latent.warp.at(-1).output(latent)
