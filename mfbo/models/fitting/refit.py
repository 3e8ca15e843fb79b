"""Fit hierarchical Kriging: choose the warps, and refit no more than the new runs call for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.models.fitting.alike_levels import COST_OF_A_LEVEL, as_alike, may_be_alike
from mfbo.models.fitting.by_level import fit_levels
from mfbo.models.fitting.choose_warp import choose_warp, left_out_error
from mfbo.models.fitting.joint import fit_jointly
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.level_kernel import LevelProcess, level_trend
from mfbo.models.modules import Values
from mfbo.models.posterior import Posterior
from mfbo.models.process import Process
from mfbo.models.rows import Rows
from mfbo.models.tensors import choose, download, in_groups, indices, map_tensors
from mfbo.models.warp import Warp

# The search with restarts is repeated when a level has grown by a third. In between, a sixth of the
# steps from the last fit do, and a large level waits until it has grown by a twentieth.
SEARCH_GROWTH, TUNE_GROWTH = 1.33, 1.05
# What the last fits saw of each level. The checksum tells further runs from other data.
PROGRESS = ("fit_runs_searched", "fit_runs_tuned", "fit_checksum")
_WARP_MARGIN = 0.5  # in nats for each run: errors that are smaller by 40%

_carried: Callable[[Values], Process] = partial(LevelProcess.of, carried=True)


class _Plan(NamedTuple):
    """What an output needs. Those with the same plan are fitted as one batch."""

    search_from: int  # the lowest level that gets restarts, or L
    tune_from: int
    warped: bool
    warm: bool


def refit(last: Values, rows: Rows, settings: FitSettings) -> Values:
    """Return the values that fit `rows`, starting from `last`, or `last` if all levels rest."""
    count, now = len(rows.counts), np.array(settings.runs or rows.counts)
    warp = Warp.among(last)
    y, pooled, fitted, searched, tuned, checksum, *warps = download(
        rows.y, *(last[name] for name in ("pooled", "fitted", *PROGRESS)), *vars(warp).values()
    )
    by_level = np.split(y, np.cumsum(rows.counts[:-1], dtype=int), axis=-1)
    only_grown = np.full(len(y), settings.is_brief)
    if not (settings.is_brief or settings.restarts or settings.first_level):
        same = np.isclose(_checksum(by_level, tuned), checksum, 1e-9, 0.0).all(-1)
        only_grown = same & (now > tuned).any(-1)
    warped = warps[2] != 0
    is_unfit = (
        _has_outgrown(y, rows.counts, *warps) | (pooled > 0) | (warped & (not settings.tails))
    )
    search_from = _first((now > 0) & (now >= SEARCH_GROWTH * searched))
    search_from = np.where(only_grown & ~is_unfit, search_from, settings.first_level)
    tune_from = _first((now > 0) & (now >= TUNE_GROWTH * tuned))
    columns = (
        search_from,
        np.where(search_from < count, search_from, tune_from),
        warped,
        tuned.any(-1),
    )
    if (rests := columns[1] == count).all():
        return last
    plans = [_Plan(*own) for own in zip(*(column.tolist() for column in columns), strict=True)]
    settings = replace(settings, restarts=settings.restarts or (2 if fitted.all() else 4))
    values, firsts = in_groups(plans, partial(_follow, settings=settings), last, rows)
    is_new = np.arange(count) >= download(firsts)[0].T[..., None]
    searched, tuned = np.where(is_new, now, [searched, tuned])
    sums = np.where(rests[:, None], checksum, _checksum(by_level, tuned))
    return values | dict(
        zip(PROGRESS, rows.y.new_tensor(np.stack([searched, tuned, sums])), strict=True)
    )


def refit_shared(last: Values, rows: Rows, settings: FitSettings) -> Values:
    """Return the one set of values that fits m outputs, each of which has a `variance_factor`."""
    values = {name: value for name, value in last.items() if name != "variance_factor"}
    one = replace(settings, shared=False, restarts=settings.restarts or 4)
    values = refit(values, first_component(rows), one)
    trend, rows = level_trend(None, values, rows.counts), rows.sample(settings.max_points)
    for is_last in (False, False, True):  # the kernel and the factors in turn
        factor = variance_factors(Posterior.of(_carried(values), trend, rows, settings.nugget))
        if not is_last:
            values, _ = fit_jointly(
                _carried, trend, values | {"variance_factor": factor}, rows, settings
            )
    return values | {"variance_factor": factor}


def first_component(rows: Rows) -> Rows:
    """Return the first principal component of m standardized outputs, with a variance of 1."""
    centred = rows.y - rows.y.mean(-1, keepdim=True)
    standardized = centred / centred.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    return replace(
        rows, y=torch.linalg.svd(standardized, full_matrices=False).Vh[:1] * len(rows) ** 0.5
    )


def variance_factors(posterior: Posterior) -> Tensor:
    """Return each output's likeliest `m x 1` factor on the covariance, with one imagined run."""
    rows = posterior.rows
    misfit = (posterior.trend.design(rows)[0].unsqueeze(-2) @ posterior.estimate.gamma).squeeze(-1)
    spread = rows.y.var(-1, correction=0, keepdim=True)
    return ((misfit + spread) / (len(rows) - len(rows.populated) + 1)).clamp_min(1e-200)


