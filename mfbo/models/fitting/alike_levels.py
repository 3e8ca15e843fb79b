"""A second start for the joint fit, at which all levels are nearly the same function.

A fit from the cheapest level up learns the shared process from that level's runs alone. If those
are few, it predicts the next level poorly, and so takes levels that hardly differ for unrelated.
"""

import itertools
import math

import torch

from mfbo.models.fitting.by_level import by_name
from mfbo.models.fitting.level_likelihood import BETA, VARIANCE
from mfbo.models.fitting.level_priors import carried
from mfbo.models.fitting.level_values import output_scales, set_empty_levels, set_level
from mfbo.models.fitting.settings import FitSettings
from mfbo.models.modules import Values
from mfbo.models.rows import Rows
from mfbo.models.tensors import map_tensors

_MOST_AT_THE_LOWEST = 2 / 3  # of all runs. With more, the other levels add little to the process
_VARIANCE = 2 * math.log(0.03)  # the log of such a discrepancy's, over the level's own
# A maximum does not show how many values of beta and of the discrepancy would have fitted worse.
# So a level that needs its own must win by so many nats.
COST_OF_A_LEVEL = 3.0


def may_be_alike(rows: Rows, settings: FitSettings) -> bool:
    """Return whether that start is worth its time."""
    lowest = rows.counts[rows.populated[0]]
    return len(rows) <= settings.max_points and lowest < _MOST_AT_THE_LOWEST * len(rows)


def as_alike(values: Values, rows: Rows, settings: FitSettings) -> Values:
    """Return values in which each level is the one below plus a small discrepancy."""
    values, scales, span = (
        map_tensors(values, torch.clone),
        output_scales(rows),
        values["span"][0, 0],
    )
    for rank, (parent, level) in enumerate(itertools.pairwise(rows.populated), start=1):
        lengths = settings.by_group(values["log_lengthscale"][:, parent] - span.log())
        ratio = scales[:, level] / scales[:, parent]
        prior = carried(lengths, ratio, level=rank, runs=rows.counts[level], is_brief=False)
        centre, precision = prior.mean[:, 0], prior.precision[:, 0]
        centre[:, VARIANCE] = _VARIANCE
        precision[:, BETA] *= 100  # a tenth of the usual deviation, as for an unrelated level
        units = span.log(), 2 * scales[:, level].log()
        own = by_name(centre, settings, "", *units) | by_name(
            centre, settings, "_prior.loc", *units
        )
        own |= by_name(precision.rsqrt(), settings, "_prior.scale")
        set_level(values, level, own | {"parent": torch.full_like(ratio, parent)})
    set_empty_levels(values, rows, span, settings)
    return values
