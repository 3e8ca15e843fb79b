"""Maximize a method's score over the designs that may be run."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from mfbo.methods.domain import MIN_SEPARATION
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.failures import FailureModel, learn_failures, near_blind_failures
from mfbo.methods.parts.kriging import warm_starts_of
from mfbo.methods.protocol import State
from mfbo.models.kernels import squared_distances
from mfbo.models.tensors import constant, download
from mfbo.optim.cube import GPU_POPULATION
from mfbo.optim.population import PopulationSearch
from mfbo.optim.slime import ISMA

Score = Callable[[Tensor, Tensor], Tensor]  # `runs x n x features`, `runs x n` levels -> `runs x n`
_BARRED = -1e100  # below any score; times 1 + the violation, so that a search can find its way out


class Found(NamedTuple):
    x: Tensor  # d
    level: int
    score: float
    point: ndarray  # the same design on the host

    @classmethod
    def each(cls, X: Tensor, levels: Sequence[int], scores: Tensor) -> list["Found"]:
        """Return those of `n x d` designs that are not barred."""
        points, values = download(X, scores)
        return [
            cls(*own)
            for own in zip(X, levels, values.tolist(), points, strict=True)
            if own[2] > _BARRED
        ]


class Search:
    """Scores are taken at the rounded design. Barred are designs that break a rule, are expected
    to fail, or have been tried at that level.
    """

    def __init__(
        self,
        batch: Batch,
        optimizer: PopulationSearch,
        *,
        state: State | None = None,
        **effort: Any,
    ) -> None:
        self.state = {} if state is None else state
        self.batch, self.optimizer, self.effort = batch, optimizer, effort
        self.history, self.domain = batch.history, batch.history.domain

    @cached_property
    def failures(self) -> FailureModel | None:
        learned = learn_failures(self.history, self.state.get("failures"))
        self.state["failures"] = learned and warm_starts_of(self.history, learned.output.model)[0]
        return learned

    def best(self, score: Score, levels: Sequence[int], **options: Any) -> Found | None:
        """Return the best design over all `levels`, of which the higher wins a tie."""
        found = self.by_level(score, levels, **options)
        return max(found, key=lambda f: (f.score, f.level), default=None)

    def by_level(
        self,
        score: Score,
        levels: Sequence[int],
        *,
        box: Tensor | None = None,
        initial: Tensor | None = None,
        repeats: bool = False,
    ) -> list[Found]:
        """Return the best design at each of `levels` that has one, within the `2 x d` box.

        `initial` adds `n x d` candidates, and `repeats` admits designs that were tried.
        """
        # Among real numbers a repeat is rare, so it is only barred once it has come up.
        barred = bool(self.domain.discrete) and not repeats
        found = self._run(score, levels, box, initial, bar_tried=barred)
        if repeats or barred or all(self.batch.is_new(f.point, f.level) for f in found):
            return found
        return self._run(score, levels, box, initial, bar_tried=True)

    def among(self, score: Score, level: int, X: Tensor) -> Found | None:
        """Return the best of `n x d` designs that may be run at a level."""
        if not len(X):
            return None
        value, index = self._guarded(score, [level], bar_tried=True)(X.unsqueeze(0)).max(-1)
        return next(iter(Found.each(X[index], [level], value)), None)

    def allowed(self, X: Tensor, level: int) -> Tensor:
        """Return those of `n x d` designs that may be run at a level."""
        new_only = not self.history.noisy
        guarded = self._guarded(lambda points, _: 0 * points[..., 0], [level], bar_tried=new_only)
        return X[guarded(X.unsqueeze(0))[0] > _BARRED]

    def farthest(self, level: int, X: Tensor) -> Found | None:
        """Return the one of `n x d` designs, if allowed, farthest from those tried at a level."""
        clearance = self.batch.clearance(X, level).clamp_max(1e3).unsqueeze(0)
        return self.among(lambda *_: clearance, level, X)

    def _run(
        self,
        score: Score,
        levels: Sequence[int],
        box: Tensor | None,
        initial: Tensor | None,
        *,
        bar_tried: bool,
    ) -> list[Found]:
        guarded = self._guarded(score, levels, bar_tried=bar_tried)
        options = {"box": box, "initial": initial, **self.effort}
        X, values = self.domain.maximize(
            guarded, len(levels), self.optimizer, self.batch.generator, **options
        )
        return Found.each(X, levels, values)

    def _guarded(
        self, score: Score, levels: Sequence[int], *, bar_tried: bool
    ) -> Callable[[Tensor], Tensor]:
        """Return a map from `levels x n x d` designs to scores, the barred ones' the lowest."""
        domain, failures = self.domain, self.failures
        level_column = constant(tuple(levels), self.history.device, torch.long).unsqueeze(-1)
        avoided = near_blind_failures(self.history) if self.history.top in levels else None
        tried = [self.batch.tried(level) for level in levels] if bar_tried else []

        def guarded(X: Tensor) -> Tensor:
            features = domain.features(X)
            level = level_column.expand(X.shape[:-1])
            value = score(features, level)
            if not (domain.slack or failures or tried or avoided):
                return value
            violation = domain.violation(X)
            if failures:
                violation = violation + failures.risk(features, level)
            if avoided:
                violation = violation + avoided(X.detach()) * (level == self.history.top)
            if tried:
                violation = violation + torch.stack(list(map(_repeated, X.detach(), tried)))
            return value.where(violation == 0, _BARRED * (1 + violation))

        return guarded


def brief_search(batch: Batch, state: State) -> Search:
    """Return a search of little effort, for a score that peaks in a small box or near a run."""
    search = ISMA(population=16, generations=0)
    samples = 192
    starts = 3
    if batch.history.on_gpu:  # on a CPU, generations gain less than the same time in Newton steps
        search = ISMA(population=GPU_POPULATION, generations=2)
        samples = 4096
        starts = 16
    steps = 3 + batch.history.domain.dim // 16
    return Search(
        batch, search, state=state, raw_samples=samples, num_polished=starts, newton_steps=steps
    )


def _repeated(X: Tensor, tried: Tensor) -> Tensor:
    """Return 1 for each of `n x d` points that is among `m x d`, else 0."""
    return (squared_distances(X, tried) < (2 * MIN_SEPARATION) ** 2).any(-1).to(X)


def as_score(history: History, *terms: Callable[[Tensor], Tensor]) -> Score:
    """Return the sum of acquisitions of `batch x 1 x inputs` points, as a search takes it."""

    def score(features: Tensor, level: Tensor) -> Tensor:
        X = history.inputs(features, level).unsqueeze(-2)
        return torch.stack([term(X).view(level.shape) for term in terms]).sum(0)

    return score


def near_best(batch: Batch, level: int, count: int = 96) -> Tensor | None:
    """Return `count x d` points around a level's best run, if it has one."""
    history, row = batch.history, batch.history.best_row(level)
    return None if row is None else history.domain.around(batch.generator, history.X[row], count)
