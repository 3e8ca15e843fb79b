"""Submit, list and cancel jobs. pysqa knows each scheduler's commands, and reads their answers."""

import getpass
import math
import os
import shlex
import shutil
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.extras import require

_PATIENCE = 120.0  # seconds for one command


class Resources(NamedTuple):
    """What a job asks for. None leaves it to the cluster."""

    partition: str | None = None
    cores: int | None = None
    memory: int | None = None  # MB
    time: int | None = None  # seconds


class _Dialect(NamedTuple):
    module: str
    commands: str
    always: Callable[[str, str], list[str]]  # from a job's name and log
    flags: dict[str, Callable[[Any], list[str]]]  # by the resource's name


_DIALECTS = {
    "slurm": _Dialect(
        "slurm",
        "SlurmCommands",
        lambda name, log: [f"--job-name={name}", f"--output={log}", "--open-mode=append"],
        {
            "partition": lambda name: [f"--partition={name}"],
            "cores": lambda count: [f"--cpus-per-task={count}"],
            "memory": lambda size: [f"--mem={size}M"],
            "time": lambda seconds: [f"--time={math.ceil(seconds / 60)}"],
        },
    ),
    "pbs": _Dialect(
        "torque",
        "TorqueCommands",
        lambda name, log: ["-N", name, "-j", "oe", "-o", log, "-V"],
        {
            "partition": lambda name: ["-q", name],
            "cores": lambda count: ["-l", f"ncpus={count}"],
            "memory": lambda size: ["-l", f"mem={size}mb"],
            "time": lambda seconds: ["-l", f"walltime={seconds}"],
        },
    ),
    "lsf": _Dialect(
        "lsf",
        "LsfCommands",
        lambda name, log: ["-J", name, "-o", log],
        {
            "partition": lambda name: ["-q", name],
            "cores": lambda count: ["-n", str(count), "-R", "span[hosts=1]"],
            "memory": lambda size: ["-M", f"{size}MB"],
            "time": lambda seconds: ["-W", str(math.ceil(seconds / 60))],
        },
    ),
}
SCHEDULERS = tuple(_DIALECTS)
LOG = "job.log"  # what the scheduler and the job's own script print


class SchedulerError(OSError):
    """A command of the scheduler has failed. The message has its words."""


class Scheduler:
    """One of `SCHEDULERS`. Its `options` go to every submission as they are."""

    def __init__(self, name: str, options: Sequence[str] = ()) -> None:
        self.name = name
        self._options = list(options)
        self._dialect = _DIALECTS[name]
        module = require(f"pysqa.wrapper.{self._dialect.module}", "queue")
        self._commands = getattr(module, self._dialect.commands)()
        if not shutil.which(program := self._commands.submit_job_command[0]):
            raise SchedulerError(f"The queue needs {program!r}, which is not on the PATH here.")

    def submit(self, script: Path, name: str, resources: Resources) -> int:
        """Submit a script for bash, to be run in its own folder, and return the job's id."""
        given = {key: value for key, value in resources._asdict().items() if value is not None}
        flags = [flag for key, value in given.items() for flag in self._dialect.flags[key](value)]
        # The scheduler sees no more than this, so that no value of a user's can be a directive.
        wrapper = f"#!/bin/sh\nexec bash {shlex.quote(str(script))}\n"
        command = [*self._commands.submit_job_command, *self._dialect.always(name, LOG), *flags]
        answer = self._run([*command, *self._options], input=wrapper, cwd=script.parent)
        try:  # SLURM may add the cluster's name
            return int(self._commands.get_job_id_from_output(answer.strip().partition(";")[0]))
        except (ValueError, IndexError):
            raise SchedulerError(f"{command[0]} named no job: {answer.strip()}") from None

    def jobs(self) -> dict[int, str]:
        """Return the names of the user's jobs that wait or run, by their ids."""
        own = {**os.environ, "SQUEUE_USERS": getpass.getuser(), "SQUEUE_ALL": "1"}
        answer = self._run(self._commands.get_queue_status_command, env=own)
        try:
            table = self._commands.convert_queue_status(answer)
        except (ValueError, IndexError) as error:
            raise SchedulerError(f"The list of jobs cannot be read: {error}") from None
        return dict(zip(map(int, table["jobid"]), table["jobname"].map(str.strip), strict=True))

    def cancel(self, job: int) -> None:
        self._run([*self._commands.delete_job_command, str(job)])

    def _run(self, command: list[str], **options: Any) -> str:
        try:
            # In a session of its own, so that Ctrl-C cannot part a job from its id.
            done = subprocess.run(
                command,
                capture_output=True,
                errors="replace",
                timeout=_PATIENCE,
                start_new_session=True,
                **options,
            )
        except subprocess.TimeoutExpired:
            raise SchedulerError(f"{command[0]} gave no answer in {_PATIENCE:g} s.") from None
        if done.returncode and "No unfinished job found" not in done.stderr:  # LSF's empty list
            words = " ".join((done.stderr or done.stdout).split())
            raise SchedulerError(f"{command[0]} failed: {words}")
        return done.stdout
