"""Where jobs run: in this process, in a child process for each slot, or on the user's executor."""

import re
import threading
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import cycle, islice
from typing import Any

from mfbo.execution.folder import TrialFolder
from mfbo.execution.job import Job, Outcome, left_outcome
from mfbo.execution.streams import tolerant_streams
from mfbo.execution.worker import Worker

_dask_thread = threading.local()
_NO_DASK_HERE = re.compile("^ValueError: No (workers? found|global client found|clients found)")


class Pool:
    """Runs each job at once, in this process."""

    remote = False

    def submit(self, job: Job) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(job.run())
        return future

    def left_outcome(self, folder: TrialFolder) -> Outcome | None:
        """Return the outcome of a run that has ended while no study was there to take it."""
        return left_outcome(folder)

    def close(self) -> None:
        """End whatever this pool started."""


class ProcessPool(Pool):
    """Unlike in a `ProcessPoolExecutor`, one dying worker does not fail the others' runs."""

    remote = True

    def __init__(self, workers: int, gpus: Sequence[str] = ()) -> None:
        self._workers = [Worker(gpu=gpu) for gpu in islice(cycle(gpus or [None]), workers)]
        self._threads = ThreadPoolExecutor(workers)

    def submit(self, job: Job) -> Future[Outcome]:
        return self._threads.submit(self._workers[job.context.slot].run, job)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
        self._threads.shutdown()


class BorrowedPool(Pool):
    """The executor belongs to the user, so it is never shut down."""

    remote = True

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client, which would merge equal calls
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor):
            raise TypeError(
                f"executor={executor!r} must be a concurrent.futures.Executor or a Dask Client."
            )
        self._executor = executor
        is_dask = type(executor).__module__.startswith("distributed")
        self._run = _run_beside_dask if is_dask else _run_on_executor

    def submit(self, job: Job) -> Future[Outcome]:
        with suppress(OSError):  # where the job says that it has begun
            job.folder.path.parent.mkdir(exist_ok=True)
        try:
            return self._executor.submit(self._run, job)
        except RuntimeError as error:  # it is broken, or has been shut down
            raise BrokenExecutor(error) from error


def _run_on_executor(job: Job) -> Outcome:
    """Run a job, in a child process if it has a time-out, since only that can be stopped."""
    if job.timeout is None:
        with tolerant_streams():
            return job.run()
    with closing(Worker()) as worker:
        return worker.run(job)


def _run_beside_dask(job: Job) -> Outcome:
    """Run in a child process: Dask kills a worker that a solver keeps from answering."""
    own = vars(_dask_thread)
    if job.timeout is not None or not own.get("needs_dask"):
        outcome = own.setdefault("worker", Worker(outlives=False)).run(job)
        # A simulator that calls `get_worker` or `worker_client` can only run within Dask's process.
        own["needs_dask"] = bool(_NO_DASK_HERE.search(outcome.error or ""))
        if job.timeout is not None or not own["needs_dask"]:
            return outcome
    return job.run()
