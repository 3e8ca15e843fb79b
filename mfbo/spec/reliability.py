"""What a study with tolerances says of a design."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mfbo.spec.trial import Trial


class Interval(NamedTuple):
    """An estimate, and the ends of its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Reliability(Mapping[str, Interval]):
    """Maps each limited output to the share of a design's parts that keep its limits in all cases.

    The intervals include the surrogate's own uncertainty, and the error of the sampling.

    Attributes:
        joint: The yield: the share of parts that keep all limits together.
        objectives: Each objective's mean, quantile or worst value, as `risk` asks.
    """

    _limits: dict[str, Interval]
    joint: Interval
    objectives: dict[str, Interval]

    def __getitem__(self, output: str) -> Interval:
        return self._limits[output]

    def __iter__(self) -> Iterator[str]:
        return iter(self._limits)

    def __len__(self) -> int:
        return len(self._limits)

    def __repr__(self) -> str:
        return f"Reliability({self._limits}, joint={self.joint}, objectives={self.objectives})"


@dataclass(frozen=True, kw_only=True)
class NominalDesign(Trial):
    """A design that a study with tolerances returns. It is no run, so its `id` is -1.

    Its `outputs` are predictions. An objective has the value that `risk` asks for. Any other
    limited output has the value that the required share of parts stay within.

    Attributes:
        reliability: With what share of parts it keeps the limits.
    """

    reliability: Reliability = field(repr=False)


def as_percent(share: float) -> str:
    """Return a share with as many digits as show two of its distance from 100%."""
    digits = 1 if share >= 1 else max(math.ceil(-math.log10(100 * (1 - share))) + 1, 1)
    return f"{100 * share:.{min(digits, 8)}f}".rstrip("0").rstrip(".") + "%"


def in_words(interval: Interval) -> str:
    return "{} ({} to {})".format(*map(as_percent, interval))
