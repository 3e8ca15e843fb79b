"""The user's own model and acquisition, under a study's storage, workers and rules."""

import inspect
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.fully_bayesian import AbstractFullyBayesianSingleTaskGP
from botorch.models.model import Model, ModelList
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo.acquisitions.constraints import ConstraintViews, at_most_zero
from mfbo.acquisitions.multi_fidelity_ei import LogMultiFidelityEI
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.design import affordable_counts, propose_design
from mfbo.methods.parts.kriging import fit_model, memories_of
from mfbo.methods.parts.search import Found, Score, Search, as_score, near_best
from mfbo.methods.protocol import Method, Proposal, State
from mfbo.models.formula import FormulaModel
from mfbo.models.levels import Levels
from mfbo.models.tensors import on_host
from mfbo.optim.acqf import optimize_acqf_population, takes_pending
from mfbo.optim.cube import resolve_search
from mfbo.optim.sampling import OwnRandomness

_IN_A_ROW = 2.0  # top runs' worth of cheaper ones, after which a top run is due


@dataclass(frozen=True, kw_only=True)
class Custom(Method):
    """A plain BoTorch loop on your own parts: a first design, then fit, maximize and run.

    `X` is `n x inputs`, as `Study.model` takes it, and `Y` is `n x 1` and to be maximized. The
    acquisition chooses the level too, but after cheaper runs worth two top runs, a top run is due.

    Args:
        model: Called as `model(X, Y)` for the objective, and for each constraint as a g that is
            feasible at or below 0. The study fits it. By default `HierarchicalKriging`. A formula
            of the variables needs none, unless it is the objective of your own acquisition.
        acquisition: Called as `acquisition(model, X, Y)` with the objective's model. Where there
            are constraints, a score that is a logarithm gets that of the chance to keep them; any
            other is confined to designs that probably do. By default `LogMultiFidelityEI`.
    """

    name = "custom"
    model: Callable[[Tensor, Tensor], Model] | None = None
    acquisition: Callable[[Model, Tensor, Tensor], AcquisitionFunction] | None = None

    def __post_init__(self) -> None:
        for option, arguments in [("model", ["X", "Y"]), ("acquisition", ["model", "X", "Y"])]:
            what = f"a function that takes ({', '.join(arguments)})"
            self._require(option, _accepts(getattr(self, option), arguments), what)

    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        batch = Batch(history, n)
        dim = history.domain.dim
        counts = [4 * dim + 2] + [2] * history.top if history.top else [2 * dim + 2]
        propose_design(batch, affordable_counts(history, counts, share=0.4))
        top = history.level == history.top
        can_model = all((history.has(output) & top).any() for output in range(history.outputs))
        search = Search(batch, resolve_search("isma", history.device), state=state)
        has_users_parts = self.model or self.acquisition
        with (
            OwnRandomness(batch.generator) if has_users_parts else nullcontext(),
            torch.enable_grad(),
        ):
            models = self._models(history, state) if can_model and batch.open() else None
            while batch.open():
                if models and (found := self._choose(batch, models, search)):
                    batch.add(found.x, found.level)
                elif not batch.fill_space(batch.levels()[-1:]):
                    break
        return batch.proposals, state

    def _models(self, history: History, state: State) -> list[Model]:
        """Return the fitted model of the objective, then of each constraint."""
        # The user's acquisition takes the objective's model for a GP.
        exact = [k for k in history.formulas if k or self.acquisition is None]
        memories = state["models"] = state.get("models") or [None] * history.outputs
        models: dict[int, Model] = {k: _formula(history, k) for k in exact}
        for k in (k for k in range(history.outputs) if k not in exact):
            if self.model is not None:
                models[k] = _fitted(self.model(*_data(history, k)))
                continue
            # An acquisition of BoTorch's may be analytic, and so misled by a warp.
            tail = "upper" if k else self.acquisition is None and "lower"
            data = history.runs.has(k), on_host(_signed(history, k)), [memories[k]]
            models[k] = fit_model(history, *data, noisy=history.noisy, warp=tail)
            memories[k] = memories_of(history, models[k])[0]
        return [models[k] for k in range(history.outputs)]

    def _choose(self, batch: Batch, models: list[Model], search: Search) -> Found | None:
        history = batch.history
        levels = _open_levels(batch)
        designs, level = batch.points(Status.PENDING)
        pending = history.inputs(history.domain.features(designs), level) if len(level) else None
        if self.acquisition is None:
            score = as_score(history, _default_acquisition(history, models, pending))
        else:
            acquisition = self._own_acquisition(history, models[0], pending)
            if isinstance(acquisition, OneShotAcquisitionFunction):
                return _one_shot_choice(batch, acquisition, models, levels, search)
            score = _constrained(history, as_score(history, acquisition), models, acquisition._log)
        initial = near_best(batch, history.top)
        return search.best(score, levels, initial=initial, repeats=bool(history.noisy))

    def _own_acquisition(
        self, history: History, model: Model, pending: Tensor | None
    ) -> AcquisitionFunction:
        """Return it with the pending runs, or if it takes none, on a model that believes them."""
        assert self.acquisition is not None
        X, Y = _data(history, 0)
        acquisition = self.acquisition(model, X, Y)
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
        if self.model is None:
            return self.acquisition(model.condition_on_observations(pending, believed), X, Y)
        return self.acquisition(_fitted(self.model(X, Y)), X, Y)


