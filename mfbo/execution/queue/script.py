"""A job's script, and the note in which it says how far it has got."""

import math
import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mfbo.spec.checkpoints import BY_COMMAND

SCRIPT = "job.sh"
RUNNING, EXITED = "running", "exited"
ENDED = "ended"  # the script itself got a signal, which is the scheduler's doing
KILLED = "killed"  # only the solver did
_SIGNALLED = "137|143"  # the exit codes of SIGKILL and SIGTERM
_HEARTBEAT = 10  # seconds

# The scheduler sees no more than this, so that no value of a user's can be a directive.
_LAUNCHER = """\
#!/bin/sh
cd {folder} || exit 1
mkdir {claim} 2> /dev/null
[ -d {claim} ] || exit 0
grep -qs ^{exited} {note} && exit 0
exec bash {script}
"""

# A job that is preempted may be started again, so this begins from nothing. But a training that has
# a checkpoint ends there, and the study submits what is left of it.
_TEMPLATE = """\
cd {folder} || exit 1
step=0 code=0 end= start=$(date +%s.%N)
note() {{
  local file={folder}/{note}${{2-}}
  echo "$1 $step $code $start ${{end:-$(date +%s.%N)}}" > "$file.part" && mv "$file.part" "$file"
}}
trap 'note {ended}; exit 143' TERM INT HUP XCPU USR2
compgen -G '{checkpoint}*' > /dev/null && {{ note {ended}; exit 143; }}
export PYTHONUNBUFFERED=1
rm -f -- {note}{alive} {stale}
note {running}
: > {log}; : > {errors}
{setup}
cd {folder} || exit 1
step=0 code=0 end= start=$(date +%s.%N) SECONDS=0
# A job that is killed outright cannot note how long it ran, so this does as it goes.
{{
  trap 'kill $(jobs -p); exit' TERM
  while env sleep {heartbeat} & wait $! && kill -0 $$; do note {running} {alive}; done
}} > /dev/null 2>&1 &
heartbeat=$!
disown
run() {{
  [ "$code" = 0 ] || return 0
  step=$((step + 1))
  {limit}"$@" < /dev/null >> {log} 2>> {errors} || code=$?
}}
{steps}
end=$(date +%s.%N)
kill "$heartbeat" 2> /dev/null || true
# A scheduler signals this script last. By then a solver that has lost its child may have gone on,
# and even exited with 0.
sleep 1 || true
case $code in {signalled}) note {killed};; *) note {exited};; esac
"""
_ALIVE = ".alive"  # ends the name of the heartbeat's note


class Note(NamedTuple):
    state: str
    step: int
    code: int
    seconds: float

    @classmethod
    def read(cls, folder: Path, job: str) -> "Note | None":
        """Return what the job of this name has noted, if it has begun."""
        with suppress(OSError):
            os.listdir(folder)  # which makes a network file system look again
        note = cls._from_file(folder / _note_of(job))
        if note and note.state == RUNNING:
            return cls._from_file(folder / f"{_note_of(job)}{_ALIVE}") or note
        return note

    @classmethod
    def _from_file(cls, path: Path) -> "Note | None":
        try:
            state, step, code, start, end = path.read_text().split()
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
        folder=shlex.quote(str(folder.absolute())),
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
        killed=KILLED,
        signalled=_SIGNALLED,
        alive=_ALIVE,
        checkpoint=BY_COMMAND,
        heartbeat=_HEARTBEAT,
    )
    (folder / SCRIPT).write_bytes(os.fsencode(text))
    return folder / SCRIPT


def launcher(script: Path, job: str) -> str:
    """Return what is submitted. It runs the script, unless that is forbidden or already done."""
    return _LAUNCHER.format(
        folder=shlex.quote(str(script.parent.absolute())),
        claim=_claim_of(job),
        note=_note_of(job),
        exited=EXITED,
        script=script.name,
    )


def forbid_start(folder: Path, job: str) -> bool:
    """Keep the job of this name from ever running its script. Return False if it has started.

    The job makes a directory where this makes a file, and only the first of them can succeed.
    """
    claim = folder / _claim_of(job)
    with suppress(FileExistsError):
        claim.touch(exist_ok=False)
    return not claim.is_dir()


def _claim_of(job: str) -> str:
    return f".{job}.claim"


def _note_of(job: str) -> str:
    return f".{job}"
