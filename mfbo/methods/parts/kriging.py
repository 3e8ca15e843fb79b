"""Build surrogates on a history's runs, and carry their fits in a method's state."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mfbo.methods.history import Composite, History
from mfbo.methods.outliers import capped
from mfbo.methods.parts.subsets import Window, feature_bounds, nearby
from mfbo.models.composite import CompositeModel
from mfbo.models.fidelity_range import FidelityRangeGP
from mfbo.models.formula import FormulaModel
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.levels import Levels, Range
from mfbo.models.output import Output, Surrogate
from mfbo.models.tensors import download

WarmStart = dict[str, Any]  # an output's state dict as plain data, with the levels that it is for
WarmStarts = Sequence[WarmStart | None]
Model = TypeVar("Model", HierarchicalKriging, FidelityRangeGP)
# A search predicts thousands of points for each suggestion, so a large level has inducing points.
_EXACT_ROWS, _ON_A_GPU = 500, 5000


def build_model(
    history: History,
    rows: ndarray,
    Y: ndarray,
    warm_starts: WarmStarts = (),
    *,
    more_levels: Sequence[int] = (),
    window: Window | None = None,
    **options: Any,
) -> HierarchicalKriging:
    """Return the model of `n [x m]` values on the rows of an `n` mask, with any earlier fits.

    It takes `history.inputs`. Its levels are those that occur, and `more_levels` with their prior.
    """
    level, top = history.runs.level, history.top
    levels = sorted({*level[rows].tolist(), *more_levels})
    train_X, train_Y, bounds = _data(history, rows, level / max(top, 1), Y, window)
    model = HierarchicalKriging(
        train_X,
        train_Y,
        fidelity_feature=-1 if top else None,
        fidelities=[level / top for level in levels] if top else None,
        bounds=bounds,
        one_hot=history.domain.one_hot_columns(),
        **options,
    )
    return _warm_started(model, warm_starts, levels)


def _build_on_range(
    history: History,
    rows: ndarray,
    Y: ndarray,
    warm_starts: WarmStarts,
    window: Window | None,
    options: dict[str, Any],
) -> FidelityRangeGP:
    train_X, train_Y, bounds = _data(history, rows, history.runs.place, Y, window)
    one_hot = history.domain.one_hot_columns()
    own = {name: options[name] for name in ("noisy", "max_rows") if name in options}
    model = FidelityRangeGP(train_X, train_Y, bounds=bounds, one_hot=one_hot, **own)
    return _warm_started(model, warm_starts, levels_of(history, model))


def _data(
    history: History, rows: ndarray, place: ndarray, Y: ndarray, window: Window | None
) -> list[Tensor]:
    """Return a model's inputs, outputs and bounds on the device."""
    X = history.domain.host_features(history.runs.X)
    bounds = feature_bounds(history, rows, window)
    if history.top:
        X, bounds = np.column_stack([X, place]), np.column_stack([bounds, [0, 1]])
    return [history.tensor(part) for part in (X[rows], Y.reshape(len(X), -1)[rows], bounds)]


def _warm_started(model: Model, warm_starts: WarmStarts, levels: list[int]) -> Model:
    known = [
        warm_start for warm_start in warm_starts if warm_start and warm_start["levels"] == levels
    ]
    state = _state_of(model)
    if len(known) == model.num_outputs and state.keys() <= known[0].keys():
        values = [
            np.ravel([warm_start[name] for warm_start in known]) for name, value in state.items()
        ]
        flat = model.train_targets.new_tensor(np.concatenate(values, dtype=float))
        with torch.no_grad():
            for value, saved in zip(
                state.values(), flat.split(list(map(len, values))), strict=True
            ):
                value.copy_(saved.view_as(value))
    return model


def unfitted_model(
    history: History,
    rows: ndarray,
    Y: ndarray,
    warm_starts: WarmStarts = (),
    *,
    window: Window | None = None,
    **options: Any,
) -> Surrogate:
    """Return the model of `build_model`, or that of a range."""
    # Runs at a range's cheapest end alone say nothing of its error, and are modelled as one level.
    if history.fidelities.is_range and (
        options.get("more_levels") or history.runs.level[rows].any()
    ):
        return _build_on_range(history, rows, Y, warm_starts, window, options)
    return build_model(history, rows, Y, warm_starts, window=window, **options)


