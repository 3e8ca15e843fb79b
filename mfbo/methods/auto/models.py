"""The surrogates of one call: of all runs, and of those that a descent sees."""

from dataclasses import dataclass, field

import numpy as np

from mfbo.methods.auto.trust_region import TrustRegion
from mfbo.methods.history import History
from mfbo.methods.parts.surrogates import Surrogates
from mfbo.methods.protocol import State

_RESIZED = 3  # a region that has grown or shrunk by this factor shows another function


@dataclass
class ModelState:
    """The last fits, from which the next ones start."""

    whole: State = field(default_factory=dict)
    local: State = field(default_factory=dict)
    radius: float = 0.0  # of the region for which the local fit began
    scope: list[int | None] = field(default_factory=list)  # its head, then the levels left out
    depth: float | None = None


class Models:
    """Fits each surrogate when it is first needed. `rows` is the `n` mask of runs to go by."""

    def __init__(self, history: History, state: ModelState, *, noisy: bool | None) -> None:
        self.history, self.state, self.noisy = history, state, noisy
        self.rows = history.runs.done
        self.left_out: list[int] = []
        self._whole: Surrogates | None = None
        self._local: tuple[TrustRegion, Surrogates] | None = None

    def leave_out(self, levels: list[int]) -> None:
        """Keep the runs at these levels from all descents."""
        self.left_out = levels
        self.rows = self.rows & ~np.isin(self.history.runs.level, levels)

    def whole(self) -> Surrogates:
        """Return the surrogates of all finished runs."""
        if self._whole is None:
            done = self.history.runs.done
            self._whole = Surrogates(self.history, done, self.state.whole, noisy=self.noisy)
            self.state.depth = self._whole.depth()
        return self._whole

    def depth(self) -> float:
        """Return how far the good values lay below the usual ones, when that was last judged."""
        return self.state.depth or self.whole().depth()

    def of(self, region: TrustRegion) -> Surrogates:
        """Return the surrogates of the runs that a descent sees."""
        window, state = region.window, self.state
        if window is None and not self.left_out:
            return self.whole()
        if self._local is None or self._local[0] is not region:
            radius = window.radius if window else 1.0
            scope = [region.head, *self.left_out]
            if scope != state.scope or not radius / _RESIZED < state.radius < radius * _RESIZED:
                state.local, state.radius, state.scope = {}, radius, scope
            options: State = {
                "noisy": self.noisy,
                "window": window,
                "contenders": region.contenders,
            }
            self._local = region, Surrogates(self.history, region.rows, state.local, **options)
        return self._local[1]
