"""The search within one `fit`: a study asks, and scikit-learn cross-validates."""

import warnings
from collections.abc import Callable
from statistics import fmean
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.exceptions import FitFailedWarning

from mfbo.integrations._sklearn_resource import NestedFolds
from mfbo.integrations._sklearn_space import ParameterSpace
from mfbo.spec.trial import Trial
from mfbo.study.study import Study, core_of

# Candidates that may fail before any has succeeded: until the rest run in full, and in all.
_SUSPECT, _HOPELESS = 3, 10


class OngoingFit:
    """A search under way.

    Its rows hold a candidate's parameters, resource, folds and mean score.
    """

    def __init__(
        self, search: Any, study: Study, space: ParameterSpace, splitter: NestedFolds, samples: int
    ) -> None:
        self.search, self.study, self.space = search, study, space
        self.splitter, self.samples = splitter, samples
        self.budget = core_of(study).settings.budget
        self.rows: list[tuple[dict[str, Any], int, list[dict[str, Any]], float]] = []
        self.folds: list[dict[str, Any]] = []
        self.results: dict[str, Any] = {}
        self.scores: dict[tuple, float] = {}
        self.errors: list[ValueError] = []

    def run(self, evaluate: Callable, context: Any) -> dict[str, Any]:
        width = max(1, effective_n_jobs(self.search.n_jobs) // max(self.search.n_splits_, 1))
        top = self.search.max_resources_
        while trials := self.study.ask(width, fidelity=top if self._all_failed(_SUSPECT) else None):
            for resource in self.search.n_resources_:
                if alike := [trial for trial in trials if trial.fidelity == resource]:
                    self._evaluate(evaluate, alike, resource, context)
            if self._all_failed(_HOPELESS):
                break
        if not self.folds:
            raise self.errors[0]
        full = [folds for _, resource, folds, _ in self.rows if resource == top]
        if all(fold["fit_error"] for folds in full for fold in folds):
            errors = [*self.errors, *(fold["fit_error"] for folds in full for fold in folds)]
            raise ValueError(
                f"All {len(full)} candidates at the full resource, {top}, have failed, so there "
                f"is no best one. {errors[-1] if errors else ''}"
            )
        example = next(fold for fold in self.folds if fold["fit_error"] is None)
        for _, _, folds, _ in self.rows:
            folds += [self._failed_fold(example)] * (self.search.n_splits_ - len(folds))
        if self.errors:
            message = f"{len(self.errors)} candidates failed, the first like this:{self.errors[0]}"
            warnings.warn(message, FitFailedWarning, stacklevel=2)
        return self.results

    def _all_failed(self, count: int) -> bool:
        return not self.folds and len(self.errors) >= count

    def _evaluate(
        self, evaluate: Callable, trials: list[Trial], resource: Any, context: Any
    ) -> None:
        search, splits = self.search, self.search.n_splits_
        keys = [(resource, *trial.x.items()) for trial in trials]
        new = {k: t.x for k, t in zip(keys, trials, strict=True) if k not in self.scores}
        own = {} if search.resource == "n_samples" else {search.resource: resource}
        candidates = [{**self.space.parameters(x), **own} for x in new.values()]
        self.splitter.share = 1.0 if own else resource / self.samples
        before = len(self.folds)
        if candidates:
            batch = context.subcontext(
                task_name="candidates",
                max_subtasks=len(candidates) * splits,
                sequential_subtasks=False,
            ).call_on_fit_task_begin(estimator=search)
            try:
                evaluate(candidates, self.splitter, callback_ctx=batch)
            except ValueError as error:
                if search.error_score == "raise" or "fits failed" not in str(error):
                    raise
                self.errors.append(error)
            batch.call_on_fit_task_end(estimator=search)
        for index, (key, parameters) in enumerate(zip(new, candidates, strict=True)):
            folds = self.folds[before + index * splits : before + (index + 1) * splits]
            fitted = any(fold["fit_error"] is None for fold in folds)
            self.scores[key] = fmean(map(self._score, folds)) if fitted else np.nan
            self.rows.append((parameters, resource, folds, self.scores[key]))
        for key, trial in zip(keys, trials, strict=True):
            self.study.tell(trial, self.scores[key])
        if search.verbose:
            for key, parameters in zip(new, candidates, strict=True):
                print(
                    f"{search.resource}={resource} of {search.max_resources_}: "
                    f"score={self.scores[key]:.6g}, "
                    f"budget {self.study.cost:.3g} of {self.budget:g} spent, {parameters}"
                )

    def _score(self, fold: dict[str, Any]) -> float:
        scores = fold["test_scores"]
        if not isinstance(scores, dict):
            return scores
        if self.search.refit not in scores:
            raise ValueError(f"With several metrics, refit must name one of {list(scores)}.")
        return scores[self.search.refit]

    def _failed_fold(self, example: dict[str, Any]) -> dict[str, Any]:
        fold = {**example, "fit_time": 0.0, "score_time": 0.0}
        score = self.search.error_score
        for key in {"test_scores", "train_scores"} & set(fold):
            fold[key] = dict.fromkeys(fold[key], score) if isinstance(fold[key], dict) else score
        return fold
