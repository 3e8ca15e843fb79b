"""Public learning curves, which the project does not hold: see `docs/evidence/tuning.md`.

LCBench is by Zimmer, Lindauer and Hutter, through the surrogate of YAHPO Gym by Pfisterer,
Schneider and others. TaskSet is by Metz and others, as the authors of DPL extracted it.
"""

import json
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import mfbo
from mfbo.spec.space import Space

EPOCHS = 50
HALVES = {
    "design": {
        "LCBench": ["167168", "189873", "189906", "3945", "7593", "126025"],
        "TaskSet": ["patch128_LSTM128_bs64", "patch32_IRNN64_relu_avg_bs128"],
    },
    "confirmation": {
        "LCBench": ["126026", "167149", "167184", "168868", "189354", "189909"],
        "TaskSet": ["patch32_GRU128_bs128", "patch32_VRNN64_relu_avg_bs128"],
    },
}


class Task:
    """`losses(designs, epochs)` is `designs x epochs`. Epoch 0 is the untrained network."""

    def curve(self, x):
        return self.losses([x], np.arange(1, EPOCHS + 1))[0].tolist()

    def regret(self, loss):
        """0 at the best of 20,000 random trainings, and 1 at their median."""
        best, usual = self._marks
        return (loss - best) / (usual - best)

    def ranked_design(self, share, seed):
        """Return a random one of the 1% of those trainings that follow the best `share` of them."""
        designs, finals = self._random_trainings
        place = (share + 0.01 * np.random.default_rng(seed).random()) * len(designs)
        return designs[finals.argsort(kind="stable")[int(place)]]

    @cached_property
    def _marks(self):
        finals = self._random_trainings[1]
        return float(finals.min()), float(np.median(finals))

    @cached_property
    def _random_trainings(self):
        points = np.random.default_rng(0).random((20_000, len(self.space))).tolist()
        designs = list(map(Space(self.space).decode, points))
        return designs, self.losses(designs, np.array([EPOCHS]))[:, 0]


class LCBench(Task):
    def __init__(self, repository, name):
        import onnxruntime

        folder, options = Path(repository) / "lcbench", onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        self.session = onnxruntime.InferenceSession(folder / "model.onnx", options)
        self.index = json.loads((folder / "encoding.json").read_text())["OpenML_task_id"][name]
        self.space = {
            "batch_size": mfbo.Integer(16, 512, log=True),
            "learning_rate": mfbo.Real(1e-4, 0.1, log=True),
            "momentum": mfbo.Real(0.1, 0.99),
            "weight_decay": mfbo.Real(1e-5, 0.1),
            "layers": mfbo.Integer(1, 5),
            "units": mfbo.Integer(64, 1024, log=True),
            "dropout": mfbo.Real(0, 1),
        }

    def losses(self, designs, epochs):
        rows = [[epoch + 1, *map(x.get, self.space)] for x in designs for epoch in epochs]
        inputs = {
            "x_cat": np.full((len(rows), 1), self.index, dtype=np.int32),
            "x_cont": np.array(rows, dtype=np.float32),
        }
        accuracy = self.session.run(None, inputs)[0][:, 1]
        return -accuracy.astype(float).reshape(len(designs), -1)


class TaskSet(Task):
    """A design gets the curve of the nearest of 1,000 real runs. The betas stand for 1 - beta."""

    def __init__(self, repository, name):
        bounds = {
            "learning_rate": (1e-8, 10),
            "beta1": (1e-4, 1),
            "beta2": (1e-6, 1),
            "epsilon": (1e-10, 1e3),
            "l1": (1e-8, 10),
            "l2": (1e-8, 10),
            "linear_decay": (1e-7, 1e-4),
            "exponential_decay": (1e-6, 1e-3),
        }
        self.space = {key: mfbo.Real(*pair, log=True) for key, pair in bounds.items()}
        self.low, self.high = np.log(list(bounds.values())).T
        file = Path(repository) / f"data/taskset/FixedTextRNNClassification_imdb_{name}.json"
        runs = json.loads(file.read_text())
        settings = np.array([list(map(runs[i]["hp"].get, bounds)) for i in range(len(runs))])
        settings[:, 1:3] = 1 - settings[:, 1:3]
        self.tree = KDTree(self._on_cube(settings))
        self.curves = np.fmin(np.array([run["valid"]["loss"] for run in runs], dtype=float), 1)

    def _on_cube(self, settings):
        return (np.log(settings) - self.low) / (self.high - self.low)

    def losses(self, designs, epochs):
        _, nearest = self.tree.query(self._on_cube([list(map(x.get, self.space)) for x in designs]))
        return self.curves[nearest][:, epochs]
