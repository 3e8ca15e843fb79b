"""A test problem, in the form that `minimize` takes and as a BoTorch test function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mfbo.spec.fidelity_range import FidelityRange, checked

if TYPE_CHECKING:
    from botorch.test_functions.base import BaseTestProblem

    from mfbo.spec.context import TrialContext

# From `... x d` points, a level or a value on a range, and a random source:
# the objective, then each constraint's output.
Formula = Callable[[Tensor, Any, np.random.Generator], Sequence[Tensor]]
Exact = Callable[[Tensor], Sequence[Tensor]]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A function to minimize. Run it with `mfbo.minimize(problem, **problem.arguments, ...)`.

    Attributes:
        name: As `get` takes it.
        space: Each variable's bounds.
        source: Where the problem was published.
        optimum: The least feasible top-fidelity value, if known; its mean, if it is random.
        fidelities: Each level's cost, or a range.
        objective: The output to minimize.
        limits: Each constrained output's upper limit.
    """

    name: str
    space: Mapping[str, tuple[float, float]]
    formula: Formula = field(repr=False)
    source: str
    optimum: float | None
    fidelities: Mapping[str, float] | FidelityRange | None = None
    objective: str = "f"
    limits: Mapping[str, float] = field(default_factory=dict)
    # Where given, runs report these load / capacity ratios, with limit 1, for the constraints.
    ratios: Exact | None = field(default=None, repr=False)

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` bounds of the space."""
        return torch.tensor(list(self.space.values()), dtype=torch.float64, device="cpu").T

    @property
    def arguments(self) -> dict[str, Any]:
        """The `space`, `fidelities`, `objective` and `constraints` of `minimize` and `Study`."""
        limits = dict.fromkeys(self.limits, 1.0) if self.ratios else self.limits
        return {
            "space": dict(self.space),
            "fidelities": copy(self.fidelities),
            "objective": self.objective,
            "constraints": {name: f"<= {limit!r}" for name, limit in limits.items()},
        }

    def evaluate(
        self, X: Tensor, fidelity: str | float | None = None, *, seed: int | None = None
    ) -> Tensor:
        """Map `... x d` points to `... x (1 + m)`: the objective, then each g, feasible if <= 0."""
        outputs = self.formula(X, self._level(fidelity), np.random.default_rng(seed))
        return torch.stack(list(outputs), dim=-1) - X.new_tensor([0.0, *self.limits.values()])

    def __call__(
        self,
        x: Mapping[str, float],
        fidelity: str | float | None = None,
        trial: TrialContext | None = None,
    ) -> dict[str, float]:
        """Make one run, by default at the top fidelity. A trial's seed fixes any random error."""
        point = torch.tensor([x[name] for name in self.space], dtype=torch.float64, device="cpu")
        rng = np.random.default_rng(None if trial is None else trial.seed)
        value, *rest = self.formula(point, self._level(fidelity), rng)
        outputs = [value, *(self.ratios(point) if self.ratios else rest)]
        return dict(zip([self.objective, *self.limits], map(float, outputs), strict=True))

    def to_botorch(
        self, *, negate: bool = False, noise_std: float | None = None
    ) -> BaseTestProblem:
        """Return it as a BoTorch test function.

        With fidelities, a last column holds the level. On a range it runs from 0 to 1.
        """
        from mfbo.problems.adapter import adapt

        return adapt(self, negate=negate, noise_std=noise_std)

    def _level(self, fidelity: str | float | None) -> float:
        if isinstance(dial := self.fidelities, FidelityRange):
            return dial.truth if fidelity is None else checked(dial, fidelity)
        keys: list[Any] = list(dial or [])
        if fidelity is None:
            return max(len(keys) - 1, 0)
        if fidelity not in keys:
            raise ValueError(f"{self.name} has no fidelity {fidelity!r}; it has {keys}.")
        return keys.index(fidelity)


def box(lower: Sequence[float], upper: Sequence[float]) -> dict[str, tuple[float, float]]:
    """Variables x1, x2, ... between the given bounds."""
    pairs = enumerate(zip(lower, upper, strict=True), start=1)
    return {f"x{i}": (float(low), float(high)) for i, (low, high) in pairs}


def cube(low: float, high: float, dim: int) -> dict[str, tuple[float, float]]:
    return box([low] * dim, [high] * dim)


def at_most_zero(count: int) -> dict[str, float]:
    """Limits for the outputs g1, g2, ..."""
    return {f"g{i}": 0.0 for i in range(1, count + 1)}


def single_level(
    name: str,
    function: Callable[[Tensor], Tensor],
    space: Mapping[str, tuple[float, float]],
    optimum: float,
    source: str,
) -> Problem:
    """Return an unconstrained problem with one fidelity."""
    return Problem(
        name=name, space=space, formula=lambda x, *_: [function(x)], optimum=optimum, source=source
    )
