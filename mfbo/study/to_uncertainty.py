"""A user's tolerances as a method sees them: on unit cubes, and without names."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfbo.methods.domain import Domain
from mfbo.methods.uncertainty import PartsDomain, Uncertainty
from mfbo.models.tensors import constant
from mfbo.reliability import Measure
from mfbo.spec.distributions import values_at
from mfbo.spec.settings import Settings
from mfbo.spec.tolerances import Tolerances
from mfbo.spec.variables import Axis
from mfbo.study.to_domain import to_domain

# SciPy gives each distribution's quantiles at these normals, and torch interpolates between them.
_LAST_NORMAL, _KNOTS = 8.0, 2049


def to_uncertainty(settings: Settings) -> Uncertainty | None:
    if (tolerances := settings.tolerances) is None:
        return None
    count = len(settings.objectives.directions)
    return Uncertainty(
        designs=to_domain(tolerances.designs),
        as_built=_AsBuilt(tolerances),
        nominal=partial(_nominal, tolerances),
        correlation=tolerances.correlation,
        cases=len(tolerances.cases),
        objectives=[Measure(column, tolerances.quantile) for column in range(count)],
        limits=[_limit(settings, *entry) for entry in tolerances.reliability.items()],
    )


def domain_of_runs(settings: Settings, uncertainty: Uncertainty | None) -> Domain:
    domain, tolerances = to_domain(settings.space), settings.tolerances
    if not (
        tolerances and uncertainty and len(tolerances.designs.rules) > len(settings.space.rules)
    ):
        return domain
    return PartsDomain(**vars(domain), uncertainty=uncertainty)


def _limit(settings: Settings, output: str, reliability: float) -> Measure:
    """Return the measure of an output's limits, on the history's column for the last of them."""
    objectives = settings.objectives
    indices = [k for k, limit in enumerate(objectives.limits) if limit.output == output]
    measure = Measure(len(objectives.directions) + indices[-1], reliability)
    first, last = (objectives.limits[indices[k]] for k in (0, -1))
    return measure if first is last else replace(measure, low=first.bound - last.bound)


class _AsBuilt:
    """The map that `Uncertainty.as_built` describes."""

    def __init__(self, tolerances: Tolerances) -> None:
        self.tolerances, runs = tolerances, tolerances.runs.free
        normals = np.linspace(-_LAST_NORMAL, _LAST_NORMAL, _KNOTS)
        tables = [values_at(own.distribution, normals) for own in tolerances.random.values()]
        self._quantiles = {
            torch.device("cpu"): torch.from_numpy(np.array(tables).reshape(-1, _KNOTS))
        }
        self._cases = {
            name: tuple(axis.to_unit(axis.number(case[name]), math) for case in tolerances.cases)
            for name, axis in ((name, Axis(runs[name])) for name in tolerances.cases[0])
        }

    def __call__(self, designs: Tensor, normals: Tensor, case: Tensor) -> Tensor:
        tolerances, runs = self.tolerances, self.tolerances.runs
        units = dict(zip(tolerances.designs.free, designs.unbind(-1), strict=True))
        for name, value in zip(tolerances.random, self._values(normals).unbind(-1), strict=True):
            if variable := tolerances.designs.variables.get(name):
                axis = Axis(variable)
                nominal = axis.unrounded(units.get(name, 0 * value))
                value = nominal + value * (nominal.abs() if tolerances.random[name].relative else 1)
            if name in runs.free:
                built = runs.free[name]
                value = value.clamp_min(1e-3 * built.low) if built.log else value  # type: ignore[union-attr]
                units[name] = Axis(built).to_unit(value, torch)
        units |= {name: constant(own, case.device)[case] for name, own in self._cases.items()}
        points = torch.stack([units[name] for name in runs.free], -1)
        return runs.snap(points, torch) if runs.conditions else points

    def _values(self, normals: Tensor) -> Tensor:
        """Return the `... x k` values of the random inputs."""
        if normals.device not in self._quantiles:
            self._quantiles[normals.device] = self._quantiles[torch.device("cpu")].to(
                normals.device
            )
        table = self._quantiles[normals.device]
        place = ((normals / _LAST_NORMAL + 1) / 2 * (_KNOTS - 1)).clamp(0, _KNOTS - 1)
        below = place.detach().floor().clamp_max(_KNOTS - 2).long()
        rows = torch.arange(len(table), device=table.device)
        return table[rows, below].lerp(table[rows, below + 1], place - below)


def _nominal(tolerances: Tolerances, points: Tensor) -> Tensor:
    runs = tolerances.runs.free
    units = dict(zip(runs, points.unbind(-1), strict=True))
    for name in tolerances.random.keys() & tolerances.designs.free.keys():
        value = Axis(runs[name]).from_unit(units[name], torch)
        units[name] = Axis(tolerances.designs.free[name]).to_unit(value, torch)
    return torch.stack([units[name] for name in tolerances.designs.free], -1).clamp(0, 1)
