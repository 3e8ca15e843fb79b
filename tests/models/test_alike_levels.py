"""Levels that hardly differ, of which each has few runs."""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.test_functions import Hartmann

from mfbo.models import HierarchicalKriging
from tests.support.data import rand


def share_found_alike(difference):
    """Return the share of some designs whose fit gives the higher levels almost no variance."""
    found, level = [], torch.arange(30).unsqueeze(-1) % 3
    for x in rand(30 * 12, 3).split(30):
        Y = Hartmann(3)(x).unsqueeze(-1) + difference * level * (5 * x[:, :1]).sin()
        model = HierarchicalKriging(torch.cat([x, level], -1), Y)
        fit_gpytorch_mll(model.mll())
        found.append(model.covar_module.log_variance[1:].exp().max() < 0.003 * Y.var())
    return torch.stack(found).double().mean()


def test_equal_levels_are_mostly_fitted_as_one_function_and_different_ones_are_not():
    assert share_found_alike(0) > 0.3 > share_found_alike(2)
