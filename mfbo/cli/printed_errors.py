"""Find where a solver says that it has failed. `docs/reference/solver-output.md` has the rule."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from mfbo.cli.printed_objects import PrintedObjects

# Every report has one of these in it. A search for them is far faster than the patterns below.
_STEMS = (
    *("error", "fatal", "severe", "fail", "abort", "verg", "except", "traceback", "fault"),
    *("singular", "killed", "dumped", "memory", "panic", "critical", "success", "abnormal"),
)
_CONTEXT = 80  # characters that count on each side of a report's words
_DIGITS = re.compile(r"[1-9][0-9]*+")

_NUMBER = r"[+-]?(?:\.?\d[\d.]*+(?:[eEdD][+-]?\d++)?+|(?i:none|null|nan|inf|false)\b)"
_REPORT = re.compile(
    r"""
    (?P<convergence>(?i:
        (?:\b(?:not|never|failed\ to|unable\ to|cannot)|n't)\ (?:yet\ )?converged?\b
        | \b(?:no|non-?|without)\ ?convergence | \b(?:un|non-?|not_)converged\b
        | \bconvergence\ (?:fail|(?:was\ )?not\b) | \bconverged\ *+[=:]\ *+(?:false|no|0)\b
    ))
    | (?i:
        [\[<(|]\ *+(?:error|fatal|severe|critical)\ *+[\]>|] | \blevel="?(?:error|fatal)
        | ^\W*+(?:error|killed|failure)\W*+$ | \bfatal\ error | \b(?:severe|forrtl:\ error)\ \(\d
        | (?<![\w.])(?<!=\ )1\ errors?\b(?!\ *+[=:]|\ [\d.]) | \berrors\ *+[=:]\ *+1\W*+$
        | \b(?:status|state)\ *+[=:]\ *+(?:error|fail) | \bsuccess\ *+[=:]\ *+false
        | traceback\ \(most | segmentation\ fault | core\ dumped | out\ of\ memory | \bmpi_abort
        | floating[\ -]point\ exception(?!s|\ trap) | \bexception\ in\ thread
        | \b(?:unhandled|uncaught)\ exception | abnormal\ termination | terminated\ abnormally
        | \bdivergence\ detected | \bdiverged_\w | \b(?:with|due\ to)\ errors\b(?!\ [\d<bo])
    )
    # The words below may also name a quantity.
    | (?P<word>
        \b(?:ERROR|FATAL|SEVERE)\b | \bCRITICAL(?=:|\ -)
        | \b\w++(?:(?<=\wError)|(?<=\wException))(?=:|$)
        | (?i:
            \b(?:error|fatal|severe|exception|panic|failure)(?=\ *+[:!*])
            | \berror(?=\ (?:using|in|at|on|while|when|during|from|code|status|termination|\w+ing
                |occurr?ed|encountered|detected)\b | \ \#?[A-Z]?\d++(?![.\de]) | \ -\ )
            | \b(?:with|an|internal|runtime|bus)\ error(?=\ *+(?:$|[.!;]))
            | \b(?:aborted|aborting|diverged|diverging)\b
        )
        | ^[^A-Za-z]*+Error(?=\ [a-z]++\ [a-z])
    )
    | (?P<mild>(?i:\bfailed\b | \bsingular\b(?!\ v)))
    """,
    re.VERBOSE,
)
# After such a word, this shows that it names a quantity: "error: 1e-5", "ERROR norm = 3".
_QUANTITY = re.compile(
    rf"""\ *+:\s*+{_NUMBER}(?:\ ?[^\s\d]{{1,3}})?\s*+(?:$|[,;|(]|(?:-\ )?\S+?\ ?[=:])
    | (?!\ (?i:code|status|at)\b)(?:\ in)?(?:\ [\w()\[\]%]++){{0,2}}
        (?:\s*+=\s*+{_NUMBER} | (?:\ is|:)?\s++[+-]?\d*+(?:\.\d|(?<=\d)[eEdD]-))
    | \ (?i:norm|estimat|tol|rate|steps|attempts|count|bound|bar|control|indicator|analysis|is\b)
    | (?:\ (?i:code|status))?\W*+0\W*+$""",
    re.VERBOSE,
)
_DENIED = re.compile(r"(?i)\b(?:no|non|not|none|without)[ -]$")
_NONE_OF = re.compile(r"(?:^\W*?|[,;(] ?|: +|\b(?:with|and|passed) )0(?: \w++)? $")  # "0 failed"
_WARNING = re.compile(r"(?i)warn|\bnote\b")
_CONVERGED = re.compile(r"(?i)\bconverge(?:d|nce)\b")

_STATES = ("level", "levelname", "severity", "status", "state")
_ERRORS = ("error", "exception", "failed", "diverged")
_SUCCESSES = ("converged", "success")
_BAD_STATE = r"error|fatal|critical|fail|abort|diverged|(?:not.|un)converged"
_BAD_FIELD = re.compile(
    rf"""(?:{"|".join(_STATES)})["']\s*+:\s*+["'](?:{_BAD_STATE})
    | (?:{"|".join(_ERRORS)})["']\s*+:\s*+(?:true|["'{{])
    | (?:{"|".join(_SUCCESSES)})["']\s*+:\s*+false""",
    re.VERBOSE,
)


class Errors:
    """Tells errors from other text. A line with one of the `harmless` texts is never one."""

    def __init__(self, needed: Collection[str], harmless: Sequence[str]) -> None:
        self.needed = {name.lower() for name in needed}
        self.harmless = harmless

    def last_in(self, text: str, start: int = 0) -> int | None:
        """Return the place of the last line from `start` on that reports an error."""
        return max((at for at, _ in self._reports(text, start)), default=None)

    def lasting_in(self, text: str) -> int | None:
        """Return the same for a whole text, in which convergence may come late."""
        reports = dict(self._reports(text, 0))
        if reports and _CONVERGED.search(text, _end_of_line(text, max(reports))):
            reports = {at: kinds for at, kinds in reports.items() if kinds != {"convergence"}}
        return max(reports, default=None)

    def first_among(self, objects: PrintedObjects, first: int) -> int | None:
        """Return the place of an object from `first` on whose own fields report an error."""
        texts = objects.texts[first:]
        # Most objects of a log differ only in their digits, so few need to be searched.
        shapes = "\0".join(texts).translate(dict.fromkeys(b"0123456789")).split("\0")
        suspects = {shape for shape in set(shapes) if _BAD_FIELD.search(shape.lower())}
        for index, shape in enumerate(shapes if suspects else [], first):
            if shape in suspects and not self._is_harmless(objects.texts[index]):
                fields = {key.lower(): value for key, value in objects.fields(index).items()}
                if any(_is_bad(key, fields[key]) for key in fields.keys() - self.needed):
                    return objects.places[index]
        return None

    def _reports(self, text: str, start: int) -> Iterator[tuple[int, set[str | None]]]:
        """Yield the start of each line that reports errors, with their kinds."""
        known: dict[str, set[str | None]] = {}
        for begin in _lines_with_stems(text, start):
            line = text[begin : _end_of_line(text, begin)]
            # Of a number it matters only whether it is 0, so lines that repeat are judged once.
            if (shape := _DIGITS.sub("1", line)) not in known:
                reports = _REPORT.finditer(shape)
                known[shape] = {own.lastgroup for own in reports if self._counts(own, shape)}
            if known[shape] and not self._is_harmless(line):
                yield begin, known[shape]

    def _counts(self, report: re.Match[str], line: str) -> bool:
        before = line[max(report.start() - _CONTEXT, 0) : report.start()]
        after = line[report.end() : report.end() + _CONTEXT]
        statement = re.match(rf"(\w++) *+[=:] *+{_NUMBER}", report[0] + after)
        if statement and statement[1].lower() in self.needed:
            return False
        if report["mild"] and _WARNING.search(before):
            return False
        if (report["word"] or report["mild"]) and _QUANTITY.match(after):
            return False
        is_none = _NONE_OF.search(before) and not after.startswith(":")
        return not (is_none or _DENIED.search(before))

    def _is_harmless(self, line: str) -> bool:
        return any(text in line for text in self.harmless)


def lower_case(text: str) -> str:
    """Return lower case of the same length, which a dotted capital I would not keep."""
    return text.replace("\u0130", "i").lower()


def _lines_with_stems(text: str, start: int) -> set[int]:
    lower, found = lower_case(text[start:]), set()
    for stem in _STEMS:
        end = 0
        while (at := lower.find(stem, end)) >= 0:
            found.add(start + lower.rfind("\n", 0, at) + 1)
            end = _end_of_line(lower, at)
    return found


def _end_of_line(text: str, at: int) -> int:
    end = text.find("\n", at)
    return len(text) if end < 0 else end


def _is_bad(key: str, value: Any) -> bool:
    text = str(value).lower() if isinstance(value, str | bool) else ""
    if key in _STATES:
        return bool(re.match(_BAD_STATE, text))
    if key in _ERRORS:
        is_message = bool(text) and not re.fullmatch(rf"{_NUMBER}\s?\S*|ok|[\w.]++\(.*", text)
        return is_message or (isinstance(value, dict) and "message" in value)
    return key in _SUCCESSES and text == "false"
