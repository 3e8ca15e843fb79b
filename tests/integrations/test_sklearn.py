import warnings
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.datasets import load_iris, make_classification
from sklearn.ensemble import (
    GradientBoostingClassifier,
    HistGradientBoostingClassifier,
    RandomForestClassifier,
)
from sklearn.exceptions import FitFailedWarning
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, RandomizedSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_estimator

from mfbo.integrations._sklearn_warm_start import can_warm_start
from mfbo.integrations.sklearn import MultiFidelitySearchCV
from tests.support.seeds import SHIFT

IRIS = load_iris(return_X_y=True)


class Spy(ClassifierMixin, BaseEstimator):
    """Its data's first column numbers the rows. It scores best at a = 0.3, and on few rows."""

    fits: ClassVar[list] = []

    def __init__(self, a=0.5, epochs=1):
        self.a, self.epochs = a, epochs

    def fit(self, X, y):
        self.rows_, self.classes_ = frozenset(X[:, 0]), np.unique(y)
        self.share_ = np.mean(y)
        return self

    def score(self, X, y):
        Spy.fits.append((self.rows_, frozenset(X[:, 0]), self.share_))
        return 10 / len(self.rows_) - (self.a - 0.3) ** 2


def spied(groups=None, **options):
    Spy.fits.clear()
    X, y = np.arange(1050.0)[:, None], np.arange(1050) % 10 == 0
    options = {"budget": 6, "random_state": SHIFT, "return_train_score": False, **options}
    return MultiFidelitySearchCV(Spy(), {"a": stats.uniform()}, **options).fit(X, y, groups=groups)


def test_cheap_runs_may_score_higher_but_rank_1_is_the_best_at_the_full_resource():
    search = spied()
    results, best = search.cv_results_, search.best_index_
    assert results["mean_test_score"].max() > search.best_score_
    assert results["rank_test_score"][best] == 1 and results["n_resources"][best] == 1050
    assert search.best_params_["a"] == pytest.approx(0.3, abs=0.01)
    assert 5 < results["n_resources"].sum() / 1050 <= 6 + 1e-9


def test_the_top_level_has_whole_folds_and_smaller_ones_are_nested_and_stratified():
    assert spied(factor=2, min_resources=130).n_resources_ == [131, 262, 525, 1050]
    assert {105, 840} <= {len(train) for train, _, _ in Spy.fits} <= {105, 210, 420, 840}
    assert all(
        len(test) == 210 and share == pytest.approx(0.1, abs=0.005) for _, test, share in Spy.fits
    )
    nested = sorted({train for train, test, _ in Spy.fits if 0 in test}, key=len)
    assert len(nested) >= 2 and all(small < large for small, large in pairwise(nested))


