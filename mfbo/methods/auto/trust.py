"""Which cheap levels are worth running."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mfbo.methods.auto import first_design
from mfbo.methods.catalog import DEAREST
from mfbo.methods.history import History, Status
from mfbo.methods.parts.noise import GROWTH
from mfbo.methods.parts.surrogates import Surrogates

_HELPFUL = 0.3  # the least share of a level's variation that a cheaper one must explain


@dataclass
class TrustState:
    """The levels that were found to mislead, and how many dearer runs that verdict rests on."""

    misleading: list[int] = field(default_factory=list)
    runs: int = 0


def levels_to_run(history: History, state: TrustState) -> list[int]:
    """Return the levels that are cheap enough, work and do not mislead, and then the top."""
    *cheap, top = history.costs
    if not history.learned:  # a cheap run would teach nothing
        return [history.top]
    return [
        level
        for level, cost in enumerate(cheap)
        if cost <= DEAREST * top
        and level not in state.misleading
        and not _only_fails(history, level)
    ] + [history.top]


def _only_fails(history: History, level: int) -> bool:
    """Return whether no run at a level has worked, of as many as its first design has."""
    statuses = history.runs.status[history.runs.level == level]
    failed = int((statuses == Status.FAILED).sum())
    return failed >= first_design.size(history, level) and not (statuses == Status.DONE).any()


def judge(history: History, state: TrustState, whole: Callable[[], Surrogates]) -> None:
    """Follow the surrogate's links from the top down, as far as each explains the level above.

    On a range there are none: its model weighs each fidelity by itself.
    """
    counts = np.bincount(history.runs.level[history.runs.has()], minlength=history.top + 1).tolist()
    runs = sum(counts[1:])
    if not runs or history.inner_costs or state.runs <= runs < GROWTH * state.runs:
        return
    links = whole().links()
    chain = [whole().levels[-1]]
    while link := links.get(chain[-1]):
        own = counts[chain[-1]]
        # A model may well be upside down, but with a few runs it is likelier to be unrelated.
        upright = link.factor > 0 or own > first_design.size(history, history.top)
        if own > 1 and not (link.share >= _HELPFUL and upright):
            break
        chain.append(link.parent)
    state.misleading = [level for level in whole().levels if level not in chain]
    state.runs = runs
