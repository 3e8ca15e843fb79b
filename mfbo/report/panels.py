"""Each draws one panel. Fidelities differ in marker and line as well as in colour."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mfbo.report.axes import fence, legend, text, without_outliers
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.spec.trial import Trial
from mfbo.spec.values import is_number
from mfbo.spec.variables import Axis, Choice
from mfbo.study.summary import label

Panel = Callable[[Axes], None]
TOP, ACCENT = "#0b3c6f", "#c96a00"
_CHEAP = (ACCENT, "#3d8b5f", "#8a5fb0", "#777777")
_CURVES: dict[str, dict[str, Any]] = {
    "stopped": {"color": "#999999", "lw": 0.6, "marker": "|", "ms": 5},
    "failed": {"color": "#b3261e", "lw": 0.6, "marker": "x", "ms": 4},
    "running": {"color": "#3d8b5f", "lw": 0.8, "marker": ">", "ms": 4, "ls": "--"},
    "finished": {"color": TOP, "lw": 0.9, "marker": "o", "ms": 3},
    "the winner": {"color": ACCENT, "lw": 2.2, "marker": "*", "ms": 11},
}


def _style(data: Diagnostics, level: int) -> dict[str, Any]:
    fidelity = data.settings.fidelities[level]
    name = f"runs {text(data.settings.fidelities.where(level))}".strip()
    if fidelity == data.settings.fidelities.top:
        return {"marker": "o", "color": TOP, "ls": "", "ms": 5, "label": name}
    marker, color = "^sDv"[level % 4], _CHEAP[level % 4]
    return {"marker": marker, "color": color, "mfc": "none", "ls": "", "ms": 5, "label": name}


def progress(data: Diagnostics) -> list[Panel]:
    values = data.values(data.runs)
    if not len(values):
        raise TooFewRuns("No run has finished yet.")

    def draw(axes: Axes) -> None:
        for level in data.levels:
            if runs := data.runs_at(level):
                costs = data.spent[[trial.id for trial in runs]]
                axes.plot(costs, data.values(runs), **_style(data, level))
        costs, best = data.best_so_far()
        if len(best) and data.name == data.objectives.name and not data.objectives.several:
            ends = [*costs, data.spent[-1]], [*best, best[-1]]
            name = "best feasible" if data.objectives.limits else "best so far"
            axes.step(*ends, where="post", color="black", label=name)
        unit = "" if data.settings.fidelities.prices else " (s)"
        axes.set(xlabel=f"cost spent{unit}", ylabel=text(data.label))
        usual = without_outliers(values)
        if values.min() > 0 and usual[-1] > 100 * usual[0]:
            axes.set_yscale("log")
        else:
            fence(axes, "y", values, *data.values(data.result.front))
        legend(axes)

    return [draw]


def curves(data: Diagnostics) -> list[Panel]:
    continued = {trial.previous.id for trial in data.trials if trial.previous and trial.curve}
    winner, top = data.result.trial, data.settings.fidelities.top
    by_trial = {trial.id: _curve(data, trial) for trial in data.trials if trial.id not in continued}
    trials = [trial for trial in data.trials if by_trial.get(trial.id)]
    if not trials:
        raise TooFewRuns("This needs runs that report steps, or that continue each other.")

    def kind(trial: Trial) -> str:
        if winner is not None and trial.id == winner.id:
            return "the winner"
        finished = "finished" if trial.fidelity == top else "stopped"
        return {"done": finished, "pending": "running"}.get(trial.state, "failed")

    def draw(axes: Axes) -> None:
        fidelities = data.settings.fidelities
        for name, style in _CURVES.items():
            for index, trial in enumerate(t for t in trials if kind(t) == name):
                points = [(fidelities.level(at) + 1, y) for at, y in by_trial[trial.id].items()]
                steps, values = np.array(points).T
                last = np.isfinite(values).nonzero()[0][-1:].tolist()
                axes.plot(steps, values, markevery=last, label=None if index else name, **style)
        # A run that diverges must not flatten the others.
        values = np.array([y for curve in by_trial.values() for y in curve.values()])
        values = values[np.isfinite(values)]
        sign = data.objectives.signs.get(data.name, 1.0)
        best, usual = np.quantile(sign * values, [0, 0.75]) if len(values) else (0, 0)
        if best < usual and (sign * values).max() > (worst := usual + 2 * (usual - best)):
            axes.set_ylim(*sorted(sign * np.array([best - 0.05 * (worst - best), worst])))
        if not fidelities.by_steps:
            axes.set_xticks(range(1, len(fidelities) + 1), list(map(text, fidelities)))
        axes.set(xlabel="step" if fidelities.by_steps else "fidelity", ylabel=text(data.label))
        legend(axes)

    return [draw]


def _curve(data: Diagnostics, trial: Trial) -> dict[Any, float]:
    reports = trial.reports.items()
    return {at: float(own[data.name]) for at, own in reports if is_number(own.get(data.name))}


def slices(data: Diagnostics) -> list[Panel]:
    data.need_top_runs()
    through = data.result.x or data.runs_at(-1)[0].x
    if not data.objectives.optimizes:
        through = data.settings.completed({})
    if data.settings.tolerances:
        through = data.settings.tolerances.usual_run(through)
    space = data.settings.space
    active = [name for name in space.free if name in through and name not in space.tables]
    return [partial(_slice, data, through, name) for name in active]


def _slice(data: Diagnostics, through: dict[str, Any], name: str, axes: Axes) -> None:
    """Draw the surrogate along one variable. Runs fade with their distance from the slice."""
    space = data.settings.space
    variable = data.settings.space.variables[name]
    column = list(space.free).index(name)
    centre = space.encode(space.numbers(through))
    units = np.linspace(0, 1, 201)
    numbers = np.unique(Axis(variable).from_unit(units, np))
    designs = [space.filled({**through, name: Axis(variable).value(number)}) for number in numbers]
    discrete = len(numbers) < 30
    shown_levels = []
    for level in data.levels:
        runs = [t for t in data.runs_at(level) if name in t.x and data.core.trial_set.allowed(t)]
        if not runs:
            continue
        style = _style(data, level)
        top = level == data.levels[-1]
        at_level = data.settings.fidelities[level]
        mean, std = data.core.surrogates().predict(designs, at_level, data.name)
        shown_levels += [mean - 2 * std * top, mean + 2 * std * top]
        if top and discrete:
            axes.errorbar(numbers, mean, 2 * std, fmt="_", ms=14, color=TOP, label="mean ± 2 sd")
        elif top:
            axes.plot(numbers, mean, color=TOP, label="mean ± 2 sd")
            axes.fill_between(numbers, mean - 2 * std, mean + 2 * std, color=TOP, alpha=0.13, lw=0)
        elif not isinstance(variable, Choice):
            axes.plot(numbers, mean, color=style["color"], ls=("--", ":", "-.")[level % 3], lw=1)
        points = np.array([space.encode(space.numbers(trial.x)) for trial in runs])
        away = np.linalg.norm(np.delete(points - centre, column, axis=1), axis=1)
        at = np.array([space.numbers(trial.x)[name] for trial in runs])
        values = data.values(runs)
        axes.plot(at[away < 0.1], values[away < 0.1], **style)
        style.update(label=None, alpha=0.18)
        axes.plot(at[away >= 0.1], values[away >= 0.1], **style)
    low = np.min(shown_levels or 0)
    high = np.max(shown_levels or 0)
    if len(usual := without_outliers(data.values(data.runs))) < len(data.runs):
        low, high = np.clip([low, high], usual[0] - np.ptp(usual), usual[-1] + np.ptp(usual))
    if low < high:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    if isinstance(variable, Choice):
        axes.set_xticks(numbers, [text(option) for option in variable.options])
    elif variable.log:
        axes.set_xscale("log")
    axes.set(xlabel=text(label(data.settings, name)), ylabel=text(data.label))
    if column == 0:
        legend(axes)


def fidelities(data: Diagnostics) -> list[Panel]:
    levels = data.levels[:-1]
    if not levels or not data.runs_at(-1):
        raise TooFewRuns("This needs finished runs at both a cheap and the top fidelity.")
    return [partial(_against_truth, data, level) for level in levels]


def _against_truth(data: Diagnostics, level: int, axes: Axes) -> None:
    true, cheap, was_run = data.agreement(level)
    for rows, marker, name in [
        (was_run, "o", "run at both"),
        (~was_run, "x", "cheap one predicted"),
    ]:
        if rows.any():
            axes.plot(cheap[rows], true[rows], marker, color=TOP, label=name)
    keys = data.settings.fidelities
    name = text(data.label)
    axes.set(xlabel=f"{name} {text(keys.where(level))}", ylabel=f"{name} at {text(keys.top)}")
    fence(axes, "x", cheap)
    fence(axes, "y", true)
    legend(axes)


def validation(data: Diagnostics) -> list[Panel]:
    observed, predicted, low, high = data.validation

    def draw(axes: Axes) -> None:
        bars = np.abs([predicted - low, high - predicted])
        axes.errorbar(observed, predicted, bars, fmt="o", ms=4, lw=0.8, color=TOP, label="± 2 sd")
        ends = [observed.min(), observed.max()]
        axes.plot(ends, ends, color="black", ls="--", lw=0.8, label="a perfect prediction")
        name = text(data.label)
        axes.set(xlabel=f"{name} observed", ylabel=f"{name}\npredicted without that run")
        fence(axes, "x", observed)
        fence(axes, "y", predicted, *without_outliers(observed)[[0, -1]])
        if len(usual := without_outliers(observed)) < len(observed):  # it spoils all predictions
            axes.set_ylim(usual[0] - np.ptp(usual), usual[-1] + np.ptp(usual))
        legend(axes)

    return [draw]


def importance(data: Diagnostics) -> list[Panel]:
    ranked = sorted(data.importance.items(), key=lambda pair: pair[1])[-15:]

    def draw(axes: Axes) -> None:
        axes.barh(range(len(ranked)), [100 * share for _, share in ranked], color=TOP)
        axes.set_yticks(range(len(ranked)), [text(name) for name, _ in ranked])
        axes.set(xlabel=f"part in the variance of {text(data.label)} (%)", ylabel="variable")

    return [draw]


def margins(data: Diagnostics, output: str | None = None) -> list[Panel]:
    limits = data.objectives.limits
    chosen = [index for index, limit in enumerate(limits) if output in (None, limit.output)]
    if not chosen:
        raise TooFewRuns(
            f"This study has no constraint{'s' if output is None else f' on {output!r}'}."
        )
    return [partial(_margin, data.of(limits[index].output), index) for index in chosen]


def _margin(data: Diagnostics, index: int, axes: Axes) -> None:
    for level in data.levels:
        if runs := data.runs_at(level):
            costs = data.spent[[trial.id for trial in runs]]
            axes.plot(costs, data.margins(runs)[:, index], **_style(data, level))
    limit = data.objectives.limits[index]
    axes.axhline(0, color="black", lw=0.8, label="the limit: feasible above")
    unit = " (% of the limit)" if limit.bound else ""
    axes.set(xlabel="cost spent", ylabel=f"{text(limit)}\nmargin{unit}")
    values = data.margins(data.runs)[:, index]
    if limit.bound and np.ptp(np.append(without_outliers(values), 0)) > 200:
        axes.set_yscale("symlog", linthresh=10)  # so that those near the limit are not flattened
        axes.yaxis.set_major_formatter("{x:g}")
        axes.autoscale(axis="y")
    else:
        fence(axes, "y", values, 0.0)
    legend(axes)
