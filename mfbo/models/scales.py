"""The sizes of inputs and outputs, which are positive whatever the data."""

import numpy as np
from torch import Tensor

from mfbo.models.tensors import on_host


def output_size(y: Tensor | np.ndarray) -> float:
    """Return the deviation of `n` values, or a stand-in for it that is never 0."""
    values = on_host(y)
    return float((values - values[0]).std()) or float(np.abs(values).max()) or 1.0


def standardization(y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `... x 1` mean and deviation of `... x n` values. That of a constant is 1."""
    deviation = y.std(-1, correction=min(y.shape[-1] - 1, 1), keepdim=True)
    varies = deviation > 1e-13 * y.abs().amax(-1, keepdim=True)
    return y.mean(-1, keepdim=True), deviation.where(varies, 1.0)


def input_range(x: Tensor, bounds: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the `d` centres and positive spans of `2 x d` bounds, or else of the `n x d` data."""
    if bounds is None:
        low = x.amin(-2)
        high = x.amax(-2)
        span = high - low
        # A column that varies by rounding alone has no scale of its own.
        return (low + high) / 2, span.where(span > 1e-12 * high.abs(), 1.0)
    ends = on_host(bounds)
    if not (np.isfinite(ends).all() and (ends[..., 1, :] > ends[..., 0, :]).all()):
        raise ValueError(f"bounds must be finite with low < high, but are {bounds.tolist()}.")
    return bounds.mean(-2), bounds[..., 1, :] - bounds[..., 0, :]
