"""The one way in which real-time code is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba and cache the result.

    Kernels use neither fast-math nor BLAS. Both round differently from one processor to the
    next, and a log should replay on any machine. Without numba's runtime they cannot allocate, and
    count no references.
    """
    options = {"error_model": "numpy", "_nrt": False}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written.
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return cast(Function, numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function))
