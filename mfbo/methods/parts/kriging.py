"""Build a surrogate on a history's runs, and carry its fit in a method's state."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from mfbo.methods.history import History
from mfbo.methods.parts.subsets import Window, feature_bounds, nearby
from mfbo.models.fidelity_range import FidelityRangeGP
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.output import Surrogate

Memory = dict[str, Any]  # a state dict as plain data, with the levels that it is for
Model = TypeVar("Model", HierarchicalKriging, FidelityRangeGP)
_MOST_ON_A_RANGE = 1500  # runs, the dearest and the latest: the cost is cubic


def build_model(
    history: History,
    rows: Tensor,
    y: Tensor,
    memory: Memory | None = None,
    *,
    more_levels: Sequence[int] = (),
    window: Window | None = None,
    **options: Any,
) -> HierarchicalKriging:
    """Return the model of the `n` values `y` on the rows of an `n` mask, with any earlier fit.

    It takes `history.inputs`. Its levels are those that occur, and `more_levels` with their prior.
    """
    levels = sorted({*history.level[rows].unique().tolist(), *more_levels})
    bounds = history.inputs(feature_bounds(history, rows, window), 0)
    model = HierarchicalKriging(
        history.inputs(history.domain.features(history.X[rows]), history.level[rows]),
        y[rows].unsqueeze(-1),
        fidelity_feature=-1 if history.top else None,
        fidelities=[level / history.top for level in levels] if history.top else None,
        bounds=bounds,
        one_hot=history.domain.one_hot_columns(),
        **options,
    )
    return _remembering(model, memory, levels)


def _build_on_range(
    history: History,
    rows: Tensor,
    y: Tensor,
    memory: Memory | None,
    window: Window | None,
    noisy: bool | None,
) -> FidelityRangeGP:
    chosen = rows.nonzero().squeeze(-1)
    chosen = chosen[history.place[chosen].argsort(stable=True)[-_MOST_ON_A_RANGE:]]
    model = FidelityRangeGP(
        history.inputs_at(history.domain.features(history.X[chosen]), history.place[chosen]),
        y[chosen].unsqueeze(-1),
        bounds=history.inputs(feature_bounds(history, rows, window), 0),
        one_hot=history.domain.one_hot_columns(),
        noisy=noisy,
    )
    return _remembering(model, memory, levels_of(history, model))


def _remembering(model: Model, memory: Memory | None, levels: list[int]) -> Model:
    # Release 0.1.0 stored no levels for the published methods, and no state dict for the default.
    same_size = memory and ("raw" in memory or len(memory.get("log_variance", ())) == len(levels))
    if memory and same_size and memory.get("levels", levels) == levels:
        with torch.no_grad():
            for name, value in _state_of(model).items():
                if name in memory:
                    value.copy_(value.new_tensor(memory[name]))
    return model


def fit_model(
    history: History,
    rows: Tensor,
    y: Tensor,
    memory: Memory | None = None,
    *,
    window: Window | None = None,
    cautious: bool = False,
    **options: Any,
) -> Surrogate:
    """Return that model, or a range's, fitted with an effort that a suggestion can afford.

    A search need not be `cautious`: its next run corrects it, and wider error bars slow it down.
    """
    seen = rows if window is None else nearby(history, rows, window)
    model: Surrogate
    # Runs at a range's cheapest end alone say nothing of its error, and are modelled as one level.
    if history.inner_costs and (options.get("more_levels") or history.level[seen].any()):
        model = _build_on_range(history, seen, y, memory, window, options.get("noisy"))
    else:
        model = build_model(history, seen, y, memory, window=window, **options)
    counts = history.level[rows].bincount(minlength=history.top + 1).tolist()
    runs = [counts[level] for level in levels_of(history, model)]
    effort = {"restarts": 3, "iterations": 6, "max_points": 200, "runs": runs}
    model.custom_fit(None, optimizer_kwargs={**effort, "cautious": cautious})
    return model


def levels_of(history: History, model: Surrogate) -> list[int]:
    """Return the history's levels that a model has."""
    if isinstance(model, FidelityRangeGP):
        return list(range(history.top + 1))
    return [round(fidelity * history.top) for fidelity in model.fidelities.tolist()]


def memory_of(history: History, model: Surrogate) -> Memory:
    values = {name: value.tolist() for name, value in _state_of(model).items()}
    return {"levels": levels_of(history, model), **values}


def _state_of(model: Surrogate) -> dict[str, Tensor]:
    """Return what the fit sets, in a fifth of the time that torch's state dict takes."""
    if isinstance(model, FidelityRangeGP):
        kernel = model.covar_module
        own = {name: getattr(kernel, name) for name in ("raw", "kernel_index", "has_noise")}
        return {**own, "runs_seen": model.runs_seen}
    return dict([*model.named_parameters(recurse=False), *model.named_buffers(recurse=False)])
