"""How a condition or an error of manufacture is distributed. SciPy does the arithmetic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

import numpy as np

from mfbo.spec.values import finite, is_number, plain, positive


class Distribution(ABC):
    """A continuous distribution. The field `unit` is shown in plots and reports."""

    unit: str

    @abstractmethod
    def _scipy(self) -> Any:
        """Return the same distribution as a frozen one of SciPy's."""


@dataclass(frozen=True)
class _ByMoments(Distribution):
    mean: float
    std: float
    _: KW_ONLY
    unit: str = ""

    _is_positive = False

    def __post_init__(self) -> None:
        kind = type(self).__name__
        check = positive if self._is_positive else finite
        object.__setattr__(self, "mean", check(f"The mean of a {kind}", self.mean))
        object.__setattr__(self, "std", positive(f"The deviation of a {kind}", self.std))


class Normal(_ByMoments):
    """A normal distribution with this mean and standard deviation."""

    def _scipy(self) -> Any:
        return _stats().norm(self.mean, self.std)


class LogNormal(_ByMoments):
    """A positive value whose logarithm is normal. `mean` and `std` are those of the value."""

    _is_positive = True

    def _scipy(self) -> Any:
        variance = math.log1p((self.std / self.mean) ** 2)
        return _stats().lognorm(math.sqrt(variance), scale=self.mean * math.exp(-variance / 2))


class Gumbel(_ByMoments):
    """The distribution of a largest value, such as a yearly peak load, by its mean and `std`."""

    def _scipy(self) -> Any:
        scale = self.std * math.sqrt(6) / math.pi
        return _stats().gumbel_r(self.mean - np.euler_gamma * scale, scale)


class Weibull(_ByMoments):
    """A positive value with a long lower tail, such as a strength, by its mean and `std`."""

    _is_positive = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1e-4 <= self.std / self.mean <= 10:
            raise ValueError(
                f"The deviation of a Weibull must be from 0.0001 to 10 times its mean "
                f"{self.mean:g}, not {self.std:g}."
            )

    def _scipy(self) -> Any:
        from scipy.optimize import brentq

        def mismatch(shape: float) -> float:
            log_ratio = math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape)
            return log_ratio - math.log1p((self.std / self.mean) ** 2)

        shape = brentq(mismatch, 0.1, 1e5)
        return _stats().weibull_min(shape, scale=self.mean / math.gamma(1 + 1 / shape))


@dataclass(frozen=True)
class Uniform(Distribution):
    """Every value from `low` to `high` is equally likely."""

    low: float
    high: float
    _: KW_ONLY
    unit: str = ""

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, finite(f"A Uniform's {name}", getattr(self, name)))
        if self.low >= self.high:
            raise ValueError(f"A Uniform's low {self.low:g} must be below its high {self.high:g}.")

    def _scipy(self) -> Any:
        return _stats().uniform(self.low, self.high - self.low)


@dataclass(frozen=True)
class _OfSciPy(Distribution):
    """Any continuous distribution of `scipy.stats`, as data that a study's file can hold."""

    name: str
    parameters: dict[str, float]
    _: KW_ONLY
    unit: str = ""

    def __post_init__(self) -> None:
        family = getattr(_stats(), self.name, None) if isinstance(self.name, str) else None
        if not isinstance(family, _stats().rv_continuous):
            raise ValueError(f"{self.name!r} is no continuous distribution of scipy.stats.")
        try:
            numbers = {key: finite(key, plain(value)) for key, value in self.parameters.items()}
            is_valid = not math.isnan(family(**numbers).support()[0])
        except (TypeError, AttributeError):
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"scipy.stats.{self.name} cannot have the parameters {self.parameters}."
            )
        object.__setattr__(self, "parameters", numbers)

    def _scipy(self) -> Any:
        return getattr(_stats(), self.name)(**self.parameters)


@dataclass(frozen=True)
class Cases:
    """A condition with a few values, such as temperatures. A part must keep its limits in each."""

    values: Sequence[Any]
    _: KW_ONLY
    unit: str = ""

    def __post_init__(self) -> None:
        given: Any = self.values
        values = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(values, str) or not isinstance(values, Sequence) or not len(values):
            raise ValueError(f"Cases needs a list of values, not {given!r}.")
        for value in filter(is_number, values):
            finite("A case", value)
        object.__setattr__(self, "values", tuple(values))


