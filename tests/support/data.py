"""Small problems and fitted models that several test files use."""

import math

import torch
from botorch.fit import fit_gpytorch_mll

import mfbo
from mfbo.models import HierarchicalKriging
from tests.support.seeds import SHIFT

LEAST = -6.02074  # of `forrester`, at 0.757249
TWO_LEVELS = {"coarse": 1.0, "fine": 10.0}


def forrester(x):
    return (6 * x - 2) ** 2 * (torch.sin if torch.is_tensor(x) else math.sin)(12 * x - 4)


def tilted(x):
    return 0.5 * forrester(x) + 10 * (x - 0.5) - 5


def simulate(x, fidelity):
    return forrester(x["x"]) if fidelity == "fine" else tilted(x["x"])


def rand(*shape, seed=0, device="cpu"):
    generator = torch.Generator().manual_seed(seed + SHIFT)
    return torch.rand(shape, generator=generator).double().to(device)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def wavy(X):
    """Of two inputs and a level. Each level adds a wave of its own to a multiple of the last."""
    a, b, level = X.unbind(-1)
    value = (5 * a).sin() + (4 * b).cos() * a
    return (value * (1 + 0.3 * level) + 0.4 * level * (6 * a * b + level).sin()).unsqueeze(-1)


def design(counts=(20, 8), seed=0, device="cpu"):
    level = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    X = torch.cat([rand(len(level), 2, seed=seed), level.unsqueeze(-1)], dim=-1)
    return X[rand(len(X), seed=seed + 1).argsort()].to(device)


def queries(n, levels=2, seed=7, device="cpu"):
    X = rand(n, 3, seed=seed, device=device)
    X[:, -1] = torch.arange(n, device=device) % levels
    return X


def fit(model):
    fit_gpytorch_mll(model.mll())
    return model


def log_posterior(model):
    """What `mll` gives, in nats."""
    value = model.train().mll()(model(*model.train_inputs), model.train_targets)
    return value.sum() * model.train_targets.shape[-1]


def fixed_model(counts=(20, 8), device="cpu", X=None, Y=None, Yvar=None, **options):
    """With short length scales set by hand, so that the covariance is well conditioned."""
    X = design(counts, device=device) if X is None else X
    model = HierarchicalKriging(X, wavy(X) if Y is None else Y, Yvar, **{"noisy": False, **options})
    levels = len(model.fidelities)
    with torch.no_grad():
        model.log_lengthscale.copy_(tensor([[0.2, 0.25], [0.3, 0.2], [0.25, 0.35]][:levels]).log())
        model.log_variance.copy_(tensor([0.8, 0.2, 0.1][:levels]).log())
        model.log_noise.copy_(tensor([0.01, 0.03, 0.02][:levels]).log())
        model.beta.copy_(tensor([1.3, -0.7][: levels - 1]))
    return model.eval()


def steep(X):
    """Spans four orders of magnitude, with its long tail upwards."""
    return (3 * wavy(X * X.new_tensor([1, 1, 0]))).exp() * (0.8 + 0.2 * X[:, -1:]) + 2 * X[:, -1:]


def warped_model(sign=1, device="cpu", Yvar=None, **options):
    """A `fixed_model` of steep outputs, under a warp that is set by hand."""
    X = design(device=device)
    model = fixed_model(X=X, Y=sign * steep(X), Yvar=Yvar, **options)
    model.warp_anchor.copy_(sign * tensor([0.1, 2.1]))
    model.warp_scale.fill_(2.0), model.warp_side.fill_(sign), model.warp_cap.fill_(4.0)
    return model


def forrester_rows(cheap_x, top_x, cheap=tilted, top=forrester):
    cheap_x, top_x = (
        torch.as_tensor(cheap_x, dtype=torch.float64),
        torch.as_tensor(top_x, dtype=torch.float64),
    )
    level = torch.cat([0 * cheap_x, 0 * top_x + 1])
    X = torch.stack([torch.cat([cheap_x, top_x]), level], dim=-1)
    return X, torch.cat([cheap(cheap_x), top(top_x)]).unsqueeze(-1)


def minimize(function=simulate, space=None, seed=0, **options):
    """By default on the Forrester pair, with no progress bar."""
    options = {"fidelities": TWO_LEVELS, "progress": False, "seed": seed + SHIFT, **options}
    return mfbo.minimize(function, space or {"x": (0.0, 1.0)}, **options)


def forrester_study(seed=0, **options):
    return mfbo.Study({"x": (0.0, 1.0)}, seed=seed + SHIFT, **{"fidelities": TWO_LEVELS, **options})


def advance(study, count, function=simulate, **options):
    """Ask for and tell up to `count` trials, one at a time."""
    for _ in range(count):
        for trial in study.ask(**options):
            study.tell(trial, function(trial.x, trial.fidelity))
    return study


def path_of(trials):
    return [(trial.x, trial.fidelity, trial.value) for trial in trials]


def all_distinct(trials):
    return len({repr((trial.x, trial.fidelity)) for trial in trials}) == len(trials)


def converging(X):
    """Of two inputs and a place: a mesh from 8 down to 1, whose error falls with its square."""
    a, b, place = X.unbind(-1)
    error = ((8 ** (1 - place)) ** 2 - 1) / 63
    return ((5 * a).sin() + (4 * b).cos() * a + error * (1 + a - b * b)).unsqueeze(-1)
