"""Large work, and BoTorch's time for some of it. Each function returns seconds on the clock."""

import time
from statistics import median

import numpy as np
import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP

import mfbo
from mfbo.models import HierarchicalKriging
from suite.timing.histories import Waves
from suite.tools.botorch_loops import unit_box

DIM, CHEAP, TOP = 6, 800, 200  # of the model that predicts


def seconds(function, device):
    def now():
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = now()
    function()
    return now() - start


def predictions(size, device):
    study, points = (
        Waves(DIM, CHEAP, TOP).study(device),
        np.random.default_rng(0).random((size, DIM)),
    )
    study.predict(points[:10])  # which fits the model
    return seconds(lambda: study.predict(points), device)


def reliability(size, device):
    waves = Waves(DIM, 120, 30, outputs=2)
    study, x = waves.study(device, scatter=0.1), dict.fromkeys(waves.names, 0.5)
    study.reliability(x)
    return seconds(lambda: study.reliability(x, samples=size), device)


def table_rows(size, device):
    X = np.random.default_rng(0).random((20, size))
    columns = {f"x{k}": own for k, own in enumerate(X)}
    study = mfbo.Study(mfbo.Table(columns), fidelities={0: 1, 1: 10}, device=device)
    for row in range(100):
        is_top = row % 5 == 0
        value = np.sin(3 * X[:5, row]).sum() + 0.1 * X[5, row] * (not is_top)
        study.add({"row": row}, value, fidelity=int(is_top))
    study.ask()
    return seconds(study.ask, device)


def sobol_indices(size, device):
    model = Waves(DIM, CHEAP, TOP).study(device).surrogate()
    model.sobol(samples=16)
    return seconds(lambda: model.sobol(samples=size // (DIM + 2)), device)


def many_runs(size, device):
    """A fit, and a first prediction. A tenth of the runs are at the top."""
    X, Y = Waves(DIM, size - size // 10, size // 10).tensors(device)

    def fit():
        model = HierarchicalKriging(X, Y, bounds=unit_box(DIM + 1, device))
        model.custom_fit(None)
        model.moments(X[:10])

    return seconds(fit, device)


def suggestions(size, device, rounds=3):
    """The median of some rounds of `ask(size)`, after a first one that has no warm start."""
    waves = Waves(20, 400, 100)
    study, times, trials = waves.study(device), [], []
    for count in [1, *[size] * rounds]:
        times.append(seconds(lambda count=count: trials.extend(study.ask(count)), device))
        waves.tell(study, trials)
        trials.clear()
    return median(times[1:])


# Each kind's function and size, and how much its arithmetic grows from a tenth of that size.
WORK = {
    "1,000,000 predictions from 1,000 runs": (predictions, 10**6, "10"),
    "a reliability from 1,000,000 parts": (reliability, 10**6, "10"),
    "a suggestion among 1,000,000 rows": (table_rows, 10**6, "10"),
    "Sobol indices from 1,000,000 points": (sobol_indices, 10**6, "10"),
    "a model of 20,000 runs": (many_runs, 20_000, "over 100"),
    "`ask(2560)` with 20 inputs": (suggestions, 2560, "10"),
}


def botorch_predictions(device, *, with_fidelity):
    """For a million points, scaled up from a sample, in the slices that suit it best."""
    X, Y = Waves(DIM, CHEAP, TOP).tensors(device)
    model = SingleTaskGP(X, Y)
    if with_fidelity:
        model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[DIM])
    points = torch.rand_like(X[:1].repeat(8192 if device.type == "cpu" else 65_536, 1))

    def predict(size):
        with torch.no_grad():
            return [model.posterior(part).variance for part in points.split(size)]

    predict(1024)
    best = min(seconds(lambda size=size: predict(size), device) for size in (256, 1024, 4096))
    return best * 10**6 / len(points)


def botorch_batch(device):
    """256 designs by Thompson sampling among 2,048, on a model that is not even fitted."""
    X, Y = Waves(20, 400, 100).tensors(device)
    choose = MaxPosteriorSampling(
        SingleTaskMultiFidelityGP(X, Y, data_fidelities=[20]), replacement=False
    )
    candidates = torch.rand_like(X[:1].repeat(2048, 1))
    with torch.no_grad():
        return seconds(lambda: choose(candidates, num_samples=256), device)