def _accepts(function: Any, arguments: list[str]) -> bool:
    try:
        return function is None or bool(inspect.signature(function).bind(*arguments))
    except TypeError:
        return False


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


def _open_levels(batch: Batch) -> list[int]:
    """Return the affordable levels that have given the objective, or the top alone if it is due."""
    history = batch.history
    (*cheap, highest) = batch.levels()
    made = batch.points(Status.PENDING, Status.DONE, Status.FAILED)[1].tolist()
    since = made[::-1].index(history.top)
    spent = sum(history.costs[level] for level in made[len(made) - since :])
    if spent >= _IN_A_ROW * history.costs[-1] or since >= 10 + 2 * history.domain.dim:
        return [highest]
    return [k for k in cheap if (history.has() & (history.level == k)).any()] + [highest]


def _default_acquisition(
    history: History, models: list[Model], pending: Tensor | None
) -> LogMultiFidelityEI:
    given = [history.level[history.has(k)].unique().tolist() for k in range(history.outputs)]
    return LogMultiFidelityEI(
        ModelList(*models),
        costs=[history.costs[level] for level in max(given, key=len)],
        X_pending=pending,
        fidelity_feature=-1 if history.top else None,
    )


def _constrained(history: History, score: Score, models: list[Model], is_log: bool) -> Score:
    if len(models) == 1:
        return score
    both = ModelList(*models)
    views = ConstraintViews(both, at_most_zero(both, 0), -1 if history.top else None)
    log_chance = as_score(history, views.log_feasibility)

    def constrained(features: Tensor, level: Tensor) -> Tensor:
        value = score(features, level)
        chance = log_chance(features, level)
        if is_log:
            return value + chance
        # Far below any score, yet rising towards the feasible set.
        return value.where(chance > math.log(0.5), 1e30 * chance)

    return constrained


def _one_shot_choice(
    batch: Batch,
    acquisition: OneShotAcquisitionFunction,
    models: list[Model],
    levels: list[int],
    search: Search,
) -> Found | None:
    """Return the design nearest the optimum of an acquisition that searches its own fantasies."""
    history, domain = batch.history, batch.history.domain
    ones = history.X.new_ones(len(domain.feature_spans()))
    bounds = torch.stack([history.inputs(0 * ones, 0), history.inputs(ones, history.top)])
    fixed = [{len(ones): level / history.top} for level in levels] if history.top else None
    X, _ = optimize_acqf_population(
        acquisition, bounds, fixed_features_list=fixed, num_polished=2, generator=batch.generator
    )

    def closeness(features: Tensor, _: Tensor) -> Tensor:
        return -(features - X[0, : len(ones)]).square().sum(-1)

    level = round(float(X[0, -1]) * history.top)
    return search.best(_constrained(history, closeness, models, is_log=False), [level])
