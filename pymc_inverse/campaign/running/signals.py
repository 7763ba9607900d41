"""Tell a run that was stopped from outside from one that failed."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


def _signals(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


STOPS = _signals("SIGINT", "SIGTERM", "SIGHUP")
# Queues can be told to announce the end of a job by these.
NOTICES = _signals("SIGUSR1", "SIGUSR2")
# As Python, a shell and Windows report them.
_CODES = {-stop for stop in STOPS} | {128 + stop for stop in STOPS} | {0xC000013A}


def ended_by_signal(error: BaseException | None) -> bool:
    """Whether this error, or one behind it, tells of a process that someone else stopped."""
    chain: list[BaseException] = []
    while error is not None and not any(error is earlier for earlier in chain):
        chain.append(error)
        error = error.__cause__ or error.__context__
    if any(getattr(link, "timed_out", False) is True for link in chain):
        return False
    codes = [e.code if isinstance(e, SystemExit) else getattr(e, "returncode", 0) for e in chain]
    return any(isinstance(link, KeyboardInterrupt) for link in chain) or any(
        isinstance(code, int) and code in _CODES for code in codes
    )


class Signals:
    """Notes when this process is told to stop. The handlers that it had still decide what follows.

    A signal without a handler ends the process, which stores nothing.
    """

    def __init__(self) -> None:
        self._times: list[float] = []
        self._raised: BaseException | None = None
        self._handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
        self._postponed: list[int] | None = None

    def listen(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in STOPS + NOTICES:
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._handle)

    def restore(self) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)

    def note(self) -> None:
        self._times.append(time.monotonic())

    def came_between(self, start: float, end: float) -> bool:
        return any(start <= moment <= end for moment in self._times)

    def raise_if_caught(self) -> None:
        """What a handler raised was meant for the campaign, even if the simulator caught it."""
        if self._raised is not None:
            raise self._raised

    @contextmanager
    def postponed(self) -> Iterator[None]:
        """Let the block finish before a signal takes effect, unless a second one comes."""
        waiting = self._postponed = []
        try:
            yield
        finally:
            self._postponed = None
            for number in waiting:
                self._handle(number, None)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.note()
        if self._postponed == []:
            self._postponed.append(number)
            return
        try:
            self._handlers[number](number, frame)
        except BaseException as error:
            self._raised = error
            raise
