"""The top of the page: the answer, what holds it back, how sure it is, and what to do next."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mfbo.report.answer import MORE_BUDGET, Answer, Table
from mfbo.report.diagnostics import Diagnostics
from mfbo.spec.reliability import NominalDesign, as_percent
from mfbo.spec.trial import Trial, notes_of
from mfbo.spec.values import is_finite
from mfbo.study.summary import SPENDING, label, shown_design, spending


class Summary(NamedTuple):
    """The first screen of a report. Each of the `lists` has a title and its sentences."""

    title: str
    verdict: str
    details: str
    table: Table
    lists: dict[str, list[str]]


def summary(data: Diagnostics, answers: Iterable[Answer]) -> Summary:
    """Return the summary of a study, given the answers that follow it on the page."""
    result, settings, answers = data.result, data.settings, list(answers)
    certainty = [_basis(data), *(own.certainty for own in answers)]
    advice = [*_advice(data), *(own.advice for own in answers)]
    lists = {
        "What holds it back?": [_limitation(data)],
        "How sure is it?": certainty,
        "What should be done next?": advice if any(advice) else [_nothing_left(data)],
    }
    lists = {title: list(dict.fromkeys(filter(None, own))) for title, own in lists.items()}
    budget = f" of its budget of {settings.budget:g}" if settings.budget else ""
    spent = f"The study has spent {result.cost:g}{budget}." * bool(result.cost)
    if not data.objectives.optimizes:
        table = [SPENDING, *spending(settings, data.trials)]
        return Summary("What does the surrogate rest on?", result.message, spent, table, lists)
    title = "What is the best fit?" if settings.derived.measurements else "What is the best design?"
    if result.x is None:
        return Summary(title, result.message, spent, (), lists)
    start, origin = starting_design(data)
    return Summary(title, result.message, f"{spent} {origin}", _comparison(data, start), lists)


def starting_design(data: Diagnostics) -> tuple[Trial | None, str]:
    """Return the user's own design, to compare the answer with, and a sentence that names it."""
    settings, trial_set = data.settings, data.core.trial_set
    if settings.start and settings.tolerances:
        verdict, designs = data.core.verdict(), settings.designs
        x = {name: value for name, value in settings.start[0].items() if name in designs.variables}
        return verdict.design_of(verdict.assess(x)), "The starting design is the one that you gave."
    if settings.start:
        top = settings.fidelities.top
        runs = [run for run in trial_set.runs_of(settings.start[0]) if run.fidelity == top]
        if run := next(filter(trial_set.worked, runs), None):
            return (
                run,
                f"The starting design is the one that you gave, and was run as trial {run.id}.",
            )
        return None, "Your starting design has no result at the top fidelity to compare with."
    added = (trial for trial in trial_set.trials if notes_of(trial).added)
    ranks = {trial.id: rank for trial in added if (rank := trial_set.rank(trial))}
    if ranks and not (settings.tolerances or data.objectives.several):
        run = trial_set.trials[min(ranks, key=ranks.__getitem__)]
        return run, f"The starting design is trial {run.id}, the best of the runs that you added."
    return None, "To see your present design beside it, give that in the option start."


def _comparison(data: Diagnostics, start: Trial | None) -> Table:
    """Return a row for each variable and output, and under tolerances one for the yield."""
    result, settings = data.result, data.settings
    assert result.x is not None and result.outputs is not None
    groups = [(shown_design(settings, result.x), start and shown_design(settings, start.x))]
    groups.append((result.outputs, start and start.outputs))
    rows: list[list[Any]] = []
    for found, before in groups:
        for name in found | (before or {}):
            values = [own.get(name, "") for own in (found, before or {})]
            rows.append([label(settings, name), *values, _change(*values)])
    if result.reliability:
        of_start = start.reliability if isinstance(start, NominalDesign) else result.reliability
        yields = [as_percent(own.joint.value) for own in (result.reliability, of_start)]
        rows.append(["yield", *yields, ""])
    elif start and data.objectives.limits:
        rows.append(["keeps all limits", *(_keeps(data, o) for o in groups[1]), ""])
    table = [["name", "this design", "starting design", "change"], *rows]
    return table if start else [row[:2] for row in table]


def _change(value: Any, before: Any) -> str:
    if not (is_finite(value) and is_finite(before)):
        return ""
    # A percentage of a negative value, or of 0, would mislead.
    return f"{value / before - 1:+.1%}" if before > 0 and value >= 0 else f"{value - before:+.3g}"


def _keeps(data: Diagnostics, outputs: Any) -> str:
    excesses = np.array(data.objectives.excesses(outputs))
    return "no" if (excesses > 0).any() else "unknown" if np.isnan(excesses).any() else "yes"


def _limitation(data: Diagnostics) -> str:
    if not data.objectives.optimizes:
        runs, variables = len(data.runs_at(-1)), len(data.settings.space)
        return (
            f"It knows the top fidelity from {runs} run{'s' * (runs != 1)}, for {variables} "
            f"variable{'s' * (variables != 1)}. It is only meant for designs within the bounds."
        )
    if data.result.x is None:
        return "There is no finished run at the top fidelity to judge."
    return data.holding_back()


def _basis(data: Diagnostics) -> str:
    """Return whether the answer's values were observed or predicted."""
    result = data.result
    if result.reliability:
        return (
            "This is a nominal design, and its outputs are predictions. Each limited output is "
            "shown as the value that the required share of the parts stays within."
        )
    if result.trial is None or not data.objectives.optimizes:
        return ""
    if result.estimate is not None:
        return (
            "The runs are noisy, so a repeat will give other values. This design has the best "
            "predicted mean, and need not have had the luckiest run."
        )
    best_step = " Each training counts by its best step." * data.settings.fidelities.by_best_step
    where = " at the top fidelity" * (len(data.settings.fidelities) > 1)
    return f"These values come from a real run{where}, and not from a prediction.{best_step}"


def _advice(data: Diagnostics) -> list[str]:
    result, settings = data.result, data.settings
    if not data.objectives.optimizes:
        return []
    if result.x is None:
        return [MORE_BUDGET]
    advice = []
    if not result.feasible:
        advice.append("Do not accept this design: it is not known to keep its limits.")
        advice.append(f"{MORE_BUDGET} If that does not help, the limits may be too tight.")
    if bounds := data.active_bounds():
        advice.append(f"If you can, widen the bounds that it has reached: {', '.join(bounds)}.")
    is_made = not (settings.tolerances or settings.derived.measurements or settings.space.tables)
    at_a_limit = any(map(data.is_active, data.objectives.limits))
    if result.feasible and at_a_limit and is_made and not settings.fidelities.by_steps:
        advice.append(
            "This design lies close to a limit. If real parts differ from the drawing, many may "
            "break it. To find out, give the variables a scatter and resume the study."
        )
    return advice


def _nothing_left(data: Diagnostics) -> str:
    if not data.objectives.optimizes:
        return "If these errors are small enough for your purpose, export the surrogate."
    return "Nothing in the runs calls for further work."
