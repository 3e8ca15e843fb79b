"""The kinds of variable, and their maps to and from the unit interval.

The array methods take `xp`, either numpy or torch, so that one formula serves both.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from typing import Any

from mfbo.spec.distributions import as_distribution
from mfbo.spec.values import copied, finite, is_finite, positive, suggestion


@dataclass(frozen=True)
class Real:
    """A real number from `low` to `high`, which is fixed if they are equal.

    Args:
        log: Whether to search on a logarithmic scale.
        unit: Its unit, such as `"mm"`. Reports show it, and values from tables are converted to it.
        step: With it, the values are `low`, `low + step` and so on, up to `high`.
        when: A comparison of other variables, such as `'optimizer == "sgd"'`. Where it does not
            hold, this one is inactive and absent from `x`.
        scatter: How far a part as built differs from its design: the standard deviation of a normal
            error, that as a share such as `"2%"`, or the error's distribution.
        prior: A value that you trust, such as a library's default. The search begins there, and
            follows it less as runs come in.
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    unit: str = ""
    step: float | None = None
    when: str | None = None
    scatter: Any = None
    prior: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "scatter", _checked_scatter(self.scatter))
        low, high = finite("The lower bound", self.low), finite("The upper bound", self.high)
        if low > high or math.isinf(high - low):
            raise ValueError(f"The lower bound {low:g} must be below the upper bound {high:g}.")
        if self.log and low <= 0:
            raise ValueError(f"A log scale needs positive bounds, but the lower one is {low:g}.")
        step = None if self.step is None else positive("step", self.step)
        for name, value in {"low": low, "high": high, "step": step}.items():
            object.__setattr__(self, name, None if value is None else self._typed(value))
        if step and low < high and self._count() < 2:
            raise ValueError(f"step={step:g} must be at most the whole range, {high - low:g}.")
        if self.prior is not None:
            object.__setattr__(self, "prior", self._checked_prior())

    def _checked_prior(self) -> Any:
        prior = self._on_step(finite("prior", self.prior))
        if not self._allows(prior):
            steps = f", in steps of {self.step:g}" if self.step else ""
            raise ValueError(
                f"prior={prior:g} must be one of the values from {self.low:g} to "
                f"{self.high:g}{steps}."
            )
        return self._typed(prior)

    def _typed(self, number: float) -> Any:
        return float(number)

    def _ends(self) -> tuple[float, float]:
        """Return the values at 0 and 1."""
        if not self.step:
            return self.low, self.high
        # Half a step beyond each end, so that the ends are as likely as their neighbours.
        low, last = self.low - self.step / 2, self.low + (self._count() - 1) * self.step
        return (max(low, self.low / 2) if self.log else low), last + self.step / 2

    def _to_unit(self, number: Any, xp: Any) -> Any:
        low, high = self._ends()
        if self.log:
            return (xp.log(number) - math.log(low)) / (math.log(high) - math.log(low))
        return (number - low) / (high - low)

    def _unrounded(self, u: Any) -> Any:
        low, high = self._ends()
        # Written so that 0 and 1 give the bounds exactly.
        return low ** (1 - u) * high**u if self.log else low * (1 - u) + high * u

    def _from_unit(self, u: Any, xp: Any) -> Any:
        number = xp.clip(self._unrounded(u), self.low, self.high)
        if not self.step:
            return number
        steps = xp.round((number - self.low) / self.step)
        return self.low + self.step * xp.clip(steps, 0, self._count() - 1)

    def _number(self, value: Any) -> float:
        number = finite("Its value", value)
        if self.log and number <= 0:
            raise ValueError(f"It has a log scale, so it cannot be {value!r}.")
        return self._on_step(number)

    def _value(self, number: float) -> Any:
        return self._typed(self._on_step(number))

    def _allows(self, number: float) -> bool:
        # Outside by its last bit, as 0.1 * 3 is of 0.3, a value is on the bound.
        inside = self.low - math.ulp(self.low) <= number <= self.high + math.ulp(self.high)
        return inside and self._nearest(number) == self._on_step(number)

    def _count(self) -> float:
        if not self.step:
            return 1 if self.low == self.high else math.inf
        steps = (self.high - self.low) / self.step
        return math.floor(round(steps, 9)) + 1

    def _nearest(self, number: float) -> float:
        """Return the nearest step as one would type it: 0.3, and not 0.30000000000000004."""
        if not self.step or math.isinf(steps := (number - self.low) / self.step):
            return number
        return float(Decimal(repr(self.low)) + round(steps) * Decimal(repr(self.step)))

    def _on_step(self, number: float) -> float:
        """Return the step that a number misses by rounding alone, or else the number."""
        nearest = self._nearest(number)
        return nearest if abs(nearest - number) <= 1e-9 * (self.step or 0) else number


