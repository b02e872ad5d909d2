"""Calls code on a thread of its own, so that the caller can stop waiting for it."""

import ctypes
import threading
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue
from time import thread_time
from typing import Any, NamedTuple


class Done(NamedTuple):
    """What a call returned or raised."""

    value: Any
    error: BaseException | None
    own_s: float
    """How long it took, without the time for which other programs had the processor."""


def _queued_s() -> float:
    """Return how long this thread has waited for a processor. Only Linux tells."""
    try:
        with open("/proc/thread-self/schedstat", "rb", buffering=0) as file:  # noqa: PTH123
            return 1e-9 * int(file.read().split()[1])
    except OSError:
        return 0.0


def _timed(function: Callable[[], Any]) -> Done:
    queued_s, started_s = _queued_s(), time.perf_counter()
    value, error = None, None
    try:
        value = function()
    except BaseException as raised:  # sys.exit too must end in a landing
        error = raised
    return Done(value, error, time.perf_counter() - started_s - (_queued_s() - queued_s))


class DirectCalls:
    """Calls on the caller's own thread, which is much quicker, and cannot stop waiting."""

    def call(self, function: Callable[[], Any], timeout_s: float | None) -> Done:
        """Return the call's result. Its time is that for which it had the processor."""
        started_s = thread_time()
        try:
            return Done(function(), None, thread_time() - started_s)
        except (Exception, SystemExit) as raised:
            return Done(None, raised, 0.0)

    def close(self) -> None:
        """Do nothing: there is no thread."""


class TimedCalls:
    """One thread that takes one call at a time. After a timeout, wait on or close it."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._results: SimpleQueue[Done] = SimpleQueue()
        self._is_busy = False
        # An executor's threads are joined at exit, so one that hangs would keep Python from ending.
        self._thread = threading.Thread(target=self._serve, name="lipflight task", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while function := self._calls.get():
            self._results.put(_timed(function))

    def call(self, function: Callable[[], Any], timeout_s: float | None) -> Done | None:
        """Return the call's result, or None if it does not come in time."""
        self._is_busy = True
        self._calls.put(function)
        return self.wait(timeout_s)

    def wait(self, timeout_s: float | None) -> Done | None:
        """Do the same for the call that is running."""
        try:
            done = self._results.get(timeout=timeout_s)
        except Empty:
            return None
        self._is_busy = False
        return done

    def close(self) -> None:
        """End the thread. A call that still runs is made to exit at its next line of Python."""
        self._calls.put(None)
        if self._is_busy and self._thread.ident:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident), ctypes.py_object(SystemExit)
            )
