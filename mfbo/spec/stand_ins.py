"""Tell a value that stands for "invalid", such as 1e30, from one that is merely large."""

import math
from bisect import bisect_left, insort

# A constant that someone typed is a stand-in from this size, and this many times any other value.
_LARGE, _GAP = 9999.0, 1e3
# So are values that vary, as a penalty does. They need more, since a steep function has gaps too.
_HUGE, _HUGE_GAP = 1e20, 1e10
_ALIKE = 1e-6  # a penalty may have a small term added, or have passed through float32


class StandIns:
    """One output's values so far. `least` is the size from which they are stand-ins."""

    def __init__(self) -> None:
        self.least = math.inf
        self._sizes: list[float] = []

    def count(self, value: float, sign: int) -> None:
        """Take in a finite value, or with a `sign` of -1 take it back."""
        sizes = self._sizes
        if sign > 0:
            insort(sizes, abs(value))
        else:
            del sizes[bisect_left(sizes, abs(value))]
        end = len(sizes)
        while end and (start := self._first_stand_in(end)) < end:
            end = start
        self.least = sizes[end] if end < len(sizes) else math.inf

    def covers(self, value: float, *, bad: bool) -> bool:
        """Return whether a value is one. A good one may be the optimum, unless it is absurd."""
        size = abs(value)
        return size >= self.least and (bad or (size >= _HUGE and _is_typed(size)))

    def _first_stand_in(self, end: int) -> int:
        """Return where the largest of the first `end` sizes begin, if they stand apart."""
        sizes = self._sizes
        largest = self._sizes[end - 1]
        if largest >= _LARGE and _is_typed(largest):
            start = bisect_left(sizes, largest * (1 - _ALIKE))
            below = sizes[start - 1] if start else 0.0
            if largest >= _GAP * below and (below or largest >= _HUGE):
                return start
        start = bisect_left(sizes, _HUGE)
        apart = 0 < start < end and 0 < _HUGE_GAP * sizes[start - 1] <= sizes[start]
        return start if apart else end


def _is_typed(size: float) -> bool:
    """Return whether a size is like 1e10, 2.5e8, 9999 or the largest number of some type."""
    return any(
        math.isclose(near, float(f"{near:.1e}"), rel_tol=_ALIKE)
        or abs(math.remainder(math.log2(near), 1)) < _ALIKE
        for near in (size, size + 1)
    )
