"""The first design: a Latin hypercube for each level, less what the history already holds."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch

DESIGN = "design"  # the tag of its proposals


def affordable_counts(history: History, counts: Sequence[int], share: float) -> list[int]:
    """Shrink each level's count so that the design costs about `share` of the budget at most."""
    cost = sum(count * price for count, price in zip(counts, history.costs, strict=True))
    factor = min(1.0, share * history.budget / cost)
    return [min(count, max(2, int(count * factor))) for count in counts]


def propose_design(
    batch: Batch, counts: Sequence[int], points: Callable[[], Tensor] | None = None
) -> None:
    """Bring each level up to its count of runs, the cheapest level first.

    They are taken from the `n x d` `points`, or else from a hypercube of each level's own.
    """
    history = batch.history
    for level, count in enumerate(counts):
        if not count:
            continue
        have = int((batch.levels_of(Status.PENDING, Status.DONE) == level).sum())
        failed = int((history.runs.level[list(history.failed)] == level).sum())
        # Failures are made up for only until a model can be fitted: it then steers clear of them.
        missing = max(count - have - failed, min(count, 2) - have if failed < 3 * count else 0)
        if missing <= 0 or not batch.open():
            continue
        # The seed alone fixes these points, so a study that is resumed goes on with the same.
        planned = points() if points else _hypercube(history, level, count)
        for _ in range(missing):
            if not batch.open() or level not in batch.levels():
                break
            x = batch.farthest(level, planned)
            x = batch.farthest(level) if x is None else x
            if x is None:
                break
            batch.add(x, level, DESIGN)


def _hypercube(history: History, level: int, count: int) -> Tensor:
    """Return `count x d` points, of which the first is the prior if there is one."""
    domain = history.domain
    X = domain.spread(history.generator(0, level), count)
    return torch.cat([domain.centre(X), X])[:count] if domain.prior else X
