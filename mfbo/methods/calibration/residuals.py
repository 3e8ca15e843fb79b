"""A model of the top level's residuals near one run: a cheap level's, plus the difference."""

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import least_squares, minimize

from mfbo.methods.calibration.local_model import LocalModel
from mfbo.methods.domain import Domain
from mfbo.methods.fidelities import Fidelity
from mfbo.methods.history import History

_NEAREST = 4  # times d + 1: the runs of a level that a model sees
# Times the misfit of the first run, or of a curve of zeros. Such a run would spoil every slope.
_WILD = 1e3
_STRUCTURED = 3.0  # times what noise of their roughness would give: such residuals are no noise


class Residuals:
    """The runs of a calibration. `guide` is the place of the fidelity that leads the search.

    Attributes:
        values: `n x N`, each run's residuals, whose squares sum to its entry of `misfits`.
        top: The rows of finished top runs, like `guides` for those at the guide.
    """

    def __init__(self, history: History, guide: float, rows: ndarray | None = None) -> None:
        runs = history.runs
        assert history.misfit is not None
        self.X, self.values = runs.X, runs.parts[:, history.misfit.residuals]
        self.misfits = np.einsum("nk,nk->n", self.values, self.values)
        usable = runs.has() & (True if rows is None else rows)
        usual = max([history.misfit.of_zero, *self.misfits[usable & runs.allowed][:1]])
        usable &= self.misfits <= _WILD * (usual or np.inf)
        self.top = np.flatnonzero(usable & (runs.place == 1))
        self.guides = np.flatnonzero(usable & np.isclose(runs.place, guide))
        self.has_levels = guide < 1 and len(self.guides) > 0

    def nearest(self, rows: ndarray, x: ndarray) -> ndarray:
        """Return the rows that a model about a `d` point sees, the nearest first."""
        order = np.linalg.norm(self.X[rows] - x, axis=-1).argsort(kind="stable")
        return rows[order[: _NEAREST * (len(x) + 1)]]

    def model(self, rows: ndarray, x: ndarray) -> LocalModel:
        near = self.nearest(rows, x)
        return LocalModel(self.X[near], self.values[near])

    def differences(self, rows: ndarray) -> ndarray:
        """Return the `n x N` residuals of top runs, less those that the guide has there."""
        found = self.values[rows]
        for index, x in enumerate(self.X[rows]):
            twin = self.nearest(self.guides, x)[0]
            is_twin = np.abs(self.X[twin] - x).max() < 1e-9
            found[index] -= self.values[twin] if is_twin else self.model(self.guides, x)(x[None])[0]
        return found

    def correction(self, x: ndarray) -> LocalModel | None:
        """Return the model of the difference between the levels about a `d` point, if any."""
        if not (self.has_levels and len(self.top)):
            return None
        near = self.nearest(self.top, x)
        return LocalModel(self.X[near], self.differences(near))


def looks_like_noise(residuals: ndarray) -> bool:
    """Return whether neighbours among `N` residuals differ as much as independent errors would."""
    return bool(np.square(residuals).sum() <= _STRUCTURED * np.square(np.diff(residuals)).sum() / 2)


def guide_of(history: History, worthwhile: list[Fidelity], dropped: list[float]) -> Fidelity:
    """Return the cheapest fidelity whose runs help, and note in `dropped` those that do not."""
    for fidelity in (own for own in worthwhile[:-1] if own.place not in dropped):
        if not _misleads(Residuals(history, fidelity.place), history):
            return fidelity
        dropped.append(fidelity.place)
    return worthwhile[-1]


def _misleads(data: Residuals, history: History) -> bool:
    """Return whether the difference between the levels changes more than the top level does."""
    if not data.has_levels or len(data.top) < 3:
        return False
    best = data.top[data.misfits[data.top].argmin()]
    rows = data.nearest(data.top, data.X[best])
    own, differences = data.values[rows], data.differences(rows)
    changes = [np.linalg.norm(values[1:] - values[0], axis=-1) for values in (differences, own)]
    return bool(np.mean(changes[0] > 0.7 * changes[1]) > 0.5)


class SumOfSquares:
    """The predicted misfit, where the residuals are the sum of some models."""

    def __init__(self, *models: LocalModel | None) -> None:
        self.models = [model for model in models if model is not None]

    def residuals(self, x: ndarray) -> ndarray:
        return np.sum([model(x[None])[0] for model in self.models], axis=0)

    def jacobian(self, x: ndarray) -> ndarray:
        return np.sum([model.jacobian(x) for model in self.models], axis=0)

    def __call__(self, x: ndarray) -> float:
        return float(np.square(self.residuals(x)).sum())

    def minimum(self, x: ndarray, radius: float, domain: Domain) -> ndarray:
        """Return the best `d` point within a radius of another, that keeps the rules."""
        low, high = (np.clip(x + side * radius, 0, 1) - x for side in (-1, 1))
        low, high = np.minimum(low, 0) / radius, np.maximum(high, 0) / radius
        # The residuals lie in a space of few dimensions, so long curves cost no more here.
        basis = np.linalg.qr(np.vstack([model.span for model in self.models]).T)[0]
        small = SumOfSquares(*(model.projected(basis) for model in self.models))
        size = np.sqrt(small(x)) or 1.0
        found = least_squares(
            lambda step: small.residuals(x + radius * step) / size,
            0 * x,
            lambda step: small.jacobian(x + radius * step) * (radius / size),
            bounds=(low - 1e-12, high + 1e-12),
            ftol=1e-12,
            gtol=None,
            max_nfev=30,
        )
        end = np.clip(x + radius * found.x, 0, 1)
        if domain.slack is None or not domain.violation(torch.from_numpy(end)):
            return end

        def slack(step: ndarray) -> ndarray:
            return -domain.slack(domain.snap(torch.from_numpy(x + radius * step))).numpy()  # type: ignore[misc]

        def snapped(step: ndarray) -> ndarray:
            return domain.snap(torch.from_numpy(np.clip(x + radius * step, 0, 1))).numpy()

        found = minimize(
            lambda step: small(snapped(step)) / size**2,
            0 * x,
            method="SLSQP",
            bounds=np.column_stack([low, high]),
            constraints=[] if domain.is_tight else {"type": "ineq", "fun": slack},
            options={"maxiter": 30, "ftol": 1e-10},
        )
        ends = torch.from_numpy(snapped(found.x)[None])
        return domain.pull_inside(ends, torch.from_numpy(x))[0].numpy()
