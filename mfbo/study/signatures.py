"""Options that are passed on, so that each is written in one signature."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's keyword-only parameters, by name."""
    parameters = inspect.signature(function).parameters
    return {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}


def passes_on(*targets: Callable[..., Any], but: str = "") -> Callable[[Function], Function]:
    """Show the options of `targets`, `but` one, in place of a function's `**options`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        shown = {k: p for k, p in signature.parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD}
        for target in targets:
            shown |= options_of(target)
        shown |= options_of(function)
        shown.pop(but, None)
        vars(function)["__signature__"] = signature.replace(parameters=list(shown.values()))
        return function

    return decorate


def refuse_unknown(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse an option that `function` does not show, naming the nearest one that it does."""
    known = options_of(function)
    for name in options:
        if name not in known:
            hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, known, 1))
            raise TypeError(f"{function.__qualname__}() has no argument {name!r}.{hint}")
