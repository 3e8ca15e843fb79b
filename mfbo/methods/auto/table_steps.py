"""One step in a table: fit, score every row that has not been run, choose a row and a fidelity."""

from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from mfbo.methods.auto import thompson
from mfbo.methods.auto.models import Models, ModelState
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Gains
from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import TRIED, Batch, Run
from mfbo.methods.protocol import Exhausted, State
from mfbo.models.kernels import squared_distances
from mfbo.models.tensors import entries_at_once, on_host
from mfbo.optim.sampling import uniform

_FIRST_RUNS, _FIRST_CHEAP_RUNS = 5, 10  # which are spread over the table before any model
_SAMPLED = 4096  # rows, among which those are chosen
_SHORTLIST = 64  # the rows that promise most at the top, for which each fidelity is weighed
_FOR_EACH = 4  # more of those, for each run of a large batch
_IN_A_ROW = 3.0  # top runs' worth of cheap ones, after which a top run is due


@dataclass
class TableState:
    fits: State = field(default_factory=dict)


def is_one_table(history: History) -> bool:
    return history.domain.dim == 1 and bool(history.domain.embeddings)


class TableSteps:
    """Makes the proposals of one call, at the `fidelities` that are worth running.

    Rows have no order, so nothing here measures a distance on the cube.
    """

    def __init__(self, batch: Batch, state: TableState, fidelities: list[Fidelity]) -> None:
        self.batch, self.history, self.worthwhile = batch, batch.history, fidelities
        self.count = self.history.domain.categories[0]
        # What the features do not explain is the row's own, and comes again at each fidelity.
        noisy = bool(self.history.noisy)
        self.models = Models(self.history, ModelState(whole=state.fits), None, noisy=noisy)
        self._shortlist: ndarray | None = None

    def step(self) -> bool:
        """Propose one run, or close the batch if no row is left."""
        history, runs = self.history, self.history.runs
        *cheap, highest = history.fidelities.affordable(self.batch.left)
        cheap = [own for own in cheap if own in self.worthwhile]
        if not self._open(highest).any():
            if self.batch.proposals:
                self.batch.n = len(self.batch.proposals)
                return True
            allowed = " that the rules allow" * (history.domain.slack is not None)
            raise Exhausted(f"every row of the table{allowed} has been run")
        can_model = all(runs.has(output).any() for output in range(history.outputs))
        first_runs = _FIRST_CHEAP_RUNS if cheap else _FIRST_RUNS
        tried = self.batch.levels_of(Status.DONE, Status.PENDING)
        if len(tried) < min(first_runs, self.count // 2) or not can_model:
            # An output that no cheap run gives needs a top run.
            is_enough = runs.done.sum() >= first_runs
            fidelity = next((f for f in cheap if not is_enough and self._open(f).any()), highest)
            row = self._spread_row(fidelity)
        elif self.batch.is_large:
            self._fill_by_thompson([*cheap[:1], highest])
            return True
        else:
            row, fidelity = self._best_run([*cheap * (not self._is_top_due()), highest])
        self._add(row, fidelity)
        return True

    def _add(self, row: int, fidelity: Fidelity) -> None:
        self.batch.add_run(Run(np.array([(row + 0.5) / self.count]), fidelity))

    def _fill_by_thompson(self, fidelities: list[Fidelity]) -> None:
        """Propose one top run or more, and cheap ones, from among the rows that promise most."""
        batch, goal, highest = self.batch, self.models.whole(with_top=True), fidelities[-1]
        gains = goal.gains(goal.depth(), None, fidelities)
        shortlist = self._most_promising(gains, np.flatnonzero(self._open(highest)), _FOR_EACH)
        plan = thompson.planned_fidelities(batch, fidelities)
        for fidelity in dict.fromkeys(plan):
            rows = shortlist[(self._open(fidelity) & self._open(highest))[shortlist]]
            features, count = self._features(rows), plan.count(fidelity)
            for index in thompson.best_of_paths(batch, goal, features, count):
                self._add(int(rows[index]), fidelity)

    def _best_run(self, fidelities: list[Fidelity]) -> tuple[int, Fidelity]:
        """Return the row and the fidelity that promise most for their cost."""
        history, goal = self.history, self.models.whole(with_top=True)
        gains = goal.gains(goal.depth(), self.batch.pending_inputs(), fidelities)
        is_open = self._open(fidelities[-1])
        if self._shortlist is None or not is_open[self._shortlist].any():
            self._shortlist = self._most_promising(gains, np.flatnonzero(is_open))
        found = []
        for fidelity in fidelities:
            rows = self._shortlist[(self._open(fidelity) & is_open)[self._shortlist]]
            if len(rows):
                X = history.inputs_at(
                    self._features(rows), history.tensor(np.array(fidelity.place))
                )
                scores = on_host(gains.criterion.scores(X.unsqueeze(-2))).ravel()
                scores = np.nan_to_num(scores, nan=-np.inf)
                found.append((scores.max(), fidelity, int(rows[scores.argmax()])))
        _, fidelity, row = max(found)
        return row, fidelity

    def _most_promising(self, gains: Gains, rows: ndarray, each: int = 1) -> ndarray:
        """Return as top runs the best of these rows with a cheap run, and the best without.

        Of both kinds there are at least `each` for a run of the batch.
        """
        history, score = self.history, gains.score()
        matrix = self._matrix()
        slices = matrix.split(max(entries_at_once(history.device) // matrix.shape[1], 1))
        scores = on_host(torch.cat([score(features, features) for features in slices]))[rows]
        scores = np.nan_to_num(scores, nan=-np.inf)
        has_run = np.isin(rows, self._rows(self.batch.designs(*TRIED)))
        count = _SHORTLIST + int(min(each * self.batch.n, self.count))

        def best(among: ndarray) -> ndarray:
            own = np.flatnonzero(among)
            return own[np.argpartition(-scores[own], count)[:count]] if len(own) > count else own

        return rows[np.concatenate([best(has_run), best(~has_run)])]

    def _spread_row(self, fidelity: Fidelity) -> int:
        """Return a random row, the likelier the farther its features are from those of all runs."""
        generator, rows = self.batch.generator, np.flatnonzero(self._open(fidelity))
        if len(rows) > _SAMPLED:
            rows = rows[on_host(uniform(generator, _SAMPLED) * len(rows)).astype(int)]
        draws, tried = uniform(generator, len(rows)), self._rows(self.batch.designs(*TRIED))
        if len(tried):
            gaps = squared_distances(self._features(rows), self._features(tried)).amin(-1)
            draws = draws.log() / gaps.clamp_min(1e-12)  # a draw in proportion to the squared gap
        return int(rows[int(draws.argmax())])

    def _open(self, fidelity: Fidelity) -> ndarray:
        """Return the mask of the rows that may be run at a fidelity. Only noise allows a repeat."""
        batch, is_open = self.batch, self.history.domain.allowed_rows.copy()
        barred = (Status.PENDING, Status.FAILED) if self.history.noisy else TRIED
        is_open[self._rows(batch.designs(*barred)[batch.levels_of(*barred) == fidelity.level])] = (
            False
        )
        return is_open

    def _is_top_due(self) -> bool:
        since, fidelities = self.batch.since_top(), self.history.fidelities
        return bool(fidelities.costs_at(since).sum() >= _IN_A_ROW * fidelities.target.cost)

    def _rows(self, X: ndarray) -> ndarray:
        return (X[:, 0] * self.count).astype(int)

    def _features(self, rows: ndarray) -> Tensor:
        return self._matrix()[self.history.tensor(rows)]

    def _matrix(self) -> Tensor:
        """Return the `n x f` features of all rows, which go to the device only once."""
        history = self.history
        if "rows" not in history.scratch:
            history.scratch["rows"] = history.tensor(history.domain.embeddings[0].matrix)
        return history.scratch["rows"]
