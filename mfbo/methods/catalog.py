"""Each method's name and what it can handle, known without loading torch."""

from difflib import get_close_matches
from importlib import import_module
from typing import Any, NamedTuple

CONSTRAINTS, INTEGERS, CHOICES = "constraints", "integers", "choices"
CONDITIONS = "conditional variables"
STEPS, RANGE, FRONTS = "steps", "a range of fidelities", "several objectives"
TOLERANCES, NO_OBJECTIVE = "tolerances", "a study without an objective"
DEFAULT_ALONE = STEPS, RANGE, FRONTS, TOLERANCES, NO_OBJECTIVE
# Of the top's cost. A cheap level must be learned, and its error too: the default runs no level
# that costs more, since that would save nothing.
MAX_COST_SHARE = 0.35


class Entry(NamedTuple):
    module: str
    class_name: str
    takes: tuple[str, ...]
    needs_cheap_level: bool = False


_ALL = (CONSTRAINTS, INTEGERS, CHOICES, CONDITIONS)
CATALOG = {
    "auto": Entry("auto", "Auto", (*_ALL, *DEFAULT_ALONE)),
    "vfeei": Entry("published.vfeei", "VFEEI", _ALL, needs_cheap_level=True),
    "vf-ei": Entry("published.vfeei", "VFEI", _ALL, needs_cheap_level=True),
    "vf-pi": Entry("published.vfeei", "VFPI", _ALL, needs_cheap_level=True),
    "vf-lcb": Entry("published.vfeei", "VFLCB", _ALL, needs_cheap_level=True),
    "aei": Entry("published.vfeei", "AEI", _ALL, needs_cheap_level=True),
    "vf-clcb": Entry("published.vf_clcb", "VFCLCB", _ALL, needs_cheap_level=True),
    "cei": Entry("published.vfeei", "CEI", _ALL),
    "ego": Entry("published.vfeei", "EGO", (INTEGERS, CHOICES, CONDITIONS)),
    "kso-his": Entry("published.kso_his", "KSOHIS", (INTEGERS,)),
    "mrso": Entry("published.mrso.method", "MRSO", (INTEGERS,), needs_cheap_level=True),
    "dycors": Entry("published.dycors", "DYCORS", (INTEGERS,)),
    "asim": Entry("published.asim.method", "ASIM", (CONSTRAINTS,)),
    "mam": Entry("published.asim.method", "MAM", (CONSTRAINTS,)),
}


def method_class(name: str) -> Any:
    entry = CATALOG[name]
    return getattr(import_module(f"mfbo.methods.{entry.module}"), entry.class_name)


def check_method(name: str, *, levels: int, features: list[str]) -> None:
    """Refuse an unknown method, or one that cannot handle the problem, naming those that can."""
    if name not in CATALOG:
        close = get_close_matches(name.lower(), CATALOG)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"There is no method {name!r}.{hint} The methods: {', '.join(CATALOG)}.")

    def objection(entry: Entry) -> str | None:
        if entry.needs_cheap_level and levels < 2:
            return "needs a cheap fidelity beside the true one"
        return next((f"cannot handle {f}" for f in features if f not in entry.takes), None)

    if reason := objection(CATALOG[name]):
        able = ", ".join(repr(other) for other, entry in CATALOG.items() if not objection(entry))
        raise ValueError(f"method={name!r} {reason}. These can solve this problem: {able}.")
