"""The report's questions. Each answer is a verdict, then the figures behind it."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from mfbo.report import curves, fronts, panels, surrogate, tolerances
from mfbo.report.answer import MORE_BUDGET, Answer, yes_or_no
from mfbo.report.by_output import cheap_model, trust, variables
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.spec.vectors import is_vector
from mfbo.study.summary import front_table, label, shown

_LISTED, _MOST_RUNS = 50, 5000  # rows of a table, and of that of all runs
_TOO_FEW = Answer(
    "Yes: there are too few feasible runs at the top fidelity.",
    certainty="There are too few runs to say whether a better design exists.",
    advice=MORE_BUDGET,
)


def trainings(data: Diagnostics) -> Answer:
    finished = len(data.runs_at(-1))
    return Answer(f"{finished} reached the top fidelity.", plots=[panels.curves])


def priors(data: Diagnostics) -> Answer:
    designs = data.settings.designs
    rows = [[label(data.settings, name), designs.variables[name].prior] for name in designs.priors]
    return Answer("At the values that you trusted.", table=[["variable", "prior"], *rows])


def best_tradeoffs(data: Diagnostics) -> Answer:
    found = fronts.Front(data)
    front = data.result.front
    table = front_table(data.settings, data.result.front)
    values = found.values(front)
    spans = zip(found.names, values.min(0), values.max(0), strict=True)
    verdict = "Along the front, " + " and ".join(
        f"{name} runs from {low:.4g} to {high:.4g}" for name, low, high in spans
    )
    details = (
        "Each row is a feasible run at the top fidelity that no other beats in every objective. "
        "The predicted front is the surrogates' guess, and has not been run."
    )
    details += f" {_LISTED} of {len(front)} are listed." * (len(front) > _LISTED)
    rows = np.unique(np.linspace(1, len(front), _LISTED).round().astype(int))
    return Answer(f"{verdict}.", details, [table[0], *(table[row] for row in rows)], [fronts.front])


def feasibility(data: Diagnostics) -> Answer:
    result, limits = data.result, data.objectives.limits
    if result.outputs is None:
        raise TooFewRuns("There is no run at the top fidelity to judge.")
    if not limits:
        return Answer("Yes: the study has no constraints on its outputs.")
    pairs = zip(limits, data.objectives.excesses(result.outputs), strict=True)
    active = [str(limit) for limit in limits if data.is_active(limit)]
    rows = [
        [str(limit), "", "", "unknown", ""]
        if np.isnan(g)
        else [
            str(limit),
            limit.bound + (g if limit.upper else -g)
            if is_vector(result.outputs[limit.output])
            else result.outputs[limit.output],
            0.0 - g,
            *map(yes_or_no, (g <= 0, str(limit) in active)),
        ]
        for limit, g in pairs
    ]
    verdict = "Yes, at the top fidelity." if result.feasible else "No: this is the nearest miss."
    if result.estimate is not None:
        verdict = "Yes, with 95% confidence." if result.feasible else "Not known: runs are noisy."
    details = "The margin is the distance to the limit. A constraint is active if it is under 2%."
    header = ["constraint", "value", "margin", "met", "active"]
    return Answer(verdict, details, [header, *rows], [panels.margins])


def more_budget(data: Diagnostics) -> Answer:
    if data.objectives.several:
        return _more_for_the_front(data)
    costs, best = data.best_so_far()
    if len(best) == 0 or len(data.runs_at(-1)) < 3:
        return _TOO_FEW._replace(plots=[panels.progress])
    earlier = best[costs <= 2 / 3 * data.spent[-1]]
    recent = abs((earlier[-1] if len(earlier) else best[0]) - best[-1])
    # Against the spread of a first design, since the later runs crowd around the best.
    values = data.values(data.runs)
    small = 0.005 * values[: 4 * len(data.settings.space) + 2].std()
    likely = recent > small or data.expected_gain > small or not len(earlier)
    verdict = "Probably: the search has not settled." if likely else "Probably little."
    details = (
        f"The last third of the cost improved {data.objectives.name} by {recent:.3g}. "
        f"The surrogate expects {data.expected_gain:.3g} from the most promising next run. "
        "Neither figure can rule out a better region that no run has touched."
    )
    if (min_gain := data.settings.min_gain) is not None:
        details += (
            f" The study is set to stop once further runs promise less than min_gain={min_gain:g}."
        )
    return _with_outlook(Answer(verdict, details, plots=[panels.progress]), likely)


def _with_outlook(answer: Answer, may_gain: bool) -> Answer:
    if may_gain:
        certainty = "The search has not settled, so a better design may well exist."
        return answer._replace(certainty=certainty, advice=MORE_BUDGET)
    certainty = "The search has settled. A better design could still lie where no run has been."
    return answer._replace(certainty=certainty)


def _more_for_the_front(data: Diagnostics) -> Answer:
    if len(data.result.front) == 0 or len(data.runs_at(-1)) < 3:
        return _TOO_FEW
    found = fronts.Front(data)
    costs, volumes = found.volumes()
    earlier = volumes[costs <= 2 / 3 * data.spent[-1]].max(initial=0.0)
    recent = 1 - earlier / volumes[-1] if volumes[-1] else 1.0
    verdict = "Probably: the front is still growing." if recent > 0.01 else "Probably little."
    reference = ", ".join(map("{} {:.4g}".format, found.names, found.reference))
    details = (
        f"The last third of the cost added {recent:.1%} of the hypervolume: the room between the "
        f"front and the point {reference}. That cannot rule out a region that no run has touched."
    )
    return _with_outlook(Answer(verdict, details, plots=[fronts.hypervolume]), recent > 0.01)


def failures(data: Diagnostics) -> Answer:
    failed = [trial for trial in data.trials if trial.state == "failed"]
    if not failed:
        return Answer("Nothing.")
    ((reason, count),) = Counter(trial.error for trial in failed).most_common(1)
    rows = [
        [
            t.id,
            "" if t.fidelity is None else t.fidelity,
            ", ".join(f"{k} = {shown(v)}" for k, v in data.settings.space.by_label(t.x).items()),
            t.error,
        ]
        for t in failed[:_LISTED]
    ]
    cost = sum(trial.cost for trial in failed)
    details = f"The commonest reason ({count} of them): {reason}"
    details += f" The first {_LISTED} are listed." * (len(failed) > _LISTED)
    verdict = f"{len(failed)} of {len(data.trials)} runs, at a cost of {cost:g}."
    advice = "Read why runs failed, at the end of this page. The search has avoided their regions."
    header = ["trial", "fidelity", "design", "reason"]
    return Answer(verdict, details, [header, *rows], advice=advice)


def all_runs(data: Diagnostics) -> Answer:
    settings, listed = data.settings, data.trials
    if len(listed) > _MOST_RUNS:  # the highest fidelities, and of those the latest
        by_fidelity = sorted(listed, key=lambda trial: settings.fidelities.place(trial.fidelity))
        listed = sorted(by_fidelity[-_MOST_RUNS:], key=lambda trial: trial.id)
    outputs = settings.declared
    several = len(settings.fidelities) > 1
    names = ["fidelity"] * several + [*settings.space.free, *outputs]
    rows: list[list[Any]] = []
    for trial in listed:
        is_known = (
            trial.state == "done" and not np.isnan(data.objectives.excesses(trial.outputs)).any()
        )
        kept = yes_or_no(not data.objectives.violation(trial.outputs)) if is_known else ""
        values = [trial.fidelity] * several + [
            settings.space.by_label(trial.x).get(name, "") for name in settings.space.free
        ]
        values += [trial.outputs.get(name, "") for name in outputs]
        rows.append(
            [trial.id, *values, *[kept] * bool(data.objectives.limits), trial.state, trial.cost]
        )
    header = ["trial", *(label(settings, name) for name in names)]
    header += ["feasible"] * bool(data.objectives.limits) + ["state", "cost"]
    details = "Click a column's name to sort by it." * bool(rows)
    if len(listed) < len(data.trials):
        details += f" The {_MOST_RUNS:,} at the highest fidelities are listed."
    return Answer(f"{len(data.trials)} runs.", details, rows and [header, *rows], sortable=True)


Questions = dict[str, Callable[[Diagnostics], Answer]]
_OF_THE_SURROGATE: Questions = {
    "Was the cheap model worth using?": cheap_model,
    "Can the surrogate be trusted?": trust,
    "Which variables matter?": variables,
}


def questions(data: Diagnostics) -> Questions:
    """Return the questions that a study is asked, in their order."""
    settings = data.settings
    asked: Questions
    if not settings.objectives.optimizes:
        asked = {**surrogate.QUESTIONS}
    elif settings.tolerances:
        asked = _under_tolerances(data)
    elif settings.derived.measurements:
        asked = _of_a_calibration(data)
    else:
        asked = _of_a_search(data)
    if settings.fidelities.by_steps or data.core.trial_set.costs.continues():
        asked = {"How far did the runs get?": trainings, **asked}
    if settings.designs.priors:
        asked["Where did the search begin?"] = priors
    return asked | {"What failed?": failures, "What was run?": all_runs}


def _of_a_search(data: Diagnostics) -> Questions:
    asked: Questions = {}
    if data.objectives.several:
        asked["What are the best trade-offs?"] = best_tradeoffs
    if curves.vector_outputs(data):
        asked["What do its curves look like?"] = curves.shapes
    asked["Is it feasible?"] = feasibility
    asked |= _OF_THE_SURROGATE | {"Would more budget help?": more_budget}
    if len(data.settings.space) == 1 and data.settings.space.tables:
        del asked["Which variables matter?"]
    return asked


def _under_tolerances(data: Diagnostics) -> Questions:
    asked: Questions = {}
    if data.objectives.several:
        asked["What are the best trade-offs?"] = tolerances.tradeoffs
    asked["How reliable is it?"] = tolerances.reliability
    asked["Which scatter drives each limit?"] = tolerances.drivers
    asked["What does the reliability cost?"] = tolerances.price
    return asked | _OF_THE_SURROGATE | {"Would more budget help?": tolerances.more_budget}


def _of_a_calibration(data: Diagnostics) -> Questions:
    """Its search does not rest on a surrogate of the misfit, so nothing is asked of one."""
    return {
        "How well does it fit?": curves.fit,
        "What does the measurement determine?": curves.parameters,
        **({"Is it feasible?": feasibility} if data.objectives.limits else {}),
    }
