"""Each output's model in the user's units, for predictions and the best run under noise."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo.methods.curves.models import Curves
from mfbo.methods.outliers import capped
from mfbo.methods.parts.kriging import fit_model
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.learning_curve import LearningCurveGP
from mfbo.models.output import Output, Surrogate
from mfbo.models.tensors import entries_at_once, on_host
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.values import suggestion
from mfbo.spec.vectors import is_vector
from mfbo.study.planner import Planner
from mfbo.study.vector_model import VectorModel

_FOLDS, _FOLDED_ROWS = 8, 2000  # a large study has fewer folds, so that all fits see so many rows


class NoRuns(ValueError):
    """No run has given an output, or none at the fidelity that is asked for."""


class OutputModels:
    def __init__(self, planner: Planner) -> None:
        self.planner, self.trial_set, self.space = planner, planner.trial_set, planner.space
        self._models: dict[str, tuple[Any, Surrogate | LearningCurveGP]] = {}
        self._vectors: dict[str, tuple[Any, VectorModel]] = {}

    def predict(
        self, designs: list[Any], fidelity: Fidelity, output: str | None
    ) -> tuple[Any, Any]:
        """Return the means and deviations of any numeric output, as arrays in the user's units."""
        name = output or self.trial_set.settings.objectives.name
        if name in self.space.derived.exact:
            exact = np.array(
                [self.space.derived.values(self.space.clean(x), {})[name] for x in designs]
            )
            return exact, np.zeros(len(designs))
        return self.predict_points(self.points_of(designs), fidelity, name)

    def predict_points(self, points: np.ndarray, fidelity: Fidelity, name: str) -> tuple[Any, Any]:
        """Return the same at `n x d` points on the cube."""
        if name in self.space.derived.exact:
            mean, variance = self.moments(name, self.planner.history().tensor(points))
            return on_host(mean), on_host(variance)
        model, history = self.of(name), self.planner.history()
        if isinstance(model, HierarchicalKriging):
            fidelities = self.trial_set.settings.fidelities
            populated = Output(model).latent.rows.populated
            if not populated[0] <= fidelities.level(fidelity) <= populated[-1]:
                where = fidelities.key(fidelity)
                raise NoRuns(
                    f"Nothing can be predicted at {where!r}: no run there has given {name!r}."
                )
        moments = np.empty((2, len(points)))
        size = max(entries_at_once(history.device) // len(history.domain.feature_spans()), 1)
        for start in range(0, len(points), size):
            with torch.no_grad():
                X = self.inputs(history.tensor(points[start : start + size]), fidelity)
                mean, variance = model.moments(X)
                if not (history.noisy or isinstance(model, LearningCurveGP)):
                    variance = _with_roughness(model, X, variance)
            moments[:, start : start + size] = on_host(torch.stack([mean, variance.sqrt()]))
        return moments[0], moments[1]

    def of_vector(self, name: str) -> VectorModel | None:
        """Return the model of an output that the runs gave with many entries, or else None."""
        history, outputs = self.planner.history(), self.planner.outputs
        done = np.flatnonzero(history.runs.done).tolist()
        rows = [k for k in done if is_vector(outputs[k].get(name))]
        if not rows or history.by_steps:
            return None
        key = rows, history.noisy, history.device
        if self._vectors.get(name, (None,))[0] != key:
            self._vectors[name] = key, VectorModel(history, {k: outputs[k][name] for k in rows})
        return self._vectors[name][1]

    def inputs_of(self, designs: list[Any], fidelity: Fidelity) -> Tensor:
        """Return designs in the user's units at a fidelity, as the models take them."""
        return self.inputs(self.planner.history().tensor(self.points_of(designs)), fidelity)

    def points_of(self, designs: list[Any]) -> np.ndarray:
        """Return designs in the user's units as `n x d` points on the cube."""
        points = [self.space.encode(self.space.numbers(x)) for x in designs]
        return np.array(points, dtype=float).reshape(-1, len(self.space))

    def inputs(self, X: Tensor, fidelity: Fidelity = None) -> Tensor:
        """Return `n x d` points at a fidelity, by default the top, as the models take them."""
        history = self.planner.history()
        fidelities = self.trial_set.settings.fidelities
        features = history.domain.features(X)
        if history.by_steps:
            return pad(features, (0, 1), value=(fidelities.level(fidelity) + 1) / len(fidelities))
        return history.inputs_at(features, X.new_tensor(fidelities.place(fidelity)))

    def of(self, name: str, *, warp: bool = True) -> Surrogate | LearningCurveGP:
        """Return the model of one output in its own units, refitted when the results change."""
        history, (rows, y) = self.planner.history(), self._runs_of(name)
        key = rows.tolist(), history.noisy, history.device
        if self._models.get(name, (None,))[0] != key:
            self._models[name] = key, self._fitted(name, rows, y).eval()
        model = self._models[name][1]
        return (
            model
            if warp or not Output(model).latent.warp
            else self._fitted(name, rows, y, warp=False)
        )

    def cross_validation(self, name: str) -> np.ndarray:
        """Return the `4 x n` top runs, their predictions, and a band of two deviations.

        Each is predicted by a model that was fitted without it. With the parameters of the whole
        fit, which has seen the run, the errors would look too small.
        """
        history, (rows, y), whole = self.planner.history(), self._runs_of(name), self.of(name)
        if isinstance(
            whole, LearningCurveGP
        ):  # its rows are parts of curves, and not the history's
            latent = Output(whole).latent
            mean, variance, observed = (
                part[latent.rows.level == 0] for part in (*latent.leave_one_out(), latent.rows.y)
            )
            return on_host(torch.cat([observed.unsqueeze(0), _band(mean, variance)]))
        top = np.flatnonzero(rows & (history.runs.level == history.runs.level[rows].max()))
        found = np.tile(y[top], (4, 1))
        folds = min(len(top), max(2, min(_FOLDS, _FOLDED_ROWS // rows.sum())))
        for fold in (np.arange(k, len(top), folds) for k in range(folds)):
            others = rows.copy()
            others[top[fold]] = False
            output = Output(self._fitted(name, others, y))
            latent, X = output.latent, history.X[history.tensor(top[fold])]
            x, level = output.query(
                history.inputs(history.domain.features(X), int(history.runs.level[top[0]]))
            )
            mean, variance = latent.moments(x, level)
            band = _band(mean, variance + latent.noise(mean, level))
            found[1:, fold] = on_host(
                band if latent.warp is None else latent.warp.at(level).output(band)
            )
        return found

    def _runs_of(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the `n` mask of the runs that gave an output, and its values."""
        outputs = self.planner.outputs
        scalar = self.trial_set.settings.objectives.scalar
        y = np.array([scalar(given, name) for given in outputs], dtype=float)
        rows = self.planner.history().runs.done & ~np.isnan(y)
        if not rows.any():
            known = {key for given in outputs for key in given}
            hint = f" {suggestion(name, sorted(known))}" if known else ""
            raise NoRuns(f"No run has given {name!r} yet.{hint}")
        return rows, y

    def _fitted(self, name: str, rows: np.ndarray, y: np.ndarray, *, warp: bool = True) -> Any:
        history = self.planner.history()
        objectives = self.trial_set.settings.objectives
        if (huge := history.runs.is_capped()).any():
            y = np.where(rows, y, np.nan)
            y = np.where(huge, -capped(-capped(y, history.runs.X), history.runs.X), y)
        if history.by_steps:
            maximize = objectives.signs[name] < 0 if name in objectives.signs else None
            return Curves(history).model(history.tensor(y).unsqueeze(-1), [maximize])
        levels = range(history.top + 1)
        return fit_model(
            history, rows, y, noisy=history.noisy, more_levels=levels, warp=warp, is_brief=False
        )

    def mean(self, name: str, X: Tensor) -> Tensor:
        """Return the `n` means of `moments`, which alone take no solve with the runs' factor."""
        if name in self.space.derived.exact:
            return self.space.formula(name, X, torch)
        output = Output(self.of(name))
        return output.latent.output_mean(*output.query(self.inputs(X)))

    def moments(self, name: str, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return an output's `n` means and variances at the top level, at `n x d` points."""
        if name not in self.space.derived.exact:
            return self.of(name).moments(self.inputs(X))
        values = self.space.formula(name, X, torch)
        return values, torch.zeros_like(values)


def _band(mean: Tensor, variance: Tensor) -> Tensor:
    return torch.stack([mean, mean - 2 * variance.sqrt(), mean + 2 * variance.sqrt()])


def _with_roughness(model: Surrogate, X: Tensor, variance: Tensor) -> Tensor:
    """Add to `n` variances what the fit took for noise. Without any, a run would show it again."""
    latent = Output(model).latent
    noise = latent.noise(variance, Output(model).query(X)[1])
    if latent.warp is None or not noise.any():
        return variance + noise
    return model.posterior(X.unsqueeze(-2), observation_noise=True).variance.flatten()
