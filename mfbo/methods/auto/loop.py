"""The default's one loop: a descent makes runs until it ends, and then the next one begins."""

from typing import Protocol

from torch import Tensor

from mfbo.methods.auto.design_search import FEW
from mfbo.methods.auto.restarts import Restarts
from mfbo.methods.parts.batch import Batch, Run

_MOST_DESCENTS = 5  # that may end within one proposal: two whole cycles, and one more


class Steps(Protocol):
    """How a descent chooses its runs: by expected improvement, or by Gauss-Newton steps."""

    @property
    def restarts(self) -> Restarts: ...

    def prepare(self) -> None:
        """Propose any runs that are due before the descent's next."""

    def can_descend(self) -> bool: ...

    def next_run(self) -> Run | None:
        """Return the next run of the descent that `restarts` holds, or None if that has ended."""

    def explore(self, X: Tensor) -> Run | None:
        """Return a run of one of `n x d` random designs."""

    def complete(self, scattered: bool) -> None:
        """Complete a large batch with runs like the last, which may have been a `scattered` one."""

    def far_from_all(self) -> Run | None:
        """Return a run for the case that no descent has one."""


class Loop:
    """Makes the proposals of one call."""

    def __init__(self, batch: Batch, steps: Steps) -> None:
        self.batch, self.steps = batch, steps

    def step(self) -> bool:
        """Propose one run or more. Return False if none was found that may be run."""
        batch, before = self.batch, len(self.batch.proposals)
        self.steps.prepare()
        if len(batch.proposals) > before:
            return True
        run, scattered = self._next_run()
        if run := run or self.steps.far_from_all():
            batch.add_run(run)
            if batch.is_large and batch.open():
                self.steps.complete(scattered)
        return run is not None

    def _next_run(self) -> tuple[Run | None, bool]:
        """Return a run, and whether that is a random one and not a descent's."""
        for _ in range(_MOST_DESCENTS if self.steps.can_descend() else 0):
            if (X := self.steps.restarts.scattered(FEW)) is not None:
                return self.steps.explore(X), True
            if run := self.steps.next_run():
                return run, False
            self.steps.restarts.end_descent()
        return None, True
