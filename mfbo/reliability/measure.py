"""What is asked of an output that scatters: its mean, a quantile, or its worst value."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

# A quantile is the mean over this share of its tail's probability to either side. It then rests on
# many samples, and so is smooth in the design. The bias is about 0.005 deviations.
_BAND = 0.3
FARTHEST = 7.0  # deviations, beyond which a failure has a probability of 1e-12


@dataclass(frozen=True)
class Measure:
    """One number for the excess of an output y, which is max(y - high, low - y).

    A limit holds if that number is at most 0. An objective minimizes it: the default bounds
    minimize y, and `low=0, high=math.inf` maximize it.

    Args:
        output: Its index among the model's outputs.
        quantile: The share of parts whose excess is at most the measure. For a limit, this is its
            reliability. 1 asks for the worst part, and None for the mean.
        certain: Whether to take the model's mean for the truth.
    """

    output: int
    quantile: float | None = None
    low: float = -math.inf
    high: float = 0.0
    certain: bool = False

    def __post_init__(self) -> None:
        if not (self.quantile is None or 0 < self.quantile <= 1):
            raise ValueError(f"quantile={self.quantile!r} must lie above 0, and be at most 1.")
        if not self.low < self.high or (math.isinf(self.low) and math.isinf(self.high)):
            raise ValueError(f"low={self.low} must be below high={self.high}, and one be finite.")

    @property
    def radius(self) -> float:
        """How many deviations from the median the parts lie that decide the measure."""
        if self.quantile == 1:
            return FARTHEST
        return max(NormalDist().inv_cdf(self.quantile or 0.5), 0.0)

    def excess(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Return the largest excess of `...` outputs that lie between these values."""
        if math.isinf(self.low):
            return upper - self.high
        if math.isinf(self.high):
            return self.low - lower
        return torch.maximum(upper - self.high, self.low - lower)

    def of(self, excess: Tensor, weights: Tensor) -> Tensor:
        """Return the `...` measures of `... x S` excesses, whose `S` weights sum to 1."""
        if self.quantile is None:
            return excess @ weights
        if self.quantile == 1:
            return excess.amax(-1)
        tail = 1 - self.quantile
        reach = _BAND * min(tail, self.quantile)
        excess, order = excess.sort(-1, descending=True)
        ends = weights[order].cumsum(-1).clamp(tail - reach, tail + reach)
        shares = ends.diff(prepend=torch.full_like(ends[..., :1], tail - reach))
        return (excess * shares).sum(-1) / (2 * reach)
