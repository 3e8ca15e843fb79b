"""Build the site: `sphinx-build -W -c docs . site/html`, in the root of the repository.

The pages keep their paths, so the same relative links work in a clone and on the site.
"""

import importlib
import inspect
from pathlib import Path

project = "mfbo"
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "site"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "mfbo"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
default_role = "literal"  # docstrings mark code as Markdown does
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True

API = Path(__file__).parent / "api"  # generated, and ignored by git
MODULES = ["methods", "models", "acquisitions", "optim", "reliability", "problems", "report"]
MODULES += ["integrations.optuna", "integrations.sklearn", "integrations.ax"]
# A class's public members are its own that have a docstring. Of these classes, only some are.
MEMBERS = {
    "Batch": ["open", "levels", "candidates", "is_new", "add", "fill_space"],
    "History": ["feasible", "best_row", "generator"],
    "ReliabilityProblem": ["best_design", "safe_design", "assess"],
    "LogReliabilityGain": [],
    "Measure": [],
    "Validation": [],
    "Method": ["propose"],
    "PopulationSearch": ["minimize", "maximize"],
    "HierarchicalKriging": [
        *("fidelities", "fidelity_feature", "level_of", "moments", "posterior"),
        *("mll", "custom_fit", "widen_error_bars", "condition_on_observations"),
    ],
}
WITHOUT_MEMBERS = ("mfbo.methods", "mfbo.acquisitions", "mfbo.optim")  # except for those above
# Users never make these, so their constructors are private.
MADE_BY_MFBO = ["Assessment", "Calibration", "History", "NominalDesign", "Reliability", "Result"]
MADE_BY_MFBO += ["Surrogate", "Trial", "TrialContext"]


def setup(app):
    app.connect("builder-inited", write_api_pages)
    app.connect("source-read", link_api_pages)


def write_api_pages(_):
    API.mkdir(exist_ok=True)
    for name in ["mfbo", *(f"mfbo.{name}" for name in MODULES)]:
        (API / f"{name}.rst").write_text(api_page(importlib.import_module(name)), "utf-8")


def link_api_pages(_, page, source):
    if page == "docs/reference/api":
        source[0] += "\n```{toctree}\n:glob:\n:maxdepth: 1\n\n../api/*\n```\n"


def api_page(module):
    """Return the directives that document a module's public names, and their shared options."""
    name, things = module.__name__, [getattr(module, key) for key in module.__all__]
    parts = [f"{name}\n{'=' * len(name)}", f".. automodule:: {name}"]
    parts += [directive(name, thing) for thing in things]
    bases = (base for thing in things if inspect.isclass(thing) for base in thing.__mro__)
    for base in dict.fromkeys(base for base in bases if base not in things):
        if base.__module__.startswith(name) and "Args:" in (vars(base).get("__doc__") or ""):
            parts.append(f".. autoclass:: {base.__module__}.{base.__name__}")
    return "\n\n".join(parts) + "\n"


def directive(module, thing):
    name = thing.__name__
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}"
    lines = [f".. autoclass:: {name}{'()' * (name in MADE_BY_MFBO)}"]
    if issubclass(thing, Exception) or module == "mfbo.methods":
        lines.append(":show-inheritance:")
    if members := MEMBERS.get(name):
        lines += [f":members: {', '.join(members)}"]
    elif name not in MEMBERS and module not in WITHOUT_MEMBERS:
        lines += [":members:", f":exclude-members: {', '.join(getattr(thing, '_fields', ['_']))}"]
    return "\n   ".join(lines)
