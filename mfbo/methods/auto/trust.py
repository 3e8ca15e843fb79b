"""Which cheap fidelities are worth running."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray

from mfbo.methods.auto import first_design
from mfbo.methods.catalog import MAX_COST_SHARE
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.goals.base import Goal
from mfbo.methods.history import History, Status
from mfbo.models.formula import FormulaModel
from mfbo.models.output import Output
from mfbo.models.tensors import on_host

_HELPFUL = 0.45  # the least correlation with the target, which explains a fifth of its variance
_STEP = 0.3  # of each input, over which variation is taken, so that a mere tilt counts for little


def worth_running(
    history: History, misleading: Sequence[float] = (), *, any_cost: bool = False
) -> list[Fidelity]:
    """Return the fidelities that are cheap enough, work and do not mislead, then the target."""
    *cheap, target = history.fidelities.candidates
    if not history.learned:  # a cheap run would teach nothing
        return [target]
    cheap = [own for own in cheap if any_cost or own.cost <= MAX_COST_SHARE * target.cost]
    return [f for f in cheap if not (f.place in misleading or _only_fails(history, f))] + [target]


def _only_fails(history: History, fidelity: Fidelity) -> bool:
    """Return whether no run at its level has worked, of as many as a first design has."""
    statuses = history.runs.status[history.runs.level == fidelity.level]
    failed = int((statuses == Status.FAILED).sum())
    return failed >= first_design.size(history, fidelity) and not (statuses == Status.DONE).any()


def misleading_places(history: History, goal: Goal) -> list[float]:
    """Return the places of the fidelities that explain too little of the highest that has run."""
    runs = history.runs
    count = runs.highest(runs.has()).sum()
    model = next((own for own in goal.models if type(own) is not FormulaModel), None)
    if model is None or count < 2:  # one run shows no change
        return []
    highest = runs.place[runs.has()].max()
    has_run = set(runs.level[runs.has()].tolist())
    places = [
        own.place
        for own in history.fidelities.candidates
        if own.place < highest and (own.level in has_run or history.fidelities.is_range)
    ]
    if not places:
        return []
    correlations = _correlations(history, Output(model), np.array([*places, highest]))
    # A model may well be upside down, but with a few runs it is likelier to be unrelated.
    if count > first_design.size(history, history.fidelities.target):
        correlations = np.abs(correlations)
    misleads = correlations < _HELPFUL
    if history.fidelities.is_range and misleads.any():
        # The model gives the error one shape along a range, and so flatters a useless end.
        misleads |= np.array(places) < 0.5
    return np.array(places)[misleads].tolist()


def _correlations(history: History, output: Output, places: ndarray) -> ndarray:
    """Return how the change over a step at each place goes with that at the last of `n` places.

    These are `n - 1` correlations under the fitted prior. Noise counts as change.
    """
    process = output.latent.posterior.process
    ends = history.tensor(np.outer([0.0, _STEP], history.domain.feature_spans()))
    X = history.inputs_at(
        ends.repeat_interleave(len(places), 0), history.tensor(np.tile(places, 2))
    )
    x, level = output.query(X)
    points = process.at(x, level)
    covariance = process.covariance(points, points) + torch.diag(process.noise(level))
    difference = np.kron([1.0, -1.0], np.eye(len(places)))
    changes = difference @ on_host(covariance) @ difference.T
    sizes = np.sqrt(changes.diagonal().clip(min=1e-300))
    return changes[-1, :-1] / sizes[-1] / sizes[:-1]
