"""Find round values far beyond all others, such as -9999, which may stand for "no result"."""

import math
import re
from bisect import insort
from collections import Counter

_FAR = 10  # times the size of the other values
_DIGITS = 7  # that a value keeps after it has passed through a float32


class FarValues:
    """The values that one output has had."""

    def __init__(self) -> None:
        self._counts = Counter[float]()
        self._sorted: list[float] = []

    def count(self, value: float, sign: int) -> None:
        """Take in a finite value, or with a `sign` of -1 take it back."""
        if not self._counts[value]:
            insort(self._sorted, value)
        self._counts[value] += sign
        if not self._counts[value]:
            self._sorted.remove(value)

    def found(self) -> dict[float, float]:
        """Return each round value that lies far beyond the others, with the nearest of those."""
        values = self._sorted
        if len(values) == 1:  # with nothing to compare it with, only nines are no coincidence
            return {values[0]: 0.0} if _is_nines(values[0]) and abs(values[0]) >= 999 else {}
        upwards = range(len(values))
        return self._at_end(upwards) | self._at_end(upwards[::-1])

    def _at_end(self, order: range) -> dict[float, float]:
        """Return the far values at the end where `order` begins. There may be several marks."""
        values, found = self._sorted, {}
        for count in range(1, len(order)):
            # The middle one, since the other end may hold a penalty.
            middle = (count + len(order) - 1) // 2
            value, nearest, usual = (values[order[k]] for k in (count - 1, count, middle))
            if not _is_round(value):
                break
            if _is_far(value, nearest, usual):
                found = {values[index]: nearest for index in order[:count]}
        return found


def _is_far(value: float, nearest: float, usual: float) -> bool:
    """Return whether a value lies far beyond the `nearest` other, and beyond a `usual` one."""
    if abs(value) > _FAR * max(abs(nearest), abs(usual)):
        return True
    # A stress of -9999 is no larger than true stresses in Pa, but has the wrong sign.
    return (_is_nines(value) or _digits(value) == "1") and value * nearest < 0


def _is_round(value: float) -> bool:
    """Return whether a value is like -999, 1e10, 2.5e8 or the largest number of some type."""
    size = abs(value)
    is_types_limit = size >= 2**15 - 1 and abs(math.remainder(math.log2(size + 1), 1)) < 1e-6
    return _is_nines(value) or is_types_limit or (size >= 1000 and len(_digits(value)) <= 2)


def _is_nines(value: float) -> bool:
    return abs(value) >= 99 and bool(re.fullmatch("99+", _digits(value)))


def _digits(value: float) -> str:
    """Return a value's significant digits, without the zeros at their end."""
    return f"{abs(value):.{_DIGITS - 1}e}".partition("e")[0].replace(".", "").rstrip("0")
