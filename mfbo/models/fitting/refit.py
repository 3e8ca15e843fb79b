"""Fit m outputs: choose their warps, and refit no more than their new runs call for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.models.fitting.by_level import fit_levels
from mfbo.models.fitting.choose_warp import choose_warp
from mfbo.models.fitting.empty_levels import populated, with_empty, without_empty
from mfbo.models.fitting.hyperparameters import (
    FitSettings,
    Hyperparameters,
    initial_hyperparameters,
)
from mfbo.models.fitting.pooled import COST_OF_A_LEVEL, as_levels, as_one_level, explains, may_pool
from mfbo.models.posterior import Rows, nearest_below
from mfbo.models.rows import in_latent_units, thinned
from mfbo.models.tensors import choose, download, in_groups, indices, map_tensors
from mfbo.models.warp import Warp

# The search with restarts is repeated when a level has grown by a third. In between, a sixth of the
# steps from the last fit do, and a large level waits until it has grown by a twentieth.
SEARCH_GROWTH, TUNE_GROWTH = 1.33, 1.05
_WARP_MARGIN = 0.5  # in nats for each run: errors that are smaller by 40%
_MOST_COMPARED = 100  # runs. Of more, those that crowd at an optimum would decide the comparison


@dataclass(frozen=True)
class Progress:
    """What the last fits saw of each of L levels."""

    runs_searched: Tensor
    runs_tuned: Tensor
    checksum: Tensor  # of the outputs that were tuned on, to tell new runs from other data


@dataclass(frozen=True)
class Fit:
    """All that is learned about the outputs. The hyperparameters are those of the latent values."""

    hyper: Hyperparameters
    warp: Warp
    progress: Progress


class _Plan(NamedTuple):
    """What an output needs. Those with the same plan are fitted as one batch."""

    search_from: int  # the lowest level that gets restarts, or L
    tune_from: int
    outgrown: bool
    pooled: bool
    warped: bool
    warm: bool


def unfitted(rows: Rows, span: Tensor, settings: FitSettings) -> Fit:
    """Return the priors' centres, with no warp."""
    levels, seen = populated(rows)
    hyper = initial_hyperparameters(seen, span, settings)
    hyper = with_empty(hyper, levels, len(rows.counts), seen, span, settings)
    none = torch.zeros_like(hyper.log_variance)
    return Fit(hyper, Warp.identity(none), Progress(none, none, none))


def refit(
    last: Fit,
    rows: Rows,
    centre: Tensor,
    span: Tensor,
    settings: FitSettings,
    *,
    lazy: bool,
    runs: list[int] | None,
) -> Fit:
    """Return the fit to `rows` that starts from `last`. If `lazy`, levels that grew little rest.

    `runs` stands in for each level's number of rows, and vouches that they only grew.
    """
    count = len(rows.counts)
    now = np.array(rows.counts if runs is None else runs)
    progress, warp = vars(last.progress).values(), vars(last.warp).values()
    y, pooled, searched, tuned, checksum, *warps = download(
        rows.y, last.hyper.pooled, *progress, *warp
    )
    by_level = np.split(y, np.cumsum(rows.counts[:-1], dtype=int), axis=-1)
    only_grown = np.full(len(y), runs is not None)
    if lazy and runs is None:
        same = np.isclose(_checksum(by_level, tuned), checksum, 1e-9, 0.0).all(-1)
        only_grown = same & (now > tuned).any(-1)
    search_from = _first((now > 0) & (now >= SEARCH_GROWTH * searched))
    tune_from = _first((now > 0) & (now >= TUNE_GROWTH * tuned))
    columns = (
        np.where(only_grown, search_from, settings.first_level),
        np.where(only_grown, tune_from, count),
        _has_outgrown(y, rows.counts, *warps),
        pooled > 0,
        warps[2] != 0,
        tuned.any(-1),
    )
    plans = [_Plan(*own) for own in zip(*(column.tolist() for column in columns), strict=True)]
    if all(_rests(plan, count) for plan in plans):
        return last
    seen = thinned(rows, settings.max_rows)
    follow = partial(_follow, centre=centre, span=span, settings=settings)
    hyper, warp, firsts = in_groups(plans, follow, last.hyper, last.warp, seen)
    searched, tuned = np.where(
        np.arange(count) >= download(firsts)[0].T[..., None], now, [searched, tuned]
    )
    sums = np.where([[_rests(plan, count)] for plan in plans], checksum, _checksum(by_level, tuned))
    return Fit(hyper, warp, Progress(*span.new_tensor(np.stack([searched, tuned, sums]))))


