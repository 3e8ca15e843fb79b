"""A study's fidelities: which is the truth, what a run costs, and whether one can be resumed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, Self

from mfbo.spec import fidelity_range
from mfbo.spec.fidelity_range import FidelityRange
from mfbo.spec.values import is_number, positive, suggestion, whole

Fidelity = str | int | float | None
_MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class Steps:
    """A training of `count` steps, such as epochs, which cost 1 each. Pass it as `fidelities`.

    A run reports its result after each step, and the study stops the runs that fall behind.

    Args:
        score: Which report is a run's result: its `"last"`, or its `"best"`.
    """

    count: int
    _: KW_ONLY
    score: str = "last"

    def __post_init__(self) -> None:
        if self.score not in ("last", "best"):
            raise ValueError(f"score={self.score!r} must be 'last' or 'best'.")
        object.__setattr__(self, "count", whole("The number of steps", self.count, 1))
        if self.count > _MOST_STEPS:
            raise ValueError(
                f"Steps({self.count}) is more than the limit of {_MOST_STEPS:,}, since each step "
                "is stored. Let one step stand for many updates, such as an epoch."
            )


Given = Mapping[Any, float] | Sequence[Any] | Steps | FidelityRange | None


@dataclass(frozen=True)
class Fidelities:
    """Levels from the cheapest up: a list, steps or a range. Without any there is one, named None.

    A range has three: its cheapest end, all that lies between, with its middle as the key, and the
    truth.
    """

    keys: Sequence[Fidelity]
    prices: list[float] | None  # None where run times are measured
    continues: bool  # whether a run can go on from the same design's at a lower level
    dial: FidelityRange | None = None
    by_best_step: bool = False  # whether a training's result is its best report

    @classmethod
    def of(cls, given: Any, *, continues: bool) -> Self:
        """Check the arguments `fidelities` and `continues` of a `Study`."""
        if continues not in (True, False):
            raise ValueError(f"continues={continues!r} must be True or False.")
        if isinstance(given, Steps):
            steps = range(1, given.count + 1)
            return cls(steps, list(map(float, steps)), bool(continues), None, given.score == "best")
        if not isinstance(given, FidelityRange):
            return cls(*_keys_and_prices(given), bool(continues))
        if continues:
            raise ValueError(
                "Runs on a FidelityRange cannot continue each other. For a training that can, "
                "use fidelities=mfbo.Steps(count)."
            )
        inner = fidelity_range.inner_values(given)
        inner.sort(key=lambda value: abs(fidelity_range.place_of(given, value) - 0.5))
        keys = [given.cheapest, *inner[:1], given.truth]
        unpriced = cls(keys, None, False, given)
        if given.cost is None:
            return unpriced
        low, high = given.cost
        middle = [low * (high / low) ** unpriced.place(key) for key in inner[:1]]
        return cls(keys, [low, *middle, high], False, given)

    def to_plain(self) -> dict[str, Any]:
        """Return the stored settings `fidelities` and `prices`."""
        if self.by_steps:
            best = {"count": len(self), "score": "best"}
            return {"fidelities": best if self.by_best_step else len(self), "prices": None}
        if self.dial:
            entries = asdict(self.dial)
            return {"prices": entries.pop("cost"), "fidelities": entries}
        return {"fidelities": None if self.top is None else self.keys, "prices": self.prices}

    @staticmethod
    def argument(fidelities: Any, prices: Any) -> Given:
        """Return the argument of a `Study` whose `to_plain` gave these."""
        if isinstance(fidelities, int):
            return Steps(fidelities)
        if isinstance(fidelities, dict) and "count" in fidelities:
            return Steps(**fidelities)
        if isinstance(fidelities, dict):
            return FidelityRange(**fidelities, cost=prices)
        return dict(zip(fidelities, prices, strict=True)) if fidelities and prices else fidelities

    @property
    def by_steps(self) -> bool:
        return isinstance(self.keys, range)

    def __contains__(self, fidelity: Fidelity) -> bool:
        try:
            return self.key(fidelity) == fidelity
        except ValueError:
            return False

    def __str__(self) -> str:
        if self.dial:
            return fidelity_range.described(self.dial)
        return f"the steps from 1 to {self.top}" if self.by_steps else str(self.keys)

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Fidelity]:
        return iter(self.keys)

    def __getitem__(self, level: int) -> Fidelity:
        return self.keys[level]

    @property
    def top(self) -> Fidelity:
        """The key of the truth."""
        return self.keys[-1]

    @property
    def top_level(self) -> int:
        return len(self.keys) - 1

    def level(self, fidelity: Fidelity) -> int:
        """Return the index of a fidelity. None stands for the top one."""
        if fidelity is None:
            return self.top_level
        if self.dial:
            value = self.key(fidelity)
            return self.top_level if value == self.top else int(value != self.keys[0])
        if fidelity not in self.keys:
            hint = "This study has none." if self.top is None else suggestion(fidelity, self.keys)
            hint = f"There are {self}." if self.by_steps else hint
            raise ValueError(f"There is no fidelity {fidelity!r}. {hint}")
        return self.keys.index(fidelity)

    def key(self, fidelity: Fidelity) -> Fidelity:
        """Return a fidelity as a trial holds it. None stands for the top one."""
        if self.dial and fidelity is not None:
            return fidelity_range.checked(self.dial, fidelity)
        return self.keys[self.level(fidelity)]

    def place(self, fidelity: Fidelity) -> float:
        """Return how far a fidelity is on the way from the cheapest, at 0, to the truth, at 1."""
        if self.dial:
            return fidelity_range.place_of(self.dial, self.key(fidelity))  # type: ignore[arg-type]
        return self.level(fidelity) / self.top_level if self.top_level else 1.0

    def inner(self) -> dict[float, Fidelity]:
        """Return the fidelities within a range that the search may choose, by their places."""
        values = fidelity_range.inner_values(self.dial) if self.dial else []
        return {self.place(value): value for value in values}

    def label(self, level: int) -> Fidelity:
        """Return what a level is called where its runs are counted or drawn."""
        if self.dial and 0 < level < self.top_level:
            return f"between {self.keys[0]:g} and {self.top:g}"
        return self.keys[level]

    def where(self, level: int) -> str:
        """Return the words that say so of a run, such as "at coarse". Without fidelities, none."""
        label = self.label(level)
        if label is None or label != self.keys[level]:
            return str(label or "")
        return f"at {label:g}" if isinstance(label, float) else f"at {label}"

    def check_budget(self, budget: float) -> float:
        """Return a budget that can pay for a run of the truth, and refuse any other."""
        if self.prices and budget < self.prices[-1]:
            where = "" if self.top is None else f" at {self.top!r}"
            price = self.prices[-1]
            raise ValueError(
                f"budget={budget:g} cannot pay for one run{where}, which costs {price:g}. "
                f"The result must come from such a run: raise budget to {price:g} or more."
            )
        return budget


def _keys_and_prices(fidelities: Any) -> tuple[list[Fidelity], list[float] | None]:
    """Return the keys from the cheapest up, and their prices unless run times are measured."""
    if fidelities is None:
        return [None], [1.0]
    if not isinstance(fidelities, Mapping | list | tuple) or not fidelities:
        raise ValueError(
            "fidelities must map each fidelity to its cost, as in {'coarse': 1, 'fine': 20}, "
            "or be mfbo.Steps(count) or mfbo.FidelityRange(cheapest, truth)."
        )
    keys = [key.item() if hasattr(key, "item") else key for key in fidelities]
    named = all(isinstance(key, str) or (is_number(key) and math.isfinite(key)) for key in keys)
    if not named or len(set(map(str, keys))) < len(keys):
        raise ValueError(f"The fidelities {keys} must be distinct texts or numbers.")
    if not isinstance(fidelities, Mapping):
        return keys, None
    prices = [positive(f"The cost of {key!r}", cost) for key, cost in fidelities.items()]
    if max(prices) > prices[-1]:
        raise ValueError(
            f"The last fidelity is the truth, but {keys[-1]!r} costs less than "
            f"{keys[prices.index(max(prices))]!r}. List them from the cheapest up."
        )
    return keys, prices