def latent_rows(rows: Rows, warp: Warp | None, span: Tensor, settings: FitSettings) -> Rows:
    """Return rows beneath a warp. If no noise is allowed for, they get that of their repeats."""
    rows = rows if warp is None else rows.warped(warp)
    is_exact = settings.noisy is False and not (settings.known_noise or settings.shared)
    return rows.with_scatter_of_repeats(span) if is_exact else rows


def _follow(
    plan: _Plan, last: Values, rows: Rows, *, settings: FitSettings
) -> tuple[Values, Tensor]:
    """Return the new values, and the `m x 2` lowest levels that were searched and were tuned."""
    count, span = len(rows.counts), last["span"][0, 0]
    firsts = indices(plan[:2], span).expand(len(rows.y), -1)
    if plan.tune_from == count:
        return last, firsts
    effort = replace(settings, first_level=plan.tune_from)
    if plan.search_from == count:
        effort = replace(effort, restarts=1, iterations=-(-settings.iterations // 6))

    def under(
        last: Values, rows: Rows, warp: Warp | None, *, is_new: bool
    ) -> tuple[Values, Tensor]:
        """Return the fit beneath a warp and its costs. Beneath a new one, all levels are fitted."""
        new = warp or Warp.identity(last["warp_anchor"])
        values = map_tensors(last | new.values(), torch.clone)
        values["pooled"].fill_(False)
        latent = latent_rows(rows, warp, span, settings)
        if is_new:
            _rescale(values, Warp.among(last).at(rows.level).latent(rows.y), latent.y)
        cost = fit_levels(values, latent, replace(effort, first_level=0) if is_new else effort)
        if settings.is_carried and not (settings.is_brief or settings.first_level):
            values = _fit_all_levels(values, latent, settings)
        return values, cost if warp is None else cost + warp.at(rows.level).log_slope(latent.y).sum(
            -1
        )

    def rewarped(warped: bool, last: Values, rows: Rows, warp: Warp) -> Values:
        values, cost = under(last, rows, warp if warped else None, is_new=warped or plan.warped)
        # A search that names its tail works beneath the warp. Others may see only its moments, and
        # are then misled by the skew. So for them a warp must also win a whole fit, and clearly.
        # With several levels it must win in any case, since it bends a linear relation of theirs.
        has_named_tail = len(settings.tails) == 1
        if not warped or (has_named_tail and len(rows.populated) == 1):
            return values
        margin = 0.0 if has_named_tail else _WARP_MARGIN * len(rows)
        plain, plain_cost = under(last, rows, None, is_new=True)
        wins = cost + margin < plain_cost
        if not (has_named_tail or settings.is_brief):
            wins &= left_out_error(values, rows, settings) < left_out_error(plain, rows, settings)
        return choose(wins, values, plain)

    if plan.search_from == count or settings.first_level:
        return under(last, rows, Warp.among(last) if plan.warped else None, is_new=False)[0], firsts
    if not settings.tails:
        return under(last, rows, None, is_new=plan.warped)[0], firsts
    lengthscale = last["log_lengthscale"].exp() if plan.warm else None
    warps = choose_warp(rows.sample(settings.max_points), span, lengthscale, settings)
    values = in_groups((warps.side != 0).tolist(), rewarped, last, rows, warps)
    return values, firsts * ((values["warp_side"] == 0) & (not plan.warped)).unsqueeze(-1)


def _fit_all_levels(values: Values, rows: Rows, settings: FitSettings) -> Values:
    """Return the better joint fit: from these values, or from levels that are nearly the same."""
    trend = level_trend(None, values, rows.counts)
    apart, cost = fit_jointly(_carried, trend, values, rows, settings)
    if not may_be_alike(rows, settings):
        return apart
    start = as_alike(apart, rows, settings)
    alike, other = fit_jointly(_carried, trend, start, rows, settings)
    return choose(other < cost + COST_OF_A_LEVEL * (len(rows.populated) - 1), alike, apart)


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


def _rescale(values: Values, old: Tensor, new: Tensor) -> None:
    sizes = (y.var(-1, correction=0, keepdim=True) for y in (new, old))
    shift = torch.div(*sizes).log().nan_to_num(0, 0, 0)
    values["log_variance"].add_(shift)
    values["raw_noise"].add_(shift)
