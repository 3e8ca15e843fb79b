"""A child process that runs jobs one at a time, so that a crash or a time-out ends only its own."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import uuid
from contextlib import suppress
from typing import IO, Any

import cloudpickle
import psutil

from mfbo.execution.folder import WORKER_MARK
from mfbo.execution.gpus import VISIBLE
from mfbo.execution.job import Job, Outcome
from mfbo.execution.streams import tolerant_streams
from mfbo.spec.trial import TIMED_OUT

# Not `multiprocessing`, which needs an importable main module and cannot start from a daemon.
_BOOT = "import sys; sys.path[:] = sys.argv[1:]; from mfbo.execution.worker import serve; serve()"
_STARTED = "started"


class Worker:
    """Starts its process when first used, and again after one has been lost.

    With `outlives`, a run whose result can be kept goes on to its end if this process dies.
    With a `gpu`, the process sees that one alone.
    """

    def __init__(self, *, outlives: bool = True, gpu: str | None = None) -> None:
        self._environment = {} if gpu is None else {VISIBLE: gpu}
        self._outlives, self._closed = outlives, False
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def run(self, job: Job) -> Outcome:
        outlives = self._outlives and job.folder.receipt is not None
        payload = cloudpickle.dumps(job), outlives, sys.argv
        with self._lock:
            if self._closed:
                return Outcome(error="the study has stopped", lost=True)
            if self._process is None or self._process.poll() is not None:
                self._start()
            process: Any = self._process
        with suppress(OSError, ValueError):  # a dead process shows below
            _send(process.stdin, payload)
        reply = self._next_reply(process, None)
        start = time.perf_counter()
        if reply == _STARTED:  # start-up and imports do not count towards the time-out
            reply = self._next_reply(process, job.timeout)
        if reply is None:
            seconds = time.perf_counter() - start
            self._end()
            if job.timeout is not None and seconds >= job.timeout:
                return Outcome(error=f"{TIMED_OUT} {job.timeout:g} s", seconds=seconds)
            error = f"the worker died with exit code {process.returncode}"
            return Outcome(error=error, lost=True, seconds=seconds)
        if job.isolated:
            self._end()
        return reply

    def close(self) -> None:
        self._closed = True
        self._end()

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **self._environment, WORKER_MARK: uuid.uuid4().hex},
            start_new_session=True,  # its own group: Ctrl-C is the study's to handle
        )
        self._replies = _listen(self._process.stdout)

    def _next_reply(self, process: subprocess.Popen[bytes], timeout: float | None) -> Any:
        deadline = time.perf_counter() + (timeout or float("inf"))
        # Polled, since a forked child of the simulator can hold the pipe open after a crash.
        while (left := deadline - time.perf_counter()) > 0:
            alive = process.poll() is None
            with suppress(queue.Empty):
                return self._replies.get(timeout=min(left, 0.5))
            if not alive:
                break
        return None

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is not None:
                _end_family(process.pid, alive=process.poll() is None)
                process.wait()
                with suppress(OSError):
                    process.stdin.close()  # type: ignore[union-attr]


def _end_family(pid: int, *, alive: bool = True) -> None:
    """Kill a worker, its descendants, and whatever else is in its process group."""
    family = []
    with suppress(psutil.Error):
        if alive:
            family = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
    for member in family:
        with suppress(psutil.Error):
            if member.pid != os.getpid():
                member.kill()
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _listen(pipe: Any) -> queue.SimpleQueue[Any]:
    """Return a queue of the pipe's messages, which ends with None."""
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        with pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(pipe))
        messages.put(None)

    threading.Thread(target=read, daemon=True).start()
    return messages


def serve() -> None:
    """Run jobs, in the child, until the parent has gone."""
    requests = _listen(os.fdopen(os.dup(0), "rb"))
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the simulator prints must stay out of the replies

    def reply(message: Any) -> None:
        sys.stdout.flush()
        with suppress(OSError):
            _send(replies, message)

    def watch(job: Job, outlives: bool, over: threading.Event) -> None:
        start = time.perf_counter()
        while not over.wait(0.5):
            overdue = job.timeout is not None and time.perf_counter() - start > job.timeout
            if not requests.empty() and not over.is_set() and (overdue or not outlives):
                _end_family(os.getpid())
                os._exit(1)

    with tolerant_streams():
        while (request := requests.get()) is not None:
            payload, outlives, sys.argv = request  # a function may read its script's arguments
            try:
                job = pickle.loads(payload)
            except Exception as error:  # a choice's option may be any object
                reply(Outcome(error=f"the worker could not load the design: {error!r}"))
                continue
            over = threading.Event()
            threading.Thread(target=watch, args=(job, outlives, over), daemon=True).start()
            outcome = job.run(on_start=lambda: reply(_STARTED))
            over.set()
            reply(outcome)
