"""A study's summary for a notebook. Users' names and values stay text."""

from collections import Counter
from html import escape
from math import inf
from typing import Any

from mfbo.spec.calibration import Calibration
from mfbo.spec.reliability import Reliability, as_percent
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.spec.vectors import entries, is_vector

_MOST_LISTED, _MOST_COLUMNS = 6, 20
SPENDING = ["fidelity", "done", "failed", "pending", "cost"]


def shown(value: Any) -> str:
    if is_vector(value) and len(values := entries(value)) > _MOST_LISTED:
        return f"{len(values)} entries, from {values.min():.6g} to {values.max():.6g}"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def label(settings: Settings, name: str) -> str:
    """Return a variable's or output's name, with its unit if it has one."""
    unit = getattr(settings.space.variables.get(name), "unit", "") or settings.units.get(name)
    return f"{name} ({unit})" if unit else name


def shown_design(settings: Settings, x: dict[str, Any]) -> dict[str, Any]:
    """Return a design with the columns of its tables' rows, unless those are many."""
    space = settings.space
    is_wide = any(len(table.columns) > _MOST_COLUMNS for table in space.tables.values())
    return space.by_label(x) if is_wide else space.flattened(x)


def labelled_values(
    settings: Settings, x: dict[str, Any] | None, outputs: dict[str, Any] | None
) -> list[list[Any]]:
    """Return a row with the label and the value of each variable or output."""
    shown = [shown_design(settings, x or {}), outputs or {}]
    return [[label(settings, k), v] for group in shown for k, v in group.items()]


def spending(settings: Settings, all_trials: list[Trial]) -> list[list[Any]]:
    """Return a row for each fidelity, under the header `SPENDING`."""
    rows = []
    fidelities = settings.fidelities
    by_level = dict[int, list[Trial]]()
    for trial in all_trials:
        by_level.setdefault(fidelities.level(trial.fidelity), []).append(trial)
    for level in sorted(by_level) if fidelities.by_steps and by_level else range(len(fidelities)):
        trials = by_level.get(level, [])
        states = Counter(trial.state for trial in trials)
        cost = float(sum(trial.cost for trial in trials if trial.state != "pending"))
        name = "all" if fidelities.top is None else fidelities.label(level)
        rows.append([name, states["done"], states["failed"], states["pending"], cost])
    return rows


def front_table(settings: Settings, front: list[Trial]) -> list[list[Any]]:
    """Return a header, and a row for each run on a front: its objectives, then its design."""
    names, variables = settings.objectives.directions, settings.designs.free
    rows = [
        [
            t.id,
            *(t.outputs[name] for name in names),
            *(settings.space.by_label(t.x).get(name, "") for name in variables),
        ]
        for t in front
    ]
    table: list[list[Any]] = [
        ["trial", *(label(settings, name) for name in [*names, *variables])],
        *rows,
    ]
    return [row[1:] for row in table] if settings.tolerances else table  # its designs are no runs


def reliability_table(settings: Settings, reliability: Reliability) -> list[list[Any]]:
    """Return a header, a row for each limited output, and one for all limits together."""
    assert settings.tolerances is not None
    rows = [
        [
            " and ".join(str(own) for own in settings.objectives.limits if own.output == name),
            as_percent(required),
            *map(as_percent, reliability[name]),
        ]
        for name, required in settings.tolerances.reliability.items()
    ]
    joint = ["all together", "", *map(as_percent, reliability.joint)]
    return [["limit", "required", "reliability", "at least", "at most"], *rows, joint]


def interval_table(settings: Settings, x: dict[str, Any], found: Calibration) -> list[list[Any]]:
    """Return a header, and a row for each real variable of a calibration."""
    rows = [
        [
            label(settings, name),
            x[name],
            *ends,
            "not determined" if error == inf else f"{error:.3g}",
        ]
        for (name, ends), error in zip(
            found.intervals.items(), found.deviations.values(), strict=True
        )
    ]
    return [["variable", "best fit", "95% from", "to", "standard error"], *rows]


def summary_html(message: str, *tables: list[list[Any]]) -> str:
    """Return a paragraph, and tables whose first rows are their headers."""
    html = "".join(_table(header, rows) for header, *rows in tables)
    return f"<div><p>{escape(message)}</p>{html}</div>"


def _table(header: list[str], rows: list[list[Any]]) -> str:
    def line(cells: list[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(shown(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table>{line(header, 'th')}{body}</table>" if rows else ""
