"""Get exactly one job for a run, even if a submission ends with no clear answer."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mfbo.errors import StudyWarning
from mfbo.execution.folder import TrialFolder
from mfbo.execution.queue.scheduler import Resources, Scheduler, SchedulerError
from mfbo.execution.queue.script import forbid_start
from mfbo.execution.queue.ticket import Ticket, look_up
from mfbo.signals import interruptible

_PAUSES = (2, 4, 8, 15, 30, 60, 120, 180, 180)  # seconds between tries: ten minutes in all
_FEW_PAUSES = 2  # for a request that has never worked, and so may be wrong


class Submitter:
    """Submits runs to one scheduler, and tries again when that fails."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._accepted: set[Resources] = set()

    def ensure_job(
        self,
        folder: TrialFolder,
        earlier: Ticket | None,
        resources: Resources,
        timeout: float | None,
        write_script: Callable[[str], Path],
    ) -> Ticket:
        """Return the ticket of the job that `earlier` stands for, or else of a new one."""
        scheduler = self._scheduler
        pauses = list(_PAUSES if resources in self._accepted else _PAUSES[:_FEW_PAUSES])
        cluster = scheduler.cluster(resources)
        ticket = earlier
        if ticket and ticket.cluster is None:
            ticket = replace(ticket, cluster=cluster)
        while True:
            try:
                found = ticket and self._find(ticket, folder, cluster)
                if not found:
                    ticket = Ticket(scheduler.name, timeout, resources.time, cluster=cluster)
                    script = write_script(ticket.name)
                    ticket.store(folder)
                    found = ticket.at(scheduler.submit(script, ticket.name, resources))
            except SchedulerError as error:
                if not pauses:
                    raise
                warnings.warn(f"{error} The study tries again.", StudyWarning, stacklevel=1)
                with interruptible():
                    time.sleep(pauses.pop(0))
            else:
                found.store(folder)
                self._accepted.add(resources)
                return found

    def _find(self, ticket: Ticket, folder: TrialFolder, cluster: str) -> Ticket | None:
        """Return the ticket if it has a job. Otherwise, see to it that no job of it can run."""
        if ticket.id is not None:
            Scheduler(ticket.scheduler)  # refuses a job that could not be watched from here
            return ticket
        try:
            if job := look_up([ticket]).get(ticket):
                return ticket.at(job.address)
        except SchedulerError:
            # A wrong cluster, which the user has since corrected, would never answer.
            if (ticket.scheduler, ticket.cluster) == (self._scheduler.name, cluster):
                raise
        # It may have left the queue already, or a busy scheduler may yet accept it.
        has_started = ticket.note(folder) or not forbid_start(folder.path, ticket.name)
        return ticket if has_started else None
