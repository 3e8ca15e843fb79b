"""One step under tolerances: fit, choose a design, choose the part to run and its fidelity."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torch import Tensor

from mfbo.methods.fidelities import Fidelity
from mfbo.methods.parts.batch import TRIED, Batch, Run
from mfbo.methods.parts.search import Found, Search, brief_search
from mfbo.methods.protocol import State
from mfbo.methods.tolerances.problem import StudyProblem, front_shares
from mfbo.reliability import LogReliabilityGain

_SOLVED = 5e-4  # of the design's ranges: an error that is not worth a run while another is larger
_OPTIMISM = 2.0  # deviations, by which a design that is explored may be better than predicted
_EXPLORING = 4  # one step in so many looks at such a design
# The cost of cheap runs, in top runs: before the first top run for each input, and between two.
_LEAD, _IN_A_ROW = 0.4, 1.5
_MOST_IN_A_ROW = 10  # for each input, however little they cost


@dataclass
class ToleranceState:
    """What is kept between calls: the last fits, and the best design for each aim of a front."""

    fits: State = field(default_factory=dict)
    search: State = field(default_factory=dict)
    designs: list[list[float]] = field(default_factory=list)
    steps: int = 0
    value: float | None = None  # the first objective's measure at the first of those designs


class ToleranceSteps:
    """Makes the proposals of one call, at the `fidelities` that are worth running."""

    def __init__(self, batch: Batch, state: ToleranceState, fidelities: list[Fidelity]) -> None:
        self.batch, self.history, self.state = batch, batch.history, state
        self.fidelities = fidelities
        self.search: Search = brief_search(batch, state.search)
        self.problem = StudyProblem(self.history, state.fits, self.search.failures)
        self.aims = len(front_shares(self.history.objectives))
        self._gains: dict[tuple[int, bool], LogReliabilityGain] = {}

    def step(self) -> bool:
        """Propose one run. Return False if none was found that may be run."""
        if not self.history.learned:
            return False
        index, turn = self.state.steps % self.aims, self.state.steps // self.aims
        self.state.steps += 1
        gain = self._gain(index, explores=False)
        # Each limit that is active needs a top run of its own, and the last runs confirm them.
        confirming = max(float(gain.active), 1) * self.aims
        is_ending = self.batch.left < (confirming + 1) * self.history.costs[-1]
        fidelities = self._open_fidelities(is_ending)
        # Until the best design is solved, only cheap runs are spent on others, if there are any.
        exploring = [own for own in fidelities if own in (self.fidelities[:-1] or self.fidelities)]
        if not is_ending and gain.error < _SOLVED:
            gain = self._less_known(gain, index)
        elif not is_ending and exploring and turn % _EXPLORING == _EXPLORING - 1:
            gain, fidelities = self._less_known(gain, index), exploring
        gain.set_X_pending(self.batch.pending_inputs())
        highest = self.history.fidelities.affordable(self.batch.left)[-1:]
        return self._propose(gain, fidelities) or self._propose(gain, highest)

    def _propose(self, gain: LogReliabilityGain, fidelities: list[Fidelity]) -> bool:
        runs = [(self._best_run(gain, own), own) for own in fidelities]
        if not (found := [(run.score, fidelity, run) for run, fidelity in runs if run]):
            return False
        _, fidelity, run = max(found, key=lambda own: own[:2])
        self.batch.add_run(Run(run.point, fidelity))
        return True

    def _less_known(self, gain: LogReliabilityGain, index: int) -> LogReliabilityGain:
        """Return the criterion of a design that might be better, if its error is the larger."""
        return max(gain, self._gain(index, explores=True), key=lambda own: float(own.error))

    def _gain(self, index: int, *, explores: bool) -> LogReliabilityGain:
        """Return the criterion for the best design of an aim, or for one that might be better."""
        if (index, explores) not in self._gains:
            point = self._hopeful_design(index) if explores else self._best_design(index)
            self._gains[index, explores] = LogReliabilityGain(
                self.problem, point, costs=self._costs
            )
        return self._gains[index, explores]

    def _best_design(self, index: int) -> Tensor:
        problem, state = self.problem, self.state
        aim = problem.aim_of(index, self._known[: self.history.objectives])
        if index < len(state.designs):
            point = problem.refine(self._known[index], aim).point
        else:
            point = problem.search(problem.recent_points(16), aim, descents=2).point
        state.designs[index : index + 1] = [problem.plain(point)]
        if not index:
            state.value = float(problem.measures(point, problem.samples(point))[0][0])
        return point

    def _hopeful_design(self, index: int) -> Tensor:
        """Return the best design if the models err in its favour. It may replace the best one."""
        problem, best = self.problem, self._known[index]
        aim = problem.aim_of(index, self._known[: self.history.objectives])
        point = problem.search(best.unsqueeze(0), aim, -_OPTIMISM, descents=1).point
        better = min((problem.refine(x, aim) for x in (best, point)), key=lambda own: own.merit)
        self.state.designs[index] = problem.plain(better.point)
        return point

    @property
    def _known(self) -> Tensor:
        designs = np.array(self.state.designs, float).reshape(-1, self.problem.domain.dim)
        return self.history.tensor(designs)

    def _open_fidelities(self, is_ending: bool) -> list[Fidelity]:
        """Return those of the next run. The cheap ones lead, and then a top run is due at times."""
        history, places = self.history, self.batch.places(*TRIED)
        *cheap, highest = history.fidelities.affordable(self.batch.left)
        cheap = [own for own in cheap if own in self.fidelities]
        if is_ending:  # only what is left over beside the last top runs
            return [own for own in cheap if own.cost <= self.batch.left % highest.cost] or [highest]
        since = self.batch.since_top()
        has_top, dim = len(since) < len(places), history.domain.dim
        spent = history.fidelities.costs_at(since).sum() / highest.cost
        allowed = _IN_A_ROW if has_top else max(_LEAD * dim, _IN_A_ROW)
        if not cheap or spent >= allowed or len(since) >= _MOST_IN_A_ROW * dim:
            return [highest]
        return [*cheap, highest] if has_top else cheap

    def _best_run(self, gain: LogReliabilityGain, fidelity: Fidelity) -> Found | None:
        """Return the best of the parts that decide, at a fidelity, among those that may be run."""
        history, domain = self.history, self.history.domain
        features = gain.deciding[:, :-1] if history.top else gain.deciding
        X = domain.snap(domain.designs(features).clamp(0, 1)).unique(dim=0)
        place = history.tensor(np.array(fidelity.place))

        def score(features: Tensor, _: Tensor) -> Tensor:
            return gain(history.inputs_at(features, place).unsqueeze(-2))

        found = self.search.among(score, fidelity.level, X)
        if found is None:  # all have been run, as may be without scatter, or are expected to fail
            X = domain.around(self.batch.generator, X.repeat(4, 1), 4 * len(X))
            found = self.search.among(score, fidelity.level, domain.snap(X.clamp(0, 1)))
        return found

    @cached_property
    def _candidates(self) -> Tensor:
        return self.history.tensor(np.array(self.history.fidelities.candidates, float)).T

    def _costs(self, X: Tensor) -> Tensor:
        _, places, costs = self._candidates
        return costs[(X[..., -1:] - places).abs().argmin(-1)]
