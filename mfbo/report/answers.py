"""The report's questions. Each answer is a verdict, then the figures behind it."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from mfbo.report import fronts, panels
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.study.summary import SPENDING, front_table, labelled_values, shown, spending

_LISTED = 50  # rows of a table


class Answer(NamedTuple):
    verdict: str
    details: str = ""
    table: Sequence[Sequence[Any]] = ()  # its first row is the header
    plots: Sequence[Callable[[Diagnostics], list[panels.Panel]]] = ()


def best_design(data: Diagnostics) -> Answer:
    result, budget = data.result, data.settings.budget
    rows = labelled_values(data.settings, result.x, result.outputs)
    cost = f"The study has spent {result.cost:g}" + (f" of {budget:g}." if budget else ".")
    if result.estimate is not None:
        cost += " This design has the best mean, and need not have had the luckiest run."
    plots = [panels.curves, panels.importance]
    return Answer(result.message, cost, rows and [["name", "value"], *rows], plots)


def best_tradeoffs(data: Diagnostics) -> Answer:
    found = fronts.Front(data)
    front, table = data.result.front, front_table(data.settings, data.result.front)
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
    rows = [
        [str(limit), "", "", "unknown"]
        if np.isnan(g)
        else [str(limit), result.outputs[limit.output], 0.0 - g, "yes" if g <= 0 else "no"]
        for limit, g in pairs
    ]
    verdict = "Yes, at the top fidelity." if result.feasible else "No: this is the nearest miss."
    header = ["constraint", "value", "margin", "met"]
    return Answer(verdict, table=[header, *rows], plots=[panels.margins])


def cheap_model(data: Diagnostics) -> Answer:
    keys, costs = data.settings.fidelities, spending(data.settings, data.trials)
    table = [SPENDING, *costs]
    levels = data.levels[:-1]
    if not levels:
        return Answer("No cheap run has given the objective.", table=table)
    if len(data.runs_at(-1)) < 4:
        return Answer("Too early to say: that takes four runs at the top fidelity.", table=table)
    scores = {keys.where(level): _rank_correlation(*data.agreement(level)[:2]) for level in levels}
    best = max(map(abs, scores.values()))
    verdict = "Little sign of it: cheap and true values do not go together."
    if best >= 0.4:
        verdict = "Yes: cheap and true values go together." if best >= 0.7 else "In part."
    listed = ", ".join(f"{score:.2f} {where}" for where, score in scores.items())
    share = sum(row[-1] for row in costs if row[0] != keys.top) / (data.result.cost or 1)
    details = (
        f"At the designs of the top runs, the rank correlation with the truth is {listed}. "
        f"Cheap runs took {share:.0%} of the cost. Where top runs crowd around the best design, "
        "this figure understates what the cheap model did to find that region."
    )
    return Answer(verdict, details, table, [panels.fidelities])


def trust(data: Diagnostics) -> Answer:
    observed, predicted, low, high = data.validation
    slack = 1e-9 * np.abs(observed).max()
    covered = np.mean((low - slack <= observed) & (observed <= high + slack))
    error, spread = np.sqrt(np.mean((observed - predicted) ** 2)), observed.std()
    if covered < 0.75:
        verdict = "Not fully: it is more sure of itself than its errors allow."
    elif error <= 0.5 * spread + slack:
        verdict = "Yes, near the runs that were made."
    else:
        verdict = "Only roughly: its errors are large, and it says so."
    details = (
        f"Predicting each of the {len(observed)} top runs from all the others misses by "
        f"{error:.3g} (root mean square), where the values vary by {spread:.3g}. Two deviations "
        f"cover {covered:.0%} of them; 95% would be ideal. The slices pass through the best design."
    )
    return Answer(verdict, details, plots=[panels.validation, panels.slices])


def more_budget(data: Diagnostics) -> Answer:
    if data.objectives.several:
        return _more_for_the_front(data)
    costs, best = data.best_so_far()
    if len(best) == 0 or len(data.runs_at(-1)) < 3:
        verdict = "Yes: there are too few feasible top runs to stop on."
        return Answer(verdict, plots=[panels.progress])
    earlier = best[costs <= 2 / 3 * data.spent[-1]]
    recent = abs((earlier[-1] if len(earlier) else best[0]) - best[-1])
    # Against the spread of a first design, since the later runs crowd around the best.
    values = np.array([trial.value for trial in data.runs])
    small = 0.005 * values[: 4 * len(data.settings.space) + 2].std()
    likely = recent > small or data.expected_gain > small or not len(earlier)
    verdict = "Probably: the search has not settled." if likely else "Probably little."
    details = (
        f"The last third of the cost improved {data.objectives.name} by {recent:.3g}. "
        f"The surrogate expects {data.expected_gain:.3g} from the most promising next run. "
        "Neither figure can rule out a better region that no run has touched."
    )
    return Answer(verdict, details, plots=[panels.progress])


def _more_for_the_front(data: Diagnostics) -> Answer:
    if len(data.result.front) == 0 or len(data.runs_at(-1)) < 3:
        return Answer("Yes: there are too few feasible top runs to stop on.")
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
    return Answer(verdict, details, plots=[fronts.hypervolume])


def failures(data: Diagnostics) -> Answer:
    failed = [trial for trial in data.trials if trial.state == "failed"]
    if not failed:
        return Answer("Nothing.")
    ((reason, count),) = Counter(trial.error for trial in failed).most_common(1)
    rows = [
        [
            t.id,
            "" if t.fidelity is None else t.fidelity,
            ", ".join(f"{k} = {shown(v)}" for k, v in t.x.items()),
            t.error,
        ]
        for t in failed[:_LISTED]
    ]
    cost = sum(trial.cost for trial in failed)
    details = f"The commonest reason ({count} of them): {reason}"
    details += f" The first {_LISTED} are listed." * (len(failed) > _LISTED)
    verdict = f"{len(failed)} of {len(data.trials)} runs, at a cost of {cost:g}."
    return Answer(verdict, details, [["trial", "fidelity", "design", "reason"], *rows])


def _rank_correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(rankdata(a), rankdata(b))[0, 1]) if np.ptp(a) and np.ptp(b) else 0.0


TRADEOFFS = "What are the best trade-offs?"  # asked of several objectives alone
QUESTIONS = {
    "What is the best design?": best_design,
    TRADEOFFS: best_tradeoffs,
    "Is it feasible?": feasibility,
    "Was the cheap model worth using?": cheap_model,
    "Can the surrogate be trusted?": trust,
    "Would more budget help?": more_budget,
    "What failed?": failures,
}
