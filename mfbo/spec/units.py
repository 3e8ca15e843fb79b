"""Units of measure. Pint knows them, and is loaded only when two spellings differ."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from mfbo.spec.values import is_finite

# Pint evaluates powers, so a text such as "9**9**9" must never reach it.
_SMALL_POWER = re.compile(r"(?:\*\*|\^) ?-?\d(?![\d.]|\W*(?:\*\*|\^))|^1(?=/)")
_WITHOUT_NUMBERS = re.compile(r"(?:[^\W\d]|[ °%*·./()⁻]){1,40}")
# Engineers write "mm2" for "mm^2".
_BARE_POWER = re.compile(r"(?<=[^\W\d])(-?[2-4])(?!\d)")


def unit_key(name: str) -> str:
    """Return the key under which a run's outputs hold the unit that came with `name`."""
    return f"{name} (unit)"


def is_unit(text: str) -> bool:
    """Return whether Pint knows a text as a unit."""
    return _parsed(text) is not None


def convert(value: float, unit: str, to: str) -> float:
    """Return a value in another unit. Raise `ValueError` unless the two differ by a factor."""
    if unit == to:
        return value
    # A float holds 15 digits. Beyond them, 0.25 GPa could break a limit of 250 MPa.
    factor = _factor(unit, to)
    return value if factor == 1 else float(f"{value * factor:.15g}")


def in_units(outputs: Mapping[str, Any], units: Mapping[str, str]) -> dict[str, Any]:
    """Return a run's outputs with those that came with a unit converted to these `units`."""
    converted = dict(outputs)
    for name, to in units.items():
        if to and is_finite(outputs.get(name)) and isinstance(outputs.get(unit_key(name)), str):
            converted[name] = convert(outputs[name], converted.pop(unit_key(name)), to)
    return converted


def same_unit(unit: str, other: str) -> bool:
    """Return whether two texts are one unit, as "N/mm^2" and "MPa" are."""
    try:
        return convert(1.0, unit, other) == 1.0
    except ValueError:
        return False


@cache
def _factor(unit: str, to: str) -> float:
    source, target = _parsed(unit), _parsed(to)
    for text, parsed in ((unit, source), (to, target)):
        if parsed is None:
            raise ValueError(f"{unit!r} cannot be converted to {to!r}: {text!r} is no known unit")
    registry = _registry()
    # Root units keep the radian. By its dimensions alone, Pint would take 1 Hz for 1 rad/s.
    if registry.get_root_units(source)[1] != registry.get_root_units(target)[1]:
        raise ValueError(f"{unit!r} cannot be converted to {to!r}: they measure different things")
    # 20 °C may be 293.15 K or a rise of 20 K, and 20 dB a factor of 10 or of 100.
    try:
        with np.errstate(all="ignore"):
            zero, one = (registry.convert(value, source, target) for value in (0.0, 1.0))
    except (ArithmeticError, TypeError, ValueError):
        zero = one = 1.0
    if zero != 0:
        raise ValueError(f"{unit!r} is not converted to {to!r}: they differ by more than a factor")
    return float(f"{one:.15g}")


@cache
def _parsed(text: str) -> Any:
    spelt = _BARE_POWER.sub(r"^\1", text.strip())
    plain = _SMALL_POWER.sub("", spelt)
    if "**" in plain or not _WITHOUT_NUMBERS.fullmatch(plain):
        return None
    try:
        return _registry().parse_units(spelt)
    except Exception:  # Pint's parser raises many kinds, even AssertionError
        return None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
