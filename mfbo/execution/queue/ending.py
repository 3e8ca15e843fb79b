"""Say why a job has left no result, and whether its design may be the cause."""

import math
import re
from contextlib import suppress
from pathlib import Path

from mfbo.execution.job import Outcome
from mfbo.execution.queue.dialects import DIALECTS, State
from mfbo.execution.queue.scheduler import LOG
from mfbo.execution.queue.script import ENDED, EXITED, Note
from mfbo.execution.queue.ticket import Ticket
from mfbo.spec.trial import BY_SCHEDULER, TIMED_OUT

_BY_TIMEOUT, _KILLED = 124, 137  # the exit codes of `timeout`, and of SIGKILL
_LIMITS = (State.OUT_OF_MEMORY, State.OUT_OF_TIME)


def failure(ticket: Ticket, folder: Path, note: Note | None, state: State) -> Outcome | None:
    """Return the outcome of a job that has ended, unless its solver has exited by itself.

    The study blames a design for its second lost run, except where the error begins with
    `BY_SCHEDULER`.
    """
    job = f"job {ticket.id or ticket.name}"
    if note is None:
        error = f"{BY_SCHEDULER}{job} left the queue unrun. Do the nodes see {folder}?"
        return Outcome(error=error, lost=True, charged=0.0)
    if note.code in (_BY_TIMEOUT, _KILLED) and note.seconds >= (ticket.timeout or math.inf) - 1:
        return Outcome(error=f"{TIMED_OUT} {ticket.timeout:g} s", seconds=note.seconds)
    if note.state == EXITED:
        return None
    reason = _stated_reason(ticket, folder, state)
    # The scheduler's clock also runs during the job's setup, which the note leaves out.
    used_its_time = note.seconds >= 0.9 * (ticket.time or math.inf)
    was_asked_to_end = note.state == ENDED and note.code != _KILLED
    if reason is State.OUT_OF_MEMORY:
        error = f"{job} exceeded its memory"
    elif reason is State.OUT_OF_TIME or (reason is State.FINISHED and used_its_time):
        asked = f"the {ticket.time} s that it had asked the scheduler for"
        error = f"{job} exceeded {asked if ticket.time else 'the time limit of its queue'}"
    elif reason is State.CANCELLED or was_asked_to_end:
        error = f"{BY_SCHEDULER}{job} was cancelled, preempted or lost its node. See its {LOG}"
    else:
        error = f"{job} or its solver was killed, perhaps for its memory. See its {LOG}"
    return Outcome(error=error, lost=True, seconds=note.seconds)


def _stated_reason(ticket: Ticket, folder: Path, state: State) -> State:
    """Return the scheduler's reason. It soon forgets a job, but also writes to the job's log."""
    if state in _LIMITS:
        return state
    log = ""
    with suppress(OSError):
        log = (folder / LOG).read_text(errors="replace")
    patterns = DIALECTS[ticket.scheduler].log_patterns
    return next((reason for reason, text in patterns.items() if re.search(text, log)), state)
