"""The front of a study with several objectives: its numbers, and its panels."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from matplotlib.axes import Axes

from mfbo.acquisitions.hypervolume import infer_reference
from mfbo.methods.parts.batch import Batch
from mfbo.report.axes import legend, text
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.report.panels import ACCENT, TOP, Panel
from mfbo.spec.trial import Trial

_ROUNDS, _CANDIDATES, _MOST_DRAWN = 6, 512, 120  # of the search for the predicted front
_MOST_VOLUMES = 200  # along the cost
_MUTED = "#999999"


class Front:
    """Values are `n x k`, in the user's units."""

    def __init__(self, data: Diagnostics) -> None:
        if not data.objectives.several:
            raise TooFewRuns("This needs a study with several objectives.")
        if data.settings.tolerances:
            raise ValueError("With tolerances, no run lies on the front. Read result.front.")
        if not data.result.front:
            raise TooFewRuns("No run at the top fidelity has been feasible yet.")
        self.data = data
        self.names = list(data.objectives.directions)
        self.signs = np.array(list(data.objectives.signs.values()))
        trial_set = data.core.trial_set
        ranks = [(trial, rank[0]) for trial in data.trials if (rank := trial_set.rank(trial))]
        self.feasible = [trial for trial, violation in ranks if not violation]
        self.infeasible = [trial for trial, violation in ranks if violation]

    def values(self, trials: list[Trial]) -> np.ndarray:
        rows = [[trial.outputs[name] for name in self.names] for trial in trials]
        return np.array(rows, dtype=float).reshape(-1, len(self.names))

    @cached_property
    def reference(self) -> np.ndarray:
        """The `k` values from which hypervolume is measured: beyond the front, or at a limit."""
        front = torch.as_tensor(-self.signs * self.values(self.data.result.front))
        ceiling = self.data.core.planner().history().ceiling().cpu()
        return self.signs * (-infer_reference(front, front)).minimum(ceiling).numpy()

    def volumes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost after feasible top runs, and the hypervolume of those made by then."""
        Y = torch.as_tensor(-self.signs * self.values(self.feasible))
        reference = torch.as_tensor(-self.signs * self.reference)
        ends = np.unique(np.linspace(0, len(Y) - 1, _MOST_VOLUMES).round().astype(int))
        volumes = [
            DominatedPartitioning(reference, Y[: end + 1]).compute_hypervolume() for end in ends
        ]
        return self.data.spent[[self.feasible[end].id for end in ends]], np.array(volumes)

    def predicted(self) -> np.ndarray:
        """Return the front of the surrogates' means, by a few rounds of sampling near it."""
        planner = self.data.core.planner()
        objectives = self.data.objectives
        history = planner.history()
        batch = Batch(planner.history(), 1)
        domain = history.domain
        models = self.data.core.surrogates()
        X = history.X[history.allowed & history.has()]
        X = torch.cat([X, domain.sample(batch.generator, _CANDIDATES)])
        for _ in range(_ROUNDS):
            means = {name: models.moments(name, X)[0] for name in objectives.needed}
            Y = torch.stack([-sign * means[name] for name, sign in objectives.signs.items()], -1)
            kept = domain.violation(X) == 0
            for limit in objectives.limits:
                kept &= limit.excess(means[limit.output]) <= 0  # type: ignore[arg-type]
            best = kept.nonzero().flatten()[is_non_dominated(Y[kept])]
            best = best[Y[best, 0].argsort()][:: len(best) // _MOST_DRAWN + 1]
            if not len(best):
                break
            more = batch.history.domain.near(batch.generator, X[best], _CANDIDATES // 8)
            X = torch.cat([X[best], domain.snap(more.clamp(0, 1))])
        return -self.signs * Y[best].cpu().numpy()


def front(data: Diagnostics) -> list[Panel]:
    found = Front(data)
    draw = _scatter if len(found.names) == 2 else _parallel
    predicted = found.predicted()
    real = found.values(data.result.front)
    if len(real) > 1:  # a guess far beyond the runs must not squash them
        middle = (real.min(0) + real.max(0)) / 2
        predicted = predicted[(np.abs(predicted - middle) <= np.ptp(real, axis=0)).all(-1)]
    return [lambda axes: draw(found, predicted, axes)]


def _scatter(found: Front, predicted: np.ndarray, axes: Axes) -> None:
    result = found.data.result
    ids = {trial.id for trial in result.front}
    beaten = [trial for trial in found.feasible if trial.id not in ids]
    kinds: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "predicted front": (predicted, {"marker": ".", "ms": 3, "color": "#3d8b5f"}),
        "infeasible": (
            found.values(found.infeasible),
            {"marker": "x", "ms": 4, "color": "#b3261e"},
        ),
        "beaten": (found.values(beaten), {"marker": "o", "ms": 4, "color": _MUTED, "mfc": "none"}),
        "the front": (found.values(result.front), {"marker": "o", "ms": 5, "color": TOP}),
        "compromise": (_compromise(found), {"marker": "*", "ms": 12, "color": ACCENT}),
    }
    for name, (values, style) in kinds.items():
        if len(values):
            axes.plot(*values.T, ls="", label=name, **style)
    # A run far from the front must not squash it.
    low, high = _extent(found, predicted)
    room = 0.15 * (high - low)
    axes.set(xlim=(low[0] - room[0], high[0] + room[0]), ylim=(low[1] - room[1], high[1] + room[1]))
    axes.set(xlabel=_aim(found, 0), ylabel=_aim(found, 1))
    legend(axes)


def _parallel(found: Front, predicted: np.ndarray, axes: Axes) -> None:
    """Draw each design as a line across the objectives, on each of which up is better."""
    low, high = _extent(found, predicted)
    worst, best = np.where(found.signs > 0, [high, low], [low, high])
    kinds: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "predicted front": (predicted, {"color": "#3d8b5f", "lw": 0.5, "alpha": 0.5, "ls": ":"}),
        "the front": (found.values(found.data.result.front), {"color": TOP, "lw": 0.9}),
        "compromise": (_compromise(found), {"color": ACCENT, "lw": 2.4}),
    }
    for name, (values, style) in kinds.items():
        for index, line in enumerate((values - worst) / (best - worst)):
            axes.plot(line, label=None if index else name, **style)
    for column in range(len(found.names)):
        axes.axvline(column, ymin=1 / 12, ymax=11 / 12, color="black", lw=0.6)
        for height, value, side in [(1.02, best[column], "bottom"), (-0.02, worst[column], "top")]:
            axes.text(column, height, f"{value:.4g}", ha="center", va=side, fontsize="small")
    axes.set_xticks(range(len(found.names)), list(map(text, found.names)))
    axes.set(ylim=(-0.1, 1.1), yticks=[], xlabel="objective", ylabel="worse to better")
    axes.margins(x=0.1)
    legend(axes)


def hypervolume(data: Diagnostics) -> list[Panel]:
    costs, volumes = Front(data).volumes()

    def draw(axes: Axes) -> None:
        axes.step([*costs, data.spent[-1]], [*volumes, volumes[-1]], where="post", color=TOP)
        unit = "" if data.settings.fidelities.prices else " (s)"
        axes.set(xlabel=f"cost spent{unit}", ylabel="hypervolume of the front", xlim=(0, None))

    return [draw]


def _compromise(found: Front) -> np.ndarray:
    return found.values(list(filter(None, [found.data.result.trial])))


def _extent(found: Front, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `k` least and greatest values of both fronts, which always differ."""
    values = np.concatenate([found.values(found.data.result.front), predicted])
    low = values.min(0)
    high = values.max(0)
    room = np.where(high > low, 0.0, 0.05 * np.abs(high) + (high == 0))
    return low - room, high + room


def _aim(found: Front, column: int) -> str:
    way = "less" if found.signs[column] > 0 else "more"
    return f"{text(found.data.of(found.names[column]).label)}, {way} is better"
