"""The questions that each objective and constraint is asked. The worst that matters decides."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from mfbo.report import panels
from mfbo.report.answer import Answer, Plot, yes_or_no
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.study.summary import SPENDING, label, spending

POOR, FAIR, GOOD = range(3)
_MATTERS = "An output matters if it is an objective, or if a limit on it is active or was broken."
_NEGLIGIBLE = 0.01  # of an output's variance


class Finding(NamedTuple):
    """What was found for one output."""

    data: Diagnostics
    grade: int
    cells: list[Any]


def cheap_model(data: Diagnostics) -> Answer:
    keys = data.settings.fidelities
    costs = spending(data.settings, data.trials)
    compared = [own for own in data.modelled if len(own.levels) > 1]
    if not compared:
        return Answer("No cheap run has given any output.", table=[SPENDING, *costs])
    if not (compared := [own for own in compared if len(own.runs_at(-1)) >= 4]):
        verdict = "Too early to say: that takes four runs at the top fidelity."
        return Answer(verdict, table=[SPENDING, *costs])
    findings = list(map(_agreement, compared))
    grade, worst, others = _worst(findings)
    verdict = {
        GOOD: "Yes: cheap and true values go together.",
        FAIR: f"In part: cheap and true values of {worst} go together only loosely.",
        POOR: f"Little sign of it: cheap and true values of {worst} do not go together.",
    }[grade]
    if others:
        verdict = verdict.replace("Little sign of it", f"Not for {worst}", 1)
        verdict += f" Those of {others} do."
    share = sum(row[-1] for row in costs if row[0] != keys.top) / (data.result.cost or 1)
    details = (
        f"Cheap runs took {share:.0%} of the cost. The table has their rank correlation with the "
        "truth at the designs of the top runs. Where those crowd around the best design, it "
        f"understates what the cheap model did to find that region. {_MATTERS}"
    )
    table = _table(["rank correlation", "agrees"], findings)
    advice = f"Check the cheap model: near the top runs, its {worst} does not follow the true one."
    plots = for_each(panels.fidelities, compared)
    return Answer(
        verdict, details, table, plots, [SPENDING, *costs], advice=advice * (grade == POOR)
    )


def _agreement(data: Diagnostics) -> Finding:
    levels = data.levels[:-1]
    keys = data.settings.fidelities
    pairs = {keys.where(level): data.agreement(level) for level in levels}
    if not np.ptp(next(iter(pairs.values())).true):
        return Finding(data, GOOD, ["", "the truth is constant"])
    scores = {where: _rank_correlation(own.true, own.cheap) for where, own in pairs.items()}
    best = max(map(abs, scores.values()))  # the surrogate turns a model that is upside down
    grade = GOOD if best >= 0.7 else FAIR if best >= 0.4 else POOR
    listed = ", ".join(f"{score:.2f} {where}" for where, score in scores.items())
    return Finding(data, grade, [listed, ("no", "in part", "yes")[grade]])


def _rank_correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(rankdata(a), rankdata(b))[0, 1]) if np.ptp(b) else 0.0


def trust(data: Diagnostics) -> Answer:
    if not data.modelled:
        return Answer("None is needed: every output is a formula of the variables.")
    judged = [own for own in data.modelled if len(own.runs_at(-1)) >= 3]
    if not judged:
        raise TooFewRuns("This needs 3 or more finished runs at the top fidelity.")
    findings = list(map(_validation, judged))
    grade, worst, others = _worst(findings)
    verdict = {
        GOOD: "Yes, near the runs that were made.",
        FAIR: f"Only roughly: its errors in {worst} are large, as its error bars show.",
        POOR: f"Not fully: it is more sure of {worst} than its errors allow.",
    }[grade] + f" It is good for {others}." * bool(others)
    details = (
        "Each top run is predicted by a model that was fitted without it. The table has the root "
        "mean square of those errors, the deviation of the values, and the share that two "
        f"deviations cover, where 95% would be ideal. {_MATTERS}"
    )
    table = _table(["error", "values vary by", "covered", "trusted"], findings)
    slices = zip(judged, for_each(panels.slices, judged), strict=True)
    folded = [
        (f"{own.label} along each variable, through the best design", plot) for own, plot in slices
    ]
    certainty = {
        GOOD: "The surrogate model behind the search has passed its cross-validation.",
        FAIR: f"The surrogate's predictions of {worst} are rough, and its error bars show that.",
        POOR: f"The surrogate's error bars for {worst} are too narrow, so treat them with care.",
    }[grade]
    plots = for_each(panels.validation, judged)
    return Answer(verdict, details, table, plots, folded=folded, certainty=certainty)


def _validation(data: Diagnostics) -> Finding:
    observed, predicted, low, high = data.validation
    slack = 1e-9 * np.abs(observed).max()
    covered = np.mean((low - slack <= observed) & (observed <= high + slack))
    error = np.sqrt(np.mean((observed - predicted) ** 2))
    spread = observed.std()
    grade = POOR if covered < 0.75 else GOOD if error <= 0.5 * spread + slack else FAIR
    cells = [
        f"{error:.3g}",
        f"{spread:.3g}",
        f"{covered:.0%}",
        ("too sure", "roughly", "yes")[grade],
    ]
    return Finding(data, grade, cells)


def variables(data: Diagnostics) -> Answer:
    data.need_top_runs()
    outputs = [own for own in map(data.of, data.objectives.needed) if own.runs_at(-1)]
    names = list(data.settings.space.free)
    deciding = [own for own in outputs if own.matters]
    leaders = [
        (own.name, *max(own.importance.items(), key=lambda pair: pair[1])) for own in deciding
    ]
    most = [f"{name} for {output}" for output, name, share in leaders if share > _NEGLIGIBLE]
    verdict = f"Most of all, {', '.join(most)}." if most else "None has shown an effect yet."
    idle = [name for name in names if all(own.importance[name] < _NEGLIGIBLE for own in deciding)]
    if most and idle:
        verdict += f" No output that matters rests much on {', '.join(idle)}."
    details = (
        "Each figure is a variable's part in the variance of an output's surrogate over the whole "
        "box, its interactions with others included. Far from the runs, that is a guess."
    )
    rows = [
        [label(data.settings, name), *(f"{own.importance[name]:.0%}" for own in outputs)]
        for name in names
    ]
    table = [["variable", *(own.name for own in outputs)], *rows]
    return Answer(verdict, details, table, for_each(panels.importance, outputs[:1]))


def _worst(findings: list[Finding]) -> tuple[int, str, str]:
    """Return the worst grade of those that matter, their names, and if it is not good, those of
    the outputs that are.
    """
    deciding = [own for own in findings if own.data.matters] or findings
    grade = min(own.grade for own in deciding)
    worst = [own.data.name for own in deciding if own.grade == grade]
    good = [own.data.name for own in deciding if own.grade == GOOD > grade]
    return grade, " and ".join(worst), " and ".join(good)


def _table(header: list[str], findings: list[Finding]) -> list[list[Any]]:
    rows = [[own.data.label, *own.cells, yes_or_no(own.data.matters)] for own in findings]
    return [["output", *header, "matters"], *rows]


def for_each(plot: Plot, outputs: list[Diagnostics]) -> list[Plot]:
    """Return a plot for each output, which draws that output whatever it is given."""
    return [partial(lambda own, _: plot(own), own) for own in outputs]
