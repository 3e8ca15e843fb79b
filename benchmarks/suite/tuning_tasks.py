"""Real training on scikit-learn's own data sets. A run is scored on one fixed validation split."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import loguniform, randint, uniform
from sklearn import datasets
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

SHARES = (1 / 9, 1 / 3, 1.0)


def shifted_digits():
    """Each digit, and copies moved by a pixel in two directions. Copies stay on one side."""
    X, y = datasets.load_digits(return_X_y=True)
    parts = train_test_split(
        X.reshape(-1, 8, 8) / 16, y, test_size=0.35, stratify=y, random_state=0
    )
    images = [np.vstack([p, np.roll(p, 1, 1), np.roll(p, 1, 2)]).reshape(-1, 64) for p in parts[:2]]
    return *images, *(np.tile(labels, 3) for labels in parts[2:])


def diabetes():
    return train_test_split(
        *datasets.load_diabetes(return_X_y=True), test_size=0.35, random_state=0
    )


@dataclass
class Task:
    estimator: Any
    space: dict
    load: Any
    resource: str = "n_samples"
    most: int | None = None

    @cached_property
    def data(self):
        train, test, train_y, test_y = self.load()
        order = np.random.default_rng(0).permutation(len(train))
        return train[order], test, train_y[order], test_y

    def amount(self, share):
        return round(share * (self.most or len(self.data[0])))

    def train(self, params, share, model=None):
        """Returns the model and its score. With a parameter as the resource, `model` goes on."""
        train, test, train_y, test_y = self.data
        if self.resource == "n_samples":
            rows = self.amount(share)
            model = clone(self.estimator).set_params(**params).fit(train[:rows], train_y[:rows])
        elif self.resource == "max_iter":
            model = model or clone(self.estimator).set_params(**params)
            while len(getattr(model, "loss_curve_", [])) < self.amount(share):
                model.partial_fit(train, train_y, classes=np.unique(train_y))
        else:
            model = model or clone(self.estimator).set_params(**params, warm_start=True)
            model.set_params(**{self.resource: self.amount(share)}).fit(train, train_y)
        return model, model.score(test, test_y)


TASKS = {
    "SVM": Task(
        SVC(), {"C": loguniform(1e-2, 1e3), "gamma": loguniform(1e-4, 1e1)}, shifted_digits
    ),
    "gradient boosting": Task(
        GradientBoostingRegressor(random_state=0),
        {
            "learning_rate": loguniform(1e-3, 0.5),
            "max_depth": randint(1, 9),
            "subsample": uniform(0.2, 0.8),
            "max_features": uniform(0.1, 0.9),
            "min_samples_leaf": randint(1, 41),
        },
        diabetes,
        "n_estimators",
        810,
    ),
    "MLP": Task(
        MLPClassifier(random_state=0, batch_size=128, n_iter_no_change=10**6),
        {
            "learning_rate_init": loguniform(1e-4, 0.3),
            "alpha": loguniform(1e-6, 1.0),
            "hidden_layer_sizes": randint(16, 257),
            "activation": ["relu", "tanh", "logistic"],
        },
        shifted_digits,
        "max_iter",
        27,
    ),
    "pipeline": Task(
        Pipeline(
            [
                ("pca", PCA(random_state=0)),
                ("map", Nystroem(n_components=900, random_state=0)),
                ("ridge", RidgeClassifier()),
            ]
        ),
        {
            "pca__n_components": randint(4, 61),
            "pca__whiten": [False, True],
            "map__kernel": ["rbf", "laplacian"],
            "map__gamma": loguniform(1e-4, 1e1),
            "ridge__alpha": loguniform(1e-7, 1e2),
        },
        shifted_digits,
    ),
}
