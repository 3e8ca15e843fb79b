"""The Pareto front of runs, and a compromise on it. Each run's values are all to be minimized."""

from collections.abc import Mapping, Sequence

import numpy as np

Points = Mapping[int, Sequence[float]]  # by the trial's id


def front_of(points: Points) -> list[int]:
    """Return the ids that no other beats, the best in the first objective first.

    Of runs with equal values, the earliest stands for all.
    """
    ids = np.array(sorted(points, key=lambda index: (*points[index], index)), dtype=int)
    values = np.array([points[index] for index in ids])
    front = []
    while len(ids):  # in this order, nothing that follows the first can beat it
        front.append(int(ids[0]))
        unbeaten = (values < values[0]).any(-1)
        ids, values = ids[unbeaten], values[unbeaten]
    return front


def compromise(points: Points, front: Sequence[int]) -> int:
    """Return the id nearest to the best of every objective, in units of the front's own extent."""
    values = np.array([points[index] for index in front])
    extent = np.ptp(values, axis=0)
    shares = (values - values.min(0)) / np.where(extent > 0, extent, 1.0)
    return front[int(np.square(shares).sum(-1).argmin())]
