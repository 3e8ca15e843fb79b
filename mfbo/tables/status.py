"""What the other columns of a table say about how a run ended."""

import re
from collections.abc import Mapping
from typing import Any

from mfbo.tables.cells import folded
from mfbo.tables.units import split_title

# These include the states of Optuna, Ax, MLflow, Weights & Biases and SLURM.
_DONE = re.compile(
    r"ok(ay)?|done|completed?|finished|success(ful)?|succeeded|converged|valid|pass(ed)?"
)
_FAILED = re.compile(
    r"(fail(ed|ure)?|error|crash(ed)?|diverged|(not |un|non)converged|did not converge|invalid"
    r"|timed? ?out|out of memory|killed|aborted|cancell?ed|abandoned|stale|pruned|early stopped)"
    r"( ?[:,;!.(].*)?"
)
_MENTIONS_FAILURE = re.compile(r"\b(failed|crashed|diverged|not converged?)\b")
_YES, _NO = ("true", "yes", "y", "1", "1.0"), ("false", "no", "n", "0", "0.0", "none", "-")

# The titles of columns that hold such a word, a flag for success, a flag for failure, or a message.
_STATE = re.compile(r"(.* )?status|((trial|run|job) ?)?(state|status)|outcome")
_SUBJECT = r"((is|has|run|job|trial|solver|sim|simulation) )?"
_SUCCESS = re.compile(rf"{_SUBJECT}({_DONE.pattern})\??")
_FAILURE = re.compile(
    rf"{_SUBJECT}((failed|crashed|diverged|invalid)\??|(exit|return|error) ?(code|status))"
)
_MESSAGE = re.compile(r"errors?( message)?|exception|fail(ure)? reason")


class StatusColumns:
    """The columns that hold neither a variable nor an output. `titles` has them by index."""

    def __init__(self, titles: Mapping[int, str]) -> None:
        self._titles = {
            index: (title, _words(split_title(title)[0])) for index, title in titles.items()
        }

    def failure(self, row: list[Any], *, has_outputs: bool) -> str | None:
        """Return why a row's run has failed, if it has.

        Raise `ValueError` if the row has outputs, and it is unclear whether they are a result.
        """
        doubt = None
        for index, (title, words) in self._titles.items():
            if index < len(row) and (text := _words(row[index])):
                worked = _has_worked(words, text, has_outputs)
                if worked is False:
                    return f"{title} is {str(row[index]).strip()}"
                if worked is None and has_outputs:
                    doubt = doubt or f"its column {title!r} says {str(row[index]).strip()!r}"
        if doubt:
            raise ValueError(
                f"{doubt}, so its outputs may be no result. Write ok or failed there, under the "
                "title 'status'. If the column is about something else, take it out"
            )
        return None


def _has_worked(title: str, text: str, has_outputs: bool) -> bool | None:
    """Return False if a cell says that its run failed, None if it leaves a doubt, else True."""
    says_failed = bool(_FAILED.fullmatch(text))
    says_done = bool(_DONE.fullmatch(text))
    if _FAILURE.fullmatch(title):
        if text in _NO:
            return True
        return False if says_failed or text in _YES or re.fullmatch(r"-?[\d.]+", text) else None
    if _STATE.fullmatch(title):
        return False if says_failed else says_done or None
    if _SUCCESS.fullmatch(title):
        if text in _NO:  # without outputs, "done: no" is a run that is still to come
            return not has_outputs and title.endswith(("done", "completed", "finished"))
        return False if says_failed else says_done or text in _YES or None
    # Under "error", a number other than 1 is an estimate of the error.
    if _MESSAGE.fullmatch(title) and (text[:2].isalpha() or text == "1"):
        return says_done or text in (*_NO, "nan") or None
    return None if says_failed or _MENTIONS_FAILURE.search(text) else True


def _words(cell: Any) -> str:
    """Return a text in plain words: "TrialStatus.EARLY_STOPPED" gives "early stopped"."""
    return re.sub(r"^trialstat(e|us)\.", "", folded(cell)).replace("_", " ")
