"""Fidelity as a dial. A place on it runs from 0 for the cheapest to 1 for the truth."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mfbo.spec.values import finite, is_finite, nearly, positive

_PARTS = 32  # into which the search divides a range: neighbours then differ little in cost


@dataclass(frozen=True)
class FidelityRange:
    """A continuous fidelity, such as a mesh size or a share of the data. Pass it as `fidelities`.

    Args:
        cheapest: The end at which runs cost least. It may be the larger number.
        truth: The other end. The result comes from a run there.
        log: Whether equal factors are equal steps along the range, as for a mesh size.
        integer: Whether it takes whole numbers alone.
        cost: The cost of a run at each end. In between it grows geometrically. By default it is
            the measured run time, and the budget is in seconds.
    """

    cheapest: float
    truth: float
    _: KW_ONLY
    log: bool = False
    integer: bool = False
    cost: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.log, bool) and isinstance(self.integer, bool)):
            raise ValueError(
                f"log={self.log!r} and integer={self.integer!r} must be True or False."
            )
        for name in ("cheapest", "truth"):
            end = (positive if self.log else finite)(f"The range's {name} end", vars(self)[name])
            if self.integer and end % 1:
                raise ValueError(f"With integer=True, the range's {name} end cannot be {end!r}.")
            object.__setattr__(self, name, int(end) if self.integer else end)
        if self.cheapest == self.truth:
            raise ValueError(f"Both ends of the range are {self.truth!r}. Leave fidelities out.")
        if self.cost is not None:
            object.__setattr__(self, "cost", _prices(self.cost))


def _prices(cost: Any) -> tuple[float, float]:
    if not isinstance(cost, list | tuple) or len(cost) != 2:
        raise ValueError(f"cost={cost!r} must be a pair: at the cheapest end, then at the truth.")
    low, high = (positive("The cost at a range's end", price) for price in cost)
    if low > high:
        raise ValueError(
            f"With cost={cost!r} the truth is cheaper than the other end. Give the cheapest first."
        )
    return low, high


def checked(dial: FidelityRange, fidelity: Any) -> float:
    """Return a fidelity as the range's own kind of number, and refuse one that is not on it."""
    ends = dial.cheapest, dial.truth
    if is_finite(fidelity):
        value = next((end for end in ends if nearly(end, fidelity)), fidelity)
        if min(ends) <= value <= max(ends) and not (dial.integer and value % 1):
            return int(value) if dial.integer else float(value)
    raise ValueError(f"There is no fidelity {fidelity!r}. There are {described(dial)}.")


def described(dial: FidelityRange) -> str:
    return f"the {'whole ' * dial.integer}numbers from {dial.cheapest:g} to {dial.truth:g}"


def place_of(dial: FidelityRange, fidelity: float) -> float:
    start, end, at = map(math.log if dial.log else float, (dial.cheapest, dial.truth, fidelity))
    return abs((at - start) / (end - start))


def value_at(dial: FidelityRange, place: float) -> float:
    """Return the fidelity at a place, before any rounding."""
    if dial.log:
        return dial.cheapest * (dial.truth / dial.cheapest) ** place
    return dial.cheapest + place * (dial.truth - dial.cheapest)


def inner_values(dial: FidelityRange) -> list[float]:
    """Return evenly spaced values between the ends, with no more digits than tell them apart."""
    values = []
    for part in range(1, _PARTS):
        value, beyond = value_at(dial, part / _PARTS), value_at(dial, (part + 1) / _PARTS)
        digits = -math.floor(math.log10(abs(beyond - value) or 1))
        values.append(round(value) if dial.integer else round(value, digits))
    return [value for value in dict.fromkeys(values) if 0 < place_of(dial, value) < 1]
