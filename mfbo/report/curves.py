"""Outputs with many entries on the page, and the questions that a calibration is asked."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mfbo.report.answer import MORE_BUDGET, Answer
from mfbo.report.axes import legend, text
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.report.panels import ACCENT, TOP, Panel
from mfbo.spec.measurements import Measurement
from mfbo.spec.vectors import Curve, as_curve, is_vector
from mfbo.study.summary import interval_table, label

_MOST_DRAWN = 30  # runs behind the best one
_DECADES = 100  # an abscissa whose ends differ by this factor may get a log scale


def vector_outputs(data: Diagnostics) -> list[str]:
    """Return the outputs that the study names, and that its best run gave with many entries."""
    outputs = data.result.trial.outputs if data.result.trial else {}
    return [name for name in data.settings.declared if is_vector(outputs.get(name))]


def shapes(data: Diagnostics) -> Answer:
    names = ", ".join(vector_outputs(data))
    return Answer(f"The best design's {names}, drawn over the other top runs.", plots=[vectors])


def vectors(data: Diagnostics, output: str | None = None) -> list[Panel]:
    names = [output] if output else vector_outputs(data)
    best = data.result.trial
    if not (names and best and is_vector(best.outputs.get(names[0]))):
        raise TooFewRuns("This needs a top run with an output of many entries.")
    return [partial(_vector, data, name) for name in names]


def _vector(data: Diagnostics, name: str, axes: Axes) -> None:
    assert data.result.trial is not None
    top = data.settings.fidelities.top
    runs = [t for t in data.trials if t.state == "done" and t.fidelity == top and name in t.outputs]
    for index, run in enumerate(runs[-_MOST_DRAWN:]):
        title = None if index else "top runs"
        axes.plot(*_points(as_curve(run.outputs[name])), color="#bbbbbb", lw=0.6, label=title)
    best = as_curve(data.result.trial.outputs[name])
    axes.plot(*_points(best), color=TOP, label="the best design")
    bounds = [limit.bound for limit in data.objectives.limits if limit.output == name]
    for index, bound in enumerate(bounds):
        axes.axhline(bound, color=ACCENT, ls="--", label=None if index else "limit")
    _finish(axes, best, text(label(data.settings, name)))


def fit(data: Diagnostics) -> Answer:
    if (found := data.result.calibration) is None:
        raise TooFewRuns("This needs a finished run at the top fidelity.")
    doubts = [sentence for sentence in found.caveats if sentence.startswith("The residuals")]
    rows = [[label(data.settings, name), f"{sigma:.3g}"] for name, sigma in found.sigma.items()]
    verdict = (
        " ".join(doubts) or "The residuals show no pattern, and no more scatter than expected."
    )
    details = "Each residual is the best run at the top fidelity, less the measurement."
    table = [["curve", "scatter that the intervals rest on"], *rows]
    advice = "Check sigma, and whether the simulator has all effects that the measurement shows."
    return Answer(verdict, details, table, [fits], certainty=verdict, advice=advice * bool(doubts))


def fits(data: Diagnostics) -> list[Panel]:
    measured, best = data.settings.derived.measurements, data.result.trial
    if measured is None:
        raise ValueError("This needs a study with a measurement.")
    if best is None:
        raise TooFewRuns("This needs a finished run at the top fidelity.")
    return [
        partial(draw, own, best.outputs[name], text(label(data.settings, name)))
        for name, own in measured.curves.items()
        for draw in (_fit, _residuals)
    ]


def _fit(measurement: Measurement, output: Any, title: str, axes: Axes) -> None:
    at, values = _points(measurement.curve)
    axes.plot(at, values, ls="", marker="o", ms=3, mfc="none", color=ACCENT, label="measured")
    curve = as_curve(output)
    if curve.abscissa is None or measurement.curve.abscissa is None:
        curve = Curve(at[at.argsort()], curve.values[at.argsort()])
    axes.plot(*curve, color=TOP, marker="_" if len(at) == 1 else "", label="best fit")
    _finish(axes, measurement.curve, title)


def _residuals(measurement: Measurement, output: Any, title: str, axes: Axes) -> None:
    at, values = (part[measurement.known] for part in _points(measurement.curve))
    axes.axhline(0, color="#999999", lw=0.8)
    axes.plot(
        at,
        measurement.simulated(output) - values,
        ls="",
        marker="o",
        ms=3,
        color=TOP,
        label="residual",
    )
    _finish(axes, measurement.curve, f"residual of {title}")


def parameters(data: Diagnostics) -> Answer:
    found, x = data.result.calibration, data.result.x
    if found is None or x is None:
        raise TooFewRuns("This needs a finished run at the top fidelity.")
    doubts = [sentence for sentence in found.caveats if not sentence.startswith("The residuals")]
    details = (
        "The intervals hold the true values with a probability of 95%, if the simulator is right "
        "and the errors of the measurement are independent. They follow from the slopes at the "
        "best fit. A correlation near 1 or -1 means that two estimates err together."
    )
    correlations = [
        [name, *(f"{value:.2f}" for value in row.values())]
        for name, row in found.correlations.items()
    ]
    intervals = found.intervals.items()
    ranges = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in intervals)
    advice = ""
    if any("does not determine" in sentence for sentence in doubts):
        advice = "Fix a variable that is not determined, or measure a curve that depends on it."
    elif any(sentence.startswith(("Too few runs", "The fit has not")) for sentence in doubts):
        advice = MORE_BUDGET
    return Answer(
        " ".join(doubts) or "It determines every variable, within these intervals.",
        details,
        interval_table(data.settings, x, found),
        second_table=[["correlation", *found.correlations], *correlations],
        certainty=" ".join([*[f"The 95% intervals are: {ranges}."] * bool(ranges), *doubts]),
        advice=advice,
    )


def _points(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    at = np.arange(len(curve.values)) if curve.abscissa is None else curve.abscissa
    return at, curve.values


def _finish(axes: Axes, curve: Curve, title: str) -> None:
    at = _points(curve)[0]
    low, high = at.min(), at.max()
    if low > 0 and high > _DECADES * low and np.median(at) < 3 * math.sqrt(low * high):
        axes.set_xscale("log")
    axes.set(xlabel="entry" if curve.abscissa is None else "abscissa", ylabel=title)
    legend(axes)
