"""The numba decorators, and the vector (SIMD) operations that the real-time kernels share.

The vector operations work on four doubles at a time, each in its own *lane* of a register. They
are written out because the compiler's own vectorised loops spend longer checking a row of 20
numbers for overlap than working on it. Each lane rounds as scalar arithmetic does, so results are
the same on every processor.

Arrays must be contiguous, and nothing checks bounds. An offset, such as `first_at`, counts
elements from the start of an array.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from flight.conventions import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 4
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _cached(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written.
        return cast(Function, numba.njit(error_model="numpy", **options)(function))


def compiled(function: Function) -> Function:
    """Compile real-time code with numba, and cache the result.

    Kernels use neither fast-math nor BLAS. Both round differently from one processor to the
    next, and a log should replay on any machine. Kernels run without numba's runtime, which saves
    the reference counting. So they cannot allocate, and take their scratch space as arguments.
    """
    return _cached(function, _nrt=False)


def vectorised(function: Function) -> Function:
    """Compile code for the analysis. It may allocate, and reorder sums as BLAS does."""
    return _cached(function, fastmath={"reassoc", "contract"}, no_cfunc_wrapper=True)


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return cast(Function, numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function))


class _Vector(types.Type):  # type: ignore[misc]
    """The numba type of four doubles in a register."""


_VECTOR_TYPE = _Vector("four doubles")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _LLVM_VECTOR)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _LLVM_VECTOR.as_pointer())


def _load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return _VECTOR_TYPE(array, types.intp), emit


def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _VECTOR_TYPE), emit


def _broadcast(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_LLVM_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _VECTOR_TYPE(types.float64), emit


def _lane_sum(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.extract_element(arguments[0], ir.IntType(32)(n)) for n in range(4))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(_VECTOR_TYPE), emit


def _arithmetic(instruction: str) -> Any:
    def define(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _VECTOR_TYPE(_VECTOR_TYPE, _VECTOR_TYPE), emit

    return intrinsic(define)


def _signed_root(_: Any, square: Any, sign: Any) -> Any:
    """Define √square with the sign of `sign`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def call(name: str, *values: Any) -> Any:
            kind = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR] * len(values))
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v4f64")
            return builder.call(function, values)

        return call("copysign", call("sqrt", arguments[0]), arguments[1])

    return _VECTOR_TYPE(_VECTOR_TYPE, _VECTOR_TYPE), emit


load, store, broadcast, lane_sum, signed_root = map(
    intrinsic, (_load, _store, _broadcast, _lane_sum, _signed_root)
)
plus, minus, times, divide = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))


@inlined
def dot(first: Floats, first_at: int, second: Floats, second_at: int, length: int) -> float:
    """Return the inner product of two rows, whose length is a multiple of four."""
    sums = broadcast(0.0)
    for k in range(0, length, LANES):
        sums = plus(sums, times(load(first, first_at + k), load(second, second_at + k)))
    return float(lane_sum(sums))


@inlined
def weighted_row_sum(
    target: Floats,
    target_at: int,
    weights: Floats,
    count: int,
    rows: Floats,
    rows_at: int,
    length: int,
) -> None:
    """Set a row to the weighted sum of `count` rows, the first of which starts at `rows_at`."""
    stride = rows.shape[1]
    for k in range(0, length, LANES):
        # Two sums, so that an addition need not wait for the one before.
        even = odd = broadcast(0.0)
        for pair in range(count // 2):
            at = rows_at + 2 * pair * stride + k
            even = plus(even, times(broadcast(weights[2 * pair]), load(rows, at)))
            odd = plus(odd, times(broadcast(weights[2 * pair + 1]), load(rows, at + stride)))
        if count % 2:
            at = rows_at + (count - 1) * stride + k
            even = plus(even, times(broadcast(weights[count - 1]), load(rows, at)))
        store(target, target_at + k, plus(even, odd))


@inlined
def jacobi_angles(products: Floats, gaps: Floats, count: int) -> None:
    """Compute the Jacobi rotations that make `count` pairs of vectors (p, q) orthogonal.

    On entry, `products` holds p·q and `gaps` holds (|q|² − |p|²)/2. On return, they hold the
    tangent and the cosine of each rotation's angle.
    """
    one, tiny = broadcast(1.0), broadcast(1e-300)
    for k in range(0, count, LANES):
        product, gap = load(products, k), load(gaps, k)
        radius = signed_root(plus(plus(times(gap, gap), tiny), times(product, product)), gap)
        tangent = divide(product, plus(gap, radius))
        store(products, k, tangent)
        store(gaps, k, divide(one, signed_root(plus(one, times(tangent, tangent)), one)))


@inlined
def rotate(rows: Floats, first: int, second: int, cosine: float, sine: float) -> None:
    """Apply a plane (Givens) rotation to two whole rows of a matrix."""
    length, c, s = rows.shape[1], broadcast(cosine), broadcast(sine)
    for block in range(length // LANES):
        at, other = first * length + LANES * block, second * length + LANES * block
        x, y = load(rows, at), load(rows, other)
        store(rows, at, minus(times(c, x), times(s, y)))
        store(rows, other, plus(times(s, x), times(c, y)))
