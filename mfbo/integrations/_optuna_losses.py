"""Which of Optuna's trials gave no result for a reason other than their design."""

import inspect
import os
import socket
import sys
from collections.abc import Sequence
from enum import StrEnum
from typing import Any

import optuna
import psutil
from optuna.trial import FrozenTrial, TrialState

from mfbo.spec.trial import WITHDRAWN

# A trial's system attributes: the process that must end it, and why it failed, if it does.
WORKER, CAUSE = "mfbo:worker", "mfbo:cause"


class Cause(StrEnum):
    """Why a trial has no result. The values are the errors of mfbo's own trials."""

    RAISED = "failed"
    KILLED = "its process was killed"
    INTERRUPTED = f"{WITHDRAWN}interrupted"
    RETRIED = f"{WITHDRAWN}Optuna runs it again"
    UNSTARTED = f"{WITHDRAWN}it failed before it had a design"


def worker_of(study: optuna.Study) -> list[Any] | None:
    """Return this process within `study.optimize`. After `study.ask`, any process may tell."""
    whole = getattr(study, "_study", study)  # Hyperband's pruner wraps it
    return [socket.gethostname(), os.getpid()] if whole._thread_local.in_optimize_loop else None


def cause_of_this_failure() -> Cause:
    """Return why the trial that is now being told has failed."""
    # Optuna does not pass the exception to a sampler. `optimize` holds it in a local variable.
    error, frame = sys.exception(), inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != "optuna.study._optimize":
        frame = frame.f_back
    error = frame.f_locals.get("func_err") if frame else error
    return Cause.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Cause.RAISED


def earlier_attempts(trial: FrozenTrial) -> list[int]:
    """Return the numbers of the trials of which this one is a retry, the first one first."""
    return trial.system_attrs.get("retry_history", [])


def lost_trials(trials: Sequence[FrozenTrial]) -> dict[int, Cause]:
    """Return the numbers of the trials that have not run to their end, each with its cause."""
    retried = {number for trial in trials for number in earlier_attempts(trial)}
    lost = {}
    for trial in trials:
        if trial.state == TrialState.RUNNING and _worker_is_gone(trial):
            lost[trial.number] = Cause.KILLED
        elif trial.state == TrialState.FAIL:
            cause = Cause(trial.system_attrs.get(CAUSE, Cause.RAISED))
            if trial.number in retried:
                lost[trial.number] = Cause.RETRIED
            elif not trial.params:
                lost[trial.number] = Cause.UNSTARTED
            elif cause != Cause.RAISED:
                lost[trial.number] = cause
    return lost


def _worker_is_gone(trial: FrozenTrial) -> bool:
    host, pid = trial.system_attrs.get(WORKER) or (None, 0)
    return host == socket.gethostname() and not psutil.pid_exists(pid)
