"""Cross-validate a candidate by going on from its fits at a lower resource."""

import pickle
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection._validation import (
    _fit_and_score,
    _insert_error_scores,
    _warn_or_raise_about_fit_failures,
)
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from mfbo.spec.trial import Trial

_BY_HISTOGRAM = HistGradientBoostingClassifier, HistGradientBoostingRegressor


def can_warm_start(estimator: Any, resource: str, searched: Iterable[str]) -> bool:
    """Return whether a fit can go on to more of a resource, whatever the `searched` parameters."""
    *path, name = resource.split("__")
    parameters = estimator.get_params()
    if any(own.endswith("warm_start") or hasattr(parameters.get(own), "fit") for own in searched):
        return False
    for step in path:
        # Any other wrapper clones what it holds, and so forgets the fit.
        if not isinstance(estimator, Pipeline) or estimator.steps[-1][0] != step:
            return False
        # The steps before are fitted anew, and must give the same features again.
        earlier = Pipeline([*estimator.steps[:-1], (step, "passthrough")]).get_params()
        seeds = (value for key, value in earlier.items() if key.endswith("random_state"))
        if not all(isinstance(seed, Integral) for seed in seeds):
            return False
        estimator = estimator.steps[-1][1]
    return name in ("n_estimators", "max_iter") and "warm_start" in estimator.get_params(deep=False)


class WarmFits:
    """Does what scikit-learn's search does for a batch, and keeps the paused fits on disk."""

    def __init__(self, search: Any, X: Any, y: Any, routed: Any) -> None:
        self.search, self.X, self.y = search, X, y
        self._options = {
            "scorer": search._get_scorers()[0],
            "fit_params": routed.estimator.fit,
            "score_params": routed.scorer.score,
            "return_train_score": search.return_train_score,
            "return_n_test_samples": True,
            "return_times": True,
            "return_estimator": True,
            "error_score": search.error_score,
            "verbose": search.verbose,
            "caller": search,
        }
        self._folder = tempfile.TemporaryDirectory(prefix="mfbo-")

    def close(self) -> None:
        self._folder.cleanup()

    def evaluate(
        self, trials: list[Trial], candidates: list[dict[str, Any]], splits: list, context: Any
    ) -> list[dict[str, Any]]:
        """Return the record of each fold of each candidate. Raise if all their fits fail."""
        search = self.search
        fits = list(product(zip(trials, candidates, strict=True), enumerate(splits)))
        contexts = [
            context.subcontext(task_name="candidate-split-evaluation", task_id=index)
            for index in range(len(fits))
        ]
        folds = Parallel(n_jobs=search.n_jobs)(
            delayed(_fit_and_score)(
                self._estimator(trial, parameters, fold),
                self.X,
                self.y,
                train=train,
                test=test,
                parameters=None,
                callback_ctx=own,
                **self._options,
            )
            for ((trial, parameters), (fold, (train, test))), own in zip(
                fits, contexts, strict=True
            )
        )
        for ((trial, _), (fold, _)), record in zip(fits, folds, strict=True):
            estimator = record.pop("estimator")
            if record["fit_error"] is None and trial.fidelity != search.max_resources_:
                self._keep(estimator, self._file(trial.id, fold))
        _warn_or_raise_about_fit_failures(folds, search.error_score)
        if callable(search.scoring):
            _insert_error_scores(folds, search.error_score)
        return folds

    def _estimator(self, trial: Trial, parameters: dict[str, Any], fold: int) -> Any:
        """Return the estimator to fit: the one that has paused, or else a new one."""
        previous, name = trial.previous, self.search.resource.rpartition("__")[2]
        if previous is None or not (file := self._file(previous.id, fold)).exists():
            return clone(self.search.estimator).set_params(**clone(parameters, safe=False))
        estimator = pickle.loads(file.read_bytes())
        file.unlink()
        learner = _last_step(estimator)
        # An ensemble counts all its members, and any other only the iterations of one call.
        counts_all = name == "n_estimators" or isinstance(learner, _BY_HISTOGRAM)
        done = 0 if counts_all else int(previous.fidelity or 0)
        learner.set_params(**{name: int(trial.fidelity or 0) - done, "warm_start": True})
        return estimator

    def _keep(self, estimator: Any, file: Path) -> None:
        """Store a fit, unless it has stopped early: to go on would undo that."""
        learner = _last_step(estimator)
        asked = getattr(learner, self.search.resource.rpartition("__")[2])
        made = getattr(learner, "n_estimators_", getattr(learner, "n_iter_", asked))
        if made is None or np.max(made) >= asked:
            with suppress(TypeError, pickle.PicklingError):  # it is then fitted anew
                file.write_bytes(cloudpickle.dumps(estimator))

    def _file(self, trial_id: int, fold: int) -> Path:
        return Path(self._folder.name, f"{trial_id}-{fold}")


def _last_step(estimator: Any) -> Any:
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    return estimator
