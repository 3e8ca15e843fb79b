"""Real training: the tools, each of which trains through a meter, and their tables."""

import time
from contextlib import suppress
from functools import partial
from statistics import mean, median

import numpy as np
import optuna
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import HalvingRandomSearchCV

import mfbo
from mfbo.integrations.sklearn import MultiFidelitySearchCV
from suite.meter import Over
from suite.tables import table
from suite.tuning_tasks import SHARES, TASKS, Network

BUDGET, SEEDS = 20, range(100, 110)  # in full fits
SEARCH = {
    "resource": "n_estimators",
    "min_resources": 1,
    "max_resources": 9,
    "cv": [([0], [1])],
    "refit": False,
}


class Meter:
    """Trains for a tool, and charges the share of a full fit that the training really adds."""

    def __init__(self, task):
        self.task, self.cost, self.training, self.curve = task, 0.0, 0.0, []
        self.resumable = task.resource != "n_samples"

    def __call__(self, params, share, checkpoint=None):
        """`checkpoint` is a dict that keeps a candidate's model from one call to the next."""
        checkpoint = checkpoint if checkpoint is not None and self.resumable else {}
        added = share - checkpoint.get("share", 0)
        if self.cost + added > BUDGET + 1e-9:
            raise Over
        start = time.process_time()
        model, score = self.task.train(params, share, checkpoint.get("model"))
        self.cost, self.training = self.cost + added, self.training + time.process_time() - start
        checkpoint.update(model=model, share=share)
        if share == 1 and (not self.curve or score > self.curve[-1][1]):
            self.curve.append((round(self.cost, 3), round(score, 6)))
        return score


def random_search(meter, seed):
    for params in meter.task.sample(BUDGET, seed):
        meter(params, 1.0)


class Metered(BaseEstimator):
    """Trains through the `meter`, on `n_estimators` ninths of the resource."""

    meter = None

    def __init__(self, params=None, n_estimators=9):
        self.params, self.n_estimators = params, n_estimators

    def set_params(self, **named):
        own = {name: named.pop(name) for name in self.get_params() if name in named}
        vars(self).update({"params": named or self.params, **own})
        return self

    def fit(self, X, y):
        self.checkpoint_ = self.checkpoint_ if getattr(self, "warm_start", False) else {}
        self.score_ = Metered.meter(self.params, self.n_estimators / 9, self.checkpoint_)

    def score(self, X, y):
        return self.score_


class MeteredWithWarmStart(Metered):
    def __init__(self, params=None, n_estimators=9, warm_start=False):
        self.params, self.n_estimators, self.warm_start = params, n_estimators, warm_start


def metered(meter):
    Metered.meter = meter
    return MeteredWithWarmStart() if meter.resumable else Metered()


def halving(meter, seed):
    """Three rounds, each of which costs a third of the budget. It cannot resume a model."""
    count = 9 * (BUDGET // 3) + 3  # its rounds are rounded up
    candidates = {"params": meter.task.sample(count, seed)}
    search = HalvingRandomSearchCV(
        metered(meter), candidates, n_candidates=count, random_state=seed, **SEARCH
    )
    search.fit([[0], [1]], [0, 1])


def tpe(meter, seed, *, hyperband):
    def objective(trial):
        params, checkpoint = meter.task.suggest(trial), {}
        for share in SHARES[:-1] if hyperband else ():
            # A rung may be skipped in the trial's bracket, and then needs no training.
            if round(9 * share) >= 3 ** study.pruner._get_bracket_id(study, trial):
                trial.report(meter(params, share, checkpoint), round(9 * share))
                if trial.should_prune():
                    raise optuna.TrialPruned
        return meter(params, 1.0, checkpoint)

    study = optuna.create_study(
        study_name=f"seed {seed}",  # Hyperband draws its brackets from the name
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(1, 9, 3),
    )
    study.optimize(objective)


def mfbo_search(meter, seed):
    """The network trains by steps. All else goes through the scikit-learn search."""
    task, checkpoints = meter.task, {}

    def train(x, trial):
        checkpoint = checkpoints[trial.id] = (
            checkpoints[trial.previous.id] if trial.previous else {}
        )
        for epoch in trial.steps():
            trial.report(meter(x, epoch / task.most, checkpoint))

    if isinstance(task, Network):
        steps = {"fidelities": mfbo.Steps(task.most), "continues": True}
        mfbo.maximize(
            train, task.space, budget=BUDGET * task.most, seed=seed, progress=False, **steps
        )
    else:
        options = {"budget": BUDGET, "random_state": seed, **SEARCH}
        MultiFidelitySearchCV(metered(meter), task.space, **options).fit([[0], [1]], [0, 1])


TOOLS = {
    "random": random_search,
    "halving": halving,
    "TPE": partial(tpe, hyperband=False),
    "TPE, Hyperband": partial(tpe, hyperband=True),
    "mfbo": mfbo_search,
}


def play(tool, name, seed):
    meter, start = Meter(TASKS[name]), time.process_time()
    with suppress(Over):
        TOOLS[tool](meter, seed)
    overhead = time.process_time() - start - meter.training
    return {
        "curve": meter.curve,
        "cost": round(meter.cost, 2),
        "training": round(meter.training, 2),
        "overhead": round(overhead, 2),
    }


def median_score(runs, cost):
    return median(
        max((score for at, score in run["curve"] if at <= cost), default=-np.inf) for run in runs
    )


def tables(results):
    scores, times = [], []
    for name in TASKS:
        runs = {tool: [results[f"{tool}/{name}/{seed}"] for seed in SEEDS] for tool in TOOLS}
        finals = {tool: median_score(own, BUDGET) for tool, own in runs.items()}
        best_peer = max(score for tool, score in finals.items() if tool != "mfbo")
        costs = sorted(at for run in runs["mfbo"] for at, _ in run["curve"])
        cost = next((at for at in costs if median_score(runs["mfbo"], at) >= best_peer), None)
        share = "not reached" if cost is None else f"{cost:.1f} ({cost / BUDGET:.0%})"
        scores.append([name, *(f"{score:.4f}" for score in finals.values()), share])
        cells = [
            f"{mean(r['training'] for r in own):.1f} + {mean(r['overhead'] for r in own):.1f}"
            for own in runs.values()
        ]
        times.append(
            [name, f"{mean(r['training'] / r['cost'] for r in runs['random']):.2f}", *cells]
        )
    return {
        "scores": table(["task", *TOOLS, "mfbo's cost to the best peer's score"], scores),
        "times": table(["task", "a full fit", *TOOLS], times),
    }


def jobs(own):
    tools = [tool for tool in TOOLS if (tool == "mfbo") == own]
    return {f"{t}/{n}/{s}": partial(play, t, n, s) for s in SEEDS for n in TASKS for t in tools}
