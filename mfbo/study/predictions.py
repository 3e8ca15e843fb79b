"""Predict at designs in any of the forms that users have them in."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from mfbo.models.tensors import on_host
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.values import is_finite
from mfbo.spec.variables import Axis, Integer, Real
from mfbo.study.core import StudyCore
from mfbo.study.result import Prediction
from mfbo.study.surrogates import NoRuns
from mfbo.tables.points import Point, PointsTable


def predict(core: StudyCore, x: Any, fidelity: Fidelity, output: str | None) -> Prediction:
    """Return the surrogates' means and deviations at designs, as `Study.predict` describes."""
    settings = core.settings
    name = output or core.settings.objectives.name
    cube = _on_the_cube(settings, x)
    if cube is not None and core.surrogates().of_vector(name) is None:
        return _of_array(core, cube, fidelity, output)
    if isinstance(x, str | os.PathLike) or hasattr(x, "itertuples"):
        points = PointsTable(x, settings, fidelity).points
        is_table = True
    else:
        rows = [x] if isinstance(x, Mapping) else list(x.tolist() if hasattr(x, "tolist") else x)
        is_table = not all(isinstance(row, Mapping) for row in rows)
        points = [Point(_design(settings, row) if is_table else row, fidelity) for row in rows]
    if vector := core.surrogates().of_vector(name):
        inputs = [core.surrogates().inputs_of([point.x], point.fidelity) for point in points]
        moments = vector.moments(torch.cat(inputs))
        curves = Prediction(*(part[0] if isinstance(x, Mapping) else part for part in moments))
        curves.outputs, curves.abscissa = {name: Prediction(*curves)}, vector.grid.abscissa
        return curves
    everything = is_table and output is None
    outputs = every_output(core, points) if everything else {name: _at(core, points, name)}
    if isinstance(x, Mapping):
        outputs[name] = Prediction(*(float(part[0]) for part in outputs[name]))
    return _with_outputs(name, outputs)


def every_output(core: StudyCore, points: list[Point]) -> dict[str, Prediction]:
    """Return the arrays of each output that was kept, the objective first."""
    first = core.settings.objectives.name
    names = dict.fromkeys([first, *_kept(core)])
    return {name: _at(core, points, name, lenient=name != first) for name in names}


def _on_the_cube(settings: Settings, x: Any) -> np.ndarray | None:
    """Return an `n x d` array of plain numbers as points, without a Python object for each row.

    Return None for all else. That includes a bad value, which is then named by the way of rows.
    """
    space = settings.space
    values: Any = on_host(x) if isinstance(x, np.ndarray | torch.Tensor) else np.empty(0)
    variables = [own for own in space.free.values() if isinstance(own, Real)]
    is_plain = len(variables) == len(space) and not space.conditions
    if not is_plain or values.shape[1:] != (len(space),) or values.dtype.kind not in "fiu":
        return None
    points = np.empty(values.shape)
    for column, variable in enumerate(variables):
        own = values[:, column].astype(float)
        with np.errstate(all="ignore"):
            points[:, column] = Axis(variable).to_unit(own, np)
            if isinstance(variable, Integer) and (own % 1).any():
                return None
    return points if np.isfinite(points).all() else None


def _of_array(
    core: StudyCore, points: np.ndarray, fidelity: Fidelity, output: str | None
) -> Prediction:
    """Return what `predict` does for an array, given its `n x d` points on the cube."""
    models, first = core.surrogates(), output or core.settings.objectives.name
    outputs = {}
    for name in dict.fromkeys([first, *([] if output else _kept(core))]):
        moments = np.full((2, len(points)), np.nan)
        with suppress(*[NoRuns] * (name != first)):
            moments[:] = models.predict_points(points, fidelity, name)
        outputs[name] = Prediction(*moments)
    return _with_outputs(first, outputs)


def _with_outputs(name: str, outputs: dict[str, Prediction]) -> Prediction:
    """Return the prediction of one output, which also holds those of all `outputs`."""
    prediction = Prediction(*outputs[name])
    prediction.outputs = outputs
    return prediction


def _at(core: StudyCore, points: list[Point], name: str, *, lenient: bool = False) -> Prediction:
    """Return one output's arrays. If `lenient`, they hold NaN where no run has given it."""
    moments = np.full((2, len(points)), np.nan)
    for fidelity in dict.fromkeys(point.fidelity for point in points) or [None]:
        rows = [row for row, point in enumerate(points) if point.fidelity == fidelity]
        with suppress(*[NoRuns] * lenient):
            designs = [points[row].x for row in rows]
            moments[:, rows] = core.surrogates().predict(designs, fidelity, name)
    return Prediction(*moments)


def _kept(core: StudyCore) -> list[str]:
    """Return the outputs that finished runs have given as numbers, the declared ones first."""
    runs = (trial for trial in core.trial_set.trials if trial.state == "done")
    given = dict.fromkeys(k for t in runs for k, value in t.outputs.items() if is_finite(value))
    return list(
        dict.fromkeys([*(name for name in core.settings.declared if name in given), *given])
    )


def _design(settings: Settings, row: Any) -> dict[str, Any]:
    """Return the design of an array's row, which may leave the fixed variables out."""
    space = settings.space
    for names in (space.variables, space.free):
        if isinstance(row, list | tuple | np.ndarray) and len(row) == len(names):
            return dict(zip(names, row, strict=True))
    raise ValueError(
        f"An array of designs is n x {len(space.free)}, with the columns {list(space.free)}, "
        f"but it has the row {row!r}."
    )
