"""The polar factor Q = U·Vᵀ of a tall matrix W = U·diag(s)·Vᵀ, and its gradient.

Every array holds columns as rows, so inner loops run over adjacent memory. It may be larger than
the matrix, and is padded with zeros to whole lanes. For W of shape (long, short), and with
`split = columns.shape[1]`:

- `columns[i, :long]` is column i of W;
- `factors[i, :long]` is uᵢ and `factors[i, split:split + short]` is vᵢ.

A singular value that counts as zero gets uᵢ = 0. Q is then the partial isometry that Björck's
iteration converges to, and its norm is still at most one.
"""

import math

from flight.control.compiled import compiled, inlined
from flight.control.lanes import LANES, combine, dot, jacobi_angles, rotate
from flight.conventions import Floats

ORTHOGONAL_COSINE = 1e-14
# After a sweep that met no larger cosine or turn than this, what is left is about its square.
LAST_SWEEP_COSINE = 1e-7
ZERO_SINGULAR_RATIO = 1e-12
MAX_SWEEPS = 60


@inlined
def padded(length: int) -> int:
    """Return a length rounded up to whole lanes."""
    return (length + LANES - 1) // LANES * LANES


@inlined
def _measure(factors: Floats, squares: Floats, short: int, long: int) -> None:
    total, stride = 0.0, factors.shape[1]
    for i in range(short):
        squares[i] = dot(factors, i * stride, factors, i * stride, padded(long))
        total += squares[i]
    for i in range(short):
        if squares[i] <= ZERO_SINGULAR_RATIO**2 * total:
            squares[i] = 0.0


@inlined
def _pair(index_sum: int, pair: int, below: int, short: int) -> tuple[int, int]:
    i = pair if pair < below else index_sum + 1 + pair - below
    return i, (index_sum - i if pair < below else index_sum + short - i)


@compiled
def _sweep(factors: Floats, squares: Floats, short: int, long: int, scratch: Floats) -> bool:
    """Rotate each pair of columns of W·V to a right angle; return whether another sweep is due."""
    products, tangents, cosines = scratch[0], scratch[1], scratch[2]
    stride, again = factors.shape[1], False
    # Pairs with the same i + j modulo `short` share no column, so their work overlaps.
    for index_sum in range(short):
        below = (index_sum + 1) // 2
        count = below + (short - index_sum - 1) // 2
        for pair in range(count):
            i, j = _pair(index_sum, pair, below, short)
            product = dot(factors, i * stride, factors, j * stride, padded(long))
            size = squares[i] * squares[j]
            skew = (size > 0.0) & (product * product > ORTHOGONAL_COSINE**2 * size)
            again |= skew & (product * product > LAST_SWEEP_COSINE**2 * size)
            products[pair] = product
            tangents[pair] = product if skew else 0.0
            cosines[pair] = 0.5 * (squares[j] - squares[i])
        jacobi_angles(tangents, cosines, count)
        for pair in range(count):
            tangent = tangents[pair]
            if tangent != 0.0:
                i, j = _pair(index_sum, pair, below, short)
                again |= abs(tangent) > LAST_SWEEP_COSINE
                squares[i] -= tangent * products[pair]
                squares[j] += tangent * products[pair]
                rotate(factors, i, j, cosines[pair], cosines[pair] * tangent)
    return again


@compiled
def decompose(
    columns: Floats,
    factors: Floats,
    singular: Floats,
    short: int,
    long: int,
    warm: bool,
    scratch: Floats,
) -> None:
    """Fill `factors` and `singular` by one-sided Jacobi rotations.

    A warm start begins at the V already in `factors`. One learning step changes W little, so
    few sweeps are left to do.
    """
    split, stride, weights = columns.shape[1], factors.shape[1], scratch[0]
    largest = 1e-300
    for i in range(short):
        size = 0.0
        for k in range(long):
            size = max(size, abs(columns[i, k]))
        largest = max(largest, size)
    # Scaled, so that squares neither overflow nor vanish.
    shrink = 1.0 / largest
    for i in range(short):
        for j in range(short):
            if not warm:
                factors[i, split + j] = 1.0 if i == j else 0.0
            weights[j] = factors[i, split + j] * shrink
        combine(factors, i * stride, weights, short, columns, 0, padded(long))
    again = True
    for _ in range(MAX_SWEEPS):
        _measure(factors, singular, short, long)
        if not again:
            break
        again = _sweep(factors, singular, short, long, scratch)
    for i in range(short):
        # Columns that are not orthogonal would break the bound; Q = 0 keeps it.
        norm = 0.0 if again else math.sqrt(singular[i])
        inverse = 1.0 / norm if norm > 0.0 else 0.0
        for k in range(long):
            factors[i, k] *= inverse
        singular[i] = norm * largest


@compiled
def multiply(
    factors: Floats,
    short: int,
    long: int,
    transpose: bool,
    vector: Floats,
    result: Floats,
    weights: Floats,
) -> None:
    """Set `result` to Q·vector, or to Qᵀ·vector. Both are `split` long."""
    split, stride = len(vector), factors.shape[1]
    source, source_length = (0, long) if transpose else (split, short)
    target, target_length = (split, short) if transpose else (0, long)
    for i in range(short):
        weights[i] = dot(factors, i * stride + source, vector, 0, padded(source_length))
    combine(result, 0, weights, short, factors, target, padded(target_length))


@compiled
def bilinear_gradient(
    factors: Floats,
    singular: Floats,
    short: int,
    long: int,
    left: Floats,
    right: Floats,
    gradient: Floats,
    turned: Floats,
    scratch: Floats,
) -> None:
    """Set `gradient`, laid out like `columns`, to ∂(leftᵀ·Q·right)/∂W.

    With G = left·rightᵀ and M = UᵀGV it is U·K·Vᵀ + (GV − UM)·diag(1/s)·Vᵀ, where
    Kᵢⱼ = (Mᵢⱼ − Mⱼᵢ)/(sᵢ + sⱼ). `turned` has the gradient's shape, and takes gradient·V.
    """
    along_u, along_v, outside, weights = scratch[0], scratch[1], scratch[2], scratch[3]
    split, stride = gradient.shape[1], factors.shape[1]
    for i in range(short):
        along_u[i] = dot(factors, i * stride, left, 0, padded(long))
        along_v[i] = dot(factors, i * stride + split, right, 0, padded(short))
    combine(outside, 0, along_u, short, factors, 0, padded(long))
    for j in range(short):
        u_part, v_part, size = along_u[j], along_v[j], singular[j]
        for i in range(short):
            pair = singular[i] + size
            weights[i] = (along_u[i] * v_part - u_part * along_v[i]) / pair if pair > 0.0 else 0.0
        combine(turned, j * split, weights, short, factors, 0, padded(long))
        weight = v_part / size if size > 0.0 else 0.0
        for k in range(long):
            turned[j, k] += weight * (left[k] - outside[k])
    for i in range(short):
        for j in range(short):
            weights[j] = factors[j, split + i]
        combine(gradient, i * split, weights, short, turned, 0, padded(long))
