"""What a fit is told."""

from dataclasses import dataclass

from torch import Tensor

from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.tensors import indices


@dataclass(frozen=True)
class FitSettings:
    noisy: bool | None
    known_noise: bool
    nugget: float
    max_rows: int | None  # of one level, beyond which the posterior has inducing points
    kernels: tuple[str, ...] = KERNEL_NAMES  # the fit keeps the likeliest
    trend: str | None = None  # of the published form
    tails: tuple[float, ...] = ()  # the sides that a warp may have
    groups: tuple[int, ...] = ()  # if any columns share a length scale, the index of each one's
    shared: bool = False  # whether all outputs have one kernel

    restarts: int | None = None  # None lets levels rest that have grown little since the last fit
    iterations: int = 40
    max_points: int = 1000  # of one level
    first_level: int = 0  # the levels below keep their values
    widen: bool | str = True  # "nearby" serves predictions among the runs alone
    # mfbo's own searches need a brief fit, of a changing part of a growing set of runs. They give
    # the number of runs that each level has in all.
    runs: list[int] | None = None

    @property
    def is_carried(self) -> bool:
        return self.trend is None

    @property
    def is_brief(self) -> bool:
        return self.runs is not None

    def by_group(self, by_column: Tensor) -> Tensor:
        """Return the first of each group of `... x d` values."""
        first = [self.groups.index(group) for group in range(len(set(self.groups)))]
        return by_column[..., indices(first, by_column)] if self.groups else by_column

    def by_column(self, by_group: Tensor) -> Tensor:
        return by_group[..., indices(self.groups, by_group)] if self.groups else by_group

    def lengths(self, span: Tensor) -> int:
        """Return how many length scales a level has, given the `... x d` ranges of the inputs."""
        return len(set(self.groups)) or span.shape[-1]


FIT_OPTIONS = ("restarts", "iterations", "max_points", "first_level", "widen", "runs")
