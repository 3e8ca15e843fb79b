"""Normal priors on a level's k hyperparameters, in the order and units of `level_likelihood.py`."""

import math

import torch
from torch import Tensor

from mfbo.models.fitting.level_likelihood import BETA, VARIANCE, Prior
from mfbo.models.tensors import constant

DISPLACED_VARIANCE = 2 * math.log(0.4)  # the log of a usual discrepancy's, over the level's own
_NARROW, _WIDE = 0.4, 2.0  # deviations of log length scales, beside the usual one of 1
_MOST_ALIKE = 6  # inputs. Of more, some seldom matter, so the narrow prior gains no further weight
_NOISE, _NOISE_PRECISION = 2 * math.log(0.1), 1 / 4.0**2


def centre(lengths: int, level: int, longer: float = 0.0) -> tuple[float, ...]:
    """Return the `k` most usual values, with so many length scales, whose logs are `longer`."""
    # Distances grow as the root of the dimension; a discrepancy is smoother and smaller.
    length = math.log(0.4 * math.sqrt(lengths)) + (0.5 if level else 0.0) + longer
    return (*[length] * lengths, 2 * math.log(0.5) if level else 0.0, 1.0, _NOISE)


def standalone(
    lengths: int, device: torch.device, *, informative: bool, level: int, is_brief: bool
) -> Prior:
    """Return the prior of a level that carries none. Unless `informative`, only noise has one.

    It is a mixture of a usual normal, a narrow one and a wide one. In the narrow one all scales are
    short and alike: a few runs fit some long scales by chance, and this is what resists that. The
    wide one lets many runs show that a function is very smooth, or ignores an input.
    """
    rest = 0.0, 0.0, _NOISE_PRECISION
    mixture = [(centre(lengths, level), (*[float(informative)] * lengths, *rest), 0.0)]
    if informative:
        cost = min(lengths, _MOST_ALIKE) * math.log(_NARROW)
        mixture += [(centre(lengths, level, -math.log(2)), (*[_NARROW**-2] * lengths, *rest), cost)]
    if informative and not is_brief:  # a search would stop exploring an input that seems idle
        cost = lengths * math.log(_WIDE)
        mixture += [(centre(lengths, level, 1.0), (*[_WIDE**-2] * lengths, *rest), cost)]
    return Prior(*(constant((part,), device) for part in zip(*mixture, strict=True)))


def displaced_lengths(below: Tensor) -> Tensor:
    """Return the log length scales of a level that differs by features as fine as the one below.

    So it is when a coarse mesh moves a peak. `below` holds that level's, as `m x d`.
    """
    return 0.25 * centre(below.shape[-1], 1)[0] + 0.75 * (below + 0.25).clamp(-3, 3)


def carried(below: Tensor, ratio: Tensor, *, level: int, runs: int, is_brief: bool) -> Prior:
    """Return a mixture of the three ways in which a level may differ from the one below.

    `below` holds that one's `m x d` log length scales, and `ratio` this level's `m` deviations
    over its.
    """
    lengths = below.shape[-1]
    device = below.device
    displaced = (*centre(lengths, 1)[:VARIANCE], DISPLACED_VARIANCE, 1.0, _NOISE)
    # Altogether: beta is pinned to zero. Two runs must not be enough to believe that, and higher up
    # it is rarer still: a model that is refined twice seldom loses all likeness the second time.
    unrelated = (*centre(lengths, 0)[:BETA], 0.0, _NOISE)
    doubt = 3.2 / max(runs, 2) + (3.0 if level > 1 else 0.0)
    # By little more than a tilt, which takes long length scales and a wide variance.
    tilted = (*centre(lengths, 0, 2.3)[:VARIANCE], 2 * math.log(3.0), 1.0, _NOISE)

    mean = constant((displaced, unrelated, tilted), device).repeat(len(below), 1, 1)
    mean[:, 0, :VARIANCE] = displaced_lengths(below)
    rows = tuple((*[1.0] * lengths, 1 / 2.0**2, pin, _NOISE_PRECISION) for pin in (1, 100, 1))
    precision = constant(rows, device).repeat(len(below), 1, 1)
    precision[..., BETA] /= (1.1 * ratio.clamp_min(1)).square().unsqueeze(-1)
    # A tilt is extrapolated far. A search may risk that, since its next run corrects a mistake.
    return Prior(mean, precision, constant(((0.0, doubt, 0.0 if is_brief else 1.0),), device))
