"""Whole strategies. Pass a name as `method=`, or one of these classes to set its options."""

from importlib import import_module
from typing import Any

from mfbo.methods.catalog import CATALOG

_MODULES = {
    **{entry.class_name: entry.module for entry in CATALOG.values()},
    "Custom": "auto",
    "Method": "protocol",
    "Proposal": "protocol",
    "History": "history",
    "Batch": "parts.batch",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    # The classes need torch, which reading a study does not.
    if name not in _MODULES:
        raise AttributeError(f"mfbo.methods has no {name!r}. It has {', '.join(__all__)}.")
    return getattr(import_module(f"mfbo.methods.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