def test_groups_are_kept_apart_and_shuffled_folds_are_drawn_once():
    spied(groups=np.arange(1050) // 50, cv=GroupKFold(3))
    assert all(
        not {r // 50 for r in train} & {r // 50 for r in test} for train, test, _ in Spy.fits
    )
    spied(cv=KFold(3, shuffle=True))
    assert len({test for _, test, _ in Spy.fits}) == 3


def test_a_parameter_can_be_the_resource_and_the_refit_gets_all_of_it():
    search = spied(resource="epochs", max_resources=27, min_resources=1)
    assert search.n_resources_ == [1, 3, 9, 27] and search.best_estimator_.epochs == 27
    with pytest.warns(UserWarning, match="only one level"):
        spied(resource="epochs", min_resources=8, max_resources=10)


@pytest.mark.parametrize("error_score", [np.nan, 5.0])
@pytest.mark.filterwarnings("ignore:One or more of the")  # scores is NaN, as it should be
def test_a_candidate_that_fails_keeps_its_row_and_is_not_the_best(error_score):
    search = MultiFidelitySearchCV(
        SVC(), {"C": [1, -1, 0.01]}, error_score=error_score, random_state=SHIFT
    )
    with pytest.warns(FitFailedWarning):
        results = search.fit(*IRIS).cv_results_
    failed = results["mean_test_score"][results["param_C"] == -1]
    assert len(failed) and np.array_equal(failed, [error_score] * len(failed), equal_nan=True)
    assert search.best_params_ == {"C": 1}
    assert search.best_score_ == pytest.approx(cross_val_score(SVC(), *IRIS).mean())


@pytest.mark.parametrize("options", [{"error_score": "raise"}, {}])
def test_a_failure_is_raised_if_asked_for_or_if_nothing_ever_succeeds(options):
    with pytest.raises(ValueError, match="'C' parameter"):
        MultiFidelitySearchCV(SVC(), {"C": stats.uniform(-2, 1)}, **options).fit(*IRIS)


def test_a_pipeline_takes_every_kind_of_distribution_and_is_seeded_and_parallel():
    class Draws:
        def rvs(self, random_state):
            return random_state.choice([1e-3, 1e-4, 1e-5])

    grids = [
        {
            "scale": [StandardScaler(), MinMaxScaler(), None],
            "model__C": stats.loguniform(1e-2, 1e2),
        },
        {"model__degree": stats.randint(2, 5), "model__kernel": ["poly"], "model__tol": Draws()},
        {"model__coef0": stats.norm(), "model__max_iter": stats.poisson(5000)},
    ]
    pipeline = Pipeline([("scale", None), ("model", SVC())])
    X, y = make_classification(300, random_state=SHIFT)
    options = {"budget": 6, "scoring": "f1", "cv": 2, "random_state": SHIFT + 1}
    first, again = (MultiFidelitySearchCV(pipeline, grids, **options).fit(X, y) for _ in range(2))
    assert first.cv_results_["params"] == again.cv_results_["params"]
    assert all(any(set(p) == set(grid) for grid in grids) for p in first.cv_results_["params"])
    assert first.score(X, y) > 0.7  # by chance, 0.5
    from joblib import parallel_config

    with parallel_config(backend="threading"):
        wide = MultiFidelitySearchCV(pipeline, grids, n_jobs=4, **options).fit(X, y)
    folds = cross_val_score(
        clone(pipeline).set_params(**wide.best_params_), X, y, scoring="f1", cv=2
    )
    assert wide.best_score_ == pytest.approx(folds.mean())


def test_refit_may_be_a_function_a_metric_or_off():
    assert spied(refit=lambda results: 0).best_index_ == 0
    assert not hasattr(spied(refit=False), "best_estimator_")
    search = MultiFidelitySearchCV(
        SVC(), {"C": [1e-3, 1]}, scoring=["accuracy", "f1_macro"], refit="f1_macro"
    )
    assert search.fit(*IRIS).cv_results_["rank_test_f1_macro"][search.best_index_] == 1


@pytest.mark.parametrize(
    ("estimator", "grid"),
    [(Ridge(), {"alpha": [0.1, 1.0]}), (LogisticRegression(), {"C": [0.1, 1.0]})],
)
def test_it_passes_every_estimator_check_that_the_randomized_search_passes(estimator, grid):
    def failures(search):
        with warnings.catch_warnings(action="ignore"):
            results = check_estimator(search, on_fail=None, on_skip=None)
        assert len(results) > 50
        return {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}

    allowed = failures(RandomizedSearchCV(estimator, grid, n_iter=2, cv=2, random_state=SHIFT))
    ours = failures(MultiFidelitySearchCV(estimator, grid, budget=2, cv=2, random_state=SHIFT))
    assert {name: error for name, error in ours.items() if name not in allowed} == {}


@pytest.mark.parametrize("values", [[0.01, 0.1, 0.5], [0.25, 0.5, 1.0], [1, 10, 100]])
def test_a_discrete_distribution_keeps_its_values_and_their_type(values):
    distribution = stats.rv_discrete(values=(values, [0.3, 0.3, 0.4]))
    search = MultiFidelitySearchCV(SVC(), {"C": distribution}, budget=5, random_state=SHIFT)
    tried = {repr(parameters["C"]) for parameters in search.fit(*IRIS).cv_results_["params"]}
    assert tried == set(map(repr, values))


class RunsOutOfMemory(Spy):
    def fit(self, X, y):
        if len(X) > 100:
            raise MemoryError("too many rows")
        return super().fit(X, y)


@pytest.mark.parametrize("refit", [True, False])
def test_if_every_full_fit_fails_there_is_an_error_and_no_best(refit):
    options = {"budget": 4, "refit": refit, "random_state": SHIFT}
    search = MultiFidelitySearchCV(RunsOutOfMemory(), {"a": stats.uniform()}, **options)
    with pytest.raises(ValueError, match=r"(?s)at the full resource.*too many rows"):
        search.fit(*IRIS)


def test_n_iter_points_to_budget():
    with pytest.raises(ValueError, match="budget=7 trains as much"):
        MultiFidelitySearchCV(SVC(), {"C": [1, 10]}, n_iter=7).fit(*IRIS)


def test_verbose_shows_each_candidates_level_score_and_the_budget(capsys):
    space, options = {"C": stats.loguniform(0.1, 10)}, {"budget": 3, "verbose": 1}
    results = (
        MultiFidelitySearchCV(SVC(), space, random_state=SHIFT, **options).fit(*IRIS).cv_results_
    )
    lines = [line for line in capsys.readouterr().out.splitlines() if "of 3 spent" in line]
    rows = zip(lines, results["n_resources"], results["mean_test_score"], strict=True)
    assert all(f"n_samples={n} of 150: score={score:.6g}," in line for line, n, score in rows)


def test_the_device_reaches_the_study_before_anything_is_fitted():
    search = MultiFidelitySearchCV(SVC(), {"C": stats.loguniform(0.1, 10)}, device="cuda:99")
    with pytest.raises(ValueError, match="device='cuda:99' cannot be used"):
        search.fit(*IRIS)


def test_a_whole_number_and_the_equal_real_are_two_options():
    class Typed(Spy):
        def score(self, X, y):
            return float(self.a == 1 and isinstance(self.a, float))

    search = MultiFidelitySearchCV(Typed(), {"a": [1, 2, 0.5, 1.0]}, budget=8, random_state=SHIFT)
    assert repr(search.fit(*IRIS).best_params_["a"]) == "1.0"


def test_folds_given_as_boolean_masks_score_as_their_indices_do():
    masks = [(np.arange(150) % 3 != k, np.arange(150) % 3 == k) for k in range(3)]
    indices = [tuple(map(np.flatnonzero, pair)) for pair in masks]
    options = {"budget": 4, "random_state": SHIFT}
    scores = [
        MultiFidelitySearchCV(SVC(), {"C": stats.loguniform(0.01, 10)}, cv=cv, **options)
        .fit(*IRIS)
        .cv_results_["mean_test_score"]
        .tolist()
        for cv in (masks, indices)
    ]
    assert scores[0] == scores[1]


def test_a_function_as_refit_chooses_among_the_full_fits_by_several_scorers():
    def refit(results):
        return int(np.argmax(results["mean_test_f1_macro"]))

    options = {"scoring": ["accuracy", "f1_macro"], "refit": refit, "random_state": SHIFT}
    space = {"C": stats.loguniform(0.01, 10)}
    search = MultiFidelitySearchCV(SVC(), space, budget=5, **options).fit(*IRIS)
    results = search.cv_results_
    full = results["n_resources"] == search.max_resources_
    assert full[search.best_index_]
    assert results["mean_test_f1_macro"][search.best_index_] == max(
        results["mean_test_f1_macro"][full]
    )


def warm_search(estimator, resource, space, **options):
    options = {"max_resources": 27, "budget": 5, "cv": 2, "random_state": SHIFT, **options}
    return MultiFidelitySearchCV(estimator, space, resource=resource, **options).fit(*IRIS)


class Counting(ClassifierMixin, BaseEstimator):
    """As in scikit-learn's linear models, `max_iter` counts the iterations of one call."""

    trained = 0

    def __init__(self, a=0.5, max_iter=1, warm_start=False):
        self.a, self.max_iter, self.warm_start = a, max_iter, warm_start

    def fit(self, X, y):
        self.total_ = self.max_iter + (self.total_ if self.warm_start else 0)
        self.classes_, self.n_iter_ = np.unique(y), self.max_iter
        Counting.trained += self.max_iter
        return self

    def score(self, X, y):
        return self.total_ - (self.a - 0.3) ** 2


def test_a_promoted_fit_goes_on_by_warm_start_and_is_charged_what_it_adds():
    Counting.trained = 0
    results = warm_search(Counting(), "max_iter", {"a": stats.uniform()}, refit=False).cv_results_
    assert (np.ceil(results["mean_test_score"]) == results["n_resources"]).all()
    # Only the first candidate's first fits, of 3 iterations, are made twice.
    assert Counting.trained / 2 <= 5 * 27 + 3 < results["n_resources"].sum()


@pytest.mark.parametrize(
    ("estimator", "resource", "parameter"),
    [
        (GradientBoostingClassifier(random_state=0), "n_estimators", "learning_rate"),
        (HistGradientBoostingClassifier(), "max_iter", "learning_rate"),
        (
            make_pipeline(StandardScaler(), RandomForestClassifier(random_state=0)),
            "randomforestclassifier__n_estimators",
            "randomforestclassifier__max_samples",
        ),
    ],
)
def test_an_ensemble_that_went_on_scores_as_a_new_fit_does(estimator, resource, parameter):
    options = {"scoring": "neg_log_loss", "cv": KFold(2, shuffle=True, random_state=0)}
    search = warm_search(estimator, resource, {parameter: stats.uniform(0.1, 0.5)}, **options)
    assert can_warm_start(estimator, resource, [parameter])
    anew = cross_val_score(clone(estimator).set_params(**search.best_params_), *IRIS, **options)
    assert search.best_score_ == pytest.approx(anew.mean(), rel=1e-9)
    assert not any(
        k.endswith("warm_start") and v for k, v in search.best_estimator_.get_params().items()
    )


@pytest.mark.parametrize(
    ("estimator", "resource", "searched"),
    [
        (RandomForestClassifier(), "n_samples", []),
        (RandomForestClassifier(), "max_depth", []),
        (SVC(), "max_iter", []),
        (Pipeline([("map", Nystroem()), ("m", Counting())]), "m__max_iter", []),
        (Pipeline([("scale", StandardScaler()), ("m", Counting())]), "m__max_iter", ["scale"]),
        (OneVsRestClassifier(Counting()), "estimator__max_iter", []),
    ],
)
def test_no_fit_goes_on_where_that_would_give_another_model(estimator, resource, searched):
    assert not can_warm_start(estimator, resource, searched)
