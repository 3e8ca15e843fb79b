"""Plots of a study, and a page that says what it found. They need the `report` extra.

Each takes a study or a result. `output` names the one to draw; by default, the first objective.
"""

from mfbo.extras import require

require("matplotlib", "report")

from mfbo.report.diagnostics import TooFewRuns
from mfbo.report.page import write_report
from mfbo.report.plots import (
    plot_curves,
    plot_fidelities,
    plot_fit,
    plot_front,
    plot_importance,
    plot_margins,
    plot_progress,
    plot_reliability,
    plot_slices,
    plot_validation,
    plot_vector,
)

__all__ = [
    "TooFewRuns",
    "plot_curves",
    "plot_fidelities",
    "plot_fit",
    "plot_front",
    "plot_importance",
    "plot_margins",
    "plot_progress",
    "plot_reliability",
    "plot_slices",
    "plot_validation",
    "plot_vector",
    "write_report",
]
