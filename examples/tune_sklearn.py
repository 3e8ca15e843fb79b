"""Tune a support vector machine on growing shares of the data. Needs the `sklearn` extra."""

from scipy.stats import loguniform
from sklearn.datasets import load_digits
from sklearn.svm import SVC

from mfbo.integrations.sklearn import MultiFidelitySearchCV

space = {"C": loguniform(1e-2, 1e3), "gamma": loguniform(1e-6, 1e-1)}
search = MultiFidelitySearchCV(
    SVC(), space, budget=8, cv=3, return_train_score=False, random_state=0
)
search.fit(*load_digits(return_X_y=True))
print(search.best_params_, f"accuracy {search.best_score_:.3f}")
