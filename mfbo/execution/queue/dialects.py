"""Each scheduler's commands, and how to read what they print."""

import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

NAME_PREFIX = "mfbo"  # of every job, before ten random hexadecimal digits


class State(Enum):
    """Where a job stands, in the scheduler's view."""

    ACTIVE = auto()  # waiting, running, suspended, or in a state that is not known here
    ENDING = auto()  # too late to cancel, but it may yet be started again
    FINISHED = auto()  # for no stated reason
    CANCELLED = auto()  # or preempted, or its node failed
    OUT_OF_TIME = auto()
    OUT_OF_MEMORY = auto()

    @property
    def is_queued(self) -> bool:
        return self in (State.ACTIVE, State.ENDING)


class Address(NamedTuple):
    """A job's id, and the SLURM cluster or PBS server that has it. The default one is ""."""

    id: str
    cluster: str

    @property
    def number(self) -> str:
        """Return the id without the server's name, which PBS prints in several forms."""
        return self.id.partition(".")[0]


class ListedJob(NamedTuple):
    address: Address
    name: str
    owner: str
    state: State


class Dialect(ABC):
    """The command lines of one scheduler, and readers of their output."""

    submit: ClassVar[list[str]]
    name_flags: ClassVar[tuple[str, ...]]
    resource_flags: ClassVar[dict[str, Callable[[Any], list[str]]]]
    submitted: ClassVar[str]  # a pattern for a new job's id
    unknown_job: ClassVar[str]  # a pattern for the error about a job that is no longer listed
    log_patterns: ClassVar[dict[State, str]]  # for the reason in a job's log; the first counts

    @abstractmethod
    def log_flags(self, log: str) -> list[str]: ...

    @abstractmethod
    def by_id(self, ids: Sequence[str], cluster: str) -> list[str]: ...

    @abstractmethod
    def by_name(self, name: str, cluster: str) -> list[str]: ...

    @abstractmethod
    def cancel(self, job: Address) -> list[str]: ...

    @abstractmethod
    def read(self, listing: str, cluster: str) -> Iterator[ListedJob]:
        """Return the jobs in the output of `by_id` or `by_name`, and skip all other text."""

    def cluster(self, flags: Sequence[str]) -> str:
        """Return where a submission with these flags goes."""
        return ""


class Slurm(Dialect):
    submit: ClassVar = ["sbatch", "--parsable"]
    name_flags = ("--job-name", "-J")
    resource_flags: ClassVar = {
        "partition": lambda name: [f"--partition={name}"],
        "cores": lambda count: [f"--cpus-per-task={count}"],
        "memory": lambda size: [f"--mem={size}M"],
        "time": lambda seconds: [f"--time={math.ceil(seconds / 60)}"],
    }
    submitted = r"^(?P<id>\d+)(?:;(?P<cluster>\S+))?\s*$"
    unknown_job = "Invalid job id specified"
    log_patterns: ClassVar = {
        State.OUT_OF_MEMORY: r"oom.kill event|[Ee]xceeded (job |virtual )?memory limit",
        State.OUT_OF_TIME: "DUE TO TIME LIMIT",
        State.CANCELLED: r"\*\*\* JOB \d+ ON \S+ CANCELLED AT",
    }
    _LIST = ("squeue", "--noheader", "--all", "--states=all", "--format=%i|%T|%u|%j")
    _STATES: ClassVar = {
        "COMPLETING": State.ENDING,
        "COMPLETED": State.FINISHED,
        "FAILED": State.FINISHED,
        "BOOT_FAIL": State.CANCELLED,
        "CANCELLED": State.CANCELLED,
        "DEADLINE": State.CANCELLED,
        "NODE_FAIL": State.CANCELLED,
        "PREEMPTED": State.CANCELLED,
        "TIMEOUT": State.OUT_OF_TIME,
        "OUT_OF_MEMORY": State.OUT_OF_MEMORY,
    }

    def log_flags(self, log: str) -> list[str]:
        return [f"--output={log}", "--open-mode=append"]

    def by_id(self, ids: Sequence[str], cluster: str) -> list[str]:
        return [*self._LIST, *self._on(cluster), f"--jobs={','.join(ids)}"]

    def by_name(self, name: str, cluster: str) -> list[str]:
        return [*self._LIST, *self._on(cluster), f"--name={name}"]

    def cancel(self, job: Address) -> list[str]:
        return ["scancel", *self._on(job.cluster), job.id]

    def read(self, listing: str, cluster: str) -> Iterator[ListedJob]:
        for line in listing.splitlines():
            if heading := re.fullmatch(r"CLUSTER: (\S+)", line):
                cluster = heading[1]
            elif row := re.fullmatch(r"(\d+)\|(\w+)\|(.*?)\|(.*)", line.strip()):
                id, state, owner, name = row.groups()
                known = self._STATES.get(state, State.ACTIVE)
                yield ListedJob(Address(id, cluster), name, owner, known)

    def cluster(self, flags: Sequence[str]) -> str:
        given = re.findall(r"^(?:-M\n?|--clusters?[=\n])(.+)", "\n".join(flags), re.MULTILINE)
        default = os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS", "")
        return given[-1] if given else default

    def _on(self, cluster: str) -> list[str]:
        return [f"--clusters={cluster}"] if cluster else []


