"""The questions that a study with tolerances is asked."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from mfbo.report.answer import MORE_BUDGET, Answer
from mfbo.report.axes import legend, text
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.report.panels import ACCENT, TOP, Panel
from mfbo.spec.reliability import as_percent, in_words
from mfbo.study.scatter_effects import Spread, nominal_optimum, spread_of
from mfbo.study.summary import front_table, label, reliability_table, shown
from mfbo.study.verdict import Candidate

_BINS = 40
_RAREST = 0.01  # of the allowed rate of failure: rarer parts are not drawn


def _leader(data: Diagnostics) -> Candidate:
    if data.settings.tolerances is None:
        raise ValueError("This needs a study with scatter or conditions.")
    if (leader := data.core.verdict().leader) is None:
        raise TooFewRuns("This needs a finished run at the top fidelity.")
    return leader


def _spreads(data: Diagnostics) -> dict[str, Spread]:
    leader = _leader(data)
    verdict, names = data.core.verdict(), leader.design.reliability
    return {name: spread_of(verdict, leader.assessment, name) for name in names}


def tradeoffs(data: Diagnostics) -> Answer:
    front = data.result.front
    if not front:
        raise TooFewRuns("No design is known to be reliable enough.")
    details = "Each row is a nominal design that is reliable enough. Its objectives are predicted."
    return Answer(f"The front has {len(front)}.", details, front_table(data.settings, front))


def reliability(data: Diagnostics) -> Answer:
    leader = _leader(data)
    found = leader.design.reliability
    if not found:
        return Answer("The study has no limits, so no part fails.")
    verdict = f"Not known to be enough: {leader.doubt}." if leader.doubt else "As required."
    details = (
        f"The yield, which is the share of parts that keep all limits, is {in_words(found.joint)}. "
        "The intervals hold the truth with a probability of 95%. They include the surrogate's own "
        "uncertainty, but take the stated distributions to be right. Each picture shows an output "
        "over the parts that would be made, on a log scale so that the rare ones show."
    )
    certainty = (
        f"The yield is {in_words(found.joint)}, if the distributions that you stated are right."
    )
    table = reliability_table(data.settings, found)
    return Answer(verdict, details, table, [distributions], certainty=certainty)


def distributions(data: Diagnostics) -> list[Panel]:
    spreads = _spreads(data)
    if not spreads:
        raise TooFewRuns("This needs a study with constraints.")
    return [partial(_distribution, data, *own) for own in spreads.items()]


def _distribution(data: Diagnostics, name: str, spread: Spread, axes: Axes) -> None:
    assert data.settings.tolerances is not None
    rarest = _RAREST * (1 - data.settings.tolerances.reliability[name])
    order = spread.values.argsort()
    shares = spread.weights[order].cumsum()
    low, high = np.interp([rarest, 1 - rarest], shares, spread.values[order])
    if low < high:
        bins = np.linspace(low, high, _BINS + 1).tolist()
        axes.hist(spread.values, bins, weights=spread.weights, color=TOP, log=True, label="parts")
        axes.set_ylim(rarest / 10, 1)
    else:
        axes.axvline(low, color=TOP, lw=3, label="all parts")
    bounds = [limit.bound for limit in data.objectives.limits if limit.output == name]
    for index, bound in enumerate(bounds):
        axes.axvline(bound, color=ACCENT, ls="--", label=None if index else "limit")
    axes.set(xlabel=text(label(data.settings, name)), ylabel="share of parts")
    legend(axes)


def drivers(data: Diagnostics) -> Answer:
    spreads = _spreads(data)
    if not spreads:
        return Answer("The study has no limits.")
    first = next(iter(spreads.values()))
    rows = [
        [label(data.settings, name), *(f"{own.drivers[name]:.0%}" for own in spreads.values())]
        for name in first.drivers
    ]
    rows += [
        [
            f"worst case of {label(data.settings, name)}",
            *(shown(s.case[name]) for s in spreads.values()),
        ]
        for name in first.case
    ]
    leaders = [
        f"{max(own.drivers, key=own.drivers.__getitem__)} for {name}"
        for name, own in spreads.items()
        if any(own.drivers.values())
    ]
    details = (
        "Each figure is an input's share of an output's scatter, among the parts that are about to "
        "break its limit. A tighter tolerance helps most where the share is largest."
    )
    verdict = f"Most of all, {', '.join(leaders)}." if leaders else "No limit scatters."
    advice = f"To gain more, reduce the scatter that matters most: {', '.join(leaders)}."
    is_held_back = leaders and any(map(data.is_active, data.objectives.limits))
    table = [["input", *spreads], *rows]
    return Answer(verdict, details, table, advice=advice if is_held_back else "")


def price(data: Diagnostics) -> Answer:
    leader, name, settings = _leader(data), data.objectives.name, data.settings
    design, nominal = leader.design, nominal_optimum(data.core.verdict(), leader.assessment.design)
    loss = data.objectives.sign * (design.outputs[name] - nominal.outputs[name])
    share = f", or {abs(loss / nominal.outputs[name]):.1%}" if nominal.outputs[name] else ""
    verdict = f"{loss:.3g} in {name}{share}." if loss > 0 else f"Nothing in {name}."
    pair = design, nominal
    rows = [
        [label(settings, k), *(own.x.get(k, "") for own in pair)] for k in settings.designs.free
    ]
    rows += [[label(settings, k), *(own.outputs[k] for own in pair)] for k in data.objectives.signs]
    rows.append(["yield", *(as_percent(own.reliability.joint.value) for own in pair)])
    details = (
        "The nominal optimum is the best design nearby if nothing scatters, and every condition is "
        "at its median. It is a prediction, and the runs were not chosen to confirm it. Both "
        "designs are shown as they fare under the scatter."
    )
    return Answer(verdict, details, [["", "this design", "the nominal optimum"], *rows])


def more_budget(data: Diagnostics) -> Answer:
    leader, name = _leader(data), data.objectives.name
    if leader.doubt:
        return Answer("Probably: the reliability is not confirmed.")
    if data.objectives.several:
        return Answer("It would narrow the margins that the front's designs keep to their limits.")
    gain = data.core.verdict().possible_gain
    if gain <= 0:
        details = "Even if the surrogate errs by a deviation in its favour, no design is better."
        return Answer("Probably little.", details)
    may_gain = gain > 0.005 * abs(leader.design.outputs[name])
    details = (
        f"The design keeps a margin for what the surrogate does not know. If that errs by a "
        f"deviation in its favour, a design may be better by {gain:.3g} in {name}."
    )
    certainty = f"With a more accurate surrogate, {name} might be better by about {gain:.3g}."
    verdict, advice = ("Probably.", MORE_BUDGET) if may_gain else ("Probably little.", "")
    return Answer(verdict, details, certainty=certainty, advice=advice)