def fit_model(
    history: History,
    rows: ndarray,
    Y: ndarray,
    warm_starts: WarmStarts = (),
    *,
    window: Window | None = None,
    is_brief: bool = True,
    widen: bool | str = True,
    **options: Any,
) -> Surrogate:
    """Return that model after a fit. A brief fit takes what a suggestion can afford."""
    options.setdefault("max_rows", _EXACT_ROWS if is_brief and not history.on_gpu else _ON_A_GPU)
    seen = rows if window is None else nearby(history, rows, window)
    model = unfitted_model(history, seen, Y, warm_starts, window=window, **options)
    counts = np.bincount(history.runs.level[rows], minlength=history.top + 1)
    runs = counts[levels_of(history, model)].tolist()
    effort = {"restarts": 3, "iterations": 6, "max_points": 200, "runs": runs}
    model.custom_fit(None, optimizer_kwargs={**(effort if is_brief else {}), "widen": widen})
    return model


def fit_outputs(
    history: History, rows: dict[int, ndarray], state: dict[str, Any], **options: Any
) -> list[Surrogate | FormulaModel]:
    """Return models of the outputs in these columns, each on its `n` mask, and update the state.

    Neighbours that have the same rows share a model. A composite output gets one of its parts.
    """
    formulas = {*history.formulas, *history.composites}
    groups = [
        list(own) for _, own in groupby(rows, lambda k: k if k in formulas else rows[k].tobytes())
    ]
    fitted: dict[int, Surrogate | FormulaModel] = {}
    for columns in (own for own in groups if own[0] not in history.formulas):
        first, Y, own = columns[0], history.runs.Y[:, columns], options
        composite = history.composites.get(first)
        # A formula that gives a whole curve has no parts of one number.
        if composite and np.isnan(history.runs.parts[rows[first]][:, composite.parts]).any():
            composite = None
        if composite:
            Y, own = _parts(history, composite), options | {"warp": True}  # either tail may be long
        model = fit_model(history, rows[first], Y, state.get(str(columns), ()), **own)
        state[str(columns)] = warm_starts_of(history, model)
        fitted[first] = _composite_model(history, composite, model) if composite else model
    like = next(iter(fitted.values()), None)
    return [fitted.get(k) or formula_model(history, k, rows[k], like) for k, *_ in groups]


def _parts(history: History, composite: Composite) -> ndarray:
    """Return the `n x K` values of an output's parts, with penalties of either sign capped."""
    runs = history.runs
    parts = runs.parts[:, list(composite.parts)]
    if not runs.is_capped().any():
        return parts
    return np.column_stack([-capped(-capped(y, runs.X), runs.X) for y in parts.T])


def _composite_model(history: History, composite: Composite, parts: Surrogate) -> CompositeModel:
    return CompositeModel(lambda x, Y: composite.function(history.domain.designs(x), Y), parts)


def formula_model(
    history: History, column: int, rows: ndarray, like: Surrogate | FormulaModel | None
) -> FormulaModel:
    """Return an output's formula, at the levels of a model `like` it, or else at the top alone."""
    X = _data(history, rows, history.runs.place, history.runs.Y, None)[0]
    top = Levels.of(torch.ones_like(X), -1 if history.top else None)
    formula = history.formulas[column]
    domain = history.domain
    levels = top if like is None else Output(like).levels
    posterior = Output(like).latent.posterior if isinstance(like, HierarchicalKriging) else None
    return FormulaModel(lambda features: formula(domain.designs(features)), X, levels, posterior)


def levels_of(history: History, model: Surrogate | FormulaModel) -> list[int]:
    """Return the history's levels that a model has."""
    if isinstance(levels := Output(model).levels, Range):
        return list(range(history.top + 1))
    return [round(fidelity * history.top) for fidelity in levels.numbers]


def warm_starts_of(history: History, model: Surrogate) -> list[WarmStart]:
    """Return the fit of each of a model's outputs."""
    state = _state_of(model)
    count = model.num_outputs
    levels = levels_of(history, model)
    by_output = {
        name: values.tolist() if count > 1 else [values.tolist()]
        for name, values in zip(state, download(*state.values()), strict=True)
    }
    return [
        {"levels": levels, **{name: values[k] for name, values in by_output.items()}}
        for k in range(count)
    ]


def _state_of(model: Surrogate) -> dict[str, Tensor]:
    """Return what a brief fit sets, in a fifth of the time that torch's state dict takes."""
    fixed = "centre", "span", "averaging", "constant", "unit", "scale"
    return {name: value for name, value in Output(model).values.items() if name not in fixed}
