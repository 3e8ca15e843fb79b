"""The search within one `fit`: a study asks, and scikit-learn cross-validates."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.exceptions import FitFailedWarning

from mfbo.integrations._sklearn_resource import NestedFolds
from mfbo.integrations._sklearn_space import ParameterSpace
from mfbo.integrations._sklearn_warm_start import WarmFits
from mfbo.spec.objectives import MOST_OBJECTIVES
from mfbo.spec.trial import Trial
from mfbo.study.study import Study, core_of

# Candidates that may fail before any has succeeded: until the rest run in full, and in all.
_SUSPECT, _HOPELESS = 3, 10


class Row(NamedTuple):
    """A candidate at one resource. It has no folds if all its fits failed."""

    parameters: dict[str, Any]
    resource: int
    folds: list[dict[str, Any]]


class OngoingFit:
    """A search under way. `new_study` takes further arguments of `Study`."""

    def __init__(
        self,
        search: Any,
        new_study: Callable[..., Study],
        space: ParameterSpace,
        splitter: NestedFolds,
        samples: int,
        warm: WarmFits | None,
    ) -> None:
        self.search, self.new_study, self.space = search, new_study, space
        self.splitter, self.samples, self.warm = splitter, samples, warm
        self.study = new_study()
        self.budget = core_of(self.study).settings.budget
        self.rows: list[Row] = []
        self.folds: list[dict[str, Any]] = []
        self.results: dict[str, Any] = {}
        self.scores: dict[
            tuple, dict[str, float]
        ] = {}  # the metrics' means, by resource and design
        self.metrics: list[str] = []  # those that the study maximizes, once a candidate has scored
        self.errors: list[ValueError] = []

    def run(self, evaluate: Callable, context: Any) -> dict[str, Any]:
        width = max(1, effective_n_jobs(self.search.n_jobs) // max(self.search.n_splits_, 1))
        top = self.search.max_resources_
        while trials := self.study.ask(width, fidelity=top if self._all_failed(_SUSPECT) else None):
            for resource in self.search.n_resources_:
                if alike := [trial for trial in trials if trial.fidelity == resource]:
                    self._evaluate(evaluate, alike, resource, context)
            self._tell(trials)
            if self._all_failed(_HOPELESS):
                break
        if not self.folds:
            raise self.errors[0]
        full = [row.folds for row in self.rows if row.resource == top]
        if all(fold["fit_error"] for folds in full for fold in folds):
            errors = [*self.errors, *(fold["fit_error"] for folds in full for fold in folds)]
            raise ValueError(
                f"All {len(full)} candidates at the full resource, {top}, have failed, so there "
                f"is no best one. {errors[-1] if errors else ''}"
            )
        example = next(fold for fold in self.folds if fold["fit_error"] is None)
        for row in self.rows:
            row.folds.extend(
                [self._failed_fold(example)] * (self.search.n_splits_ - len(row.folds))
            )
        if self.errors:
            message = f"{len(self.errors)} candidates failed, the first like this:{self.errors[0]}"
            warnings.warn(message, FitFailedWarning, stacklevel=2)
        return self.results

    def _all_failed(self, count: int) -> bool:
        return not self.metrics and len(self.rows) >= count

    def _evaluate(
        self, evaluate: Callable, trials: list[Trial], resource: Any, context: Any
    ) -> None:
        search, splits = self.search, self.search.n_splits_
        new = {_key(trial): trial for trial in trials if _key(trial) not in self.scores}
        own = {} if search.resource == "n_samples" else {search.resource: resource}
        candidates = [{**self.space.parameters(trial.x), **own} for trial in new.values()]
        self.splitter.share = 1.0 if own else resource / self.samples
        before = len(self.folds)
        if candidates:
            batch = context.subcontext(
                task_name="candidates",
                max_subtasks=len(candidates) * splits,
                sequential_subtasks=False,
            ).call_on_fit_task_begin(estimator=search)
            try:
                # The base class learns the scorer's metrics from a batch of its own.
                if self.warm and self.folds:
                    rows = list(self.splitter.split())
                    self.folds += self.warm.evaluate([*new.values()], candidates, rows, batch)
                else:
                    evaluate(candidates, self.splitter, callback_ctx=batch)
            except ValueError as error:
                if search.error_score == "raise" or "fits failed" not in str(error):
                    raise
                self.errors.append(error)
            batch.call_on_fit_task_end(estimator=search)
        for index, (key, parameters) in enumerate(zip(new, candidates, strict=True)):
            folds = self.folds[before + index * splits : before + (index + 1) * splits]
            self.scores[key] = _mean_scores(folds)
            self.rows.append(Row(parameters, resource, folds))
        if search.verbose:
            spent = self.study.cost + sum(trial.cost for trial in trials)
            for key, parameters in zip(new, candidates, strict=True):
                scores = self.scores[key] or {"score": np.nan}
                shown = "".join(f"{name}={score:.6g}, " for name, score in scores.items())
                print(
                    f"{search.resource}={resource} of {search.max_resources_}: {shown}"
                    f"budget {spent:.3g} of {self.budget:g} spent, {parameters}"
                )

    def _tell(self, trials: list[Trial]) -> None:
        if not self.metrics:
            self.metrics = next(filter(None, map(self._metrics_among, self.scores.values())), [])
            if len(self.metrics) > 1:
                # Only a result shows a scorer's metrics, so the search for their front starts now.
                self.study = self.new_study(objective=list(_names(self.metrics)), method="auto")
                return
        for trial in trials:
            scores = self.scores[_key(trial)]
            outputs = {own: scores.get(name, np.nan) for own, name in _names(self.metrics).items()}
            self.study.tell(trial, outputs or None)

    def _metrics_among(self, scores: dict[str, float]) -> list[str]:
        """Return the metric that `refit` names, or else all, since it may choose by any."""
        refit = self.search.refit
        if scores and list(scores) != ["score"]:
            self.search._check_refit_for_multimetric(scores)
        names = [refit] if isinstance(refit, str) and refit in scores else list(scores)
        return [name for name in names if np.isfinite(scores[name])][:MOST_OBJECTIVES]

    def _failed_fold(self, example: dict[str, Any]) -> dict[str, Any]:
        fold = {**example, "fit_time": 0.0, "score_time": 0.0}
        score = self.search.error_score
        for key in {"test_scores", "train_scores"} & set(fold):
            fold[key] = dict.fromkeys(fold[key], score) if isinstance(fold[key], dict) else score
        return fold


def _key(trial: Trial) -> tuple:
    return trial.fidelity, *trial.x.items()


def _names(metrics: list[str]) -> dict[str, str]:
    """Return the metrics by their names in the study, which reserves some names for itself."""
    return {f"score {index}": name for index, name in enumerate(metrics)}


def _mean_scores(folds: list[dict[str, Any]]) -> dict[str, float]:
    """Return each metric's mean over a candidate's folds, or nothing if no fit has worked."""
    if all(fold["fit_error"] for fold in folds):
        return {}
    scores = [fold["test_scores"] for fold in folds]
    named = [own if isinstance(own, dict) else {"score": own} for own in scores]
    return {name: float(np.mean([own[name] for own in named])) for name in named[0]}
