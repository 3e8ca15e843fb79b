"""Where jobs run: in this process, in a child process for each slot, or on the user's executor."""

from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from mfbo.study.job import Job, Outcome
from mfbo.study.worker import Worker, run_anywhere


class Pool:
    """Runs each job at once, in this process."""

    remote = False

    def submit(self, job: Job) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(job.run())
        return future

    def close(self) -> None:
        """End whatever this pool started."""


class ProcessPool(Pool):
    """Unlike in a `ProcessPoolExecutor`, one dying worker does not fail the others' runs."""

    remote = True

    def __init__(self, workers: int, *, reuse: bool) -> None:
        self._workers = [Worker(reuse=reuse) for _ in range(workers)]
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

    def submit(self, job: Job) -> Future[Outcome]:
        return self._executor.submit(run_anywhere, job)
