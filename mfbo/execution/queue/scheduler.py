"""Submit, look up and cancel jobs, by running the scheduler's own commands."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mfbo.execution.queue.dialects import DIALECTS, Address, ListedJob
from mfbo.execution.queue.script import launcher

SCHEDULERS = tuple(DIALECTS)
LOG = "job.log"  # what the scheduler and the job's own script print
_PATIENCE = 120.0  # seconds for one command
# The beginnings of the variables with which a user filters what the commands list or cancel.
_FILTERS = ("SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS", "PBS_QSTAT_")
# With these, sbatch would start many jobs in one folder, or not return until the job ends.
_NOT_FOR_SUBMISSIONS = ("SBATCH_ARRAY_INX", "SBATCH_WAIT")


class Resources(NamedTuple):
    """What a job asks for. None leaves it to the cluster."""

    partition: str | None = None
    cores: int | None = None
    memory: int | None = None  # MB
    time: int | None = None  # seconds


class SchedulerError(OSError):
    """A command of the scheduler has failed. The message has its words."""


class Scheduler:
    """One of `SCHEDULERS`. Its `options` go to every submission as they are."""

    def __init__(self, name: str, options: Sequence[str] = ()) -> None:
        self.name = name
        self._options = list(options)
        self._dialect = DIALECTS[name]
        if not shutil.which(program := self._dialect.submit[0]):
            raise SchedulerError(f"The queue needs {program!r}, which is not on the PATH here.")

    def cluster(self, resources: Resources) -> str:
        """Return the cluster or clusters to which a job with these resources is sent."""
        return self._dialect.cluster(self._flags(resources))

    def submit(self, script: Path, name: str, resources: Resources) -> Address:
        """Submit a script for bash, to be run in its folder. After an error, the job may exist."""
        dialect = self._dialect
        named = [dialect.name_flags[-1], name]
        command = [*dialect.submit, *named, *dialect.log_flags(LOG), *self._flags(resources)]
        if any(option.startswith(dialect.name_flags) for option in self._options):
            command += named  # the last name counts, and only ours finds a job whose id is lost
        variables = {k: v for k, v in os.environ.items() if k not in _NOT_FOR_SUBMISSIONS}
        done = _run(command, input=launcher(script, name), cwd=script.parent, env=variables)
        answers = list(re.finditer(dialect.submitted, done.stdout, re.MULTILINE))
        if done.returncode or not answers:
            raise _failure(done)
        answer = answers[-1].groupdict()
        return Address(answer["id"], answer.get("cluster") or self.cluster(resources))

    def by_id(self, ids: Sequence[str], cluster: str) -> list[ListedJob]:
        """Return those of these jobs that the scheduler still knows."""
        return self._list(self._dialect.by_id(ids, cluster), cluster, expected=len(set(ids)))

    def by_name(self, name: str, cluster: str) -> list[ListedJob]:
        jobs = self._list(self._dialect.by_name(name, cluster), cluster, expected=None)
        return [job for job in jobs if job.name == name]

    def cancel(self, job: Address) -> None:
        done = _run(self._dialect.cancel(job), env=_without_filters())
        if done.returncode:
            raise _failure(done)

    def _flags(self, resources: Resources) -> list[str]:
        given = {key: value for key, value in resources._asdict().items() if value is not None}
        table = self._dialect.resource_flags
        return [flag for key, value in given.items() for flag in table[key](value)] + self._options

    def _list(self, command: list[str], cluster: str, *, expected: int | None) -> list[ListedJob]:
        done = _run(command, env=_without_filters())
        jobs = list(self._dialect.read(done.stdout, cluster))
        # An unknown job is an error to these commands. Any other error says nothing of a job.
        unknown = len(re.findall(self._dialect.unknown_job, done.stderr))
        is_complete = len(jobs) + unknown >= expected if expected else unknown > 0
        if done.returncode and not is_complete:
            raise _failure(done)
        return jobs


def _without_filters() -> dict[str, str]:
    return {key: value for key, value in os.environ.items() if not key.startswith(_FILTERS)}


def _run(command: list[str], input: str = "", **options: Any) -> subprocess.CompletedProcess[str]:
    try:
        # In a session of its own, so that Ctrl-C cannot part a job from its id.
        return subprocess.run(
            command,
            input=input,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE,
            start_new_session=True,
            **options,
        )
    except subprocess.TimeoutExpired:
        raise SchedulerError(f"{command[0]} gave no answer in {_PATIENCE:g} s.") from None
    except OSError as error:
        raise SchedulerError(f"{command[0]} cannot be run: {error.strerror}.") from None


def _failure(done: subprocess.CompletedProcess[str]) -> SchedulerError:
    words = " ".join((done.stderr or done.stdout).split()).rstrip(".")
    return SchedulerError(f"{done.args[0]} failed: {words or 'it printed nothing'}.")
