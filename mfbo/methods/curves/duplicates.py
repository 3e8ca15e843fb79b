"""Designs that train the very same curve as another, because what differs has no effect."""

from itertools import combinations

import numpy as np

from mfbo.methods.runs import Runs

Curve = list[tuple[int, bytes]]  # the levels that were reported, each with all its outputs
_START = 2  # reports, which must agree before two curves count as alike


def duplicates(runs: Runs) -> list[int]:
    """Return the unfinished designs whose curve so far equals that of an earlier or longer run.

    A variable may act only late in a training, and coarse scores may agree by chance. So there are
    none until most finished trainings that began alike have also ended alike.
    """
    finals = runs.Y[runs.has() & (runs.level == runs.top), 0]
    if len(np.unique(finals)) == len(finals):
        return []
    alike: dict[tuple, list[tuple[int, Curve]]] = {}
    for design, curve in _curves(runs).items():
        if len({outputs for _, outputs in curve[:_START]}) == _START:  # and not stuck at chance
            alike.setdefault(tuple(curve[:_START]), []).append((design, curve))
    found, verdicts = [], []
    for group in alike.values():
        group.sort(key=lambda member: -len(member[1]))
        for (_, longer), (design, curve) in combinations(group, 2):
            is_same = curve == longer[: len(curve)]
            if curve[-1][0] == runs.top:
                verdicts.append(is_same)
            elif is_same:
                found.append(design)
    return found if 2 * sum(verdicts) > len(verdicts) else []


def _curves(runs: Runs) -> dict[int, Curve]:
    rows = np.flatnonzero(runs.has())
    rows = rows[runs.level[rows].argsort(kind="stable")]
    curves: dict[int, dict[int, bytes]] = {}
    for design, level, outputs in zip(
        runs.design[rows], runs.level[rows], runs.Y[rows], strict=True
    ):
        curves.setdefault(int(design), {})[int(level)] = outputs.tobytes()
    return {design: list(curve.items()) for design, curve in curves.items()}
