"""The proposals of one call, which count as pending and as spent while the rest are chosen."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Generator, Tensor

from mfbo.methods.domain import MIN_SEPARATION, Lattice
from mfbo.methods.fidelities import Fidelities, Fidelity
from mfbo.methods.history import History, Status
from mfbo.methods.protocol import Exhausted, Proposal
from mfbo.models.kernels import distances
from mfbo.models.tensors import on_host

TRIED = Status.PENDING, Status.DONE, Status.FAILED
_LARGE = 32  # runs, from which on a batch is chosen by Thompson sampling


class Run(NamedTuple):
    x: ndarray  # d
    fidelity: Fidelity
    tag: Any = None


class Batch:
    """Collects up to `n` proposals for a history, and keeps them within its budget.

    Attributes:
        proposals: Those added so far. They lie on the host, wherever their designs were found.
    """

    def __init__(self, history: History, n: float) -> None:
        self.history, self.n = history, n
        self.proposals: list[Proposal] = []
        self.left = history.budget_left

    @cached_property
    def generator(self) -> Generator:
        return self.history.generator()

    @property
    def is_large(self) -> bool:
        return _LARGE <= self.n < np.inf

    def open(self) -> bool:
        """Return whether another proposal is wanted, and can be paid for."""
        return len(self.proposals) < self.n and bool(self.levels())

    def levels(self) -> list[int]:
        """Return the levels where a run may go now.

        A cheap one must leave enough for the top run that uses it.
        """
        fidelities = self.history.fidelities
        if fidelities.is_range and fidelities.fixed is None:  # level 1 then means the middle
            fidelities = Fidelities.of(fidelities.level_costs)
        return [fidelity.level for fidelity in fidelities.affordable(self.left)]

    def candidates(self, n: int) -> Tensor:
        """Return up to `n x d` random points that the space and its rules allow."""
        return self.history.domain.sample(self.generator, n)

    def last_top_run(self) -> bool:
        """Return whether the budget can pay for only one more top run."""
        return self.left < 2 * self.history.costs[-1]

    def add(
        self,
        x: Tensor | ndarray,
        level: int,
        tag: Any = None,
        *,
        cost: float | None = None,
        place: float | None = None,
    ) -> int:
        """Propose a `d` point at a level, and return the row that it will have in the history.

        `tag` is plain data, which comes back in `History.tags`. `cost` and `place` serve mfbo's own
        methods, for runs that go on from another and for a range.
        """
        self.proposals.append(Proposal(torch.from_numpy(on_host(x)), level, tag, place))
        self.left -= self.history.costs[level] if cost is None else cost
        return len(self.history) + len(self.proposals) - 1

    def add_run(self, run: Run) -> None:
        """Propose a run at its fidelity's own cost and place."""
        level, place, cost = run.fidelity
        self.add(run.x, level, run.tag, cost=cost, place=place)

    def designs(self, *statuses: Status) -> ndarray:
        """Return the `n x d` points of the rows with these statuses, then of the proposals."""
        runs = self.history.runs
        proposed = [proposal.x.numpy()[None] for proposal in self.proposals]
        return np.concatenate([runs.X[runs.among(*statuses)], *proposed])

    def levels_of(self, *statuses: Status) -> ndarray:
        """Return the `n` levels of those points."""
        runs = self.history.runs
        proposed = [proposal.level for proposal in self.proposals]
        return np.concatenate([runs.level[runs.among(*statuses)], np.array(proposed, np.int64)])

    def places(self, *statuses: Status) -> ndarray:
        """Return the `n` places of those points between the cheapest fidelity and the target."""
        runs, top = self.history.runs, max(self.history.top, 1)
        proposed = [own.level / top if own.place is None else own.place for own in self.proposals]
        return np.append(runs.place[runs.among(*statuses)], proposed)

    def since_top(self) -> ndarray:
        """Return the places of the cheap runs that were tried after the last top run."""
        places = self.places(*TRIED)
        return places[np.flatnonzero(places == 1).max(initial=-1) + 1 :]

    def points(self, *statuses: Status) -> tuple[Tensor, Tensor]:
        """Return those points and their levels on the device."""
        tensor = self.history.tensor
        return tensor(self.designs(*statuses)), tensor(self.levels_of(*statuses))

    def pending_inputs(self) -> Tensor | None:
        """Return any pending runs and proposals, as a model takes them."""
        history = self.history
        if not (history.pending or self.proposals):
            return None
        features = history.domain.host_features(self.designs(Status.PENDING))
        return history.inputs_at(*map(history.tensor, (features, self.places(Status.PENDING))))

    def tried(self, level: int | None) -> Tensor:
        """Return the `n x d` points that are run, running or proposed at a level, or at any."""
        return self.history.tensor(self._tried(level))

    def _tried(self, level: int | None) -> ndarray:
        X = self.designs(*TRIED)
        return X if level is None else X[self.levels_of(*TRIED) == level]

    def clearance(self, X: Tensor, level: int | None) -> Tensor:
        """Return the `n` distances from `n x d` points to the nearest tried at a level."""
        tried = self.tried(level)
        if not len(tried):
            return torch.full_like(X[:, 0], torch.inf)
        return distances(X, tried).amin(-1)

    def gap(self, x: Tensor | ndarray, level: int) -> float:
        """Return that distance for one `d` point."""
        return float(np.linalg.norm(self._tried(level) - on_host(x), axis=-1).min(initial=np.inf))

    def is_new(self, x: Tensor | ndarray, level: int) -> bool:
        """Return whether a `d` point is neither run, running nor proposed at a level."""
        return self.gap(x, level) > MIN_SEPARATION

    def untried(self, X: Tensor, level: int) -> ndarray:
        """Return those of `n x d` points that are new at a level, in order and each once."""
        points = on_host(X[self.clearance(X, level) > MIN_SEPARATION])
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    def farthest(self, level: int | None, X: Tensor | None = None) -> Tensor | None:
        """Return the allowed one of `n x d` or of random points, farthest from a level's runs."""
        X = self.history.domain.everything(self.history.device) if X is None else X
        X = self.candidates(256) if X is None else X[self.history.domain.violation(X) == 0]
        if not len(X):
            return None
        gap, index = self.clearance(X, level).max(0)
        return X[index] if gap > MIN_SEPARATION else None

    def fill_space(self, levels: list[int]) -> bool:
        """Propose an untried design at the first of `levels` that has one.

        Return whether there was one. If there is none, and the batch is empty, the study ends.
        """
        for level in levels:
            if (x := self.farthest(level)) is not None:
                self.add(x, level)
                return True
        if not self.proposals:
            raise self.exhausted()
        return False

    def exhausted(self) -> Exhausted:
        """Return why nothing is left to run. Only of few designs is it known that all have been."""
        if isinstance(self.history.domain, Lattice):
            return Exhausted()
        return Exhausted("no further design was found that keeps the rules")
