"""`one_thread`, a decorator and context manager that limits BLAS to one thread.

The matrices are small, so more threads only cost time. They would also change the rounding. The
caller's setting is restored afterwards.
"""

import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> Any:
    # Only libraries that are loaded can be found, and numpy and scipy each bring their own.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


class _OneThread(ContextDecorator):
    """The limit applies to the whole process, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _libraries().limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


one_thread = _OneThread()
