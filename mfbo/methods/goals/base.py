"""What every goal has: fitted models, and the expected gain of a run by those models."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from botorch.models.model import Model, ModelList
from numpy import ndarray
from torch import Tensor

from mfbo.acquisitions.in_turn import choose_in_turn
from mfbo.acquisitions.multi_fidelity import MultiFidelityCriterion
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.history import History
from mfbo.methods.parts.search import Found, Score


class Gains:
    """Scores designs by a criterion: ln of the expected gain, as a share of `depth`."""

    def __init__(self, history: History, criterion: MultiFidelityCriterion, depth: float) -> None:
        self.history, self.criterion, self.log_depth = history, criterion, math.log(depth)

    @property
    def chooses_in_turn(self) -> bool:
        return self.criterion.is_fast

    def score(self, doubt: float = 1.0) -> Score:
        """Return the score of top runs, as if the deviation were `doubt` times as large."""
        history, exploration = self.history, doubt * self.criterion.exploration

        def score(features: Tensor, _: Tensor) -> Tensor:
            X = history.inputs(features, history.top)
            return self.criterion.top_scores(X, exploration=exploration) - self.log_depth

        return score

    def in_turn(self, X: Tensor, count: int, level: int) -> list[Found]:
        """Return the best of `n x d` designs, each as if those before it were pending."""
        history = self.history
        inputs = history.inputs(history.domain.features(X), history.top)
        rows, scores = choose_in_turn(self.criterion, inputs, count)
        return Found.each(X[rows], [level] * count, scores - self.log_depth)

    def best_fidelity(self, design: Found, fidelities: list[Fidelity]) -> Fidelity:
        """Return the one at which a design tells most for its cost. The higher wins a tie."""
        history = self.history
        features = history.domain.features(design.x).expand(len(fidelities), 1, -1)
        places = history.tensor(np.array([[fidelity.place] for fidelity in fidelities]))
        scores = self.criterion.scores(history.inputs_at(features, places)).flatten().tolist()
        return max(zip(scores, fidelities, strict=True))[1]


class Goal(ABC):
    """The fitted models of the outputs, of which the objectives come first.

    `contenders` is the `n` mask of the runs that a new one must beat. With `maximize`, the models
    are of the objectives' negatives.
    """

    tolerance: float  # the share of the depth that is not worth a run. With 0, any gain is

    def __init__(
        self,
        history: History,
        models: Sequence[Model],
        contenders: ndarray,
        *,
        noisy: bool,
        maximize: bool = False,
    ) -> None:
        self.history, self.models, self.contenders = history, models, contenders
        self.noisy, self.maximize = noisy, maximize

    @staticmethod
    def columns(history: History) -> list[int]:
        """Return the outputs that need a model."""
        return list(range(history.outputs))

    @abstractmethod
    def depth(self) -> float:
        """Return how much there is to gain between the usual designs and the best ones."""

    @abstractmethod
    def gains(self, depth: float, pending: Tensor | None, fidelities: list[Fidelity]) -> Gains:
        """Return what a run at one of `fidelities` promises, beside `p x inputs` pending runs."""

    def answer_score(self, depth: float) -> Score:
        """Return a score that is highest for the design that would best end the study."""
        return self.gains(depth, None, [self.history.fidelities.target]).score()

    def _options(self) -> dict[str, Any]:
        """Return the arguments that every criterion takes."""
        history = self.history
        _, places, costs = history.tensor(np.array(history.fidelities.candidates, float)).T
        return {
            "model": ModelList(*self.models) if len(self.models) > 1 else self.models[0],
            "costs": lambda X: costs[(X[..., -1:] - places).abs().argmin(-1)],
            "maximize": self.maximize,
            "fidelity_feature": -1 if history.top else None,
        }

    def _inputs(self, rows: ndarray) -> Tensor:
        """Return the designs of these rows at the top level, as the models take them."""
        history = self.history
        features = history.domain.host_features(history.runs.X[rows])
        return history.inputs(history.tensor(features), history.top)

    def _first_rows(self) -> ndarray:
        """Return the rows of the first runs, which are spread over the box."""
        return np.flatnonzero(self.history.runs.done)[: 4 * self.history.domain.dim + 2]
