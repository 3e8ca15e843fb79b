"""A study's observations as arrays on the host, where bookkeeping costs no call to a device."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from numpy import ndarray

from mfbo.methods.outliers import capped


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2  # through the design's fault
    VOID = 3  # says nothing about the design: retracted, or the set-up was at fault


class Observation(NamedTuple):
    """What a trial has given, or is to give, at one level."""

    trial: int
    x: Sequence[float]
    level: int
    y: Sequence[float]
    status: Status
    allowed: bool
    design: int
    resumable: bool
    place: float
    parts: ndarray
    tag: Any


class Runs:
    """The columns that `History` describes, and what follows from them alone."""

    trial: ndarray
    X: ndarray
    level: ndarray
    Y: ndarray
    status: ndarray
    allowed: ndarray
    design: ndarray
    resumable: ndarray
    place: ndarray
    parts: ndarray  # the outputs of the simulator that composite outputs and a misfit are made of

    def __init__(self, dim: int, top: int, objectives: int, limits: int, parts: int) -> None:
        self.top, self.objectives = top, objectives
        self._columns = {
            "trial": np.empty(0, np.int64),
            "X": np.empty((0, dim)),
            "level": np.empty(0, np.int64),
            "Y": np.empty((0, objectives + limits)),
            "status": np.empty(0, np.int64),
            "allowed": np.empty(0, bool),
            "design": np.empty(0, np.int64),
            "resumable": np.empty(0, bool),
            "place": np.empty(0),
            "parts": np.empty((0, parts)),
        }
        vars(self).update(self._columns)

    def record(self, rows: dict[int, Observation], size: int) -> None:
        """Write new and changed rows, of which there are then `size`."""
        for name, column in zip(self._columns, zip(*rows.values(), strict=True), strict=False):
            buffer = self._columns[name]
            if len(buffer) < size:
                room = np.empty((size, *buffer.shape[1:]), buffer.dtype)
                buffer = self._columns[name] = np.concatenate([buffer, room])
            buffer[list(rows)] = column
            setattr(self, name, buffer[:size])
        self.Y = np.column_stack([capped(column, self.X) for column in self.Y.T])

    def is_capped(self) -> ndarray:
        """Return the `n` mask of the rows that gave a huge bad value, which `Y` does not show."""
        return np.asarray((self._columns["Y"][: len(self.Y)] > self.Y).any(-1))

    @property
    def objective(self) -> ndarray:
        return self.Y[:, 0]

    @property
    def excess(self) -> ndarray:
        return self.Y[:, self.objectives :]

    @property
    def done(self) -> ndarray:
        return self.status == Status.DONE.value

    def among(self, *statuses: Status) -> ndarray:
        """Return the `n` mask of the rows with any of these statuses."""
        return (1 << self.status) & sum(1 << status for status in statuses) > 0

    def has(self, output: int = 0) -> ndarray:
        """Return the `n` mask of finished runs that gave this output."""
        return self.done & ~np.isnan(self.Y[:, output])

    def feasible(self) -> ndarray:
        """Return the `n` mask of allowed runs that gave the objectives and broke no constraint.

        A cheap run may leave one out. A top run from before it was added is not known to meet it.
        """
        unknown = np.isnan(self.excess) & (self.level == self.top)[:, None]
        given = self.done & ~np.isnan(self.Y[:, : self.objectives]).any(-1)
        return given & self.allowed & ~((self.excess > 0) | unknown).any(-1)

    def violations(self) -> ndarray:
        """Return how far each g is above 0, as a share of its usual size: `n x m`."""
        ordered = np.sort(np.abs(self.excess), axis=0)
        known = (~np.isnan(self.excess)).sum(0)
        median = ordered[(known - 1) // 2, range(len(known))] if len(ordered) else 1.0
        size = np.nan_to_num(median, nan=1.0).clip(min=1e-300)
        with np.errstate(over="ignore"):
            return np.nan_to_num(self.excess).clip(min=0) / size

    def leaders(self, rows: ndarray) -> ndarray:
        """Return the rows of an `n` mask that no other of them beats in every objective."""
        if self.objectives == 1:
            return np.flatnonzero(rows)[self.objective[rows].argsort(kind="stable")[:1]]
        values = self.Y[rows, : self.objectives]
        return np.flatnonzero(rows)[is_non_dominated(torch.from_numpy(-values)).numpy()]

    def nearest_miss(self, rows: ndarray) -> int:
        """Return the row that breaks the limits least, among those of an `n` mask."""
        return int(np.where(rows, self.violations().sum(-1), np.inf).argmin())

    def highest(self, rows: ndarray) -> ndarray:
        """Return those of an `n` mask that are at the highest level among them."""
        return rows & (self.level == self.level[rows].max(initial=0))

    def best_row(self, level: int) -> int | None:
        """Return the feasible run with the least objective at a level."""
        return self.best_among(self.feasible() & (self.level == level))

    def best_among(self, rows: ndarray) -> int | None:
        """Return the row with the least objective among those of an `n` mask."""
        return int(np.where(rows, self.objective, np.inf).argmin()) if rows.any() else None

    def best_value(self, level: int) -> float | None:
        row = self.best_row(level)
        return None if row is None else float(self.objective[row])
