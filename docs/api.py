"""Write docs/api.md from the docstrings, with griffe."""

import importlib
import inspect
import re
import textwrap
from pathlib import Path

import griffe
import griffe2md

MODULES = [
    "",
    ".methods",
    ".models",
    ".acquisitions",
    ".optim",
    ".reliability",
    ".problems",
    ".report",
]
MODULES += [".integrations.sklearn", ".integrations.optuna", ".integrations.ax"]
# A class's public members are its own that have a docstring. Of these classes, only some are.
MEMBERS = {
    "Batch": ["open", "levels", "candidates", "is_new", "add", "fill_space"],
    "History": ["feasible", "best_row", "generator"],
    "ReliabilityProblem": ["best_design", "safe_design", "assess"],
    "LogReliabilityGain": [],
    "Measure": [],
    "Method": ["propose"],
    "PopulationSearch": ["minimize", "maximize"],
    "HierarchicalKriging": [
        *("fidelities", "fidelity_feature", "level_of", "moments", "posterior"),
        *("mll", "custom_fit", "condition_on_observations"),
    ],
}
WITHOUT_MEMBERS = ("mfbo.methods", "mfbo.acquisitions", "mfbo.optim")  # but for those above
MADE_BY_MFBO = (
    "History",
    "Result",
    "Trial",
    "TrialContext",
    "NominalDesign",
    "Reliability",
    "Assessment",
    "Calibration",
    "Surrogate",
)  # so their constructors are private
STYLE = {
    **dict.fromkeys(["summary", "show_bases", "show_if_no_docstring", "inherited_members"], False),
    **dict.fromkeys(["show_root_full_path", "show_root_members_full_path"], False),
    "show_object_full_path": False,
    "heading_level": 3,
    "members_order": "source",
    "line_length": 1000,
}


def use_real_signature(entry, function):
    """Some signatures are put together on import, which griffe cannot see in the source."""
    parameters = inspect.signature(function).parameters.values()
    entry.parameters = griffe.Parameters(
        *(
            griffe.Parameter(
                p.name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in parameters
        )
    )


def section(package, thing):
    entry = package[f"{thing.__module__}.{thing.__qualname__}".removeprefix("mfbo.")]
    parts = vars(thing) if entry.is_class else {}
    for name, function in [("", thing), *parts.items()]:
        if inspect.isfunction(function) and "__signature__" in vars(function):
            use_real_signature(entry[name] if name else entry, function)
    members = MEMBERS.get(entry.name, False if entry.path.startswith(WITHOUT_MEMBERS) else None)
    text = griffe2md.render_object_docs(entry, {**STYLE, "members": members}, format_md=True)
    if entry.is_class and issubclass(thing, Exception):
        text += f"\nIt is a {' and a '.join(f'`{b.__name__}`' for b in thing.__bases__)}.\n"
    if entry.name in MADE_BY_MFBO:
        text = re.sub(r"```python\n.*\n```\n\n", "", text, count=1)
    return text


def with_shared_options(thing):
    """Return the nearest base class that explains options."""
    bases = thing.__mro__[1:] if inspect.isclass(thing) else []
    ours = [base for base in bases if base.__module__.startswith(("mfbo.methods", "mfbo.optim"))]
    return next((base for base in ours if "Args:" in (vars(base).get("__doc__") or "")), None)


def page():
    package = griffe.load("mfbo", docstring_parser="google", docstring_options={"warnings": False})
    parts = [
        "# API\n\nEvery public name: whatever is not listed here is private, and may change. "
        "`python docs/api.py` writes this page from the docstrings.\n"
    ]
    for module in (importlib.import_module(f"mfbo{suffix}") for suffix in MODULES):
        parts.append(f"## {module.__name__}\n\n{inspect.getdoc(module)}\n")
        things = [getattr(module, name) for name in module.__all__]
        shared = {}
        for thing in things:
            parts.append(section(package, thing))
            if base := with_shared_options(thing):
                title = base.__name__ if base in things else shared.setdefault(base, title_of(base))
                anchor = title.lower().replace(" ", "-")
                parts.append(f"For its other options, see [{title}](#{anchor}).\n")
        for base, title in shared.items():
            parts.append(f"### {title}\n" + section(package, base).rpartition("```\n")[2])
    text = re.sub(r" \(<code>.*?</code>\)|<code>.*?</code> . ", "", "\n".join(parts))
    text = re.sub(r"\[(\*\*\w+\*\*)\]\(#mfbo[\w.]*\)", r"\1", text)  # anchors of a built site
    wrapped = textwrap.TextWrapper(100, subsequent_indent="    ").fill
    return re.sub(r"(?<=```python\n).*", lambda signature: wrapped(signature[0]), text)


def title_of(base):
    return f"Options of every {re.sub(r'(?<=.)(?=[A-Z])', ' ', base.__name__).replace('M', 'm')}"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8")
