"""Round a suggested design to as few digits as leave it the same suggestion."""

import math
from typing import Any

import numpy as np

from mfbo.spec.space import Space
from mfbo.spec.variables import Axis

_OF_THE_RANGE = 1e-3  # by which a value may move
_OF_THE_GAP = 0.02  # to the nearest other design, since a search that closes in needs its digits


def typable(space: Space, x: dict[str, Any], others: np.ndarray) -> dict[str, Any]:
    """Return a design that keeps the rules, given the `n x d` points of all other runs."""
    if all(Axis(variable).count < math.inf for variable in space.variables.values()):
        return x
    point = space.encode(space.numbers(x))
    gap = np.abs(others - point).max(-1).min(initial=math.inf)
    tolerance = min(_OF_THE_RANGE, _OF_THE_GAP * gap)
    while tolerance > 1e-12:
        rounded = {name: _rounded(space, name, value, tolerance) for name, value in x.items()}
        if _is_alike(space, rounded, x):
            return rounded
        tolerance /= 10
    return x


def _is_alike(space: Space, rounded: dict[str, Any], x: dict[str, Any]) -> bool:
    try:
        numbers = space.numbers(rounded)
    except ValueError:  # a variable has become active
        return False
    return numbers.keys() == x.keys() and not space.objection(numbers)


def _rounded(space: Space, name: str, value: Any, tolerance: float) -> Any:
    axis = Axis(space.variables[name])
    if axis.count < math.inf:
        return value
    shorter = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    exact = axis.to_unit(value, math)
    return next(
        (own for own in shorter if abs(axis.to_unit(own, math) - exact) <= tolerance), value
    )
