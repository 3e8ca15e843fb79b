"""What a method is: a history in, the next points out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from mfbo.methods.history import History

State = dict[str, Any]  # small, and plain enough for JSON


class Proposal(NamedTuple):
    x: Tensor  # d, on the unit cube
    level: int
    tag: Any = None  # plain data, which comes back in the history
    place: float | None = (
        None  # within a range, one of `history.inner_costs`; by default the middle
    )


class Exhausted(Exception):
    """The method has nothing left to propose. The message says why."""

    def __init__(self, reason: str = "every design that the space allows has been run") -> None:
        super().__init__(reason)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A method's fields are its options. It keeps nothing else between calls."""

    name: ClassVar[str]

    @abstractmethod
    def propose(self, history: History, state: State, n: int) -> tuple[list[Proposal], State]:
        """Return up to `n` proposals, which become the history's next rows in order, and the next
        state.

        `state` is empty at first, and after the study has changed. No proposals means that a
        pending result is needed first.
        """

    def _require(self, option: str, holds: bool, what: str) -> None:
        if not holds:
            raise ValueError(f"{option}={getattr(self, option)!r} must be {what}.")
