"""One step of the multipoint approximation method: fit a region's runs, and solve on the fit."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mfbo.methods.history import History
from mfbo.models.multipoint import Multipoint

_MARGIN = 1e-7  # aim this far inside each limit


class Approximation:
    """Models the objective, and each constraint as a ratio G <= 1, from the given finished rows.

    An objective that is a formula is taken as it is, and a limit on a formula is a rule.
    """

    def __init__(self, history: History, rows: list[int]) -> None:
        self.history = history
        X = history.X[rows]
        self._limited = [k for k in history.learned if k]
        Y = self._outputs(rows)
        self._offsets = X.new_tensor(history.domain.offsets)
        limits = X.new_tensor([history.limits[k - 1] for k in self._limited]).view(-1, 2)
        self._bound = limits[:, 0]
        upper = limits[:, 1].bool()
        objective, g = history.split(Y)
        spread = Y.amax(0) - Y.amin(0)
        spread = spread.where(spread > 0, 1.0)
        # A lower limit on a positive quantity is limit / value. The rest are 1 + g / scale.
        self._inverted = ~upper & (self._bound > 0) & (g < self._bound).all(0)
        self._scale = self._bound.abs().where(self._bound != 0, spread[1:])
        self._shift = torch.where(objective.min() > 0, 0.0, spread[0] - objective.min())
        self._spread = float(spread[0])

        values = self.normalized(Y).T
        closeness = values[1:].clamp_min(0) ** torch.where(values[1:] <= 1, 4, -4)
        weights = (values[0].min() / values[0]) ** 1.5 * torch.cat(
            [torch.ones_like(values[:1]), closeness]
        )
        weights = (weights / weights.amax(-1, keepdim=True)).nan_to_num(1.0).clamp_min(1e-8)
        self.model = Multipoint(X + self._offsets, values, weights)

    def _outputs(self, rows: list[int]) -> Tensor:
        return self.history.tensor(self.history.runs.Y[rows][:, [0, *self._limited]].copy())

    def normalized(self, Y: Tensor) -> Tensor:
        """Return the positive objective and the ratios of `n x (1 + m)` outputs."""
        objective, g = self.history.split(Y)
        inverted = self._bound / (self._bound - g).maximum(1e-6 * self._bound)
        return torch.cat(
            [
                objective.unsqueeze(-1) + self._shift,
                inverted.where(self._inverted, 1 + g / self._scale),
            ],
            dim=-1,
        )

    def error(self, row: int) -> float:
        """Return the largest relative error at a row, of the constraints or else the objective."""
        history = self.history
        actual = self.normalized(self._outputs([row]))[0]
        miss = (self.model(history.X[row : row + 1] + self._offsets)[:, 0] - actual).abs()
        if not self._limited:
            return float(miss[0] / actual[0].abs().clamp_min(self._spread))
        return float((miss / actual.abs().clamp_min(1))[1:].max())

    def solve(self, low: Tensor, high: Tensor, start: Tensor) -> Tensor:
        """Return the approximate problem's `d` solution in a box, or else its least violation."""
        domain = self.history.domain

        # SciPy sees the box as the unit cube, and asks for each piece of a point separately.
        def point(r: Sequence[float] | np.ndarray) -> Tensor:
            return low.lerp(high, low.new_tensor(r))

        @lru_cache(maxsize=1)
        def at(*r: float) -> tuple[np.ndarray, np.ndarray]:
            x = point(r)
            values, jacobian = self.model.with_jacobian(x + self._offsets)
            if formula := self.history.formulas.get(0):
                jacobian[0], values[0] = torch.func.grad_and_value(formula)(x)
            return values.cpu().numpy(), (jacobian * (high - low)).cpu().numpy()

        def excess(r: np.ndarray) -> np.ndarray:
            return np.maximum(at(*r)[0][1:] - (1 - _MARGIN), 0)

        first = ((start - low) / (high - low)).clamp(0, 1).cpu().numpy()
        level = at(*first)[0][0]
        size = float(np.abs(at(*first)[1][0]).sum()) or 1.0
        side = float((high - low).max())  # ratios change in proportion to it
        rules, limits = [], []
        if slack := domain.slack:
            # SQP ends a little beyond a limit. Along a curved one, the way back is to the start.
            moved = torch.cat([start + (end - start).diag() for end in (low, high)])
            spare = 1e-6 * (slack(moved) - slack(start)).abs().amax(0).clamp_max(1e6)
            rules = [{"type": "ineq", "fun": lambda r: -(slack(point(r)) + spare).cpu().numpy()}]
        if self._limited:
            room = {
                "fun": lambda r: (1 - _MARGIN - at(*r)[0][1:]) / side,
                "jac": lambda r: -at(*r)[1][1:] / side,
            }
            limits = [{"type": "ineq", **room}]

        def objective(r: np.ndarray) -> tuple[float, np.ndarray]:
            return (at(*r)[0][0] - level) / size, at(*r)[1][0] / size

        def violation(r: np.ndarray) -> tuple[float, np.ndarray]:
            return excess(r) @ excess(r) / unit, 2 * excess(r) @ at(*r)[1][1:] / unit

        unit = float(excess(first) @ excess(first)) or 1.0
        r = _sqp(objective, first, rules + limits)
        if not np.isfinite(r).all() or excess(r).max(initial=0) > 10 * _MARGIN:
            r = _sqp(violation, first, rules)
        x = point(r.clip(0, 1) if np.isfinite(r).all() else first)
        return domain.pull_inside(x.unsqueeze(0), start)[0]


def _sqp(function: Callable, first: np.ndarray, constraints: list[Any]) -> np.ndarray:
    """Return the minimizer on the unit cube of a function that returns its value and gradient."""
    return minimize(
        function,
        first,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(first),
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 60},
    ).x
