"""Checks and conversions for the plain values that users pass."""

import sys
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from itertools import islice
from math import isclose, isfinite, nan
from numbers import Integral, Real
from typing import Any

RESERVED = ("fidelity", "trial_id", "trial_state", "trial_cost", "trial_error")
_LARGEST = sys.float_info.max
_MOST_LISTED = 50


def is_number(value: object) -> bool:
    if type(value) is float:  # the usual case, and the abstract check is slow
        return True
    return isinstance(value, Real) and not isinstance(value, bool)


def is_finite(value: Any) -> bool:
    """Return whether a value is a number that a float can hold, which a long integer may not be."""
    if type(value) is float:
        return isfinite(value)
    return is_number(value) and abs(value if isinstance(value, int) else float(value)) <= _LARGEST


def nearly(a: Any, b: Any) -> bool:
    """Return whether two values are numbers that agree in the 15 digits that a decimal keeps."""
    return (
        is_finite(a) and is_finite(b) and (a == b or (a % 1 != 0 and isclose(a, b, rel_tol=1e-14)))
    )


def same_result(a: float, b: float) -> bool:
    """Return whether results differ only by a spreadsheet's digits or the order of a sum."""
    return isclose(a, b, rel_tol=1e-8)


def finite(name: str, value: Any) -> float:
    if not is_finite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def plain(value: Any) -> Any:
    """Return built-in data that JSON can hold. Arrays and tensors become numbers or lists."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(value) if hasattr(value, "__float__") else repr(value)


def copied(value: Any) -> Any:
    """Return a copy of nested lists, dicts and sets. Other objects keep their identity."""
    if type(value) is dict:
        return {key: copied(item) for key, item in value.items()}
    return type(value)(map(copied, value)) if type(value) in (list, set) else value


def nearest(word: object, known: Iterable[object]) -> object:
    """Return the known word that this one may be a misspelling of, or None."""
    by_text = {str(other).lower(): other for other in known}
    close = get_close_matches(str(word).lower(), by_text, n=1)
    return by_text[close[0]] if close else None


def suggestion(word: object, known: Collection[object]) -> str:
    """Return a sentence that names the nearest known word, or else lists them."""
    if (close := nearest(word, known)) is not None:
        return f"Did you mean {close!r}?"
    more = f", and {len(known) - _MOST_LISTED:,} more" * (len(known) > _MOST_LISTED)
    return f"There are: {', '.join(map(repr, islice(known, _MOST_LISTED)))}{more}."


def check_name(role: str, name: object) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"The name of {role} must be a text, not {name!r}.")
    if name in RESERVED:
        raise ValueError(f"{name!r} cannot name {role}: tables of trials use that column.")


def number(outputs: Mapping[str, Any], name: str) -> float:
    """Return an output as a finite float, or NaN."""
    value = unwrapped(outputs.get(name))
    return float(value) if is_finite(value) else nan


def unwrapped(value: Any) -> Any:
    """Return an array of one number, or a flag, as that number."""
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    return float(value) if isinstance(value, bool) else value
