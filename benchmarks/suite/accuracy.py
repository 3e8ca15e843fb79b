"""The model's error beside BoTorch's, on the problem of its discrete multi-fidelity tutorial."""

import torch
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.transforms import Standardize
from botorch.test_functions import AugmentedHartmann

from mfbo.models import HierarchicalKriging
from suite.tables import table, write_sections
from suite.tools.botorch_loops import fitted

PROBLEM = AugmentedHartmann(negate=True)
FIDELITIES = torch.tensor([0.5, 0.75, 1.0], dtype=torch.float64)
DESIGNS = range(20)


def design(n, seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(n, 6, generator=generator, dtype=torch.float64)
    return torch.cat([x, FIDELITIES[torch.randint(3, (n, 1), generator=generator)]], dim=-1)


def scores(kind, n, seed, points):
    """The root mean square error at the top level, and the share within two deviations."""
    torch.manual_seed(seed)
    X = design(n, seed)
    options = {"outcome_transform": Standardize(m=1), "data_fidelities": [6]}
    model = fitted(kind(X, PROBLEM(X).unsqueeze(-1), **options))
    with torch.no_grad():
        posterior = model.posterior(points.unsqueeze(1))
    error = posterior.mean.flatten() - PROBLEM(points)
    covered = error.abs() < 2 * posterior.variance.flatten().sqrt()
    return [error.square().mean().sqrt(), covered.double().mean()]


def main(_):
    points, rows = design(2000, len(DESIGNS)).index_fill(-1, torch.tensor(6), 1.0), []
    for n in (16, 48):
        ours, theirs = (
            torch.tensor([scores(kind, n, seed, points) for seed in DESIGNS])
            for kind in (HierarchicalKriging, SingleTaskMultiFidelityGP)
        )
        errors = [f"{results[:, 0].mean():.3f}" for results in (ours, theirs)]
        covered = [f"{results[:, 1].mean():.0%}" for results in (ours, theirs)]
        rows.append([n, *errors, int((ours[:, 0] <= theirs[:, 0]).sum()), *covered])
    header = ["runs", "error, ours", "error, BoTorch", "designs that ours wins"]
    text = table([*header, "covered, ours", "covered, BoTorch"], rows)
    write_sections("model.md", {"accuracy": text})
