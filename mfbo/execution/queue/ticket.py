"""What a trial's folder keeps of its job, so that a later driver finds that job again."""

import getpass
import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Self

from mfbo.execution.folder import TrialFolder
from mfbo.execution.queue.dialects import NAME_PREFIX, Address, ListedJob
from mfbo.execution.queue.scheduler import Resources, Scheduler
from mfbo.execution.queue.script import EXITED, Note

_FILE = ".mfbo-job.json"


def _new_name() -> str:
    return f"{NAME_PREFIX}{uuid.uuid4().hex[:10]}"  # older versions of PBS allow 15 characters


@dataclass(frozen=True)
class Ticket:
    """It is stored before its job is submitted, which `name` then finds, and again with the id."""

    scheduler: str
    timeout: float | None
    time: int | None  # the seconds that it asked the scheduler for
    name: str = field(default_factory=_new_name)
    id: str | None = None
    cluster: str | None = None  # as in `Address`; None if the ticket is too old to say

    @classmethod
    def of(cls, folder: TrialFolder) -> Self | None:
        stored = folder.read(_FILE)
        if not stored or stored.get("of") != folder.receipt:
            return None
        ticket = cls(**stored["job"])
        return ticket if ticket.id is None else replace(ticket, id=str(ticket.id))  # once a number

    def store(self, folder: TrialFolder) -> None:
        folder.write(_FILE, {"of": folder.receipt, "job": asdict(self)}, durable=True)
        if Ticket.of(folder) != self:
            raise OSError(f"The id of a job cannot be written to {folder.path}. Is the disk full?")

    def at(self, address: Address) -> Self:
        return replace(self, id=address.id, cluster=address.cluster)

    def owns(self, job: ListedJob) -> bool:
        """Return whether a job is this ticket's. Schedulers reuse ids, and sites rename jobs."""
        if self.id is None:
            return job.name == self.name
        same_id = job.address.number == Address(self.id, "").number
        return same_id and (job.name == self.name or job.owner == getpass.getuser())

    def note(self, folder: TrialFolder) -> Note | None:
        return Note.read(folder.path, self.name)

    def has_exited(self, folder: TrialFolder) -> bool:
        return (note := self.note(folder)) is not None and note.state == EXITED


def look_up(tickets: Sequence[Ticket]) -> dict[Ticket, ListedJob]:
    """Return the jobs that their schedulers still know, with one question for each cluster."""
    found = {}
    for name, noted in {(ticket.scheduler, ticket.cluster) for ticket in tickets}:
        scheduler = Scheduler(name)
        cluster = scheduler.cluster(Resources()) if noted is None else noted
        group = [t for t in tickets if (t.scheduler, t.cluster) == (name, noted)]
        ids = [ticket.id for ticket in group if ticket.id]
        jobs = scheduler.by_id(ids, cluster) if ids else []
        for ticket in group:
            listed = jobs if ticket.id else scheduler.by_name(ticket.name, cluster)
            if job := next(filter(ticket.owns, listed), None):
                found[ticket] = job
    return found
