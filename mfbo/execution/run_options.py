"""How a study is to be run, checked before anything is stored or run."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfbo.execution.gpus import visible_names
from mfbo.execution.pools import BorrowedPool, Pool, ProcessPool
from mfbo.execution.portable import Portable
from mfbo.spec.fidelities import Fidelity
from mfbo.spec.settings import Settings
from mfbo.spec.step_loop import USAGE
from mfbo.spec.values import positive, whole


class RunOptions:
    """The arguments are those of `Study.run`, and perhaps a `pool` to run on."""

    def __init__(
        self,
        settings: Settings,
        simulate: Callable[..., Any],
        *,
        workers: int | None = None,
        gpus: Sequence[int] | None = None,
        executor: Any = None,
        timeout: float | Mapping[Any, float] | None = None,
        retries: int = 0,
        time_limit: float | None = None,
        pool: Pool | None = None,
        progress: bool = True,
        callback: Callable[..., Any] | None = None,
    ) -> None:
        by_steps = settings.fidelities.by_steps
        names_of_gpus = [] if gpus is None else visible_names(gpus)
        if names_of_gpus and not (executor is None and pool is None):
            raise ValueError(
                "gpus is for workers on this machine. With an executor or a queue, let that hand "
                "out the GPUs."
            )
        self.workers = whole("workers", len(names_of_gpus) or 1 if workers is None else workers, 1)
        self.retries = whole("retries", retries, 0)
        # A command trains up to the step that it is given, and its log shows the steps afterwards.
        self.read_steps = getattr(simulate, "printed_steps", None) if by_steps else None
        self.time_limit = math.inf if time_limit is None else positive("time_limit", time_limit)
        ends = settings.budget, settings.target, settings.min_gain, time_limit, callback
        if all(end is None for end in ends):
            raise ValueError(
                "Nothing would end this study: give a budget, target, min_gain or time_limit."
            )
        self.wants_fidelity = settings.fidelities.top is not None and (
            not by_steps or self.read_steps is not None
        )
        names = ["x", "fidelity"] if self.wants_fidelity else ["x"]
        if (
            by_steps
            and callable(simulate)
            and "trial" not in inspect.signature(simulate).parameters
        ):
            raise TypeError(f"With Steps, the function is called as train(x, trial=...). {USAGE}")
        if by_steps and isinstance(timeout, Mapping):
            raise ValueError("With Steps, timeout is one number: the seconds for a run.")
        self.wants_context = _check_call("simulate", simulate, names)
        if callback is not None:
            _check_call("callback", callback, ["study", "trial"], optional=None)
        self._fidelities = settings.fidelities
        self.timeouts = _timeouts_by_level(settings, timeout)
        self.simulate = Portable(simulate)
        self.callback = callback
        self.progress = progress
        # A command's leftover processes end with its worker, so each of its runs gets a new one.
        self.isolated = getattr(simulate, "_isolated", False)
        self.pool = pool or Pool()
        if executor is not None:
            self.pool = BorrowedPool(executor)
        elif pool is None and (
            self.workers > 1 or self.timeouts or self.isolated or gpus is not None
        ):
            self.pool = ProcessPool(self.workers, names_of_gpus)
        if self.timeouts or isinstance(self.pool, ProcessPool):
            _ = self.simulate.pickled

    def timeout_at(self, fidelity: Fidelity) -> float | None:
        """Return a run's timeout. Along a range it grows by equal factors, as the cost does."""
        fidelities = self._fidelities
        if not (fidelities.dial and self.timeouts):
            return self.timeouts.get(fidelities.level(fidelity))
        low, high = self.timeouts[0], self.timeouts[fidelities.top_level]
        return low * (high / low) ** fidelities.place(fidelity)


def _timeouts_by_level(settings: Settings, timeout: Any) -> dict[int, float]:
    if not isinstance(timeout, Mapping):
        timeout = dict.fromkeys(settings.fidelities, timeout)
    elif (dial := settings.fidelities.dial) and (
        {key for key in timeout if timeout[key] is not None} != {dial.cheapest, dial.truth}
    ):
        raise ValueError(
            f"On a range, timeout is one number, or one for each end: {dial.cheapest:g} and "
            f"{dial.truth:g}."
        )
    return {
        settings.fidelities.level(k): positive("timeout", v)
        for k, v in timeout.items()
        if v is not None
    }


def _check_call(role: str, function: Any, names: list[str], optional: str | None = "trial") -> bool:
    """Refuse a function that cannot take these arguments. Return whether it takes `optional`."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {function!r}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in that does not say
        return False
    options = {optional: None} if optional and optional in signature.parameters else {}
    try:
        signature.bind(*names, **options)
    except TypeError as error:
        raise TypeError(
            f"{role} is called as {role}({', '.join(names)}), but its parameters are {signature}: "
            f"{error}."
        ) from None
    return bool(options)
