"""The values of hierarchical Kriging that no fit has set, with the m outputs first."""

import numpy as np
import torch
from torch import Tensor

from mfbo.models.fitting import level_priors as priors
from mfbo.models.fitting.level_likelihood import BETA, NOISE, VARIANCE
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.modules import Values
from mfbo.models.rows import Rows
from mfbo.models.tensors import constant, indices, on_host
from mfbo.models.trends import nearest_below


def initial_values(rows: Rows, span: Tensor, settings: FitSettings) -> Values:
    """Return the priors' centres, which an unfitted model has. `span` is each input's range."""
    shape = outputs, count = len(rows.y), len(rows.counts)
    ranks = nearest_below(rows.populated, count)
    centres = tuple(priors.centre(settings.lengths(span), rank) for rank in ranks)
    usual = constant(centres, span.device).expand(outputs, -1, -1)
    log_scale = 2 * output_scales(rows).log()
    usual_kernel = settings.kernels[len(settings.kernels) // 2]  # they go from smooth to rough
    values = {
        "log_lengthscale": settings.by_column(usual[..., :VARIANCE]) + span.log(),
        "log_variance": usual[..., VARIANCE] + log_scale,
        "beta": usual[:, 1:, BETA].clone(),
        "parent": indices([(-1, *rows.populated)[rank] for rank in ranks], span).repeat(outputs, 1),
        "raw_noise": usual[..., NOISE] + log_scale,
        "kernel_index": span.new_full(shape, KERNEL_NAMES.index(usual_kernel), dtype=torch.long),
        "has_noise": span.new_full(shape, bool(settings.noisy), dtype=torch.bool),
    }
    set_empty_levels(values, rows, span, settings)
    return values


def set_empty_levels(values: Values, rows: Rows, span: Tensor, settings: FitSettings) -> None:
    """Let each level without runs differ from its neighbour with runs as levels usually do."""
    for level, rank in enumerate(nearest_below(rows.populated, len(rows.counts))):
        if (source := rows.populated[rank]) == level:
            continue
        lengths = settings.by_group(values["log_lengthscale"][:, source] - span.log())
        own = {name: values[name][:, source] for name in ("raw_noise", "kernel_index", "has_noise")}
        own["log_lengthscale"] = settings.by_column(priors.displaced_lengths(lengths)) + span.log()
        own["log_variance"] = priors.DISPLACED_VARIANCE + 2 * output_scales(rows)[:, source].log()
        own |= {"parent": torch.full_like(own["kernel_index"], source), "beta": span.new_ones(())}
        set_level(values, level, own)
        set_level(values, level, {f"{name}_prior.loc": value for name, value in own.items()})


def set_level(values: Values, level: int, own: Values) -> None:
    """Overwrite one level's entries, under those names that `values` has."""
    for name, value in own.items():
        index = level - name.startswith("beta")  # the lowest level has no beta
        if name in values and index >= 0:
            values[name][:, index] = value


def output_scales(rows: Rows) -> Tensor:
    """Return the size of each level's variation: `m x L`. An empty level has its neighbour's."""
    y = on_host(rows.y)
    counts = [count for count in rows.counts if count]
    by_level = np.split(y, np.cumsum(counts[:-1], dtype=int), axis=-1)
    spreads = [(own - own[:, :1]).std(-1, ddof=min(own.shape[-1] - 1, 1)) for own in by_level]
    widest, size = np.max(spreads, axis=0), np.abs(y).max(-1)
    # A constant level beside one that varies is taken at its word.
    stand_ins = [spreads[0], widest * (1e-6 if counts[0] > 1 else 1), size]
    scales = [np.select([value > 0 for value in stand_ins], stand_ins, 1.0)]
    for count, spread in zip(counts[1:], spreads[1:], strict=True):
        # The level below counts as two more points, so one close pair cannot set the scale.
        scales.append(np.sqrt(((count - 1) * spread**2 + 2 * scales[-1] ** 2) / (count + 1)))
    ranks = nearest_below(rows.populated, len(rows.counts))
    return rows.y.new_tensor(np.stack([scales[rank] for rank in ranks], axis=-1))
