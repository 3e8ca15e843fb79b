"""Fit one output: choose its warp, and refit no more than its new runs call for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.models._core.algebra import Rows, nearest_below
from mfbo.models._core.choose_warp import choose_warp
from mfbo.models._core.empty_levels import populated, with_empty, without_empty
from mfbo.models._core.fit import fit_levels
from mfbo.models._core.hyperparameters import FitSettings, Hyperparameters, initial_hyperparameters
from mfbo.models._core.pooled import COST_OF_A_LEVEL, as_levels, as_one_level, explains, may_pool
from mfbo.models._core.predictor import map_tensors
from mfbo.models._core.rows import in_latent_units, thinned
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
    """All that is learned about one output. The hyperparameters are those of the latent values."""

    hyper: Hyperparameters
    warp: Warp
    progress: Progress


def unfitted(rows: Rows, span: Tensor, count: int, settings: FitSettings) -> Fit:
    """Return the priors' centres for `count` levels, with no warp."""
    levels, rows = populated(rows)
    hyper = initial_hyperparameters(rows, span, len(levels), settings)
    hyper = with_empty(hyper, levels, count, rows, span, settings)
    none = span.new_zeros(3, count)
    return Fit(hyper, Warp.identity(hyper.log_variance), Progress(*none))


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
    count = len(last.hyper.log_variance)
    sizes = rows.level.bincount(minlength=count).to(span)
    now = sizes if runs is None else span.new_tensor(runs)
    searched, tuned = last.progress.runs_searched, last.progress.runs_tuned
    search_from, tune_from = settings.first_level, count
    if lazy and (runs is not None or _has_only_grown(rows, sizes, last.progress)):
        search_from = _first((now > 0) & (now >= SEARCH_GROWTH * searched))
        tune_from = _first((now > 0) & (now >= TUNE_GROWTH * tuned))

    outgrown = bool(last.warp.side) and _has_outgrown(last.warp, rows)
    if min(search_from, tune_from) == count and not outgrown:
        return last

    levels, seen = populated(thinned(rows, settings.max_rows))
    carried, pooling = settings.form == "carried", may_pool(seen, settings)
    hyper = without_empty(last.hyper, levels, carried=carried)
    start = _Attempt(hyper, replace(last.warp, anchor=last.warp.anchor[levels]), seen, 0.0)
    # Pooled and separate levels can only be compared whole, and neither can start the other.
    if outgrown or (search_from < count and pooling) or (hyper.pooled and not pooling):
        search_from = settings.first_level
    searching = search_from < count
    first = sum(level < (search_from if searching else tune_from) for level in levels)
    effort = (
        settings
        if searching
        else replace(settings, restarts=1, iterations=-(-settings.iterations // 6))
    )
    rewarp = searching and bool(settings.tails) and not settings.first_level
    attempt = partial(_attempt, centre=centre, span=span, rewarp=rewarp, warm=bool(tuned.any()))

    apart = start._replace(hyper=replace(hyper, pooled=torch.zeros_like(hyper.pooled)))
    own = best = None
    if searching or not hyper.pooled:
        own = best = attempt(apart, replace(effort, first_level=first))
    if pooling and (searching or hyper.pooled):
        one = _pooled(attempt, start, own or start, effort, span)
        wins = own is None or one.cost < own.cost + COST_OF_A_LEVEL * (len(levels) - 1)
        if wins and explains(one.hyper, one.rows, centre, settings):
            best = one
    best = best or attempt(apart, settings)

    hyper = with_empty(best.hyper, levels, count, best.rows, span, settings)
    warp = replace(best.warp, anchor=best.warp.anchor[nearest_below(levels, count)])
    if rewarp and (warp.side or last.warp.side):
        search_from = 0
    first = search_from if searching else tune_from
    searched = torch.cat([searched[:search_from], now[search_from:]])
    tuned = torch.cat([tuned[:first], now[first:]])
    return Fit(hyper, warp, Progress(searched, tuned, _checksum(rows, tuned)))


class _Attempt(NamedTuple):
    hyper: Hyperparameters
    warp: Warp
    rows: Rows  # in the output's units at the start, and latent at the end
    cost: float  # in nats


def _attempt(
    start: _Attempt,
    settings: FitSettings,
    *,
    centre: Tensor,
    span: Tensor,
    rewarp: bool,
    warm: bool,
) -> _Attempt:
    """Return the fit to rows among which each level occurs, perhaps under a new warp."""
    before = in_latent_units(start.rows, start.warp, span, settings)

    def under(warp: Warp) -> _Attempt:
        hyper, rows, effort = map_tensors(start.hyper, torch.clone), before, settings
        if warp is not start.warp and (warp.side or start.warp.side):
            rows = in_latent_units(start.rows, warp, span, settings)
            effort = replace(settings, first_level=0)
            _rescale(hyper, before.y, rows.y)
        cost = fit_levels(hyper, rows, centre, span, effort)
        jacobian = float(warp.log_slope(rows.y).sum()) if warp.side else 0.0
        return _Attempt(hyper, warp, rows, cost + jacobian)

    if not rewarp:
        return under(start.warp)
    lengthscale = start.hyper.log_lengthscale.exp() if warm else None
    chosen = under(choose_warp(start.rows, span, lengthscale, settings))
    # A search that names its tail works beneath the warp. Others may see only its moments, and are
    # then misled by the skew. So for them a warp must also win a whole fit, and clearly.
    n = len(before.y)
    if not chosen.warp.side or len(settings.tails) == 1 or n > _MOST_COMPARED:
        return chosen
    settings = replace(settings, first_level=0)
    plain = under(Warp.identity(chosen.warp.anchor))
    return chosen if chosen.cost + _WARP_MARGIN * n < plain.cost else plain


def _pooled(
    attempt: Callable[[_Attempt, FitSettings], _Attempt],
    start: _Attempt,
    like: _Attempt,
    settings: FitSettings,
    span: Tensor,
) -> _Attempt:
    """Return the fit of all levels as one. `like` says which of them have noise."""
    level, anchor = start.rows.level, start.warp.anchor
    rows, warp = replace(start.rows, level=0 * level), replace(start.warp, anchor=anchor[-1:])
    one = attempt(
        _Attempt(as_one_level(start.hyper), warp, rows, 0.0), replace(settings, noisy=True)
    )
    hyper = as_levels(one.hyper, like.hyper, span, settings)
    warp = replace(one.warp, anchor=one.warp.anchor.expand_as(anchor))
    return _Attempt(hyper, warp, replace(one.rows, level=level), one.cost)


def _has_outgrown(warp: Warp, rows: Rows) -> bool:
    """Return whether outputs lie so far beyond the warp's range as to look like outliers."""
    reach = warp.side * (rows.y - warp.anchor[rows.level]) / warp.scale
    return bool((reach.min() < -1) | (reach.max() > 3 * warp.cap.exp()))


def _first(marked: Tensor) -> int:
    """Return the lowest level that the `L` mask marks, or else L."""
    return [*marked.tolist(), True].index(True)


def _has_only_grown(rows: Rows, sizes: Tensor, progress: Progress) -> bool:
    same = torch.isclose(_checksum(rows, progress.runs_tuned), progress.checksum, 1e-9, 0.0)
    return bool(same.all() & (sizes > progress.runs_tuned).any())


def _checksum(rows: Rows, counts: Tensor) -> Tensor:
    """Return the weighted sum of each level's first outputs, of which there are `L` counts."""
    own = rows.level == torch.arange(len(counts), device=counts.device).unsqueeze(-1)
    place = own.cumsum(-1)
    return (rows.y * place * (own & (place <= counts.unsqueeze(-1)))).sum(-1)


def _rescale(hyper: Hyperparameters, old: Tensor, new: Tensor) -> None:
    shift = (new.var(correction=0) / old.var(correction=0)).log().nan_to_num(0, 0, 0)
    hyper.log_variance.add_(shift)
    hyper.log_noise.add_(shift)
