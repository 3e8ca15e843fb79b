"""Studies of any size that have their runs already, and a clock. They need the core alone."""

import time
import warnings

import numpy as np
import torch

import mfbo

COSTS = [0.1, 1.0]
# Each form's fidelities, and the cheapest and the top one of them.
FORMS = {
    "levels": (dict(enumerate(COSTS)), 0, 1),
    "range": (mfbo.FidelityRange(0, 1, cost=tuple(COSTS)), 0, 1),
    "steps": (mfbo.Steps(10), 1, 10),
}


def clocked(function, device="cpu"):
    """Seconds and the result. On a CPU this is CPU time, which other processes disturb less."""

    def now():
        if torch.device(device).type == "cpu":
            return time.process_time()
        torch.accelerator.synchronize(device)
        return time.perf_counter()

    start = now()
    result = function()
    return now() - start, result


class Waves:
    """A wavy bowl at two levels, and its random runs. Further outputs are limits, each of which
    cuts off some of the box.
    """

    def __init__(self, dim, cheap, top, *, outputs=1, seed=0, form="levels"):
        self.fidelities, *self.ends = FORMS[form]
        rng = np.random.default_rng(seed)
        self.seed, self.names = seed, [f"x{k}" for k in range(dim)]
        self.outputs = [f"y{k}" for k in range(outputs)]
        self.X, self.level = rng.random((cheap + top, dim)), np.repeat([0, 1], [cheap, top])
        self.phases = 6 * rng.random(dim)
        self.slopes = rng.normal(size=(outputs - 1, dim)) / dim**0.5

    def __call__(self, x, level):
        objective = (3 * (x - 0.4) ** 2 + 0.3 * np.sin(7 * x + self.phases + 0.5 * level)).sum()
        along = self.slopes @ (x - 0.5)
        return [objective, *(along + 0.1 * np.sin(6 * along + 0.5 * level) - 0.5)]

    def tensors(self, device):
        """The `n x (d+1)` inputs, and the `n x 1` values to maximize."""
        Y = [[-self(x, level)[0]] for x, level in zip(self.X, self.level, strict=True)]
        parts = np.column_stack([self.X, self.level]), np.array(Y)
        return [torch.as_tensor(part, device=device) for part in parts]

    def study(self, device=None, scatter=None):
        warnings.simplefilter("error", mfbo.FallbackWarning)
        study = mfbo.Study(
            dict.fromkeys(self.names, mfbo.Real(0, 1, scatter=scatter)),
            fidelities=self.fidelities,
            objective="y0",
            constraints=dict.fromkeys(self.outputs[1:], "<= 0"),
            seed=self.seed,
            device=device,
        )
        for x, level in zip(self.X, self.level.tolist(), strict=True):
            design = dict(zip(self.names, x.tolist(), strict=True))
            study.add(design, self._named(x, level), fidelity=self.ends[level])
        return study

    def tell(self, study, trials):
        for trial in trials:
            level = np.interp(trial.fidelity, self.ends, [0, 1])
            study.tell(trial, self._named(np.array(list(trial.x.values())), level))

    def _named(self, x, level):
        return dict(zip(self.outputs, self(x, level), strict=True))
