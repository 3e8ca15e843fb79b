"""What a method is: a history in, the next points out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from mfbo.methods.history import History

State = dict[str, Any]  # small, and plain enough for JSON


class Proposal(NamedTuple):
    """A run that a method asks for.

    Attributes:
        x: A `d` point on the unit cube, which must keep the rules.
        level: 0 for the cheapest.
        tag: Plain data, which comes back in `History.tags`.
    """

    x: Tensor
    level: int
    tag: Any = None
    place: float | None = None  # of one of `history.fidelities`; by default that of the level


class Exhausted(Exception):
    """The method has nothing left to propose. The message says why."""

    def __init__(self, reason: str = "every design that the space allows has been run") -> None:
        super().__init__(reason)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The base of every method: subclass it as a frozen dataclass, and pass that as `method=`.

    A method's fields are its options. It keeps nothing else between calls, so that a resumed study
    goes on as it would have.
    """

    name: ClassVar[str]

    @abstractmethod
    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        """Return up to `n` proposals, which become the history's next rows, and the next state.

        `state` is a small dict of what JSON can hold. It is empty at first, and after the study has
        changed. No proposals means that a pending result is needed first, or with none, the end.
        """

    def _require(self, option: str, holds: bool, what: str) -> None:
        if not holds:
            raise ValueError(f"{option}={getattr(self, option)!r} must be {what}.")
