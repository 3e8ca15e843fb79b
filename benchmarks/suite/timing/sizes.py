"""A fit, a search and a suggestion at several numbers of runs and inputs, beside BoTorch."""

import itertools
import math
from functools import partial
from statistics import median

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from mfbo.acquisitions import LogMultiFidelityEI
from mfbo.models import HierarchicalKriging
from mfbo.optim import optimize_acqf_population
from suite.tables import table
from suite.timing.histories import COSTS, Waves, clocked
from suite.tools.botorch_loops import SEARCH, unit_box

SIZES = {150: (120, 30), 2300: (2000, 300), 10_000: (8700, 1300)}  # cheap and top runs
DIMS = (6, 30, 100)
PARTS = ("fit", "posterior", "search", "suggestion")
PEER_SECONDS = 5  # after which BoTorch's fit or search is cut short
PEER_RUNS = 150  # runs. With more, one step of its fit takes longer than that


def fitted(X, Y):
    model = HierarchicalKriging(X, Y, bounds=unit_box(X.shape[-1]))
    fit_gpytorch_mll(model.mll())
    return model


def posterior_seconds(model, points):
    def moments():
        posterior = model.posterior(points.unsqueeze(1))
        return posterior.mean, posterior.variance

    with torch.no_grad():
        return min(clocked(moments)[0] for _ in range(3))


def own_seconds(waves):
    """Searches are at the top level, as the peer's. The suggestion is the default's, warm."""
    X, Y = waves.tensors("cpu")
    fit, model = clocked(partial(fitted, X, Y))
    posterior = posterior_seconds(model, torch.rand_like(X[:1].repeat(200, 1)))
    criterion, top = LogMultiFidelityEI(model, costs=COSTS), {X.shape[-1] - 1: 1.0}
    bounds = unit_box(X.shape[-1])
    search = clocked(lambda: optimize_acqf_population(criterion, bounds, fixed_features=top))
    study, suggestions = waves.study(), []
    for _ in range(4):
        seconds, trials = clocked(partial(study.ask, fidelity=1))
        waves.tell(study, trials)
        suggestions.append(seconds)
    return [fit, posterior, search[0], median(suggestions[1:])]


def peer_seconds(waves):
    """BoTorch's multi-fidelity GP with LogEI. Its suggestion is a fit and a search."""
    X, Y = waves.tensors("cpu")
    column, limit = X.shape[-1] - 1, {"timeout_sec": PEER_SECONDS}
    model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[column])
    mll, options = ExactMarginalLogLikelihood(model.likelihood, model), {"max_attempts": 1}
    options["warning_handler"] = lambda _: True
    fit = clocked(lambda: fit_gpytorch_mll(mll, optimizer_kwargs=limit, **options))[0]
    posterior = posterior_seconds(model, torch.rand_like(X[:1].repeat(200, 1)))
    search = partial(optimize_acqf, fixed_features={column: 1.0}, **SEARCH, **limit)
    criterion = LogExpectedImprovement(model, Y.max())
    seconds = clocked(lambda: search(criterion, unit_box(column + 1)))[0]
    return [fit, posterior, seconds, fit + seconds]


def sizes():
    rows = []
    own_seconds(Waves(2, 12, 6))  # imports are paid for once
    for runs, dim in itertools.product(SIZES, DIMS):
        waves = Waves(dim, *SIZES[runs])
        torch.manual_seed(0)
        peer = peer_seconds(waves) if runs <= PEER_RUNS else [math.nan] * len(PARTS)
        pairs = zip(own_seconds(waves), peer, strict=True)
        times = (" / ".join(f"{s:.3g}" for s in own).replace("nan", "-") for own in pairs)
        rows.append([f"{runs:,}", dim, *times])
    order = "Seconds: mfbo on one CPU thread / BoTorch on one CPU thread.\n\n"
    return order + table(["runs", "inputs", *PARTS], rows)
