"""mfbo's speed as ratios to BoTorch's in the same run: one thread, 6 inputs, 30 + 120 points."""

import statistics

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf_mixed
from botorch.test_functions import AugmentedHartmann

from mfbo.acquisitions import LogVFEEI
from mfbo.models import HierarchicalKriging
from mfbo.optim import optimize_acqf_population
from suite.tables import table
from suite.timing.histories import COSTS, clocked
from suite.tools.botorch_loops import SEARCH, fitted, gibbon_suggestion, unit_box

DIM = 6
LEVELS = [{DIM: 0.0}, {DIM: 1.0}]


def data(seed, top=30, cheap=120):
    X = torch.rand(top + cheap, DIM + 1, generator=torch.Generator().manual_seed(seed)).double()
    X[:, -1] = torch.arange(top + cheap) < top
    return X, AugmentedHartmann(negate=True)(X).unsqueeze(-1)


def kriging(X, Y):
    model = HierarchicalKriging(X, Y, bounds=unit_box(DIM + 1))
    fit_gpytorch_mll(model.mll())
    return model


def ratio_rows(seconds, peer, unit, name):
    medians = {label: statistics.median(times) for label, times in seconds.items()}
    return [
        [label, f"{median * unit:.3g} {name}", f"{medians[peer] / median:.1f}"]
        for label, median in medians.items()
    ]


def prediction():
    X, Y = data(0)
    ours, theirs = kriging(X, Y), fitted(SingleTaskMultiFidelityGP(X, Y, data_fidelities=[DIM]))
    population = data(1, 100, 100)[0].unsqueeze(1)

    def through_posterior(model):
        posterior = model.posterior(population)
        return posterior.mean, posterior.variance

    calls = {
        "`SingleTaskMultiFidelityGP.posterior`": lambda: through_posterior(theirs),
        "`HierarchicalKriging.posterior`": lambda: through_posterior(ours),
        "`HierarchicalKriging.moments`": lambda: ours.moments(population),
    }
    seconds = {label: [] for label in calls}
    with torch.no_grad():
        for _ in range(15):  # interleaved, so that a slow spell hits all alike
            for label, call in calls.items():
                seconds[label].append(clocked(lambda c=call: [c() for _ in range(20)])[0] / 20)
    rows = ratio_rows(seconds, next(iter(calls)), 1e3, "ms")
    return table(["mean and variance of 200 points", "median", "times faster"], rows)


def suggestion():
    def ours(X, Y, **effort):
        acquisition, bounds = LogVFEEI(kriging(X, Y), costs=COSTS), unit_box(DIM + 1)
        optimize_acqf_population(acquisition, bounds, fixed_features_list=LEVELS, **effort)

    calls = {
        "`SingleTaskMultiFidelityGP`, GIBBON": lambda X, Y: gibbon_suggestion(X, Y, COSTS),
        "`HierarchicalKriging`, `LogVFEEI`, ISMA": ours,
        "the same, with BoTorch's effort": lambda X, Y: ours(X, Y, **SEARCH),
    }
    seconds = {label: [] for label in calls}
    for seed in range(7):
        torch.manual_seed(seed)
        for label, call in calls.items():
            seconds[label].append(clocked(lambda c=call, s=seed: c(*data(s)))[0])
    rows = ratio_rows(seconds, next(iter(calls)), 1, "s")
    return table(["one suggestion: a cold fit and a search", "median of 7", "times faster"], rows)


def search():
    bounds, peer = unit_box(DIM + 1), "`optimize_acqf_mixed`"
    options = {"fixed_features_list": LEVELS}
    calls = {
        peer: lambda acq: optimize_acqf_mixed(acq, bounds, **options, **SEARCH),
        "ISMA, the default": lambda acq: optimize_acqf_population(acq, bounds, **options),
        "ISMA, with BoTorch's effort": lambda acq: optimize_acqf_population(
            acq, bounds, **options, **SEARCH
        ),
        "PSO": lambda acq: optimize_acqf_population(acq, bounds, optimizer="pso", **options),
    }
    seconds, values = {label: [] for label in calls}, {label: [] for label in calls}
    for seed in range(100, 120):
        torch.manual_seed(seed)
        acquisition = LogVFEEI(kriging(*data(seed)), costs=COSTS)
        for label, call in calls.items():
            spent, (_, value) = clocked(lambda c=call, a=acquisition: c(a))
            seconds[label].append(spent)
            values[label].append(float(value.exp()))
    rows = ratio_rows(seconds, peer, 1, "s")
    for row, found in zip(rows, values.values(), strict=True):
        ratios = [ours / theirs for ours, theirs in zip(found, values[peer], strict=True)]
        row += [f"{statistics.geometric_mean(ratios):.4f}", f"{min(ratios):.4f}"]
        row.append(sum(ratio >= 1 - 1e-6 for ratio in ratios))
    header = ["search on 20 fitted models", "median", "times faster"]
    return table([*header, "VFEEI found, over BoTorch's", "at worst", "as high, to 1e-6"], rows)


PARTS = {"prediction": prediction, "suggestion": suggestion, "search": search}
