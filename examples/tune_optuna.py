"""Tune gradient descent by its number of epochs, inside Optuna. Needs the `optuna` extra."""

import numpy as np
import optuna

from mfbo.integrations.optuna import MFBOSampler

random = np.random.default_rng(0)
X = random.normal(size=(200, 20)) * np.geomspace(1, 0.1, 20)
y = X @ random.normal(size=20)


def train(rate, momentum, epochs):
    weights = velocity = np.zeros(20)
    for _ in range(epochs):
        velocity = momentum * velocity - rate * X.T @ (X @ weights - y) / len(y)
        weights = weights + velocity
    return np.mean((X @ weights - y) ** 2)


sampler = MFBOSampler(fidelities={9: 9.0, 81: 81.0}, budget=1000, seed=0)


def objective(trial):
    epochs = sampler.suggest_fidelity(trial)
    rate = trial.suggest_float("rate", 1e-3, 1.0, log=True)
    return sampler.finish(trial, train(rate, trial.suggest_float("momentum", 0, 0.99), epochs))


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(sampler=sampler)
study.optimize(objective)  # the sampler's budget ends it
print(study.best_params, f"loss {study.best_value:.6f}")
