"""A job's script, and the note in which it says how far it has got."""

import math
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

SCRIPT = "job.sh"
RUNNING, ENDED, EXITED = "running", "ended", "exited"  # the second is the scheduler's doing
_KILLED = "137|143"  # the exit codes of SIGKILL and SIGTERM

# A job that is preempted may be started again, so this begins from nothing.
_TEMPLATE = """\
cd {folder} || exit 1
step=0 code=0 end= start=$(date +%s.%N)
note() {{
  echo "$1 $step $code $start ${{end:-$(date +%s.%N)}}" > {note}.part && mv {note}.part {note}
}}
trap 'note {ended}; exit 143' TERM INT HUP XCPU USR2
note {running}
rm -f -- {stale}
: > {log}; : > {errors}
{setup}
end= start=$(date +%s.%N) SECONDS=0
run() {{
  [ "$code" = 0 ] || return
  step=$((step + 1))
  {limit}"$@" < /dev/null >> {log} 2>> {errors}
  code=$?
}}
{steps}
end=$(date +%s.%N)
# A scheduler signals this script last. By then a solver that has lost its child may have gone on,
# and even exited with 0.
sleep 1
case $code in {killed}) note {ended};; *) note {exited};; esac
"""


class Note(NamedTuple):
    state: str
    step: int
    code: int
    seconds: float

    @classmethod
    def read(cls, folder: Path, job: str) -> "Note | None":
        """Return what the job of this name has noted, if it has begun."""
        try:
            os.listdir(folder)  # which makes a network file system look again
            state, step, code, start, end = (folder / _note_of(job)).read_text().split()
            seconds = float(end.removesuffix(".N")) - float(start.removesuffix(".N"))  # BSD's date
            return cls(state, int(step), int(code), max(seconds, 0.0))
        except (OSError, ValueError):
            return None


def write_script(
    folder: Path,
    job: str,
    steps: Sequence[Sequence[str]],
    *,
    logs: tuple[str, str],
    stale: Sequence[str],
    setup: Sequence[str],
    timeout: float | None,
) -> Path:
    """Write a job's script. Only the lines of `setup` are code; all else is quoted."""
    left = f"left=$(({math.ceil(timeout or 0)} - SECONDS))"
    text = _TEMPLATE.format(
        folder=shlex.quote(str(folder)),
        note=_note_of(job),
        stale=shlex.join(stale),
        log=logs[0],
        errors=logs[1],
        setup="\n".join(setup),
        limit=f"{left}; timeout -k 5 $((left > 0 ? left : 1)) " if timeout else "",
        steps="\n".join(f"run {shlex.join(step)}" for step in steps),
        running=RUNNING,
        ended=ENDED,
        exited=EXITED,
        killed=_KILLED,
    )
    (folder / SCRIPT).write_bytes(os.fsencode(text))
    return folder / SCRIPT


def _note_of(job: str) -> str:
    return f".{job}"
