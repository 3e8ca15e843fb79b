"""The first runs, which are made before any model: the centre, then a spread around it."""

import torch
from torch import Tensor

from mfbo.methods.fidelities import Fidelity
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.design import DESIGN, affordable_counts, propose_design

# Of each range. A run on the boundary covers less of the box than one inside, and cheap runs can
# afford more of that.
_WIDTH, _CHEAP_WIDTH = 0.6, 0.8
_BESIDE_THE_SLOPE = 2  # runs: one for the mean, and one to show how far off a plane is
_MOST_AT_THE_TOP = 12  # with many inputs, a model chooses better than chance long before d + 2 runs
_CHEAP_COST = 0.3  # in top runs for each input, and of the budget at most
_CHEAP_RUNS = 3  # at most, for each input: later ones are better spent downhill
_FRONT_COST, _FRONT_RUNS = 0.5, 10  # the same for a front, which may lie all over the box
_TO_COMPARE = 3  # top runs. Two would fit any cheap model, by its factor and its offset


def propose(batch: Batch, fidelities: list[Fidelity], least: int = 0) -> None:
    """Propose what is missing of the first design, given the `fidelities` that are worth running.

    Every level gets `least` runs or more.
    """
    history, target = batch.history, fidelities[-1]
    cheapest = [own for own in fidelities if own.cost == fidelities[0].cost]
    if target in cheapest or history.fixed_level == history.top:
        if history.runs.has().sum() <= size(history, target):
            propose_at(batch, target)
        return
    counts = [least] * (history.top + 1)
    for fidelity in cheapest:
        counts[fidelity.level] = size(history, fidelity)
    if len(cheapest) > 1:  # nothing but top runs can say which of them to follow
        counts[-1] = _TO_COMPARE
    counts = affordable_counts(history, counts, share=_CHEAP_COST)
    propose_design(batch, counts, lambda: _points(history, max(counts), _CHEAP_WIDTH))


def propose_at(batch: Batch, fidelity: Fidelity) -> None:
    """Propose what is missing of the design of a level that has no cheaper one to lean on."""
    history, count = batch.history, size(batch.history, fidelity)
    counts = [count * (level == fidelity.level) for level in range(history.top + 1)]
    propose_design(batch, counts, lambda: _points(history, count, _WIDTH))


def widen(batch: Batch, levels: list[int]) -> bool:
    """Fill a large batch with a hypercube at the first of `levels`. Return if any run was new."""
    history, level, before = batch.history, levels[0], len(batch.proposals)
    X = history.domain.spread(batch.generator, max(int(batch.n) - before, 2))
    for x in batch.untried(X, level):
        if batch.open() and level in batch.levels():
            batch.add(x, level, DESIGN)
    return len(batch.proposals) > before


def size(history: History, fidelity: Fidelity) -> int:
    """Return the runs of a first design: those that fix a slope, and some to spare."""
    dim = history.domain.dim
    if fidelity.level == history.top:
        return min(dim + _BESIDE_THE_SLOPE, _MOST_AT_THE_TOP)
    worth = _CHEAP_COST * (dim + 1) / history.top
    most = _CHEAP_RUNS * dim + _BESIDE_THE_SLOPE
    if history.objectives > 1:
        worth, most = _FRONT_COST * dim, _FRONT_RUNS * dim
    return max(dim + _BESIDE_THE_SLOPE, history.runs_worth(fidelity.level, worth, most))


def _points(history: History, count: int, width: float) -> Tensor:
    """Return `count x d` points, which the seed alone fixes."""
    first = history.domain.centre(history.X)
    width = 1.0 if history.objectives > 1 else width
    return torch.cat(
        [first, history.domain.spread(history.generator(0), count - len(first), width)]
    )
