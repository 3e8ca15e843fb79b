"""One step for a surrogate alone: the run that cuts its error over the whole space most."""

from dataclasses import dataclass, field

import numpy as np
import torch
from botorch.models.model import ModelList
from torch import Tensor

from mfbo.acquisitions.multi_fidelity import ROUNDING
from mfbo.acquisitions.view import OutputView
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.parts.batch import TRIED, Batch, Run
from mfbo.methods.parts.kriging import fit_outputs
from mfbo.methods.parts.noise import variations
from mfbo.methods.parts.search import brief_search
from mfbo.methods.protocol import State

_TARGETS = 256  # points over which the error is averaged
_CANDIDATES = 192  # runs that are weighed
_TO_COMPARE = 3  # top runs. Two would fit any cheap model, and then none would seem needed
_IN_A_ROW = 3.0  # top runs' worth of cheap ones, after which a top run is due
_PARTNER_COST = 0.2  # the most, in top runs, that a cheap run of the same design may add to one


@dataclass
class RefinementState:
    fits: State = field(default_factory=dict)
    search: State = field(default_factory=dict)


class RefinementSteps:
    """Scores a run by the integrated variance that it removes for its cost (Cohn 1996).

    The outputs count alike, each as a share of its own variance.
    """

    def __init__(self, batch: Batch, state: RefinementState, fidelities: list[Fidelity]) -> None:
        self.batch, self.history, self.worthwhile = batch, batch.history, fidelities
        history, runs = batch.history, batch.history.runs
        self.search = brief_search(batch, state.search)
        untried = [k for k in range(history.top) if k not in runs.level[runs.done]]
        options = {"noisy": history.noisy, "more_levels": [*untried, history.top], "warp": True}
        rows = {column: runs.has(column) for column in history.learned}
        model = ModelList(
            *fit_outputs(history, rows, state.fits, is_brief=False, widen="nearby", **options)
        )
        self.views = [OutputView(model, index=k) for k in range(len(rows))]
        self.sizes = variations(history)[history.learned].clip(1e-300).tolist()
        targets = history.domain.sample(batch.generator, _TARGETS)
        self.targets = history.inputs(history.domain.features(targets), history.top)

    def step(self) -> bool:
        """Propose one run. Return False if none was found that may be run."""
        if partner := self._partner():
            self.batch.add_run(partner)
            return True
        X, found = self.batch.candidates(_CANDIDATES), []
        for fidelity in self._open_fidelities():
            place = self.history.tensor(np.array(fidelity.place))

            def score(features: Tensor, _: Tensor, place: Tensor = place) -> Tensor:
                return self._removed(self.history.inputs_at(features[0], place)).unsqueeze(0)

            if run := self.search.among(score, fidelity.level, X):
                found.append((run.score / fidelity.cost, fidelity, run))
        if not found:
            return False
        _, fidelity, run = max(found, key=lambda own: own[:2])
        self.batch.add_run(Run(run.point, fidelity))
        return True

    def _partner(self) -> Run | None:
        """Return a cheap run of the design that has just had a top run, if it has none.

        Such a pair shows how the levels differ. The score cannot see that gain, since it takes the
        fitted relation between them for certain.
        """
        cheapest, top = self.worthwhile[0], self.worthwhile[-1]
        is_open = cheapest in self.history.fidelities.affordable(self.batch.left)
        follows_top = self.batch.places(*TRIED)[-1] == 1
        if not (is_open and follows_top and cheapest.cost <= _PARTNER_COST * top.cost):
            return None
        last = self.history.tensor(self.batch.designs(*TRIED)[-1:])
        run = self.search.among(lambda points, _: 0 * points[..., 0], cheapest.level, last)
        return run and Run(run.point, cheapest)

    def _open_fidelities(self) -> list[Fidelity]:
        fidelities, places = self.history.fidelities, self.batch.places(*TRIED)
        *cheap, highest = fidelities.affordable(self.batch.left)
        is_due = fidelities.costs_at(self.batch.since_top()).sum() >= _IN_A_ROW * highest.cost
        if is_due or (places == 1).sum() < _TO_COMPARE:
            return [highest]
        return [*(own for own in cheap if own in self.worthwhile), highest]

    def _removed(self, X: Tensor) -> Tensor:
        """Return the share of the outputs' variances that each of `n x inputs` runs removes."""
        total, count = torch.zeros_like(X[:, 0]), len(self.targets)
        for view, size in zip(self.views, self.sizes, strict=True):
            view.believe(self.batch.pending_inputs())
            mean, covariance, noise, jitter = view.joint_normal(torch.cat([self.targets, X]))
            observed = (covariance.diagonal() + noise + ROUNDING * jitter)[count:]
            slopes = 1.0 if view.warp is None else view.warp.at(-1).log_slope(mean[:count]).exp()
            removed = (covariance[count:, :count] * slopes / size).square().mean(-1) / observed
            total = total + removed * view.has_level(X)
        return total