def _rests(plan: _Plan, count: int) -> bool:
    return min(plan.search_from, plan.tune_from) == count and not plan.outgrown


def _follow(
    plan: _Plan,
    last: Hyperparameters,
    last_warp: Warp,
    rows: Rows,
    *,
    centre: Tensor,
    span: Tensor,
    settings: FitSettings,
) -> tuple[Hyperparameters, Warp, Tensor]:
    """Return the new values, and the `m x 2` lowest levels that were searched and were tuned."""
    count, outputs = len(rows.counts), len(rows.y)
    if _rests(plan, count):
        return last, last_warp, indices([count, count], span).expand(outputs, -1)
    levels, seen = populated(rows)
    pooling = may_pool(seen, settings)
    search_from = plan.search_from
    hyper = without_empty(last, levels, carried=settings.form == "carried")
    start = _Attempt(hyper, _anchored(last_warp, levels), seen, span.new_zeros(outputs))
    # Pooled and separate levels can only be compared whole, and neither can start the other.
    if plan.outgrown or (search_from < count and pooling) or (plan.pooled and not pooling):
        search_from = settings.first_level
    searching = search_from < count
    first = search_from if searching else plan.tune_from
    effort = settings
    if not searching:
        effort = replace(settings, restarts=1, iterations=-(-settings.iterations // 6))
    rewarp = searching and bool(settings.tails) and not settings.first_level
    attempt = partial(_attempt, centre=centre, span=span, rewarp=rewarp, plan=plan)

    apart = start._replace(hyper=replace(hyper, pooled=torch.zeros_like(hyper.pooled)))
    best = None
    if searching or not plan.pooled:
        best = attempt(apart, replace(effort, first_level=sum(k < first for k in levels)))
    if pooling and (searching or plan.pooled):
        one = _pooled(attempt, start, best or start, effort, span)
        wins = one.cost < (best.cost + COST_OF_A_LEVEL * (len(levels) - 1) if best else torch.inf)
        if wins.any():
            wins &= explains(one.hyper, one.rows, centre, settings)
        best = one if wins.all() else choose(wins, one, best or attempt(apart, settings))
    assert best is not None

    hyper = with_empty(best.hyper, levels, count, best.rows, span, settings)
    firsts = indices([search_from, first], span).expand(outputs, -1)
    if rewarp:  # under another warp, all levels were fitted
        firsts = firsts * ((best.warp.side == 0) & (not plan.warped)).unsqueeze(-1)
    return hyper, _anchored(best.warp, nearest_below(levels, count)), firsts


class _Attempt(NamedTuple):
    hyper: Hyperparameters
    warp: Warp
    rows: Rows  # in the output's units at the start, and latent at the end
    cost: Tensor  # in nats


def _attempt(
    start: _Attempt,
    settings: FitSettings,
    *,
    centre: Tensor,
    span: Tensor,
    rewarp: bool,
    plan: _Plan,
) -> _Attempt:
    """Return the fit to rows among which each level occurs, perhaps under new warps."""

    def under(start: _Attempt, warp: Warp, *, warped: bool, whole: bool) -> _Attempt:
        hyper = map_tensors(start.hyper, torch.clone)
        rows = in_latent_units(start.rows, warp if warped else None, span, settings)
        if warp is not start.warp and (warped or plan.warped):
            y, level = start.rows.y, start.rows.level
            _rescale(hyper, start.warp.at(level).latent(y) if plan.warped else y, rows.y)
        effort = replace(settings, first_level=0) if whole else settings
        cost = fit_levels(hyper, rows, centre, span, effort)
        jacobian = warp.at(rows.level).log_slope(rows.y).sum(-1) if warped else 0.0
        return _Attempt(hyper, warp, rows, cost + jacobian)

    def rewarped(warped: bool, start: _Attempt, warp: Warp) -> _Attempt:
        chosen = under(start, warp, warped=warped, whole=warped or plan.warped)
        # A search that names its tail works beneath the warp. Others may see only its moments, and
        # are then misled by the skew. So for them a warp must also win a whole fit, and clearly.
        n = len(start.rows)
        if not warped or len(settings.tails) == 1 or n > _MOST_COMPARED:
            return chosen
        plain = under(start, Warp.identity(warp.anchor), warped=False, whole=True)
        return choose(chosen.cost + _WARP_MARGIN * n < plain.cost, chosen, plain)

    if not rewarp:
        return under(start, start.warp, warped=plan.warped, whole=False)
    lengthscale = start.hyper.log_lengthscale.exp() if plan.warm else None
    warps = choose_warp(start.rows, span, lengthscale, settings)
    return in_groups((warps.side != 0).tolist(), rewarped, start, warps)


def _pooled(
    attempt: Callable[[_Attempt, FitSettings], _Attempt],
    start: _Attempt,
    like: _Attempt,
    settings: FitSettings,
    span: Tensor,
) -> _Attempt:
    """Return the fit of all levels as one. `like` says which of them have noise."""
    level, counts = start.rows.level, start.rows.counts
    rows = replace(start.rows, level=0 * level, counts=(sum(counts),))
    merged = _Attempt(as_one_level(start.hyper), _anchored(start.warp, [-1]), rows, start.cost)
    one = attempt(merged, replace(settings, noisy=True))
    hyper = as_levels(one.hyper, like.hyper, span, settings)
    rows = replace(one.rows, level=level, counts=counts)
    return _Attempt(hyper, _anchored(one.warp, [0] * len(counts)), rows, one.cost)


def _anchored(warp: Warp, levels: list[int]) -> Warp:
    return replace(warp, anchor=warp.anchor[:, indices(levels, warp.anchor)])


def _has_outgrown(y: np.ndarray, counts: tuple[int, ...], *warp: np.ndarray) -> np.ndarray:
    """Return which outputs lie so far beyond their warp's range as to look like outliers."""
    anchor, scale, side, cap = warp
    reach = (side / scale)[:, None] * (y - anchor.repeat(counts, axis=-1))
    return (reach.min(-1) < -1) | (reach.max(-1) > 3 * np.exp(cap))


def _first(marked: np.ndarray) -> np.ndarray:
    """Return the lowest level that each row of an `m x L` mask marks, or else L."""
    return np.where(marked.any(-1), marked.argmax(-1), marked.shape[-1])


def _checksum(by_level: list[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Return the weighted sum of each level's first outputs, of which there are `m x L` counts."""
    places = [np.arange(1, y.shape[-1] + 1) for y in by_level]
    parts = zip(by_level, places, counts.T[..., None], strict=True)
    return np.stack([(y * place * (place <= most)).sum(-1) for y, place, most in parts], axis=-1)


def _rescale(hyper: Hyperparameters, old: Tensor, new: Tensor) -> None:
    sizes = (y.var(-1, correction=0, keepdim=True) for y in (new, old))
    shift = torch.div(*sizes).log().nan_to_num(0, 0, 0)
    hyper.log_variance.add_(shift)
    hyper.log_noise.add_(shift)
