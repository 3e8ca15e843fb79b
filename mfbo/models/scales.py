"""The sizes of inputs and outputs, which are positive whatever the data."""

import math

from torch import Tensor

from mfbo.models.algebra import Rows


def output_size(y: Tensor) -> float:
    """The deviation of `n` values, or a stand-in for it that is never 0."""
    return float(y.std(correction=0)) or float(y.abs().max()) or 1.0


def input_range(x: Tensor, bounds: Tensor | None) -> tuple[Tensor, Tensor]:
    """The `d` centres and positive spans of `2 x d` bounds, or else of the `n x d` data."""
    if bounds is None:
        low, high = x.amin(0), x.amax(0)
        span = high - low
        # A column that varies by rounding alone has no scale of its own.
        return (low + high) / 2, span.where(span > 1e-12 * high.abs(), 1.0)
    if not (bounds.isfinite().all() and (bounds[1] > bounds[0]).all()):
        raise ValueError(f"bounds must be finite with low < high, but are {bounds.tolist()}.")
    return bounds.mean(0), bounds[1] - bounds[0]


def output_scales(rows: Rows, levels: int) -> Tensor:
    """The size of each level's variation: `L`."""
    by_level = [rows.y[rows.level == level] for level in range(levels)]
    spreads = [float(y.std()) if y.max() > y.min() else 0.0 for y in by_level]
    widest = max(spreads) or float(rows.y.abs().max()) or 1.0
    # A constant level beside one that varies is taken at its word.
    lowest = spreads[0] or (1e-6 * widest if len(by_level[0]) > 1 and any(spreads) else widest)
    scales = [lowest]
    for y, spread in zip(by_level[1:], spreads[1:], strict=True):
        # The level below counts as two more points, so one close pair cannot set the scale.
        scales.append(math.sqrt(((len(y) - 1) * spread**2 + 2 * scales[-1] ** 2) / (len(y) + 1)))
    return rows.y.new_tensor(scales)
