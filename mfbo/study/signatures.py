"""Pass a function's options on, and refuse a misspelt one with the nearest name."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def options_for(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the `given` values that are keyword-only parameters of `function`."""
    parameters = inspect.signature(function).parameters.values()
    names = (own.name for own in parameters if own.kind is own.KEYWORD_ONLY)
    return {name: given[name] for name in names if name in given}


def names_nearest_option(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Add the nearest known name to the error for an unknown argument, as Python 3.13 does."""
    known, title = inspect.signature(function).parameters, function.__qualname__

    @wraps(function)
    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        for name in (name for name in options if name not in known):
            hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, known, 1))
            raise TypeError(f"{title.removesuffix('.__init__')}() has no argument {name!r}.{hint}")
        return function(*args, **options)

    return checked
