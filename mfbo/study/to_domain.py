"""A user's space as a method sees it: on the unit cube, and without names."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfbo.methods.domain import Domain, Lattice
from mfbo.methods.history import Composite, Misfit
from mfbo.models.tensors import on_host
from mfbo.spec.rows import Rows
from mfbo.spec.settings import Settings
from mfbo.spec.space import Space
from mfbo.spec.variables import Axis, Choice, Real
from mfbo.study.to_embedding import to_embedding

_ENUMERATED = 4096  # a discrete space up to this size is scored whole


def to_domain(space: Space) -> Domain:
    variables = list(space.free.values())
    discrete = tuple(i for i, v in enumerate(variables) if Axis(v).count < math.inf)
    kind: Callable[..., Domain] = Domain
    if space.size() <= _ENUMERATED:
        kind = partial(Lattice, grid=tuple(map(_units, variables)))
    snap = partial(space.snap, xp=torch) if discrete or space.conditions else lambda U: U
    return kind(
        dim=len(variables),
        offsets=tuple(
            v.low / (v.high - v.low) if isinstance(v, Real) and v.low > 0 and not v.log else 1.0
            for v in variables
        ),
        discrete=discrete,
        categories={
            i: len(v.options)
            for i, v in enumerate(variables)
            if isinstance(v, Choice) and not v.ordered
        },
        embeddings={i: to_embedding(v) for i, v in enumerate(variables) if isinstance(v, Rows)},
        snap=partial(_onto_rules, space, snap) if space.is_tight else snap,
        slack=partial(space.slack, xp=torch) if space.rules else None,
        anchor=tuple(space.anchor) if space.rules else None,
        is_tight=space.is_tight,
        prior={
            column: Axis(variable).to_unit(space.priors[name], math)
            for column, (name, variable) in enumerate(space.free.items())
            if name in space.priors
        },
    )


def _onto_rules(space: Space, snap: Callable[[Tensor], Tensor], U: Tensor) -> Tensor:
    """Return the nearest `... x d` designs that keep the rules. Gradients run along those."""
    flat = snap(U).reshape(-1, len(space))
    moved, tangents = map(U.new_tensor, space.project(on_host(flat)))
    zero = (tangents @ (flat - flat.detach()).unsqueeze(-1)).squeeze(-1)
    return snap((moved + zero).view(U.shape))


def _units(variable: Any) -> tuple[float, ...]:
    """Return where a discrete variable's values lie on the cube."""
    axis = Axis(variable)
    low, step = (0, 1) if isinstance(variable, Choice) else (variable.low, variable.step)
    return tuple(axis.to_unit(low + step * index, math) for index in range(int(axis.count)))


def formulas_of(settings: Settings) -> dict[int, Callable[[Tensor], Tensor]]:
    """Return the columns of a history's outputs that `... x d` points fix without a run."""

    def exactly(name: str, convert: Callable[[Any], Any], U: Tensor) -> Tensor:
        return convert(settings.space.formula(name, U, torch))

    return {
        column: partial(exactly, name, convert)
        for column, (name, convert) in enumerate(_columns(settings))
        if name in settings.derived.exact
    }


def composites_of(settings: Settings) -> dict[int, Composite]:
    """Return the columns that are formulas of the simulator's outputs."""
    derived, columns = settings.derived, settings.objectives.part_columns

    def of_parts(name: str, convert: Callable[[Any], Any], U: Tensor, parts: Tensor) -> Tensor:
        own = derived.formulas[name].parts
        values = parts.split([part.width for part in own.values()], -1)
        return convert(settings.space.formula(name, U, torch, dict(zip(own, values, strict=True))))

    return {
        column: Composite(
            tuple(k for key in derived.formulas[name].parts for k in columns[key]),
            partial(of_parts, name, convert),
        )
        for column, (name, convert) in enumerate(_columns(settings))
        if name in derived.texts and name not in derived.exact
    }


def misfit_of(settings: Settings) -> Misfit | None:
    if (measured := settings.derived.measurements) is None:
        return None
    scaled = ((own.curve.values / own.scale)[own.known] for own in measured.curves.values())
    columns = settings.objectives.part_columns[None]
    return Misfit(slice(columns.start, columns.stop), sum(float(own @ own) for own in scaled))


def _columns(settings: Settings) -> list[tuple[str, Callable[[Any], Any]]]:
    """Return the output behind each column of a history, and the map from it to the column."""
    objectives = settings.objectives
    signed = [(name, partial(operator.mul, sign)) for name, sign in objectives.signs.items()]
    return [*signed, *((limit.output, limit.excess) for limit in objectives.limits)]
