"""A whole study in one call."""

from collections.abc import Callable, Mapping
from typing import Any

from mfbo.execution.run_options import RunOptions
from mfbo.spec.settings import Settings
from mfbo.study.result import Result
from mfbo.study.signatures import options_of, passes_on, refuse_unknown
from mfbo.study.study import Study, open_study, run_study


@passes_on(Study, Study.run, but="direction")
def minimize(simulate: Callable[..., Any], space: Mapping[str, Any], **options: Any) -> Result:
    """Minimize `simulate(x, fidelity)` within `budget`.

    `x` is a dict in your own units, and `fidelity` a key of `fidelities`; without them the call is
    `simulate(x)`, and a run costs 1. It returns one number or a dict of outputs. With `Steps` the
    call is `simulate(x, trial)`, which reports them. The options are those of `Study` and
    `Study.run`. With `storage`, the same call again resumes the study.
    """
    refuse_unknown(minimize, options)
    return run_study(*_prepare(simulate, space, direction="minimize", **options))[0]


@passes_on(minimize)
def maximize(simulate: Callable[..., Any], space: Mapping[str, Any], **options: Any) -> Result:
    """Maximize `simulate(x, fidelity)` within `budget`. All else is as for `minimize`."""
    refuse_unknown(maximize, options)
    return run_study(*_prepare(simulate, space, direction="maximize", **options))[0]


def _prepare(
    simulate: Callable[..., Any],
    space: Mapping[str, Any],
    *,
    storage: Any = None,
    device: Any = None,
    **options: Any,
) -> tuple[Study, RunOptions]:
    stated = {name: options.pop(name) for name in options_of(Settings) if name in options}
    settings = Settings(space, **stated)
    run_options = RunOptions(settings, simulate, **options)
    # Only now that every argument has passed is a file made or changed.
    return open_study(settings, storage, device), run_options
