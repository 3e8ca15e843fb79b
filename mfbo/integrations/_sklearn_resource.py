"""scikit-learn's resource as levels, and the training rows that each level gets."""

import math
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

_MOST_LEVELS, _USUAL_LEVELS = 4, 3


def resource_levels(least: int, most: int, factor: float, *, least_given: bool) -> list[int]:
    """Return the levels' resources, counted down from the full one, which the top has."""
    steps = int(math.log(most / least) / math.log(factor) + 1e-9)
    steps = steps if least_given else min(steps, _USUAL_LEVELS - 1)
    powers = np.linspace(0, steps, min(steps + 1, _MOST_LEVELS)).round()
    return sorted({max(least, round(most / factor**power)) for power in powers.tolist()})


class NestedFolds:
    """Folds that are drawn once. A smaller training set is part of each larger one, and has the
    same shares of the classes. Test folds stay whole.
    """

    def __init__(self, folds: Any, rows: int, classes: Any, random: np.random.RandomState) -> None:
        # A fold may also be a Boolean mask.
        self._folds = [(_safe_indexing(np.arange(rows), train), test) for train, test in folds]
        self._orders = [_stratified(train, classes, random) for train, _ in self._folds]
        self.share = 1.0

    def split(self, *_: Any, **__: Any) -> Any:
        for (train, test), order in zip(self._folds, self._orders, strict=True):
            yield train[np.sort(order[: math.ceil(self.share * len(train))])], test


def _stratified(train: np.ndarray, classes: Any, random: np.random.RandomState) -> np.ndarray:
    """Return an order of the positions in `train`, of which every prefix is a stratified sample."""
    shuffled = random.permutation(len(train))
    if classes is None:
        return shuffled
    labels = classes[train][shuffled]
    progress = np.empty(len(train))
    for label in np.unique(labels):
        own = labels == label
        progress[own] = np.arange(own.sum()) / own.sum()
    return shuffled[progress.argsort(kind="stable")]
