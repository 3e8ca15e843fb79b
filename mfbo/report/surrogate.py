"""The questions that a surrogate is asked, where there is no search."""

from mfbo.report import panels
from mfbo.report.answer import Answer
from mfbo.report.by_output import for_each
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.study.summary import label
from mfbo.study.validation import Validation


def accuracy(data: Diagnostics) -> Answer:
    if not (judged := [own for own in data.modelled if len(own.runs_at(-1)) >= 3]):
        raise TooFewRuns("This needs 3 or more finished runs at the top fidelity.")
    found = {own.label: Validation.of(*own.validation) for own in judged}
    rows = [
        [
            name,
            f"{own.rmse:.3g}",
            f"{own.largest:.3g}",
            f"{own.r2:.3f}",
            f"{own.covered:.0%}",
            own.runs,
        ]
        for name, own in found.items()
    ]
    errors = ", and ".join(f"{own.rmse:.3g} in {name}" for name, own in found.items())
    too_sure = " and ".join(name for name, own in found.items() if own.covered < 0.75)
    verdict = f"Its usual error is {errors}."
    verdict += f" Its error bars of {too_sure} are too narrow." * bool(too_sure)
    details = (
        "Each top run is predicted by a model that was fitted without it. R² is the share of the "
        "variance that this explains. Two deviations should cover about 95% of the runs. Where no "
        "run lies, the error may be larger."
    )
    header = ["output", "root mean square", "largest", "R²", "covered", "runs"]
    slices = zip(judged, for_each(panels.slices, judged), strict=True)
    folded = [
        (f"{own.label} along each variable, through the centre", plot) for own, plot in slices
    ]
    poor = " and ".join(name for name, own in found.items() if own.r2 < 0.9 or own.covered < 0.75)
    advice = f"Add runs with refine before you rely on {poor}." * bool(poor)
    certainty = f"On runs that it has not seen, {verdict[0].lower()}{verdict[1:]}"
    answer = Answer(verdict, details, [header, *rows], for_each(panels.validation, judged))
    return answer._replace(folded=folded, certainty=certainty, advice=advice)


def variables(data: Diagnostics) -> Answer:
    data.need_top_runs()
    outputs = [own for own in map(data.of, data.objectives.needed) if own.runs_at(-1)]
    rows = [
        [
            label(data.settings, name),
            *("{:.0%} ({:.0%})".format(*own.sobol[name][::-1]) for own in outputs),
        ]
        for name in data.settings.space.free
    ]
    most = [
        f"{max(own.importance, key=own.importance.__getitem__)} for {own.name}" for own in outputs
    ]
    details = (
        "Each figure is a variable's total Sobol index: its share of an output's variance over the "
        "whole box. In brackets is the share that it causes alone, without interactions."
    )
    table = [["variable", *(own.name for own in outputs)], *rows]
    return Answer(
        f"Most of all, {', '.join(most)}.", details, table, for_each(panels.importance, outputs)
    )


QUESTIONS = {
    "How accurate is it?": accuracy,
    "Which variables matter?": variables,
}
