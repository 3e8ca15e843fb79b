"""Hold a GPU's results to the CPU's, then time both beside BoTorch. Without one, time the CPU."""

import argparse
import itertools
import math
import time
import warnings
from functools import partial
from statistics import median

import suite  # noqa: F401  (first: it pins the threads)
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from suite.tables import table, write_sections
from suite.timing.histories import COSTS, Waves, clocked
from suite.tools.botorch_loops import SEARCH, unit_box

from mfbo.acquisitions import LogMultiFidelityEI, LogVFEEI
from mfbo.models import HierarchicalKriging, hessian
from mfbo.optim import optimize_acqf_population

SIZES = {150: (120, 30), 2300: (2000, 300), 10_000: (8700, 1300)}  # cheap and top runs
DIMS = (6, 30, 100)
PARTS = ("fit", "posterior", "search", "suggestion")
PEER_SECONDS = 5  # after which BoTorch's fit or search is cut short
PEER_ON_A_CPU = 150  # runs. With more, one step of its fit takes longer than that
NO_PEER_AFTER = 360  # seconds, so that the whole ends within eight minutes


def fitted(X, Y):
    model = HierarchicalKriging(X, Y, bounds=unit_box(X.shape[-1], X.device))
    fit_gpytorch_mll(model.mll())
    return model


def check_agreement(device):
    """Raise unless the device predicts, scores and fits as the CPU does."""
    X, Y = Waves(6, *SIZES[150]).tensors("cpu")
    points = Waves(6, 20, 20, seed=1).tensors("cpu")[0]
    on_cpu = fitted(X, Y)
    moved = HierarchicalKriging(X.to(device), Y.to(device), bounds=unit_box(7, device))
    moved.load_state_dict(on_cpu.state_dict())

    def results(model, points):
        points = points.clone().requires_grad_()
        found = [*model.moments(points), hessian(model, points.detach())]
        for kind in (LogMultiFidelityEI, LogVFEEI):
            scores = kind(model, costs=COSTS, X_pending=points[:2].detach())(points[2:, None])
            found += [scores, *torch.autograd.grad(scores.sum(), points)]
        return [part.detach().cpu() for part in found]

    expected = results(on_cpu, points)
    torch.testing.assert_close(results(moved, points.to(device)), expected, rtol=1e-4, atol=1e-6)
    # Rounding may send a fit to another point of the same plateau.
    mean = fitted(X.to(device), Y.to(device)).moments(points.to(device))[0].cpu()
    assert ((mean - expected[0]).abs() <= 0.2 * expected[1].sqrt()).all()
    print(f"{device} agrees with the CPU.")


def posterior_seconds(model, points):
    def moments():
        posterior = model.posterior(points.unsqueeze(1))
        return posterior.mean, posterior.variance

    with torch.no_grad():
        return min(clocked(moments, points.device)[0] for _ in range(3))


def own_seconds(waves, device):
    """Searches are at the top level, as the peer's. The suggestion is the default's, warm."""
    X, Y = waves.tensors(device)
    fit, model = clocked(partial(fitted, X, Y), device)
    posterior = posterior_seconds(model, torch.rand_like(X[:1].repeat(200, 1)))
    criterion, top = LogMultiFidelityEI(model, costs=COSTS), {X.shape[-1] - 1: 1.0}
    bounds = unit_box(X.shape[-1], device)
    search = clocked(
        lambda: optimize_acqf_population(criterion, bounds, fixed_features=top), device
    )
    study, suggestions = waves.study(device), []
    for _ in range(4):
        seconds, trials = clocked(partial(study.ask, fidelity=1), device)
        waves.tell(study, trials)
        suggestions.append(seconds)
    return [fit, posterior, search[0], median(suggestions[1:])]


def peer_seconds(waves, device):
    """BoTorch's multi-fidelity GP with LogEI. Its suggestion is a fit and a search."""
    X, Y = waves.tensors(device)
    column, limit = X.shape[-1] - 1, {"timeout_sec": PEER_SECONDS}
    model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[column])
    mll, options = ExactMarginalLogLikelihood(model.likelihood, model), {"max_attempts": 1}
    options["warning_handler"] = lambda _: True
    fit = clocked(lambda: fit_gpytorch_mll(mll, optimizer_kwargs=limit, **options), device)[0]
    posterior = posterior_seconds(model, torch.rand_like(X[:1].repeat(200, 1)))
    search = partial(optimize_acqf, fixed_features={column: 1.0}, **SEARCH, **limit)
    criterion = LogExpectedImprovement(model, Y.max())
    seconds = clocked(lambda: search(criterion, unit_box(column + 1, device)), device)[0]
    return [fit, posterior, seconds, fit + seconds]


def timings(devices, sizes):
    rows, deadline = [], time.monotonic() + NO_PEER_AFTER
    for device in devices:  # imports and kernels are paid for once
        own_seconds(Waves(2, 12, 6), device)
    for runs, dim in itertools.product(sizes, DIMS):
        waves, last = Waves(dim, *SIZES[runs]), devices[-1]
        torch.manual_seed(0)
        columns = [own_seconds(waves, device) for device in devices]
        peer = [math.nan] * len(PARTS)
        if (last.type != "cpu" or runs <= PEER_ON_A_CPU) and time.monotonic() < deadline:
            try:
                peer = peer_seconds(waves, last)
            except torch.OutOfMemoryError:
                torch.cuda.empty_cache()
        cells = zip(*columns, peer, strict=True)
        times = (" / ".join(f"{s:.3g}" for s in own).replace("nan", "-") for own in cells)
        rows.append([f"{runs:,}", dim, *times])
        print(*rows[-1], sep=" | ", flush=True)
    names = [
        torch.cuda.get_device_name(d) if d.type == "cuda" else "one CPU thread" for d in devices
    ]
    order = " / ".join([*(f"mfbo on {name}" for name in names), f"BoTorch on {names[-1]}"])
    return f"Seconds: {order}.\n\n" + table(["runs", "inputs", *PARTS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, help="by default cuda, if there is one")
    parser.add_argument("--runs", type=int, nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--write", action="store_true", help="also update docs/speed.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    device = arguments.device or (torch.device("cuda") if torch.cuda.is_available() else None)
    if device is not None:
        check_agreement(device)
    print(text := timings([torch.device("cpu"), *filter(None, [device])], arguments.runs))
    if arguments.write:
        write_sections("speed.md", {"sizes": text})
