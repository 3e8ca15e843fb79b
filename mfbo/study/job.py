"""One attempt at a trial, wherever it runs."""

import json
import os
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle

from mfbo.study.context import TrialContext
from mfbo.study.values import plain

_RESULT, _LOCK = ".mfbo-result.json", ".mfbo-lock"


@dataclass(frozen=True)
class Outcome:
    result: Any = None  # as plain data
    error: str | None = None
    details: str | None = None  # the traceback
    lost: bool = False  # the worker died, which need not be the design's fault
    seconds: float = 0.0
    charged: float | None = None


class Portable:
    """A function that any pickler can send, even one from a notebook."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)

    @cached_property
    def pickled(self) -> bytes:
        try:
            return cloudpickle.dumps(self.function)
        except Exception as error:
            raise TypeError(
                f"The simulator cannot be sent to a worker ({error}). Let it open files, locks "
                "and connections itself, or pass executor=ThreadPoolExecutor(...)."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (self.pickled,)


@dataclass(frozen=True)
class Job:
    simulate: Callable[..., Any]
    arguments: tuple[Any, ...]
    context: TrialContext
    wants_context: bool
    timeout: float | None
    attempt: int
    receipt: str | None  # where given, the result is left in the trial's folder under this name

    def run(self, on_start: Callable[[], None] = lambda: None) -> Outcome:
        with self._folder_lock():
            if self.attempt == 0 and (left := left_outcome(self.context._folder, self.receipt)):
                return left
            on_start()
            outcome = self._call()
            if self.receipt and outcome.error is None:
                with suppress(OSError):  # a full disk here must not cost the result itself
                    self._leave(outcome)
            return outcome

    def _call(self) -> Outcome:
        options = {"trial": self.context} if self.wants_context else {}
        result, error, details, start = None, None, None, time.perf_counter()
        try:
            result = self.simulate(*self.arguments, **options)
            result = plain(dict(result.items()) if hasattr(result, "items") else result)
        except (Exception, SystemExit) as failure:
            result, error = None, f"{type(failure).__name__}: {failure}"
            details = traceback.format_exc()
        seconds = time.perf_counter() - start
        return Outcome(result, error, details, seconds=seconds, charged=self.context._charged)

    def _folder_lock(self) -> AbstractContextManager[Any]:
        """A worker that outlived its study may still be at this trial: wait, and use its result."""
        if not self.receipt:
            return nullcontext()
        from filelock import FileLock

        return FileLock(self.context.folder / _LOCK)

    def _leave(self, outcome: Outcome) -> None:
        draft = self.context.folder / f"{_RESULT}.part"
        with draft.open("w") as file:
            json.dump({"receipt": self.receipt, **asdict(outcome)}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.context.folder / _RESULT)


def left_outcome(folder: Path, receipt: str | None) -> Outcome | None:
    """The result that a worker left for this very trial of this very study."""
    with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        stored = json.loads((folder / _RESULT).read_text()) if receipt else {}
        if stored.pop("receipt") == receipt:
            return Outcome(**stored)
    return None
