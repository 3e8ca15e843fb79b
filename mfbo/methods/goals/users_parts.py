"""The user's own model and acquisition, as a goal."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.fully_bayesian import AbstractFullyBayesianSingleTaskGP
from botorch.models.model import Model, ModelList
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from gpytorch.models import ExactGP
from numpy import ndarray
from torch import Tensor

from mfbo.acquisitions.constraints import ConstraintViews, at_most_zero
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Gains, Goal
from mfbo.methods.goals.one_objective import OneObjective
from mfbo.methods.history import History
from mfbo.methods.parts.kriging import fit_model, warm_starts_of
from mfbo.methods.parts.search import Found, Score, as_score
from mfbo.methods.protocol import State
from mfbo.models.formula import FormulaModel
from mfbo.models.levels import Levels
from mfbo.models.tensors import on_host
from mfbo.optim.acqf import optimize_acqf_population, takes_pending

ModelFactory = Callable[[Tensor, Tensor], Model]
AcquisitionFactory = Callable[[Model, Tensor, Tensor], AcquisitionFunction]


class UsersParts(NamedTuple):
    model: ModelFactory | None
    acquisition: AcquisitionFactory | None

    def fit(self, history: History, state: State) -> list[Model]:
        """Return the model of all runs of the objective to maximize, then of each constraint."""
        models = []
        for k in range(history.outputs):
            model: Model
            # The user's acquisition takes the objective's model for a GP.
            if k in history.formulas and (k or self.acquisition is None):
                model = _formula(history, k)
            elif self.model is not None:
                model = _fitted(self.model(*_data(history, k)))
            else:  # an acquisition of BoTorch's may be analytic, and so misled by a warp
                data = history.runs.has(k), on_host(_signed(history, k)), state.get(str(k), ())
                model = fit_model(history, *data, noisy=history.noisy, warp=bool(k) and "upper")
                state[str(k)] = warm_starts_of(history, model)
            models.append(model)
        return models

    def goal(self, history: History, models: list[Model], contenders: ndarray) -> Goal:
        options = {"noisy": bool(history.noisy), "maximize": True}
        if self.acquisition is None:
            return OneObjective(history, models, contenders, **options)
        return UsersGoal(self, history, models, contenders, **options)


class UsersGoal(Goal):
    """The user's acquisition. Its units are unknown, so no gain can be called too small."""

    tolerance = 0.0

    def __init__(self, parts: UsersParts, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.parts = parts

    def depth(self) -> float:
        return 1.0

    def gains(self, depth: float, pending: Tensor | None, fidelities: list[Fidelity]) -> Gains:
        history, acquisition = self.history, self._acquisition(pending)
        levels = [fidelity.level for fidelity in fidelities]
        if isinstance(acquisition, OneShotAcquisitionFunction):
            score, levels = _closeness_to_optimum(history, acquisition, levels)
            return UsersGains(history, self._constrained(score, is_log=False), levels)
        score = self._constrained(as_score(history, acquisition), is_log=acquisition._log)
        return UsersGains(history, score, levels)

    def _acquisition(self, pending: Tensor | None) -> AcquisitionFunction:
        """Return it with the pending runs, or if it takes none, on a model that believes them."""
        (make_model, make), model = self.parts, self.models[0]
        assert make is not None
        X, Y = _data(self.history, 0)
        acquisition = make(model, X, Y)
        if not isinstance(acquisition, AcquisitionFunction):
            raise TypeError(f"acquisition returned {acquisition!r}, not a BoTorch acquisition")
        if pending is None:
            return acquisition
        if takes_pending(acquisition):
            acquisition.set_X_pending(pending)
            return acquisition
        with torch.no_grad():
            believed = model.posterior(pending).mean.reshape(-1, len(pending), 1).mean(0)
        X, Y = torch.cat([X, pending]), torch.cat([Y, believed])
        if make_model is None:
            return make(model.condition_on_observations(pending, believed), X, Y)
        return make(_fitted(make_model(X, Y)), X, Y)

    def _constrained(self, score: Score, *, is_log: bool) -> Score:
        if len(self.models) == 1:
            return score
        both = ModelList(*self.models)
        views = ConstraintViews(both, at_most_zero(both, 0), -1 if self.history.top else None)
        log_chance = as_score(self.history, views.log_feasibility)

        def constrained(features: Tensor, level: Tensor) -> Tensor:
            value, chance = score(features, level), log_chance(features, level)
            if is_log:
                return value + chance
            # Far below any score, yet rising towards the feasible set.
            return value.where(chance > math.log(0.5), 1e30 * chance)

        return constrained


class UsersGains(Gains):
    """Gives a design its best score at any of `levels`."""

    def __init__(self, history: History, at_level: Score, levels: list[int]) -> None:
        self.history, self.at_level, self.levels = history, at_level, levels

    @property
    def chooses_in_turn(self) -> bool:
        return False

    def score(self, doubt: float = 1.0) -> Score:
        return lambda features, level: self._by_level(features, level).amax(0)

    def best_fidelity(self, design: Found, fidelities: list[Fidelity]) -> Fidelity:
        features = self.history.domain.features(design.x).view(1, 1, -1)
        values = self._by_level(features, torch.zeros_like(features[..., 0], dtype=torch.long))
        scores = dict(zip(self.levels, values.flatten().tolist(), strict=True))
        return max(fidelities, key=lambda own: (scores.get(own.level, -math.inf), own))

    def _by_level(self, features: Tensor, like: Tensor) -> Tensor:
        return torch.stack([self.at_level(features, torch.full_like(like, k)) for k in self.levels])


def accepts(function: Any, arguments: list[str]) -> bool:
    """Return whether a part is None, or can be called with so many arguments."""
    try:
        return function is None or bool(inspect.signature(function).bind(*arguments))
    except TypeError:
        return False


def _closeness_to_optimum(
    history: History, acquisition: OneShotAcquisitionFunction, levels: list[int]
) -> tuple[Score, list[int]]:
    """Maximize an acquisition that searches its own fantasies too, over designs and `levels`.

    Return a score for how near a design is to the optimum, and the optimum's level.
    """
    ones = history.X.new_ones(len(history.domain.feature_spans()))
    bounds = torch.stack([history.inputs(0 * ones, 0), history.inputs(ones, history.top)])
    fixed = [{len(ones): level / history.top} for level in levels] if history.top else None
    generator = history.generator(1, history.proposed)
    (optimum,), _ = optimize_acqf_population(
        acquisition, bounds, fixed_features_list=fixed, num_polished=2, generator=generator
    )
    level = round(float(optimum[-1]) * history.top)
    return lambda features, _: -(features - optimum[: len(ones)]).square().sum(-1), [level]


def _signed(history: History, output: int) -> Tensor:
    """Return the `n` values of a g, or of the objective to maximize."""
    return history.Y[:, output] if output else -history.objective


def _data(history: History, output: int) -> tuple[Tensor, Tensor]:
    rows = history.has(output)
    X = history.inputs(history.domain.features(history.X[rows]), history.level[rows])
    return X, _signed(history, output)[rows].unsqueeze(-1)


def _formula(history: History, output: int) -> FormulaModel:
    formula, sign = history.formulas[output], 1 if output else -1
    X = _data(history, output)[0]
    levels = Levels.of(X, -1 if history.top else None)
    return FormulaModel(
        lambda features: sign * formula(history.domain.designs(features)), X, levels
    )


def _fitted(model: Any) -> Model:
    """Return a model fitted as BoTorch fits its kind. Any other kind is taken to be fitted."""
    if not isinstance(model, Model):
        raise TypeError(f"model returned {model!r}, not a BoTorch model")
    if isinstance(model, ModelList):
        for member in model.models:
            _fitted(member)
    elif isinstance(model, AbstractFullyBayesianSingleTaskGP):
        if model.covar_module is None:
            fit_fully_bayesian_model_nuts(model, disable_progbar=True)
    elif isinstance(model, ApproximateGPyTorchModel):
        rows = model.model.train_inputs[0].shape[-2]
        fit_gpytorch_mll(VariationalELBO(model.likelihood, model.model, num_data=rows))
    elif isinstance(model, ExactGP):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.eval()
