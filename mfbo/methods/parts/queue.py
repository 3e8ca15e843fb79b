"""Let the designs of one call share a search: its population is scored once for several of them."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.search import Found, Search

# The designs that follow a search, over those chosen before. A population that was drawn around
# one peak goes stale, but the later a design, the less its exact place matters.
_GROWTH = 2
_FOR_EACH, _ON_A_GPU = 16, 64  # candidates for each design, whose joint covariance is needed
_MOST_COUNTED = 20  # designs. Up to twice as many make do with the same candidates


class Queue:
    """Holds designs that were chosen in turn with the last one that a search found."""

    def __init__(self, search: Search) -> None:
        self.search, self.batch = search, search.batch
        self.chosen = 0
        self._waiting: list[Found] = []
        self._source: tuple[Hashable, Gains] | None = None

    def pop(self, key: Hashable) -> tuple[Gains, Found] | None:
        """Return the next design, if those that wait were chosen for the same purpose."""
        while self._waiting and self._source is not None and self._source[0] == key:
            found = self._waiting.pop(0)
            if self.batch.history.noisy or self.batch.is_new(found.point, found.level):
                self.chosen += 1
                return self._source[1], found
        return None

    def clear(self) -> None:
        self._waiting = []

    def fill(
        self,
        key: Hashable,
        gains: Gains,
        found: Found,
        candidates: Callable[[int], Tensor],
        doubt: float = 1.0,
    ) -> Found:
        """Return the first of the designs for a search that has `found` one, and keep the rest.

        `candidates` draws so many `n x d` points, among which they are chosen.
        """
        batch, history = self.batch, self.batch.history
        count = int(
            min(batch.n - len(batch.proposals), 1 + _GROWTH * self.chosen, 2 * _MOST_COUNTED)
        )
        self.chosen = self.chosen + 1
        self._source = (key, gains)
        self._waiting = []
        if count < 2:
            return found
        size = min(count + _GROWTH, _MOST_COUNTED) * (_ON_A_GPU if history.on_gpu else _FOR_EACH)
        X = self.search.allowed(history.domain.snap(candidates(size).clamp(0, 1)), found.level)
        X = torch.cat([found.x.unsqueeze(0), X])
        first, *self._waiting = gains.in_turn(X, min(count, len(X)), found.level, doubt)
        return first
