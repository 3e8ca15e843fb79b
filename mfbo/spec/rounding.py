"""Arithmetic on arrays that carries its own rounding error, so that 0.1 * 3 equals 0.3.

Each function takes `xp`, either numpy or torch.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

_ROUNDING = 2 * sys.float_info.epsilon  # of a decimal, an operation or a library's function
_EXACT_UP_TO = 2.0**53  # for whole numbers


class Rounded(NamedTuple):
    value: Any
    error: Any  # a bound on its distance from the exact result


def rounded(value: Any, xp: Any, inherited: Any = 0.0) -> Rounded:
    """Return `value` with its error, as the whole number that it cannot be told from, if any.

    That settles comparisons with zero, `floor`, `ceil` and a root of zero alike.
    """
    whole = xp.round(value)
    size = xp.abs(value)
    inexact = (value != whole) | (size > _EXACT_UP_TO)
    error = xp.nan_to_num(inherited + _ROUNDING * size * inexact, nan=0.0, posinf=0.0)
    return Rounded(xp.where(inexact & (xp.abs(value - whole) <= error), whole, value), error)


def apply(function: Callable[..., Any], operands: list[Rounded], xp: Any) -> Rounded:
    """Return a continuous function's result, whose error is what each operand's does to it."""
    values = [operand.value for operand in operands]
    result = function(*values)
    inherited = 0.0
    for index, (value, error) in enumerate(operands):
        moved = function(*values[:index], value + error, *values[index + 1 :])
        inherited = inherited + xp.abs(moved - result)
    return rounded(result, xp, inherited)
