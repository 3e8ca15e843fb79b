"""How much noise fitted models believe in. Only a second run can tell it from roughness."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from mfbo.methods.history import History
from mfbo.methods.parts.kriging import fit_outputs
from mfbo.models.formula import FormulaModel
from mfbo.models.output import Output, Surrogate
from mfbo.models.tensors import download

REPLICATE = "replicate"  # the tag of a run that tests for noise
NEGLIGIBLE = 2e-3  # of an output's variation. Less noise than that would change no decision
GROWTH = 1.3  # in the number of runs, after which a model of all of them may judge otherwise


def noise_deviations(
    history: History, models: Sequence[Surrogate | FormulaModel], columns: Sequence[int], row: int
) -> ndarray:
    """Return the deviation of each output's noise at a row, given models of these `columns`."""
    deviations = []
    outputs = (Output(model, k) for model in models for k in range(model.num_outputs))
    for output, column in zip(outputs, columns, strict=True):
        latent = output.latent
        deviation = latent.learned_noise(-1).sqrt().squeeze()
        if warp := latent.warp and latent.warp.at(-1):
            deviation = deviation * warp.log_slope(warp.latent(history.Y[row, column])).exp()
        deviations.append(deviation)
    found = np.zeros(history.outputs)
    found[list(columns)] = download(*deviations)
    return np.nan_to_num(found)


def variations(history: History) -> ndarray:
    """Return the standard deviation of each output's values."""
    runs = history.runs
    given = (runs.Y[runs.has(k), k] for k in range(history.outputs))
    return np.array([own.std() if len(own) else 0.0 for own in given])


def seems_noisy(history: History, row: int) -> bool:
    """Return whether a fit to the runs at a row's level finds noise that matters, in any output."""
    runs = history.runs
    at_level = runs.level == runs.level[row]
    rows = {k: runs.has(k) & at_level for k in history.learned if runs.has(k)[row]}
    models = fit_outputs(history, rows, {}, noisy=None, warp="upper")
    deviations = noise_deviations(history, models, list(rows), row)
    return bool((deviations > NEGLIGIBLE * variations(history)).any())
