"""Kriging-based sequential optimization with a hybrid infill strategy."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfbo import acquisitions
from mfbo.methods.domain import MIN_SEPARATION
from mfbo.methods.history import History
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.search import Search, as_score, near_best
from mfbo.methods.protocol import State
from mfbo.methods.published.loop import KrigingMethod
from mfbo.methods.published.models import Models
from mfbo.models.kernels import distances
from mfbo.optim.pso import PSO


@dataclass(frozen=True, kw_only=True)
class KSOHIS(KrigingMethod):
    """Each cycle optimizes POMC, generalized EI and curvature in a trust region, and screens the
    three points down to one or two. It uses the top fidelity alone.

    Args:
        raw_values: Let POMC use the values as they are, as the paper does, so that adding a
            constant changes it. By default it uses them less their median.
        max_power: The bound on generalized EI's power, which follows the change in theta.
        least_width: A trust region narrower than this is reset to the whole box.
    """

    name = "kso-his"
    top_only = True
    raw_values: bool = False
    max_power: int = 20
    least_width: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("max_power", self.max_power >= 1, "1 or more")
        self._require("least_width", 0 < self.least_width < 1, "between 0 and 1")

    def usual_top_points(self, dim: int) -> int:
        return 2 * (dim + 4)

    def choose(self, batch: Batch, models: Models, search: Search, state: State) -> None:
        history, model = batch.history, models.objective
        row = history.best_row(history.top)
        if row is None or history.top not in batch.levels():
            return
        width = self._resize(history, state)
        around = history.domain.box_around(history.runs.X[row], width / 2)
        box = None if width == 1 else history.tensor(around)
        shared: dict[str, Any] = {"maximize": False, "X_pending": models.unsettled(batch)}
        best = float(history.objective[row])
        power = self._power(models, state)
        # A Hessian costs d gradients, so curvature gets a smaller search.
        brief = Search(batch, PSO(population=20, generations=6), raw_samples=64, num_polished=0)
        reference = 0.0 if self.raw_values else None
        tasks = [
            (search, acquisitions.POMC(model, reference=reference, **shared)),
            (search, acquisitions.LogGeneralizedEI(model, best_f=best, power=power, **shared)),
            (brief, acquisitions.Curvature(model, **shared)),
        ]
        candidates: list[Tensor] = []
        for searcher, criterion in tasks:
            initial = near_best(batch, history.top, 96 if searcher is search else 16)
            found = searcher.best(
                as_score(history, criterion), [history.top], box=box, initial=initial, repeats=True
            )
            fresh = found is not None and batch.is_new(found.x, history.top)
            if found and fresh and all((found.x - x).norm() > MIN_SEPARATION for x in candidates):
                candidates.append(found.x)
        state.update(best=best, first_row=len(history) + len(batch.proposals))
        if candidates:
            X = torch.stack(candidates)
            predicted = model.moments(models.inputs(X, history.top))[0]
            kept = screen(X, predicted, models.train_points, model.train_targets)
            state["queue"] = [[X[i].tolist(), history.top, float(predicted[i])] for i in kept]

    def _power(self, models: Models, state: State) -> int:
        """Return how far theta, on standardized inputs, has moved since the last fit."""
        model = models.objective
        variance = models.train_points.var(0, correction=0)
        theta = 0.5 * (-2 * model.log_lengthscale.detach()[0]).exp() * variance
        change = float((theta - theta.new_tensor(state.get("theta", theta.tolist()))).norm())
        state["theta"] = theta.tolist()
        return min(max(round(change), 1), self.max_power)

    def _resize(self, history: History, state: State) -> float:
        """Return the trust region's width, by how much of the last predicted gain came true."""
        width = state.get("width", 1.0)
        rows = range(state.get("first_row", len(history)), len(history))
        finished = history.has()
        results = [
            (float(history.objective[row]), history.tags[row]) for row in rows if finished[row]
        ]
        if results:
            value, predicted = min(results, key=lambda result: result[0])
            gain = state["best"] - value
            expected = state["best"] - predicted if isinstance(predicted, float) else 0.0
            ratio = gain / expected if expected > 0 else float(gain > 0)
            # As printed, the scaled width is added on each side of the best point.
            width = min(1.0, 2 * width * (0.25 if ratio < 0.25 else 1 if ratio <= 0.75 else 2))
        state["width"] = 1.0 if width < self.least_width else width
        return state["width"]


def screen(X: Tensor, predicted: Tensor, train_points: Tensor, values: Tensor) -> list[int]:
    """Return which of up to three candidates to run: not the worst, nor one on a gentle slope."""
    order = predicted.argsort().tolist()[:2]
    if len(train_points) < 2:
        return order
    gaps = distances(train_points, train_points)
    gaps = gaps.where(gaps > 0, torch.inf)
    first, second = divmod(int(gaps.argmin()), len(train_points))
    threshold = (values[first] - values[second]).abs() / gaps[first, second]
    reach, nearest = distances(X, train_points).min(-1)
    steep = (predicted - values[nearest]).abs() / reach >= threshold
    return [i for i in order if steep[i]] or order[:1]
