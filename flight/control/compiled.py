"""How numba compiles our kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _cached(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written.
        return cast(Function, numba.njit(error_model="numpy", **options)(function))


def compiled(function: Function) -> Function:
    """Compile real-time code with numba, and cache the result.

    Kernels use neither fast-math nor BLAS. Both round differently from one processor to the
    next, and a log should replay on any machine. Without numba's runtime they cannot allocate, and
    count no references.
    """
    return _cached(function, _nrt=False)


def vectorised(function: Function) -> Function:
    """Compile code of the analysis. It may allocate, and reorder sums as BLAS does."""
    return _cached(function, fastmath={"reassoc", "contract"}, no_cfunc_wrapper=True)


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return cast(Function, numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function))
