"""Turn Ctrl-C and SIGTERM into an orderly stop, but never in the middle of storing a result."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self


class Signals:
    """While entered, a signal raises `KeyboardInterrupt` only within `interruptible`."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._open = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        self._open = True
        try:
            if self.received:
                raise KeyboardInterrupt
            yield
        finally:
            self._open = False

    def _handle(self, number: int, _: object) -> None:
        self.received = number
        if self._open:
            raise KeyboardInterrupt
