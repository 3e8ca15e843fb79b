"""Present a `Problem` as a BoTorch test function."""

from collections.abc import Mapping
from typing import Any, Protocol

from botorch.test_functions.base import ConstrainedBaseTestProblem
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from mfbo.spec.fidelity_range import FidelityRange, value_at


class Problem(Protocol):
    """What is needed here of `mfbo.problems.Problem`, which imports this module."""

    @property
    def space(self) -> Mapping[str, tuple[float, float]]: ...
    @property
    def fidelities(self) -> Mapping[str, float] | FidelityRange | None: ...
    @property
    def limits(self) -> Mapping[str, float]: ...
    @property
    def optimum(self) -> float | None: ...
    def evaluate(self, X: Tensor, fidelity: Any = None) -> Tensor: ...


class ProblemFunction(SyntheticTestFunction):
    """Takes `... x d` points, or `... x (d+1)` with a level's index or a range's place last."""

    def __init__(self, problem: Problem, *, negate: bool, noise_std: float | None) -> None:
        self.problem = problem
        self._bounds = list(problem.space.values())
        self.continuous_inds = list(range(len(self._bounds)))
        if isinstance(problem.fidelities, FidelityRange):
            self.continuous_inds.append(len(self._bounds))
            self._bounds.append((0.0, 1.0))
        elif problem.fidelities is not None:
            self.discrete_inds = [len(self._bounds)]
            self._bounds.append((0.0, len(problem.fidelities) - 1.0))
        self.dim = len(self._bounds)
        self.num_constraints = len(problem.limits)
        self._optimal_value = problem.optimum
        super().__init__(noise_std=noise_std, negate=negate)

    def _outputs(self, X: Tensor) -> Tensor:
        if self.problem.fidelities is None:
            return self.problem.evaluate(X)
        outputs = X.new_zeros(*X.shape[:-1], 1 + self.num_constraints)
        given = self.problem.fidelities
        marks = X[..., -1] if isinstance(given, FidelityRange) else X[..., -1].round()
        for mark in marks.unique().tolist():
            fidelity = (
                value_at(given, mark)
                if isinstance(given, FidelityRange)
                else list(given)[int(mark)]
            )
            outputs[marks == mark] = self.problem.evaluate(X[marks == mark][:, :-1], fidelity)
        return outputs

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self._outputs(X)[..., 0]


class ConstrainedProblemFunction(ProblemFunction, ConstrainedBaseTestProblem):
    def _evaluate_slack_true(self, X: Tensor) -> Tensor:
        return -self._outputs(X)[..., 1:]


def adapt(problem: Problem, *, negate: bool, noise_std: float | None) -> ProblemFunction:
    kind = ConstrainedProblemFunction if problem.limits else ProblemFunction
    return kind(problem, negate=negate, noise_std=noise_std)
