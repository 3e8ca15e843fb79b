"""The plots that users call. Each returns a figure, which a notebook shows."""

import io
import math

from matplotlib.figure import Figure

from mfbo.report import curves, fronts, panels, tolerances
from mfbo.report.axes import space_ticks
from mfbo.report.diagnostics import Diagnostics
from mfbo.study.result import Result
from mfbo.study.study import Study


class _Shown(Figure):
    """Made without pyplot, so that it needs no screen and changes no global state."""

    def _repr_png_(self) -> bytes:
        return png(self)


def figure_of(drawings: list[panels.Panel]) -> Figure:
    columns = len(drawings) if len(drawings) <= 3 else 2 if len(drawings) == 4 else 3
    rows = math.ceil(len(drawings) / columns)
    figure = _Shown(figsize=(0.6 + 4.0 * columns, 3.5 * rows), layout="constrained")
    for place, draw in enumerate(drawings, start=1):
        draw(axes := figure.add_subplot(rows, columns, place))
        space_ticks(axes)
    return figure


def png(figure: Figure, dpi: int = 100) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def plot_progress(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw every run's value against the cost spent, by fidelity, with the best so far.

    With several objectives and no `output`, draw the front's hypervolume against the cost.
    """
    data = Diagnostics(study, output)
    of_front = data.objectives.several and output is None
    return figure_of((fronts.hypervolume if of_front else panels.progress)(data))


def plot_front(study: Study | Result) -> Figure:
    """Draw the front and the predicted one; from three objectives on, as parallel coordinates."""
    return figure_of(fronts.front(Diagnostics(study)))


def plot_curves(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw every training's curve, with the stopped ones, the failed and the winner marked."""
    return figure_of(panels.curves(Diagnostics(study, output)))


def plot_slices(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw the surrogate along each variable through the best design.

    Runs off the slice are faint.
    """
    return figure_of(panels.slices(Diagnostics(study, output)))


def plot_fidelities(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw each cheap level's values against the true ones, at the designs of the top runs."""
    return figure_of(panels.fidelities(Diagnostics(study, output)))


def plot_validation(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw each top run against its prediction by a model that was fitted without it."""
    return figure_of(panels.validation(Diagnostics(study, output)))


def plot_importance(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw each variable's part in the variance of the surrogate, interactions included."""
    return figure_of(panels.importance(Diagnostics(study, output)))


def plot_fit(study: Study | Result) -> Figure:
    """Draw a calibration's best fit over each measured curve, and its residuals."""
    return figure_of(curves.fits(Diagnostics(study)))


def plot_vector(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw an output of many entries: of the best design, and behind it of other top runs."""
    return figure_of(curves.vectors(Diagnostics(study), output))


def plot_reliability(study: Study | Result) -> Figure:
    """With tolerances, draw each limited output over the parts of the best design."""
    return figure_of(tolerances.distributions(Diagnostics(study)))


def plot_margins(study: Study | Result, *, output: str | None = None) -> Figure:
    """Draw how far each run was from each constraint's limit, or from those of one `output`."""
    return figure_of(panels.margins(Diagnostics(study), output))
