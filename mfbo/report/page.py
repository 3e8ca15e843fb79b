"""One HTML page that needs no network, and runs no script but its own for sorting."""

import base64
import hashlib
import warnings
from importlib import resources
from pathlib import Path

from mfbo.extras import require
from mfbo.report.answer import Answer, Plot
from mfbo.report.answers import questions
from mfbo.report.diagnostics import Diagnostics, TooFewRuns
from mfbo.report.panels import Panel
from mfbo.report.plots import figure_of, png
from mfbo.report.summary import summary
from mfbo.study.result import Result
from mfbo.study.study import Path as PathLike
from mfbo.study.study import Study
from mfbo.study.summary import shown
from mfbo.tables.writing import PAGES, check_output

_MOST_PANELS, _MOST_FOLDED = 24, 6  # of one kind, and outputs that have a panel for each variable


def write_report(study: Study | Result, path: PathLike) -> None:
    """Write what the study found, and how far to believe it, as one self-contained page."""
    jinja2 = require("jinja2", "report")
    check_output(Path(path), PAGES)
    data = Diagnostics(study)
    sections = []
    for question, ask in questions(data).items():
        try:
            answer = ask(data)
        except TooFewRuns as reason:
            answer = Answer("Too early to say.", str(reason))
        images = [image for plot in answer.plots for image in _images(plot, data)]
        folded = [(title, _images(plot, data)) for title, plot in answer.folded[:_MOST_FOLDED]]
        sections.append((question, answer, images, folded))
    source, script = (
        (resources.files("mfbo.report") / name).read_text("utf-8")
        for name in ("page.html", "sort.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = jinja2.Environment(autoescape=True).from_string(source)
    aims = ", ".join(f"{way} {name}" for name, way in data.objectives.directions.items())
    title = aims[0].upper() + aims[1:]
    if measured := data.settings.derived.measurements:
        title = f"A calibration to the measured {', '.join(measured.curves)}"
    if not data.objectives.optimizes:
        title = f"A surrogate of {', '.join(data.objectives.directions)}"
    first = summary(data, (answer for _, answer, *_ in sections))
    page = template.render(
        title=title, summary=first, sections=sections, shown=shown, script=script, digest=digest
    )
    Path(path).write_text(page, "utf-8", errors="replace", newline="\n")


def _images(plot: Plot, data: Diagnostics) -> list[tuple[str, str]]:
    try:
        return list(map(_image, plot(data)[:_MOST_PANELS]))
    except TooFewRuns:
        return []


def _image(panel: Panel) -> tuple[str, str]:
    """Return the picture in base 64, and a text that stands for it."""
    figure = figure_of([panel])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show such a name in full
        encoded = base64.b64encode(png(figure, dpi=150)).decode()
    words = f"{figure.axes[0].get_ylabel()} against {figure.axes[0].get_xlabel()}"
    return encoded, " ".join(words.split())
