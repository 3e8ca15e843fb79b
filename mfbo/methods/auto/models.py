"""Fit the models of one call: those of all runs, and those of a trust region."""

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from mfbo.methods.auto.region import Region
from mfbo.methods.goals.base import Goal
from mfbo.methods.goals.front import Front
from mfbo.methods.goals.one_objective import OneObjective
from mfbo.methods.goals.users_parts import UsersParts
from mfbo.methods.history import History
from mfbo.methods.parts.kriging import fit_outputs
from mfbo.methods.parts.subsets import Window
from mfbo.methods.protocol import State

_RESIZED = 3  # a region that has grown or shrunk by this factor shows another function


@dataclass
class ModelState:
    """The last fits, from which the next ones start."""

    whole: State = field(default_factory=dict)
    local: State = field(default_factory=dict)
    radius: float = 0.0  # of the region for which the local fit began
    start: int | None = None  # of its descent


class Models:
    """Fits a goal's models when they are first needed."""

    def __init__(
        self, history: History, state: ModelState, parts: UsersParts | None, *, noisy: bool | None
    ) -> None:
        self.history, self.state, self.parts, self.noisy = history, state, parts, noisy
        self._users = parts.fit(history, state.whole) if parts else []
        self.kind = Front if history.objectives > 1 else OneObjective
        self._goals: dict[tuple[Region | None, bool], Goal] = {}

    def whole(self, *, with_top: bool = False) -> Goal:
        """Return the goal by all runs. `with_top` adds the top level's prior if it has no run."""
        runs = self.history.runs
        key = None, with_top or self._needs_top(runs.done)
        if key not in self._goals:
            contenders = runs.done & runs.allowed
            self._goals[key] = self._fit(runs.done, contenders, None, key[1], self.state.whole)
        return self._goals[key]

    def of(self, region: Region, *, with_top: bool = False) -> Goal:
        """Return the goal by the runs in and near a region."""
        window, state, runs = region.window, self.state, self.history.runs
        if window is None and (region.rows == runs.done).all():
            return self.whole(with_top=with_top)
        key = region, with_top or self._needs_top(region.rows)
        if key not in self._goals:
            radius, start = window.radius if window else 1.0, region.descent.start
            if start != state.start or not radius / _RESIZED < state.radius < radius * _RESIZED:
                state.local, state.radius, state.start = {}, radius, start
            is_near = np.abs(runs.X - runs.X[region.centre]).max(-1) <= 2 * radius
            contenders = region.own & is_near
            self._goals[key] = self._fit(region.rows, contenders, window, key[1], state.local)
        return self._goals[key]

    def _needs_top(self, rows: ndarray) -> bool:
        """Return whether all models must end at the top level, which a criterion needs of them."""
        history, runs = self.history, self.history.runs
        highest = {runs.level[own].max() for own in self._given(rows).values()}
        return highest != {runs.level[rows].max()} or history.top in highest or self.kind is Front

    def _given(self, rows: ndarray) -> dict[int, ndarray]:
        """Return each output's runs among those of an `n` mask, or all its runs if it has none."""
        given = {k: self.history.runs.has(k) for k in self.kind.columns(self.history)}
        return {k: own & rows if (own & rows).any() else own for k, own in given.items()}

    def _fit(
        self,
        rows: ndarray,
        contenders: ndarray,
        window: Window | None,
        with_top: bool,
        state: State,
    ) -> Goal:
        history = self.history
        if self.parts:  # the user's models see all runs
            return self.parts.goal(history, self._users, contenders)
        options = {"noisy": self.noisy, "window": window, "more_levels": [history.top] * with_top}
        models = fit_outputs(history, self._given(rows), state, warp="upper", **options)
        return self.kind(history, models, contenders, noisy=bool(self.noisy))
