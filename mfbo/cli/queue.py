"""A study file's `queue`, and the jobs that a stored study has left in one."""

import math
import re
from collections.abc import Callable
from typing import Any

from mfbo.cli.solver import Solver
from mfbo.execution.folder import TrialFolder
from mfbo.execution.queue.dialects import Address, State
from mfbo.execution.queue.pool import QueuePool
from mfbo.execution.queue.scheduler import SCHEDULERS, Resources, Scheduler, SchedulerError
from mfbo.execution.queue.ticket import Ticket, look_up
from mfbo.spec.fidelities import Fidelities, Fidelity
from mfbo.spec.trial import Trial, awaits_result
from mfbo.spec.values import is_number, positive, suggestion, whole
from mfbo.storage.records import Records
from mfbo.study.folders import folder_of

KEYS = ("scheduler", *Resources._fields, "options", "setup")


def pool_of(
    entries: dict[str, Any],
    solver: Solver,
    by_fidelity: Callable[[str, dict[str, Any]], dict[Fidelity, Any]],
) -> QueuePool:
    """Return the pool for a `queue` table. `by_fidelity` reads a table whose keys name those."""
    name = entries.get("scheduler")
    fidelities = solver.fidelities
    if not isinstance(name, str) or name.lower() not in SCHEDULERS:
        raise ValueError(
            f"The queue's scheduler cannot be {name!r}. {suggestion(name, SCHEDULERS)}"
        )
    tables = {}
    for key in entries.keys() & Resources._fields:
        given = entries[key]
        table = by_fidelity(f"queue.{key}", given) if isinstance(given, dict) else None
        table = dict.fromkeys(fidelities, given) if table is None else table
        tables[key] = {at: _READERS[key](value) for at, value in table.items()}
        if (dial := fidelities.dial) and not {dial.cheapest, dial.truth} <= table.keys():
            raise ValueError(f"On a range, the queue's {key} is one value, or one for each end.")

    def resources(fidelity: Fidelity) -> Resources:
        return Resources(**{key: _at(own, fidelities, fidelity) for key, own in tables.items()})

    options, setup = (_texts(key, entries.get(key, [])) for key in ("options", "setup"))
    return QueuePool(Scheduler(name.lower(), options), solver, resources, setup)


def _at(table: dict[Fidelity, Any], fidelities: Fidelities, fidelity: Fidelity) -> Any:
    """Return a resource at a fidelity. Along a range, numbers grow by equal factors."""
    if fidelity in table or not fidelities.dial:
        return table.get(fidelity)
    low, high = table[fidelities.dial.cheapest], table[fidelities.dial.truth]
    if isinstance(high, str):
        return high
    return math.ceil(round(low * (high / low) ** fidelities.place(fidelity), 6))


def _partition(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"\w[\w@.,-]*", value):
        raise ValueError(f"The queue's partition must be a name, not {value!r}.")
    return value


def _megabytes(value: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) ?([MGT])(I?B)?", str(value).upper())
    if not match or not float(match[1]):
        raise ValueError(
            f'The queue\'s memory needs its unit, as in "4G" or "500M", not {value!r}.'
        )
    return math.ceil(float(match[1]) * 1024 ** "MGT".index(match[2]))


def _seconds(value: Any) -> int:
    if is_number(value):
        return math.ceil(positive("The queue's time", value))
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value))
    days, hours, minutes, seconds = map(int, match.groups("0")) if match else (0, 0, 0, 0)
    if not (total := seconds + 60 * (minutes + 60 * (hours + 24 * days))):
        raise ValueError(
            f'The queue\'s time is seconds, "02:30:00" or "1-12:00:00", not {value!r}.'
        )
    return total


_READERS: dict[str, Callable[[Any], Any]] = {
    "partition": _partition,
    "cores": lambda value: whole("The queue's cores", value, 1),
    "memory": _megabytes,
    "time": _seconds,
}


def _texts(key: str, value: Any) -> list[str]:
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError(f"The queue's {key} must be a list of texts, not {value!r}.")
    return value


def open_jobs(records: Records) -> list[tuple[Trial, Ticket]]:
    """Return the trials whose jobs have left no result yet, without asking the scheduler."""
    trials = filter(awaits_result, records.trial_set.trials)
    folders = [(trial, folder_of(records, trial)) for trial in trials]
    return [(trial, ticket) for trial, folder in folders if (ticket := _open_ticket(folder))]


def _open_ticket(folder: TrialFolder) -> Ticket | None:
    ticket = Ticket.of(folder)
    return None if ticket is None or ticket.has_exited(folder) else ticket


def cancel_jobs(tickets: list[Ticket]) -> None:
    """End those of these jobs that still wait or run. One failure does not spare the others."""
    errors = {}
    for ticket, address in _active(tickets).items():
        try:
            Scheduler(ticket.scheduler).cancel(address)
        except SchedulerError as error:
            errors[ticket] = error
    # A job that has just ended by itself cannot be cancelled, and need not be.
    if left := _active(list(errors)):
        ids = ", ".join(address.id for address in left.values())
        raise SchedulerError(f"{errors[next(iter(left))]} Still in the queue: {ids}. Try again.")


def _active(tickets: list[Ticket]) -> dict[Ticket, Address]:
    jobs = look_up(tickets)
    return {ticket: job.address for ticket, job in jobs.items() if job.state is State.ACTIVE}