class Pbs(Dialect):
    """PBS Professional, OpenPBS and Torque."""

    submit: ClassVar = ["qsub"]
    name_flags = ("-N",)
    resource_flags: ClassVar = {
        "partition": lambda name: ["-q", name],
        "cores": lambda count: ["-l", f"ncpus={count}"],
        "memory": lambda size: ["-l", f"mem={size}mb"],
        "time": lambda seconds: ["-l", f"walltime={seconds}"],
    }
    submitted = r"^(?P<id>\d+(?:\.\S+)?)\s*$"
    unknown_job = "Unknown Job Id|Job has finished"
    log_patterns: ClassVar = {
        State.OUT_OF_MEMORY: r"PBS: job killed: \w*mem |Cgroup mem\w* limit exceeded",
        State.OUT_OF_TIME: r"PBS: job killed: (walltime|p?cput) ",
    }
    # Torque's exit codes. It lists a finished job in state C, and PBS only on request.
    _LIMITS: ClassVar = {
        "-10": State.OUT_OF_MEMORY,
        "-11": State.OUT_OF_TIME,
        "-12": State.OUT_OF_TIME,
    }
    _STATES: ClassVar = {"E": State.ENDING, "C": State.FINISHED, "F": State.FINISHED}

    def log_flags(self, log: str) -> list[str]:
        return ["-j", "oe", "-o", log, "-V"]

    def by_id(self, ids: Sequence[str], cluster: str) -> list[str]:
        return ["qstat", "-f", *ids]  # an id names its server

    def by_name(self, name: str, cluster: str) -> list[str]:
        # qstat cannot select by name, and its shorter formats cut names off.
        return ["qstat", "-f", *([f"@{cluster}"] if cluster else [])]

    def cancel(self, job: Address) -> list[str]:
        return ["qdel", job.id]

    def read(self, listing: str, cluster: str) -> Iterator[ListedJob]:
        for block in re.split(r"^Job Id: *", listing, flags=re.MULTILINE)[1:]:
            fields = dict(re.findall(r"^ +(\w+) = (\S+)", block, re.MULTILINE))
            state = self._STATES.get(fields.get("job_state", ""), State.ACTIVE)
            if state is State.FINISHED:
                state = self._LIMITS.get(fields.get("exit_status", ""), state)
            address = Address(block.partition("\n")[0].strip(), cluster)
            owner = fields.get("Job_Owner", "").partition("@")[0]
            yield ListedJob(address, fields.get("Job_Name", ""), owner, state)

    def cluster(self, flags: Sequence[str]) -> str:
        queues = re.findall(r"^-q\n?(.+)", "\n".join(flags), re.MULTILINE)
        return queues[-1].partition("@")[2] if queues else ""


class Lsf(Dialect):
    submit: ClassVar = ["bsub"]
    name_flags = ("-J",)
    resource_flags: ClassVar = {
        "partition": lambda name: ["-q", name],
        "cores": lambda count: ["-n", str(count), "-R", "span[hosts=1]"],
        "memory": lambda size: ["-M", f"{size}MB"],
        "time": lambda seconds: ["-W", str(math.ceil(seconds / 60))],
    }
    submitted = r"Job <(?P<id>\d+)> is submitted"
    unknown_job = r"Job <.*> is not found|No (unfinished )?job found"
    log_patterns: ClassVar = {
        State.OUT_OF_MEMORY: "TERM_(MEMLIMIT|SWAP)",
        State.OUT_OF_TIME: "TERM_(RUNLIMIT|CPULIMIT)",
        State.CANCELLED: "TERM_((FORCE_)?(OWNER|ADMIN)|PREEMPT|LOAD|WINDOW|DEADLINE|RC|ZOMBIE)",
    }
    _STATES: ClassVar = {"DONE": State.FINISHED, "EXIT": State.FINISHED, "ZOMBI": State.CANCELLED}

    def log_flags(self, log: str) -> list[str]:
        return ["-o", log]

    def by_id(self, ids: Sequence[str], cluster: str) -> list[str]:
        return ["bjobs", "-w", *ids]  # the wide format has whole names

    def by_name(self, name: str, cluster: str) -> list[str]:
        return ["bjobs", "-w", "-a", "-J", name]

    def cancel(self, job: Address) -> list[str]:
        return ["bkill", job.id]

    def read(self, listing: str, cluster: str) -> Iterator[ListedJob]:
        for row in re.finditer(r"^(\d+) +(\S+) +([A-Z]+) (.*)", listing, re.MULTILINE):
            id, owner, state, rest = row.groups()
            # The columns before the name may be empty, so it is known by its form.
            name = re.search(rf"\b{NAME_PREFIX}[0-9a-f]{{10}}\b", rest)
            known = self._STATES.get(state, State.ACTIVE)
            yield ListedJob(Address(id, cluster), name[0] if name else "", owner, known)


DIALECTS: dict[str, Dialect] = {"slurm": Slurm(), "pbs": Pbs(), "lsf": Lsf()}
