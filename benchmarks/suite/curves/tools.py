"""The tools, each a search that trains through a meter until that ends it."""

import heapq
import io
import tempfile
import time
from contextlib import redirect_stderr
from dataclasses import replace
from functools import partial

import numpy as np
import optuna

import mfbo
from mfbo.integrations.optuna import MFBOSampler
from mfbo.spec.space import Space
from suite.curves.tasks import EPOCHS
from suite.meter import Over

BUDGET, RUNGS = 20 * EPOCHS, (2, 6, 18, EPOCHS)
BY_STEPS = {"fidelities": mfbo.Steps(EPOCHS), "continues": True, "budget": BUDGET}


class Meter:
    """Counts the epochs, and notes each finished training that is the best so far."""

    def __init__(self, task):
        self.budget = BUDGET
        self.task, self.epochs, self.bests, self.training = task, 0, [], 0.0
        self.clock = None  # in epochs' worth of time, where several workers share it
        self.interruptions, self.repeats = 0, 0  # the latter of steps that had a checkpoint

    def train(self, x, done=0):
        """Yield each epoch after the first `done`, with its loss."""
        start = time.process_time()
        curve = self.task.curve(x)
        self.training += time.process_time() - start
        for epoch, loss in enumerate(curve[done:], done + 1):
            if self.epochs == self.budget:
                raise Over
            self.epochs += 1
            if epoch == EPOCHS and (not self.bests or self.task.regret(loss) < self.bests[-1][1]):
                self.bests.append((self.clock or self.epochs, self.task.regret(loss)))
            yield epoch, loss


def mfbo_search(meter, seed, *, prior=None):
    """A `prior` of 0 is among the best 1% of all designs, and one of 0.99 among the worst 1%."""

    def train(x, trial):
        losses = meter.train(x, trial.previous.fidelity if trial.previous else 0)
        for _ in trial.steps():
            trial.report(next(losses)[1])

    space = meter.task.space
    if prior is not None:
        trusted = meter.task.ranked_design(prior, seed)
        space = {name: replace(own, prior=trusted[name]) for name, own in space.items()}
    mfbo.minimize(train, space, seed=seed, progress=False, **BY_STEPS)


def mfbo_interrupted(meter, seed):
    """A tenth of the stretches end after training a random step, and before they have saved it."""
    random, saved = np.random.default_rng(seed), set()

    def train(x, trial):
        done = int((trial.previous.folder / "state").read_text()) if trial.previous else 0
        losses, is_struck = meter.train(x, done), random.random() < 0.1
        # A stretch's length is not known beforehand. One that ends sooner is struck at its end.
        last = done + random.integers(1, 2 * done + 3)
        for step in trial.steps():
            meter.repeats += (trial.run_id, step) in saved
            trial.report(next(losses)[1])
            (trial.folder / "state").write_text("torn")
            if is_struck and step == last:
                break
            (trial.folder / "state").write_text(str(step))
            trial.checkpoint()
            saved.add((trial.run_id, step))
        meter.interruptions += is_struck
        if is_struck:
            raise ConnectionError("preempted")

    with redirect_stderr(io.StringIO()):
        mfbo.minimize(train, meter.task.space, seed=seed, progress=False, **BY_STEPS)


def mfbo_workers(meter, seed, *, workers):
    """Ask and tell on a simulated clock, on which every epoch takes as long.

    Twice the budget lasts for a quarter of one worker's time.
    """
    meter.budget = 2 * BUDGET
    options = {**BY_STEPS, "budget": meter.budget}
    study, running, meter.clock = mfbo.Study(meter.task.space, seed=seed, **options), [], 0
    while True:
        for trial in study.ask(workers - len(running)) if len(running) < workers else []:
            losses = meter.train(trial.x, len(trial.curve))
            heapq.heappush(running, (meter.clock + 1, trial.id, losses))
        if not running:
            return
        meter.clock, index, losses = heapq.heappop(running)
        if study.report(index, *next(losses)):
            heapq.heappush(running, (meter.clock + 1, index, losses))


def optuna_search(meter, seed, *, sampler, pruner=None):
    def suggest(trial, name, variable):
        whole = isinstance(variable, mfbo.Integer)
        ask = trial.suggest_int if whole else trial.suggest_float
        return ask(name, variable.low, variable.high, log=variable.log)

    def objective(trial):
        x = {name: suggest(trial, name, v) for name, v in meter.task.space.items()}
        for epoch, loss in meter.train(x):
            trial.report(loss, epoch)
            if epoch < EPOCHS and trial.should_prune():
                raise optuna.TrialPruned
        return loss

    sampler = sampler(seed=seed)
    pruner = pruner() if pruner else sampler.pruner
    # Hyperband draws its brackets from the name.
    optuna.create_study(study_name=f"{seed}", sampler=sampler, pruner=pruner).optimize(objective)


def dehb_search(meter, seed):
    """A design that DEHB promotes goes on from where it was."""
    from dehb import DEHB

    space, curves = Space(meter.task.space), {}
    levels = {"min_fidelity": EPOCHS / 27, "max_fidelity": EPOCHS, "eta": 3}
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"output_path": folder, "save_freq": "end", "log_level": "ERROR"}
        search = DEHB(dimensions=len(space), n_workers=1, seed=seed, **levels, **quiet)
        while job := search.ask():
            x = space.decode(job["config"].tolist())
            rung = RUNGS[np.abs(np.log(RUNGS) - np.log(job["fidelity"])).argmin()]
            curve = curves.setdefault(space.key(x), [])
            losses = meter.train(x, len(curve))
            while len(curve) < rung:
                curve.append(next(losses)[1])
            search.tell(job, {"fitness": curve[rung - 1], "cost": rung})


_samplers, _pruners = optuna.samplers, optuna.pruners
PEERS = {
    "ASHA": partial(
        optuna_search,
        sampler=_samplers.RandomSampler,
        pruner=partial(_pruners.SuccessiveHalvingPruner, RUNGS[0], 3),
    ),
    "TPE, Hyperband": partial(
        optuna_search,
        sampler=_samplers.TPESampler,
        pruner=partial(_pruners.HyperbandPruner, RUNGS[0], EPOCHS, 3),
    ),
    "TPE, median": partial(
        optuna_search, sampler=_samplers.TPESampler, pruner=_pruners.MedianPruner
    ),
    "DEHB": dehb_search,
    "Optuna GP": partial(optuna_search, sampler=_samplers.GPSampler, pruner=_pruners.NopPruner),
}
OWN = {
    "mfbo": mfbo_search,
    "mfbo in Optuna": partial(optuna_search, sampler=MFBOSampler),
    "mfbo, 8 workers": partial(mfbo_workers, workers=8),
    "interrupted": mfbo_interrupted,
    "a good prior": partial(mfbo_search, prior=0),
    "a bad prior": partial(mfbo_search, prior=0.99),
}
