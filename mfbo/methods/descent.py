"""One descent of the default method: which runs its surrogate sees, and where it may look."""

import torch
from torch import Tensor

from mfbo.methods.history import History, Status
from mfbo.methods.protocol import State
from mfbo.methods.surrogate import Window
from mfbo.models.fit import K


def new_descent(first: int, head: int | None = None, radius: float | None = None) -> State:
    """From row `first` on: over the whole box, or downhill from the run in row `head`."""
    radius = radius if head is None else K["radius"]
    return {"first": first, "head": head, "close": head is None and radius is not None, "radius": radius, "misses": 0, "waiting": []}


class Descent:
    """A trust region that narrows while top runs fail to improve. It starts as the whole box."""

    def __init__(self, history: History, state: State) -> None:
        self.history, self.state, self.head = history, state, state["head"]
        self.own = torch.arange(len(history), device=history.device) >= state["first"]
        self.rows = history.status == Status.DONE
        eligible = history.feasible()
        if self.head is not None:
            # Whatever was better than the head lies in a known basin, and would draw it there.
            better = eligible & (history.Y[:, 0] < history.Y[self.head, 0])
            self.rows &= self.own | ((history.level == history.level[self.head]) & ~better)
            self.own[self.head] = True
            eligible &= self.own
        self.best: int | None = None  # the row of the best run at the highest level that has one
        if eligible.any():
            eligible &= history.level == history.level[eligible].max()
            self.best = int(history.Y[:, 0].where(eligible, torch.inf).argmin())

    def window(self) -> Window | None:
        radius = self.state["radius"]
        if radius is None or self.best is None:
            return None
        return Window(self.history.X[self.best], radius)

    def box(self) -> Tensor | None:
        """`2 x d`. Choices have no neighbours, so all of them stay open."""
        window = self.window()
        if window is None:
            return None
        reach = torch.full_like(window.centre, window.radius)
        reach[list(self.history.domain.categories)] = 1.0
        return torch.stack([window.centre - reach, window.centre + reach]).clamp(0, 1)

    def judge(self, *, noisy: bool) -> None:
        """Halve the region after several top runs in a row that gained nothing."""
        state, history = self.state, self.history
        for row in [row for row in state["waiting"] if row not in history.pending]:
            state["waiting"].remove(row)
            state["misses"] = 0 if row == self.best else state["misses"] + 1
        patience = K["pat"] + history.domain.dim * K["patd"]
        if state["misses"] >= patience and self.best is not None and not noisy:
            radius = K["radius"] if state["radius"] is None else state["radius"] / 2
            state.update(radius=radius, misses=0, models=None)
