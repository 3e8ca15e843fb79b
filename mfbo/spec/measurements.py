"""The measured curves that a simulator is calibrated to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfbo.spec.values import check_name, suggestion
from mfbo.spec.vectors import MISMATCH, Curve, as_curve, on_grid

MISFIT, UNNAMED_CURVE = "misfit", "curve"


class Measurement(NamedTuple):
    """One curve of n entries, of which the `known` ones count."""

    curve: Curve
    known: np.ndarray  # n
    scale: np.ndarray  # n, by which each residual is divided

    def simulated(self, output: Any) -> np.ndarray:
        """Return a run's output at the known entries. Raises `ValueError` as `on_grid` does."""
        curve, (abscissa, values) = as_curve(output), self.curve
        if curve.abscissa is None or abscissa is None:
            return on_grid(curve, self.curve)[self.known]
        return on_grid(curve, Curve(abscissa[self.known], values[self.known]))


class Measurements:
    """The arguments are those of `Study`. `curves` holds each output's measurement.

    The misfit is the sum of the squared `residuals`.
    """

    def __init__(self, measured: Any, sigma: Any, weights: Any) -> None:
        if sigma is not None and weights is not None:
            raise ValueError("Give sigma or weights, and not both: a weight is 1 / sigma**2.")
        given = dict(measured) if isinstance(measured, Mapping) else {UNNAMED_CURVE: measured}
        if not given:
            raise ValueError("measured must hold at least one curve.")
        self.has_sigma = sigma is not None
        curves = {name: _measured(name, curve) for name, curve in given.items()}
        option, numbers = ("sigma", sigma) if self.has_sigma else ("weights", weights)
        self._option = option
        self._numbers = None if numbers is None else _by_curve(option, numbers, curves)
        self.curves = {name: self._scaled(name, curves) for name in curves}
        self.sizes = [int(own.known.sum()) for own in self.curves.values()]

    def residuals(self, outputs: Mapping[str, Any]) -> np.ndarray:
        """Return a run's scaled residuals, for all curves in a row. They are NaN if it has none."""
        if not self.curves.keys() <= outputs.keys() or self.mismatch(outputs):
            return np.full(sum(self.sizes), np.nan)
        return np.concatenate(
            [
                (own.simulated(outputs[name]) - own.curve.values[own.known]) / own.scale[own.known]
                for name, own in self.curves.items()
            ]
        )

    def mismatch(self, outputs: Mapping[str, Any]) -> str | None:
        """Return why a run's curves cannot be compared with the measured ones, if they cannot."""
        for name in (name for name in self.curves if name in outputs):
            try:
                self.curves[name].simulated(outputs[name])
            except ValueError as problem:
                return f"beside its measurement, {name} {problem}{MISMATCH}"
        return None

    def to_plain(self) -> dict[str, Any]:
        """Return the arguments of a `Study` that give these again."""

        def listed(array: np.ndarray) -> list[float | None]:
            return [None if np.isnan(value) else value for value in array.tolist()]

        measured = {
            name: listed(values) if abscissa is None else [abscissa.tolist(), listed(values)]
            for name, ((abscissa, values), *_) in self.curves.items()
        }
        numbers = {name: listed(own) for name, own in (self._numbers or {}).items()}
        return {"measured": measured, self._option: numbers or None}

    def _scaled(self, name: str, curves: dict[str, Curve]) -> Measurement:
        curve = curves[name]
        known = ~np.isnan(curve.values)
        if self._numbers is None:
            # Curves may have different units, so each of several counts by its own spread.
            usual = np.nanstd(curve.values) or np.nanmax(np.abs(curve.values)) or 1.0
            return Measurement(curve, known, np.full(len(known), usual if len(curves) > 1 else 1.0))
        numbers = np.broadcast_to(self._numbers[name], known.shape)
        is_valid = np.isfinite(numbers) & (numbers > 0 if self.has_sigma else numbers >= 0)
        if not is_valid[known].all() or not numbers[known].any():
            raise ValueError(
                f"The {self._option} of {name!r} must be finite and positive where it is measured."
                + " A weight of 0 leaves an entry out." * (not self.has_sigma)
            )
        known &= numbers > 0
        numbers = np.where(known, numbers, 1.0)
        return Measurement(curve, known, numbers if self.has_sigma else numbers**-0.5)


def _measured(name: str, given: Any) -> Curve:
    check_name("a measured curve", name)
    if name == MISFIT:
        raise ValueError(f"{MISFIT!r} is the objective's name, and cannot be measured.")
    try:
        curve = as_curve(given)
    except ValueError as problem:
        raise ValueError(f"The measurement of {name!r} {problem}.") from None
    has_bad_abscissa = curve.abscissa is not None and not np.isfinite(curve.abscissa).all()
    if np.isinf(curve.values).any() or np.isnan(curve.values).all() or has_bad_abscissa:
        raise ValueError(
            f"The measurement of {name!r} must hold finite numbers. NaN or None may stand for a "
            "missing value, but not for all, and not in the abscissa."
        )
    return curve


def _by_curve(option: str, given: Any, curves: dict[str, Curve]) -> dict[str, np.ndarray]:
    """Return one number, or one for each entry, for each curve."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(curves, given)
    for name in by_name.keys() - curves.keys():
        raise ValueError(
            f"{option} names {name!r}, which is not measured. {suggestion(name, curves)}"
        )
    found = {}
    for name, curve in curves.items():
        if name not in by_name:
            raise ValueError(f"{option} has no entry for {name!r}. Give one for each curve.")
        try:
            found[name] = as_curve(by_name[name]).values
        except ValueError as problem:
            raise ValueError(f"The {option} of {name!r} {problem}.") from None
        if len(found[name]) not in (1, len(curve.values)):
            raise ValueError(
                f"The {option} of {name!r} must be one number or {len(curve.values)}, "
                f"not {len(found[name])}."
            )
    return found
