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


@passes_on(minimize, but="objective")
def calibrate(simulate: Callable[..., Any], space: Mapping[str, Any], **options: Any) -> Result:
    """Find the variables with which `simulate` best matches `measured`, and their intervals.

    `simulate` returns a curve, or a dict of curves. A curve is an array, or `Curve(abscissa,
    values)`, and `measured` has the same form. NaN marks a point that was not measured. `sigma` is
    the standard deviation of the measurement's errors: a number, one for each entry, or a dict of
    those. Without it, that is estimated from the residuals. All else is as for `minimize`.
    """
    refuse_unknown(calibrate, options)
    if options.get("measured") is None:
        raise TypeError("calibrate needs measured=, the curve that the simulator is to match.")
    return run_study(*_prepare(simulate, space, direction="minimize", **options))[0]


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
