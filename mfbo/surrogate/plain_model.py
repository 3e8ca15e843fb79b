"""A study's fitted models at the top fidelity, as the plain data that `runtime.py` takes."""

import math
from typing import Any

import numpy as np
import torch

from mfbo.methods.domain import Domain
from mfbo.models.correlations import Stationary
from mfbo.models.kernels import coefficients_of
from mfbo.models.output import Output
from mfbo.models.warp import hermite_rule
from mfbo.spec.space import Space
from mfbo.spec.values import is_number
from mfbo.spec.variables import Axis, Choice
from mfbo.study.surrogates import OutputModels


@torch.no_grad()
def plain_model(models: OutputModels, outputs: list[str]) -> dict[str, Any]:
    history, units = models.planner.history(), models.trial_set.settings.units
    variables, order = _variables(models.space, history.domain)
    return {
        "variables": variables,
        "outputs": [
            {"name": name, "unit": units.get(name, "")}
            | _output(Output(models.of(name)), order, is_noisy=bool(history.noisy))
            for name in outputs
        ],
    }


def _variables(space: Space, domain: Domain) -> tuple[list[dict[str, Any]], list[int]]:
    """Return how each variable becomes features, and the place of those among the model's own."""
    variables, order, blocks = [], [], domain.blocks()
    ordered = [column for column in range(domain.dim) if column not in blocks]
    for column, (name, variable) in enumerate(space.free.items()):
        places = list(blocks.get(column) or [ordered.index(column)])
        order += places
        entry: dict[str, Any] = {"name": name, "unit": variable.unit}
        if isinstance(variable, Choice):
            options = list(variable.options)
            U = np.full((len(options), domain.dim), 0.5)
            U[:, column] = Axis(variable).to_unit(np.arange(len(options)), math)
            codes = options if all(map(is_number, options)) else list(range(len(options)))
            features = domain.host_features(U)[:, places].tolist()
            variables.append(entry | {"options": options, "codes": codes, "features": features})
        else:
            ends = [float(Axis(variable).unrounded(u)) for u in (0.0, 1.0)]
            bounds = {"low": variable.low, "high": variable.high}
            variables.append(entry | bounds | {"log": variable.log, "ends": ends})
    return variables, order


def _output(output: Output, order: list[int], *, is_noisy: bool) -> dict[str, Any]:
    latent = output.latent
    posterior, process, rows = latent.posterior, latent.posterior.process, latent.rows
    top, train_points = process.at(rows.x[:1], -1), process.at(rows.x, rows.level)
    assert isinstance(process.correlation, Stationary)
    weights = (top.weights * train_points.weights).T
    common = 0 * weights[0]
    if top.features is not None and train_points.features is not None:
        common = (top.features * train_points.features).sum(-1)
    trend, columns = posterior.trend(weights, -1)
    gamma, white_columns, root = posterior.estimate
    if columns is None or white_columns is None or root is None:
        columns, white_columns, root = gamma[:1] * 0, gamma * 0, gamma[:1] * 0
    prior = float(process.variance(top))
    warp = latent.warp and latent.warp.at(-1)
    nodes, shares = hermite_rule()
    return {
        "terms": [
            {
                "weights": own.tolist(),
                "factors": _factors(
                    process.correlation, term, top.inputs, train_points.inputs, order
                ),
            }
            for term, own in enumerate(weights)
        ],
        "common": common.tolist(),
        "trend": float(trend),
        "gamma": gamma.tolist(),
        "whitening": posterior.factor.whiten(torch.ones_like(common).diag_embed()).tolist(),
        "trend_error": (columns @ root).flatten().tolist(),
        "trend_explained": (white_columns @ root).tolist(),
        "prior": prior,
        "least": 1e-16 * prior,
        # What the fit took for noise comes again in a run, unless the study is noisy.
        "roughness": 0.0 if is_noisy else float(latent.learned_noise(-1)),
        "warp": warp
        and {name: float(value) for name, value in vars(warp).items()}
        | {"nodes": list(nodes), "weights": list(shares)},
    }


def _factors(
    correlation: Stationary,
    term: int,
    top: torch.Tensor,
    train_points: torch.Tensor,
    order: list[int],
) -> list[dict[str, Any]]:
    """Return one term's correlations. Inputs beyond the features hold the fidelity."""
    found, count = [], len(order)
    scaled_top, scaled_sites = (correlation.scaled(own)[:, term] for own in (top, train_points))
    for factor, (at_top, own) in enumerate(zip(scaled_top, scaled_sites, strict=True)):
        kernel = coefficients_of(correlation.kernel_index[factor, term])
        found.append(
            {
                "centre": correlation.centre.flatten()[order].tolist(),
                "lengths": correlation.lengthscale[factor, term, order].tolist(),
                "sites": own[:, order].tolist(),
                "apart": (own - at_top)[:, count:].square().sum(-1).tolist(),
                "kernel": list(map(float, kernel[:3])),
            }
        )
    return found
