"""When the loop's ticks happen."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager

from flight.conventions import PERIOD_S


@contextmanager
def no_long_collections(wanted: bool = True) -> Iterator[None]:
    """Hide what exists from the garbage collector: walking it all would take several periods."""
    if wanted:
        gc.freeze()
    try:
        yield
    finally:
        if wanted:
            gc.unfreeze()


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
