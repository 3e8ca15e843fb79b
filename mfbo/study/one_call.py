"""A whole study in one call.

The options are written out in each function, so that editors and type checkers see them. A test
keeps them equal to those of `Study` and `Study.run`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfbo.execution.run_options import RunOptions
from mfbo.spec.fidelities import Given
from mfbo.spec.objectives import Objective
from mfbo.spec.settings import Settings
from mfbo.study.result import Result
from mfbo.study.signatures import names_nearest_option, options_for
from mfbo.study.study import Callback, Design, Path, SpaceLike, Study, open_study, run_study


@names_nearest_option
def minimize(
    simulate: Callable[..., Any],
    space: SpaceLike,
    *,
    fidelities: Given = None,
    objective: Objective = None,
    outputs: Sequence[str] | None = None,
    constraints: Mapping[str, Any] | None = None,
    rules: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    reliability: float | Mapping[str, float] | None = None,
    risk: str | float | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    measured: Any = None,
    sigma: Any = None,
    weights: Any = None,
    units: Mapping[str, str] | None = None,
    failure_values: Sequence[float] | None = None,
    budget: float | None = None,
    method: Any = "auto",
    start: Design | Sequence[Design] | None = None,
    noisy: bool | None = None,
    continues: bool = False,
    target: float | None = None,
    min_gain: float | None = None,
    seed: int = 0,
    storage: Path | None = None,
    device: Any = None,
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    executor: Any = None,
    timeout: float | Mapping[Any, float] | None = None,
    retries: int = 0,
    time_limit: float | None = None,
    progress: bool = True,
    callback: Callback | None = None,
) -> Result:
    """Find the design with the smallest objective, for a total cost of at most `budget`.

    mfbo calls `simulate(x, fidelity)`, where `x` is a dict of the variables in your own units, and
    `fidelity` is a key of `fidelities`. The function returns one number or a dict of outputs.
    Without fidelities the call is `simulate(x)`, and each run costs 1. With `Steps` the call is
    `simulate(x, trial)`, and the function reports each step.

    `Study` and `Study.run` explain the options. With `storage`, the same call resumes the study.
    """
    return run_study(*_prepare("minimize", locals()))[0]


@names_nearest_option
def maximize(
    simulate: Callable[..., Any],
    space: SpaceLike,
    *,
    fidelities: Given = None,
    objective: Objective = None,
    outputs: Sequence[str] | None = None,
    constraints: Mapping[str, Any] | None = None,
    rules: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    reliability: float | Mapping[str, float] | None = None,
    risk: str | float | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    measured: Any = None,
    sigma: Any = None,
    weights: Any = None,
    units: Mapping[str, str] | None = None,
    failure_values: Sequence[float] | None = None,
    budget: float | None = None,
    method: Any = "auto",
    start: Design | Sequence[Design] | None = None,
    noisy: bool | None = None,
    continues: bool = False,
    target: float | None = None,
    min_gain: float | None = None,
    seed: int = 0,
    storage: Path | None = None,
    device: Any = None,
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    executor: Any = None,
    timeout: float | Mapping[Any, float] | None = None,
    retries: int = 0,
    time_limit: float | None = None,
    progress: bool = True,
    callback: Callback | None = None,
) -> Result:
    """Find the design with the largest objective. The arguments are those of `minimize`."""
    return run_study(*_prepare("maximize", locals()))[0]


@names_nearest_option
def calibrate(
    simulate: Callable[..., Any],
    space: SpaceLike,
    *,
    measured: Any,
    fidelities: Given = None,
    outputs: Sequence[str] | None = None,
    constraints: Mapping[str, Any] | None = None,
    rules: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    reliability: float | Mapping[str, float] | None = None,
    risk: str | float | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    sigma: Any = None,
    weights: Any = None,
    units: Mapping[str, str] | None = None,
    failure_values: Sequence[float] | None = None,
    budget: float | None = None,
    method: Any = "auto",
    start: Design | Sequence[Design] | None = None,
    noisy: bool | None = None,
    continues: bool = False,
    target: float | None = None,
    min_gain: float | None = None,
    seed: int = 0,
    storage: Path | None = None,
    device: Any = None,
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    executor: Any = None,
    timeout: float | Mapping[Any, float] | None = None,
    retries: int = 0,
    time_limit: float | None = None,
    progress: bool = True,
    callback: Callback | None = None,
) -> Result:
    """Find the variables with which `simulate` best matches `measured`, and their intervals.

    `simulate` returns a curve, or a dict of curves. A curve is an array, or `Curve(abscissa,
    values)`, and `measured` has the same form. NaN marks a point that was not measured. `sigma` is
    the standard deviation of the measurement's errors: a number, one for each entry, or a dict of
    those. Without it, that is estimated from the residuals. All else is as for `minimize`.
    """
    if measured is None:
        raise TypeError("calibrate needs measured=, the curve that the simulator is to match.")
    return run_study(*_prepare("minimize", locals()))[0]


def _prepare(direction: str, given: dict[str, Any]) -> tuple[Study, RunOptions]:
    settings = Settings(given["space"], direction=direction, **options_for(Settings, given))
    run_options = RunOptions(settings, given["simulate"], **options_for(RunOptions, given))
    # Only now that every argument has passed is a file made or changed.
    return open_study(settings, given["storage"], given["device"]), run_options
