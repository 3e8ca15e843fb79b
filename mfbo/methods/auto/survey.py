"""What the models of all runs say about the whole study. It is asked again only now and then."""

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from mfbo.methods.auto import trust
from mfbo.methods.auto.models import Models
from mfbo.methods.history import History
from mfbo.methods.parts.noise import GROWTH


@dataclass
class Survey:
    depth: float = 0.0  # how much there is to gain between the usual designs and the best
    misleading: list[float] = field(default_factory=list)  # the places of such fidelities
    runs: int = 0  # above the cheapest level, when the models were last asked

    def update(self, history: History, models: Models) -> None:
        """Ask the models again if the costlier runs have grown, or if they are fitted anyway."""
        runs = history.runs
        count = int((runs.has() & (runs.level >= min(history.top, 1))).sum())
        is_due = not self.runs <= count < GROWTH * self.runs
        if not self.depth or (is_due and (count or not models.state.local)):
            goal = models.whole()
            self.depth, self.runs = goal.depth(), count
            self.misleading = [] if models.parts else trust.misleading_places(history, goal)

    def trusted_rows(self, history: History) -> ndarray:
        """Return the `n` mask of the finished runs whose fidelity does not mislead."""
        fidelities = history.fidelities
        is_trusted = np.array([own.place not in self.misleading for own in fidelities.candidates])
        return history.runs.done & is_trusted[fidelities.nearest(history.runs.place)]
