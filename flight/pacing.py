"""Real-time pacing: keeps the loop's ticks on the wall clock."""

import gc
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from flight.conventions import PERIOD_S

# How long a busy Python thread may keep a waiting one from running: 1 % of a period.
SWITCH_INTERVAL_S = 2e-4


@contextmanager
def realtime_interpreter(wanted: bool = True) -> Iterator[None]:
    """Keep the Python interpreter from delaying a real-time thread.

    A full garbage collection would take several periods, so existing objects are exempted from it.
    Threads also switch sooner than after the default 5 ms.
    """
    interval_s = sys.getswitchinterval()
    if wanted:
        gc.freeze()
        sys.setswitchinterval(SWITCH_INTERVAL_S)
    try:
        yield
    finally:
        if wanted:
            gc.unfreeze()
            sys.setswitchinterval(interval_s)


class Pacer:
    """Holds the loop to the wall clock, or lets a simulation run as fast as it can."""

    def __init__(self, realtime: bool) -> None:
        self.realtime = realtime
        self._due_s: float | None = None

    def wait(self) -> float:
        """Sleep until the next tick is due, and return how late it starts, in s."""
        if not self.realtime:
            return 0.0
        if self._due_s is None:
            self._due_s = time.perf_counter()
        time.sleep(max(0.0, self._due_s - time.perf_counter()))
        late_s = time.perf_counter() - self._due_s
        # After a stall, start afresh: catching up would send a burst of commands.
        self._due_s += PERIOD_S + (late_s if late_s > PERIOD_S else 0.0)
        return late_s
