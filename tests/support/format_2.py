"""The studies that release 0.2.0 stored in tests/data/format-2, with all that it had added."""

import json
from dataclasses import dataclass

import numpy as np

import mfbo
from mfbo.methods import Batch, Method

SPACE = {
    "kind": mfbo.Choice(["plain", "ribbed"]),
    "ribs": mfbo.Integer(2, 8, step=2, when='kind == "ribbed"'),
    "gap": mfbo.Real(0.5, 4, step=0.5, unit="mm"),
    "a": (0, 1),
    "length": 4.0,
}
_OUTPUTS = {
    "objective": {"area": "minimize", "score": "maximize"},
    "derived": {"area": "gap * length", "usage": "stress / 250"},
    "constraints": {"usage": "<= 1"},
    "units": {"stress": "MPa"},
}
BY_STEPS = {"fidelities": mfbo.Steps(9), "continues": True, **_OUTPUTS}
_SIZES = mfbo.FidelityRange(1.0, 9.0, log=True, cost=(1, 16))
ON_A_RANGE = {"fidelities": _SIZES, "noisy": True, **_OUTPUTS}


def outputs(x, fidelity):
    score = x["gap"] ** 0.5 - (x["a"] - 0.3) ** 2 + 0.02 * x.get("ribs", 0) - 1 / fidelity
    return {"score": score, "stress": 200 * x["a"] + 100 / x["gap"]}


def train(x, trial):
    for step in trial.steps():
        trial.report(outputs(x, step))
    (trial.folder / "checkpoint").touch()


def meshed(x, fidelity, trial):
    exact = outputs(x, fidelity)
    return {**exact, "score": exact["score"] + np.random.default_rng(trial.seed).normal(0, 0.01)}


@dataclass(frozen=True, kw_only=True)
class Spread(Method):
    level: int = 0

    def propose(self, history, state, n):
        batch = Batch(history, 1)
        if batch.open():
            batch.fill_space([self.level])
        return batch.proposals, state


def contents(study):
    """What a user can read of a study, as JSON would hold it."""
    trials = [
        [t.x, t.fidelity, t.state, t.value, t.outputs, t.cost, t.error, t.reports]
        for t in study.trials
    ]
    front = [trial.id for trial in study.front]
    return json.loads(json.dumps({"trials": trials, "cost": study.cost, "front": front}))
