"""A model of an output with many entries, through a few of its principal components."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.methods.history import History
from mfbo.methods.parts.kriging import fit_model
from mfbo.models.tensors import download
from mfbo.spec.vectors import as_curve, on_grid

_MOST_COMPONENTS = 16
_NEGLIGIBLE = 1e-5  # of the first component's size


class VectorModel:
    """Its `grid` is that of the best run at the highest level. Others are interpolated onto it.

    `outputs` holds each row's own. Rows that lack it, or cannot be matched, are left out.
    """

    def __init__(self, history: History, outputs: dict[int, list]) -> None:
        runs, curves = history.runs, {}
        for row, output in outputs.items():
            with suppress(ValueError):
                curves[row] = as_curve(output)
        if not curves:
            raise ValueError("That output is no list of numbers.")
        misfit = np.nan_to_num(runs.objective, nan=np.inf)
        self.grid = curves[max(curves, key=lambda row: (runs.place[row], -misfit[row]))]
        values = {}
        for row, curve in curves.items():
            with suppress(ValueError):
                values[row] = on_grid(curve, self.grid)
        values = {row: own for row, own in values.items() if np.isfinite(own).all()}
        if not values:
            raise ValueError("No run has given that output as finite numbers.")
        Y = np.array(list(values.values()))
        self._mean = Y.mean(0)
        left, sizes, basis = np.linalg.svd(Y - self._mean, full_matrices=False)
        count = int(np.clip((sizes > _NEGLIGIBLE * sizes[0]).sum(), 1, _MOST_COMPONENTS))
        self._basis = basis[:count]
        # What the other components vary by is taken for an error at every design.
        self._rest = np.square(sizes[count:]) @ np.square(basis[count:]) / len(Y)
        scores = np.zeros((len(history), count))
        scores[list(values)] = left[:, :count] * sizes[:count]
        rows = np.isin(np.arange(len(history)), list(values))
        options: dict[str, Any] = {"noisy": history.noisy, "more_levels": range(history.top + 1)}
        self._score_model = fit_model(history, rows, scores, is_brief=False, warp=False, **options)

    @torch.no_grad()
    def moments(self, X: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return the `q x entries` means and deviations at `q x inputs` points."""
        posterior = self._score_model.posterior(X.unsqueeze(-2))
        mean, variance = download(posterior.mean[:, 0], posterior.variance[:, 0])
        return self._mean + mean @ self._basis, np.sqrt(variance @ self._basis**2 + self._rest)
