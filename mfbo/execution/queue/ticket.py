"""What a trial's folder keeps of its job, so that a later driver finds that job again."""

import uuid
from dataclasses import asdict, dataclass, field, replace
from typing import Self

from mfbo.execution.folder import TrialFolder
from mfbo.execution.queue.script import EXITED, Note

_FILE = ".mfbo-job.json"


@dataclass(frozen=True)
class Ticket:
    """It is stored before its job is submitted, which `name` then finds, and again with the id."""

    scheduler: str
    timeout: float | None
    time: int | None  # the seconds that it asked the scheduler for
    name: str = field(default_factory=lambda: f"mfbo{uuid.uuid4().hex[:10]}")  # squeue shows 15
    id: int | None = None

    @classmethod
    def of(cls, folder: TrialFolder) -> Self | None:
        stored = folder.read(_FILE)
        return cls(**stored["job"]) if stored and stored.get("of") == folder.receipt else None

    def store(self, folder: TrialFolder) -> None:
        folder.write(_FILE, {"of": folder.receipt, "job": asdict(self)}, durable=True)
        if Ticket.of(folder) != self:
            raise OSError(f"A job cannot be noted in {folder.path}. Is the disk full?")

    def among(self, jobs: dict[int, str]) -> Self | None:
        """Return the ticket with its id, if its job is among those that wait or run."""
        if self.id is not None:
            return self if self.id in jobs else None
        return next((replace(self, id=id) for id, name in jobs.items() if name == self.name), None)

    def note(self, folder: TrialFolder) -> Note | None:
        return Note.read(folder.path, self.name)

    def has_exited(self, folder: TrialFolder) -> bool:
        return (note := self.note(folder)) is not None and note.state == EXITED
