"""A multi-fidelity search over an estimator's parameters, for scikit-learn."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from mfbo.extras import require

require("sklearn", "sklearn")

from scipy.stats import rankdata
from sklearn.base import is_classifier
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import _num_samples

from mfbo.integrations._sklearn_fit import OngoingFit
from mfbo.integrations._sklearn_resource import NestedFolds, resource_levels
from mfbo.integrations._sklearn_space import ParameterSpace
from mfbo.integrations._sklearn_warm_start import WarmFits, can_warm_start
from mfbo.methods.curves import CurvePolicy
from mfbo.study.study import Study

__all__ = ["MultiFidelitySearchCV"]

_USUAL_BUDGET = 20.0


def _count_or(*words: str) -> list[Any]:
    return [Interval(Integral, 1, None, closed="left"), StrOptions(set(words))]


class MultiFidelitySearchCV(BaseSearchCV):
    """A drop-in for `HalvingRandomSearchCV` that chooses candidates and resources by a model.

    Arguments that are not listed are that class's. So are `best_params_`, `best_estimator_`,
    `best_score_`, `cv_results_` and `n_resources_`. The best candidate ran at the full resource.

    Args:
        budget: In full fits: one candidate, cross-validated at `max_resources`, costs 1, and at a
            share of it that share. By default 20, or what halving `n_candidates` would spend. A fit
            that goes on by `warm_start` costs only what it adds.
        factor: Between the resources of neighbouring levels, counted down from `max_resources`.
        min_resources: A number gives up to four levels, down to it. By default there are three.
        aggressive_elimination: Accepted, and has no effect.
        verbose: From 1, a line for each candidate with its resource, score and the budget spent.
        device: Where mfbo's own model runs, as in `mfbo.Study`. The estimator is not moved.
        n_iter: Refused, since candidates differ in cost: give `budget`.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **{k: v for k, v in BaseSearchCV._parameter_constraints.items() if k != "pre_dispatch"},
        "param_distributions": [dict, list],
        "budget": [Interval(Real, 1, None, closed="left"), None],
        "n_candidates": _count_or("exhaust"),
        "factor": [Interval(Real, 1, None, closed="neither")],
        "resource": [str],
        "max_resources": _count_or("auto"),
        "min_resources": _count_or("exhaust", "smallest"),
        "aggressive_elimination": ["boolean"],
        "random_state": ["random_state"],
        "device": "no_validation",
        "n_iter": "no_validation",
    }

    def __init__(
        self,
        estimator: Any,
        param_distributions: Any,
        *,
        budget: float | None = None,
        n_candidates: int | str = "exhaust",
        factor: float = 3,
        resource: str = "n_samples",
        max_resources: int | str = "auto",
        min_resources: int | str = "smallest",
        aggressive_elimination: bool = False,
        cv: Any = 5,
        scoring: Any = None,
        refit: Any = True,
        error_score: Any = np.nan,
        return_train_score: bool = True,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        device: Any = None,
        n_iter: None = None,
    ) -> None:
        super().__init__(
            estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.param_distributions, self.budget = param_distributions, budget
        self.n_candidates, self.factor, self.resource = n_candidates, factor, resource
        self.max_resources, self.min_resources = max_resources, min_resources
        self.aggressive_elimination, self.random_state = aggressive_elimination, random_state
        self.device, self.n_iter = device, n_iter

    def _get_routed_params_for_fit(self, params: dict[str, Any]) -> Any:
        """Keep the arguments for `fit` and the scorer, which the next hook is not given."""
        self._routed = super()._get_routed_params_for_fit(params)
        return self._routed

    def _check_input_parameters(self, X: Any, y: Any, split_params: dict[str, Any]) -> None:
        routed = self.__dict__.pop("_routed")
        if self.n_iter is not None:
            raise ValueError(
                f"This search counts full fits, not candidates. In place of n_iter={self.n_iter}, "
                f"budget={self.n_iter} trains as much as a randomized search would."
            )
        random = check_random_state(self.random_state)
        space = ParameterSpace(self.param_distributions, random)
        self._check_resource(space)
        classes = None
        if is_classifier(self.estimator) and y is not None:
            labelled = type_of_target(y, input_name="y") in ("binary", "multiclass")
            classes = np.unique(np.asarray(y).ravel(), return_inverse=True)[1] if labelled else None
        splits = list(self._checked_cv_orig.split(X, y, **split_params))
        rows = _num_samples(X)
        smallest = 2 * len(splits) * (1 if classes is None else int(classes.max()) + 1)
        self._set_levels(rows, least_rows=max(smallest, 20))
        continues = self.n_iterations_ > 1 and can_warm_start(
            self.estimator, self.resource, space.names
        )
        new_study = partial(
            Study,
            space.variables,
            fidelities={resource: resource / self.max_resources_ for resource in self.n_resources_},
            continues=continues,
            direction="maximize",
            failure_values=[],  # scikit-learn takes every score as real
            budget=self._budget(),
            method=CurvePolicy() if self.n_iterations_ > 1 else "auto",
            seed=int(random.randint(2**31)),
            device=self.device,
        )
        folds = NestedFolds(splits, rows, classes, random)
        warm = WarmFits(self, X, y, routed) if continues else None
        self._ongoing = OngoingFit(self, new_study, space, folds, rows, warm)

    def _check_resource(self, space: ParameterSpace) -> None:
        by_samples = self.resource == "n_samples"
        if not by_samples and self.resource not in self.estimator.get_params():
            kind = type(self.estimator).__name__
            raise ValueError(f"resource={self.resource!r} is not a parameter of {kind}.")
        if self.resource in space.names:
            raise ValueError(
                f"{self.resource!r} is the resource: take it out of the distributions."
            )
        if not by_samples and self.max_resources == "auto":
            raise ValueError(f"With resource={self.resource!r}, give max_resources as a number.")

    def _set_levels(self, rows: int, *, least_rows: int) -> None:
        by_samples = self.resource == "n_samples"
        most = rows if isinstance(self.max_resources, str) else self.max_resources
        most = min(most, rows) if by_samples else most
        least = self.min_resources
        if isinstance(least, str):
            least = min(least_rows if by_samples else 1, most)
        if not 0 < least <= most:
            raise ValueError(f"min_resources={least} must be from 1 to max_resources={most}.")
        given = not isinstance(self.min_resources, str)
        self.n_resources_ = resource_levels(least, most, self.factor, least_given=given)
        self.min_resources_ = self.n_resources_[0]
        self.max_resources_ = most
        self.n_iterations_ = len(self.n_resources_)
        if self.n_iterations_ == 1:
            warnings.warn(
                f"Resources from {least} to {most} with factor={self.factor:g} leave only one "
                "level, so every candidate runs in full.",
                stacklevel=5,
            )

    def _budget(self) -> float:
        if self.budget is not None:
            return self.budget
        if isinstance(self.n_candidates, str):
            return _USUAL_BUDGET
        # Each of halving's rounds costs as much as its first.
        share = self.min_resources_ / self.max_resources_
        return max(1.0, self.n_candidates * share * self.n_iterations_)

    def _run_search(self, evaluate_candidates: Callable, *, callback_ctx: Any) -> None:
        context = callback_ctx.subcontext(task_name="search", max_subtasks=None)
        context.call_on_fit_task_begin(estimator=self)
        try:
            results = self._ongoing.run(evaluate_candidates, context)
            params, resources, folds = map(list, zip(*self._ongoing.rows, strict=True))
        finally:
            if self._ongoing.warm:
                self._ongoing.warm.close()
            del self._ongoing
        levels = np.searchsorted(self.n_resources_, resources)
        more = {"iter": levels, "n_resources": resources}
        every_fold = [fold for own in folds for fold in own]
        # The base class goes on with this very dict, which lacks the candidates that failed whole.
        results.update(super()._format_results(params, self.n_splits_, every_fold, more))
        fitted = [any(fold["fit_error"] is None for fold in own) for own in folds]
        for column in [column for column in results if column.startswith("rank_test_")]:
            means = np.where(fitted, results[column.replace("rank", "mean", 1)], np.nan)
            within = rankdata(np.nan_to_num(-means, nan=np.inf), method="min")
            results[column] = rankdata(within - levels * len(means), method="min").astype(np.int32)
        self.n_candidates_ = np.bincount(levels, minlength=self.n_iterations_).tolist()
        context.call_on_fit_task_end(estimator=self)

    @staticmethod
    def _select_best_index(refit: Any, refit_metric: Any, results: dict[str, Any]) -> int:
        """Choose as scikit-learn does, with the lowest score for every cheap row."""
        is_full = results["n_resources"] == results["n_resources"].max()
        means = (name for name in results if name.startswith("mean_test_"))
        hidden = {name: np.where(is_full, results[name], -np.inf) for name in means}
        return BaseSearchCV._select_best_index(refit, refit_metric, results | hidden)

    def _format_results(self, params: Any, n_splits: int, out: Any, more: Any = None) -> dict:
        """Keep the folds' own records, which are all that is needed while the search goes on."""
        self._ongoing.folds = out
        return self._ongoing.results
