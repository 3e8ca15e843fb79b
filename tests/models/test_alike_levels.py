"""Levels that hardly differ, of which each has few runs."""

import torch
from botorch.test_functions import Hartmann
from torch.nn.functional import pad

from mfbo.models import HierarchicalKriging, Kriging
from tests.support.data import fit, rand


def share_found_alike(difference):
    """Return the share of some designs whose fit gives the higher levels almost no variance."""
    found, level = [], torch.arange(30).unsqueeze(-1) % 3
    for x in rand(30 * 12, 3).split(30):
        Y = Hartmann(3)(x).unsqueeze(-1) + difference * level * (5 * x[:, :1]).sin()
        model = fit(HierarchicalKriging(torch.cat([x, level], -1), Y))
        found.append(model.covar_module.log_variance[1:].exp().max() < 0.003 * Y.var())
    return torch.stack(found).double().mean()


def test_equal_levels_are_mostly_fitted_as_one_function_and_different_ones_are_not():
    assert share_found_alike(0) > 0.3 > share_found_alike(2)


def test_top_runs_that_copy_the_cheap_level_do_not_shorten_its_length_scales():
    ratios = []
    for x in rand(40 * 8, 4).split(40):
        y = (x[:, :1] + x[:, 1:2]).exp() - x[:, 3:] * x[:, 2:3].sin()
        X = torch.cat([pad(x, (0, 1)), pad(x[:25], (0, 1), value=1.0)])
        both = fit(HierarchicalKriging(X, torch.cat([y, 2 * y[:25]])))
        ratios.append(
            both.covar_module.lengthscale[0] / fit(Kriging(x, y)).covar_module.lengthscale
        )
    assert (
        torch.cat(ratios).log().mean().exp() > 0.65
    )  # a nugget that the fit can shrink gives 0.55