@dataclass(frozen=True)
class Integer(Real):
    """A whole number from `low` to `high`, both included. The options are those of `Real`."""

    low: int
    high: int
    _: KW_ONLY
    step: int = 1

    def __post_init__(self) -> None:
        for name, value in {"low": self.low, "high": self.high, "step": self.step}.items():
            if not is_finite(value) or value != int(value):
                raise ValueError(f"An Integer's {name} must be a whole number, not {value!r}.")
            if abs(value) > 2**53:
                raise ValueError(
                    f"An Integer's {name} must lie within ±2**53 ({2**53:,}), beyond which "
                    f"floats skip whole numbers, but is {value!r}."
                )
        if self.scatter is not None:
            raise ValueError(
                "An Integer has no scatter. For whole nominal values that are built inexactly, "
                "use Real with step=1."
            )
        super().__post_init__()

    def _typed(self, number: float) -> Any:
        return int(number)

    def _number(self, value: Any) -> float:
        if super()._number(value) != int(value):
            raise ValueError(f"It is an integer, so it cannot be {value!r}.")
        return float(value)

    def _allows(self, number: float) -> bool:
        return self.low <= number <= self.high and (number - self.low) % self.step == 0

    def _count(self) -> float:
        return (self.high - self.low) // self.step + 1

    def _on_step(self, number: float) -> float:
        return number


@dataclass(frozen=True)
class Choice:
    """One of several options. `when`, `unit` and `prior` are as for a `Real`.

    Args:
        ordered: Whether neighbours in the list are alike, as gauges and standard sizes are.
    """

    options: Sequence[Any]
    _: KW_ONLY
    ordered: bool = False
    unit: str = ""
    when: str | None = None
    prior: Any = None

    def __post_init__(self) -> None:
        given: Any = self.options
        options = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(options, str) or not isinstance(options, Sequence) or not len(options):
            raise ValueError(f"A Choice needs a list of options, not {given!r}.")
        if not isinstance(self.ordered, bool):
            raise ValueError(f"ordered must be True or False, not {self.ordered!r}.")
        object.__setattr__(self, "options", tuple(map(copied, options)))
        for index, option in enumerate(self.options):
            if self._number(option) != index:
                raise ValueError(f"The option {option!r} is listed twice.")
        if self.prior is not None:
            try:
                object.__setattr__(self, "prior", self._value(self._number(self.prior)))
            except ValueError as error:
                raise ValueError(f"The prior must be one of the options. {error}") from None

    def _to_unit(self, number: Any, xp: Any) -> Any:
        return (number + 0.5) / len(self.options)

    def _from_unit(self, u: Any, xp: Any) -> Any:
        return xp.clip(xp.floor(u * len(self.options)), 0, len(self.options) - 1)

    def _unrounded(self, u: Any) -> Any:
        return u * len(self.options) - 0.5

    def _number(self, value: Any) -> float:
        for index, option in enumerate(self.options):
            if option is value or (
                isinstance(option, bool) == isinstance(value, bool) and option == value
            ):
                return index
        raise ValueError(f"It has no option {value!r}. {suggestion(value, self.options)}")

    def _value(self, number: float) -> Any:
        return self.options[int(number)]

    def _allows(self, number: float) -> bool:
        return True

    def _count(self) -> float:
        return len(self.options)


Variable = Real | Choice


class Axis:
    """What mfbo's own packages may use of a variable. A choice's number is its option's index."""

    def __init__(self, variable: Variable) -> None:
        self.to_unit, self.from_unit = variable._to_unit, variable._from_unit
        self.unrounded = variable._unrounded
        self.number, self.value = variable._number, variable._value
        self.count = variable._count()
        self.is_fixed = isinstance(variable, Real) and variable.low == variable.high


def _checked_scatter(scatter: Any) -> Any:
    """Return a positive number, a text such as "2%" or a distribution; or None for no scatter."""
    if isinstance(scatter, str) and (
        share := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", scatter)
    ):
        return f"{share[1]}%" if float(share[1]) else None
    if is_finite(scatter) and scatter >= 0:
        return float(scatter) or None
    if scatter is not None and as_distribution(scatter) is None:
        raise ValueError(
            f"scatter={scatter!r} must be a standard deviation that is not negative, a share such "
            "as '2%', or a distribution such as mfbo.Uniform(-0.1, 0.1)."
        )
    return as_distribution(scatter)
