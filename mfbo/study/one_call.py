"""A whole study in one call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfbo.spec.fidelities import Steps
from mfbo.spec.fidelity_range import FidelityRange
from mfbo.spec.settings import Settings
from mfbo.spec.trial import Trial
from mfbo.study.result import Result
from mfbo.study.study import Design, Path, Study, open_study, run_study


def _optimizer(direction: str) -> Callable[..., Result]:
    def optimize(
        simulate: Callable[..., Any],
        space: Mapping[str, Any],
        *,
        fidelities: Mapping[Any, float] | Sequence[Any] | Steps | FidelityRange | None = None,
        objective: str | Sequence[str] | Mapping[str, str] | None = None,
        constraints: Mapping[str, Any] | None = None,
        rules: Sequence[str] | None = None,
        derived: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        budget: float | None = None,
        method: Any = "auto",
        start: Design | Sequence[Design] | None = None,
        noisy: bool | None = None,
        continues: bool = False,
        target: float | None = None,
        workers: int = 1,
        executor: Any = None,
        timeout: float | Mapping[Any, float] | None = None,
        retries: int = 0,
        time_limit: float | None = None,
        storage: Path | None = None,
        seed: int = 0,
        device: Any = None,
        progress: bool = True,
        callback: Callable[[Study, Trial], Any] | None = None,
    ) -> Result:
        from mfbo.execution.run_options import RunOptions

        settings = Settings(
            space,
            fidelities=fidelities,
            objective=objective,
            constraints=constraints,
            rules=rules,
            derived=derived,
            units=units,
            direction=direction,
            budget=budget,
            method=method,
            start=start,
            noisy=noisy,
            continues=continues,
            target=target,
            seed=seed,
        )
        options = RunOptions(
            settings,
            simulate,
            workers=workers,
            executor=executor,
            timeout=timeout,
            retries=retries,
            time_limit=time_limit,
            progress=progress,
            callback=callback,
        )
        # Only now that every argument has passed is a file made or changed.
        return run_study(open_study(settings, storage, device), options)[0]

    optimize.__name__ = optimize.__qualname__ = direction
    optimize.__doc__ = f"""{direction.capitalize()} `simulate(x, fidelity)` within `budget`.

    `x` is a dict in your own units, and `fidelity` a key of `fidelities`; without them the call is
    `simulate(x)`, and a run costs 1. It returns one number or a dict of outputs. With `Steps` the
    call is `simulate(x, trial)`, which reports them. The arguments are those of `Study` and
    `Study.run`. With `storage`, the same call again resumes the study.
    """
    return optimize


minimize = _optimizer("minimize")
maximize = _optimizer("maximize")
