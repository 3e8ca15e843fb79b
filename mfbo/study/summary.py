"""A study's summary for a notebook. Users' names and values stay text."""

from collections import Counter
from html import escape
from typing import Any

from mfbo.study.result import Result
from mfbo.study.settings import Settings


def shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def label(settings: Settings, name: str) -> str:
    """A variable's or output's name, with its unit if it has one."""
    unit = getattr(settings.space.variables.get(name), "unit", "")
    return f"{name} ({unit})" if unit else name


def spending(result: Result) -> list[list[Any]]:
    """For each fidelity: its name, the runs done, failed and pending, and what they cost."""
    rows = []
    for fidelity in result.study._settings.fidelities:
        trials = [trial for trial in result.trials if trial.fidelity == fidelity]
        states = Counter(trial.state for trial in trials)
        cost = float(sum(trial.cost for trial in trials if trial.state != "pending"))
        rows.append(
            [
                "all" if fidelity is None else fidelity,
                states["done"],
                states["failed"],
                states["pending"],
                cost,
            ]
        )
    return rows


def summary_html(result: Result) -> str:
    settings = result.study._settings
    values = [*(result.x or {}).items(), *(result.outputs or {}).items()]
    budget = f" of {settings.budget:g}" if settings.budget else ""
    return (
        f"<div><p>{escape(result.message)} Cost: {result.cost:g}{budget}.</p>"
        + _table(["name", "value"], [[label(settings, name), value] for name, value in values])
        + _table(["fidelity", "done", "failed", "pending", "cost"], spending(result))
        + "</div>"
    )


def _table(header: list[str], rows: list[list[Any]]) -> str:
    def line(cells: list[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(shown(cell))}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"
        if rows
        else ""
    )
