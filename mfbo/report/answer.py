"""The form of an answer on the page."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mfbo.report.diagnostics import Diagnostics
from mfbo.report.panels import Panel

Table = Sequence[Sequence[Any]]  # its first row is the header
Plot = Callable[[Diagnostics], list[Panel]]


class Answer(NamedTuple):
    """A verdict, and the figures behind it. What is `folded` shows when its title is clicked.

    The summary at the top of the page collects each answer's `certainty` and `advice`. Both are
    sentences that can be read without the question.
    """

    verdict: str
    details: str = ""
    table: Table = ()
    plots: Sequence[Plot] = ()
    second_table: Table = ()
    folded: Sequence[tuple[str, Plot]] = ()
    sortable: bool = False
    certainty: str = ""
    advice: str = ""


MORE_BUDGET = "Let the study go on with more budget. A stored study keeps all its runs."


def yes_or_no(holds: bool) -> str:
    return "yes" if holds else "no"
