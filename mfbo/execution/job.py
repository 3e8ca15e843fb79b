"""One attempt at a trial, wherever it runs."""

import time
import traceback
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from mfbo.execution.folder import TrialFolder
from mfbo.execution.portable import Portable
from mfbo.execution.step_log import StepLog
from mfbo.execution.streams import silence_closed_streams
from mfbo.spec.checkpoints import checkpoints
from mfbo.spec.context import TrialContext, charged, with_loop
from mfbo.spec.step_loop import StepLoop
from mfbo.spec.trial import CUT_OFF
from mfbo.spec.values import plain


@dataclass(frozen=True)
class Outcome:
    result: Any = None  # as plain data
    error: str | None = None
    details: str | None = None  # the traceback
    lost: bool = False  # the worker died, which need not be the design's fault
    seconds: float = 0.0
    charged: float | None = None
    training: dict[str, Any] | None = None  # the fields of a `Training`, if it ran by steps


@dataclass(frozen=True)
class Job:
    simulate: Portable
    arguments: tuple[Any, ...]
    context: TrialContext
    wants_context: bool
    timeout: float | None
    attempt: int
    folder: TrialFolder
    remote: bool  # whether it runs apart from the study, and so may outlive it
    isolated: bool  # whether what it starts must end with it
    loop: StepLoop | None = None
    has_reported: bool = False  # whether an earlier attempt's steps are stored
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def run(self, on_start: Callable[[], None] = lambda: None) -> Outcome:
        try:
            simulate = self.simulate.load()
        except Exception as error:
            return Outcome(error=f"the worker could not load the simulator: {error!r}")
        folder = self.folder
        with ExitStack() as stack:
            try:
                if folder.receipt and (self.remote or folder.is_locked_by_workers()):
                    stack.enter_context(folder.sole_use(self.timeout))
            except TimeoutError:
                waited = f"timed out after {self.timeout:g} s, waiting for an earlier run"
                return Outcome(error=f"{waited} in {folder.path}", lost=True)
            except OSError as error:
                return Outcome(error=f"the trial's folder cannot be used: {error}", lost=True)
            if self.attempt == 0 and (left := left_outcome(folder)):
                return left
            if self.has_reported or StepLog(folder, 0, 0).exists() or checkpoints(folder.path):
                return Outcome(error=CUT_OFF, lost=True)
            if self.remote:
                folder.note_start(self.token)
            silence_closed_streams()
            on_start()
            outcome = self._call(simulate)
            if self.remote:
                leave_outcome(folder, outcome)
            return outcome

    def _call(self, simulate: Callable[..., Any]) -> Outcome:
        context = with_loop(self.context, self.loop)
        options = {"trial": context} if self.wants_context else {}
        result = None
        error = None
        details = None
        start = time.perf_counter()
        try:
            result = simulate(*self.arguments, **options)
            result = plain(dict(result.items()) if hasattr(result, "items") else result)
        except (Exception, SystemExit) as failure:
            result = None
            error = f"{type(failure).__name__}: {failure}"
            details = traceback.format_exc()
        seconds = time.perf_counter() - start
        training = asdict(self.loop.training) if self.loop else None
        return Outcome(result, error, details, False, seconds, charged(context), training)


def leave_outcome(folder: TrialFolder, outcome: Outcome) -> None:
    if outcome.error is None:
        folder.leave_result(asdict(outcome))


def left_outcome(folder: TrialFolder) -> Outcome | None:
    with suppress(TypeError):
        if fields := folder.left_result():
            return Outcome(**fields)
    return None
