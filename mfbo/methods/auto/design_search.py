"""Search a descent's trust region for the design that promises most."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.methods.auto.trust_region import TrustRegion
from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.queue import Queue
from mfbo.methods.parts.search import Found, Score, Search, around
from mfbo.methods.parts.surrogates import Surrogates
from mfbo.optim.sampling import uniform

_AROUND = 32  # candidates about the best run and the last, where late peaks are too narrow to hit
FEW = 16  # random candidates. The best or farthest of very many would always lie in a corner
_DOUBT = 4.0  # on the deviation, where a run is to explore


class Design(NamedTuple):
    gains: Gains[Surrogates]
    found: Found
    was_queued: bool = False


class DesignSearch:
    """Finds the designs of one call. Those of a large batch mostly come from a queue."""

    def __init__(self, search: Search) -> None:
        self.search, self.batch, self.history = search, search.batch, search.history
        # One for each purpose, since purposes take turns.
        self._plain, self._with_options, self._exploring = (Queue(search) for _ in range(3))
        self._alone: dict[tuple[TrustRegion, Surrogates], Found | None] = {}

    def next(
        self, region: TrustRegion, surrogates: Surrogates, doubt: float = 1.0, **options: Any
    ) -> Design | None:
        """Return the best design beside all pending runs. `options` go to the criterion."""
        key = region, surrogates
        queue = self._with_options if options else self._plain
        if queued := queue.pop(key):
            return Design(*queued, was_queued=True)
        pending = self.batch.pending_inputs()
        is_plain = pending is None and not options
        gains = surrogates.gains if is_plain else Gains(surrogates, pending, **options)
        found = self.best(region, gains.score(doubt))
        if is_plain and doubt == 1:
            self._alone[region, surrogates] = found
        if found is None:
            return None
        if doubt > 1:  # it grows with each design, which a shared population cannot follow
            return Design(gains, found)
        candidates = partial(self._candidates, region, found)
        return Design(gains, queue.fill(key, gains, found, candidates))

    def explore(self, gains: Gains) -> Design | None:
        """Return the design where most would be gained if the surrogates were far less sure."""
        if queued := self._exploring.pop(gains.surrogates):
            return Design(*queued, was_queued=True)
        sample = partial(self.history.domain.sample, self.batch.generator)
        found = self.search.among(gains.score(_DOUBT), self.batch.levels()[-1], sample(FEW))
        if found is None:
            return None
        return Design(gains, self._exploring.fill(gains.surrogates, gains, found, sample, _DOUBT))

    def clear(self) -> None:
        """Forget the designs that wait."""
        for queue in (self._plain, self._with_options, self._exploring):
            queue.clear()

    def alone(self, region: TrustRegion, surrogates: Surrogates) -> Found | None:
        """Return the best design, were no run pending."""
        if (region, surrogates) not in self._alone:
            self._alone[region, surrogates] = self.best(region, surrogates.gains.score())
        return self._alone[region, surrogates]

    def best(self, region: TrustRegion, score: Score) -> Found | None:
        history = self.history
        box = region.box()
        rows = np.repeat([row for row in (region.centre, -1) if row is not None], _AROUND)
        # The user may have fixed a cheaper level, at which the design must then be new.
        return self.search.best(
            score,
            self.batch.levels()[-1:],
            box=None if box is None else history.tensor(box),
            initial=around(self.batch, history.tensor(history.runs.X[rows]), len(rows)),
            repeats=bool(history.noisy),
        )

    def _candidates(self, region: TrustRegion, found: Found, count: int) -> Tensor:
        """Return `count x d` points in the region, at all distances from a design and the best."""
        history = self.history
        generator = self.batch.generator
        box = region.box()
        low, high = history.tensor(np.array([[0.0], [1.0]]) if box is None else box)
        best = found.point if region.centre is None else history.runs.X[region.centre]
        starts = history.tensor(np.stack([found.point, best])).repeat(count // 2, 1)
        anywhere = torch.lerp(low, high, uniform(generator, *starts.shape))
        return starts.lerp(anywhere, 2 * uniform(generator, len(starts), 1) ** 2).clamp(low, high)