KINDS: dict[str, Any] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "gumbel": Gumbel,
    "weibull": Weibull,
    "uniform": Uniform,
    "scipy": _OfSciPy,
    "cases": Cases,
}

# Each distribution of torch's, as the name and the parameters of the same one in SciPy.
_OF_TORCH: dict[str, Callable[[Any], tuple[str, dict[str, Any]]]] = {
    "Beta": lambda d: ("beta", {"a": d.concentration1, "b": d.concentration0}),
    "Cauchy": lambda d: ("cauchy", {"loc": d.loc, "scale": d.scale}),
    "Chi2": lambda d: ("chi2", {"df": d.df}),
    "Exponential": lambda d: ("expon", {"scale": 1 / d.rate}),
    "Gamma": lambda d: ("gamma", {"a": d.concentration, "scale": 1 / d.rate}),
    "Gumbel": lambda d: ("gumbel_r", {"loc": d.loc, "scale": d.scale}),
    "HalfCauchy": lambda d: ("halfcauchy", {"scale": d.scale}),
    "HalfNormal": lambda d: ("halfnorm", {"scale": d.scale}),
    "InverseGamma": lambda d: ("invgamma", {"a": d.concentration, "scale": d.rate}),
    "Laplace": lambda d: ("laplace", {"loc": d.loc, "scale": d.scale}),
    "LogNormal": lambda d: ("lognorm", {"s": d.scale, "scale": d.loc.exp()}),
    "Normal": lambda d: ("norm", {"loc": d.loc, "scale": d.scale}),
    "Pareto": lambda d: ("pareto", {"b": d.alpha, "scale": d.scale}),
    "StudentT": lambda d: ("t", {"df": d.df, "loc": d.loc, "scale": d.scale}),
    "Uniform": lambda d: ("uniform", {"loc": d.low, "scale": d.high - d.low}),
    "Weibull": lambda d: ("weibull_min", {"c": d.concentration, "scale": d.scale}),
}


def _from_torch(given: Any) -> Distribution:
    if type(given).__name__ not in _OF_TORCH:
        raise ValueError(
            f"{given!r} cannot be stored with a study. Of torch's distributions, give "
            f"{', '.join(_OF_TORCH)}; or give any continuous one of scipy.stats."
        )
    if given.batch_shape.numel() != 1:
        raise ValueError(f"{given!r} is a batch of distributions. Give each name its own.")
    name, parameters = _OF_TORCH[type(given).__name__](given)
    return _OfSciPy(name, {key: value.item() for key, value in parameters.items()})


def as_distribution(given: Any) -> Distribution | None:
    """Return one of mfbo's, SciPy's or torch's as a `Distribution`; and else None."""
    if isinstance(given, Distribution):
        return given
    if type(given).__module__.startswith("torch.distributions"):
        return _from_torch(given)
    if not (hasattr(given, "dist") and hasattr(given, "kwds")):
        return None
    shapes = (given.dist.shapes or "").replace(",", " ").split()
    named = dict(zip([*shapes, "loc", "scale"], given.args, strict=False))
    return _OfSciPy(given.dist.name, named | given.kwds)


def values_at(distribution: Distribution, normals: Any) -> np.ndarray:
    """Return the values that are as rare as these standard normals."""
    frozen, tail = distribution._scipy(), _stats().norm.sf(np.abs(normals))
    return np.where(np.asarray(normals) < 0, frozen.ppf(tail), frozen.isf(tail))


def is_bounded(distribution: Distribution) -> bool:
    return bool(np.isfinite(distribution._scipy().support()).all())


def to_plain(condition: Any) -> dict[str, Any]:
    """Return a distribution or `Cases` as data that JSON can hold."""
    kind = next(name for name, own in KINDS.items() if type(condition) is own)
    return {"kind": kind, **plain(asdict(condition))}


def from_plain(stored: Mapping[str, Any]) -> Any:
    return KINDS[stored["kind"]](**{key: value for key, value in stored.items() if key != "kind"})


def _stats() -> Any:
    import scipy.stats  # which takes half a second, and most studies need none of it

    return scipy.stats
