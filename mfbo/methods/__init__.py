"""Whole strategies. Pass a name as `method=`, or one of these classes to set its options."""

from typing import Any

from mfbo.methods.catalog import CATALOG, method_class

_NAMES = {entry.class_name: name for name, entry in CATALOG.items()}
__all__ = sorted(_NAMES)


def __getattr__(class_name: str) -> Any:
    # The classes need torch, which reading a study does not.
    if class_name not in _NAMES:
        raise AttributeError(f"mfbo.methods has no {class_name!r}. It has {', '.join(__all__)}.")
    return method_class(_NAMES[class_name])


def __dir__() -> list[str]:
    return __all__
