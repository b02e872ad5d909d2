"""The one way in which real-time code is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba and cache the result.

    Kernels use neither fast-math nor BLAS. Both round differently from one processor to the
    next, and a log should replay on any machine.
    """
    return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
