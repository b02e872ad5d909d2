"""The polar factor Q = U·Vᵀ of a tall matrix W = U·diag(s)·Vᵀ, and its gradient.

Every array holds columns as rows, so inner loops run over adjacent memory, and may be larger
than the matrix. For W of shape (long, short):

- `columns[i, :long]` is column i of W;
- `factors[i, :long]` is uᵢ and `factors[i, long:long + short]` is vᵢ.

A singular value that counts as zero gets uᵢ = 0. Q is then the partial isometry that Björck's
iteration converges to, and its norm is still at most one.
"""

import math

from flight.control.compiled import compiled
from flight.conventions import Floats

ORTHOGONAL_COSINE = 1e-14
ZERO_SINGULAR_RATIO = 1e-12
MAX_SWEEPS = 60


@compiled
def _row_product(rows: Floats, first: int, second: int, length: int) -> float:
    # Four sums keep the processor busy, in an order that is the same on every machine.
    s0 = s1 = s2 = s3 = 0.0
    for block in range(length // 4):
        k = 4 * block
        s0 += rows[first, k] * rows[second, k]
        s1 += rows[first, k + 1] * rows[second, k + 1]
        s2 += rows[first, k + 2] * rows[second, k + 2]
        s3 += rows[first, k + 3] * rows[second, k + 3]
    for k in range(length - length % 4, length):
        s0 += rows[first, k] * rows[second, k]
    return (s0 + s1) + (s2 + s3)


@compiled
def _sweep(factors: Floats, squares: Floats, short: int, long: int) -> bool:
    """Rotate each pair of columns of W·V to a right angle; return whether any pair needed it."""
    total = 0.0
    for i in range(short):
        squares[i] = _row_product(factors, i, i, long)
        total += squares[i]
    zero = ZERO_SINGULAR_RATIO**2 * total
    for i in range(short):
        if squares[i] <= zero:
            squares[i] = 0.0
    rotated = False
    # Pairs with the same i + j share no column, so the processor overlaps their rotations.
    for index_sum in range(1, 2 * short - 2):
        for i in range(max(0, index_sum - short + 1), (index_sum + 1) // 2):
            j = index_sum - i
            if squares[i] <= 0.0 or squares[j] <= 0.0:
                continue
            product = _row_product(factors, i, j, long)
            if product * product <= ORTHOGONAL_COSINE**2 * squares[i] * squares[j]:
                continue
            rotated = True
            half_gap = 0.5 * (squares[j] - squares[i])
            radius = math.sqrt(half_gap * half_gap + product * product)
            tangent = product / (half_gap + math.copysign(radius, half_gap))
            cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
            sine = cosine * tangent
            squares[i] -= tangent * product
            squares[j] += tangent * product
            for k in range(long + short):
                first, second = factors[i, k], factors[j, k]
                factors[i, k] = cosine * first - sine * second
                factors[j, k] = sine * first + cosine * second
    return rotated


@compiled
def decompose(
    columns: Floats, factors: Floats, singular: Floats, short: int, long: int, warm: bool
) -> None:
    """Fill `factors` and `singular` by one-sided Jacobi rotations.

    A warm start begins at the V already in `factors`. One learning step changes W little, so
    few sweeps are left to do.
    """
    largest = 1e-300
    for i in range(short):
        for k in range(long):
            largest = max(largest, abs(columns[i, k]))
    for i in range(short):
        for k in range(long):
            factors[i, k] = 0.0
        for j in range(short):
            if not warm:
                factors[i, long + j] = 1.0 if i == j else 0.0
            # Scaled, so that squares neither overflow nor vanish.
            weight = factors[i, long + j] / largest
            for k in range(long):
                factors[i, k] += weight * columns[j, k]
    converged = False
    for _ in range(MAX_SWEEPS):
        if not _sweep(factors, singular, short, long):
            converged = True
            break
    for i in range(short):
        # Columns that are not orthogonal would break the bound; Q = 0 keeps it.
        norm = math.sqrt(singular[i]) if converged else 0.0
        inverse = 1.0 / norm if norm > 0.0 else 0.0
        for k in range(long):
            factors[i, k] *= inverse
        singular[i] = norm * largest


@compiled
def multiply(
    factors: Floats, short: int, long: int, transpose: bool, vector: Floats, result: Floats
) -> None:
    """Set `result` to Q·vector, or to Qᵀ·vector."""
    source, source_length = (0, long) if transpose else (long, short)
    target, target_length = (long, short) if transpose else (0, long)
    for k in range(target_length):
        result[k] = 0.0
    for i in range(short):
        weight = 0.0
        for k in range(source_length):
            weight += factors[i, source + k] * vector[k]
        for k in range(target_length):
            result[k] += weight * factors[i, target + k]


@compiled
def bilinear_gradient(
    factors: Floats,
    singular: Floats,
    short: int,
    long: int,
    left: Floats,
    right: Floats,
    gradient: Floats,
    scratch: Floats,
) -> None:
    """Set `gradient`, laid out like `columns`, to ∂(leftᵀ·Q·right)/∂W.

    With G = left·rightᵀ and M = UᵀGV it is U·K·Vᵀ + (GV − UM)·diag(1/s)·Vᵀ, where
    Kᵢⱼ = (Mᵢⱼ − Mⱼᵢ)/(sᵢ + sⱼ). `scratch` has four rows of at least `long` entries.
    """
    along_u, along_v, outside, column = scratch[0], scratch[1], scratch[2], scratch[3]
    for k in range(long):
        outside[k] = left[k]
    for i in range(short):
        u_part = v_part = 0.0
        for k in range(long):
            u_part += factors[i, k] * left[k]
        for k in range(short):
            v_part += factors[i, long + k] * right[k]
        along_u[i], along_v[i] = u_part, v_part
        for k in range(long):
            outside[k] -= u_part * factors[i, k]
            gradient[i, k] = 0.0
    for j in range(short):
        weight = along_v[j] / singular[j] if singular[j] > 0.0 else 0.0
        for k in range(long):
            column[k] = weight * outside[k]
        for i in range(short):
            pair = singular[i] + singular[j]
            if pair > 0.0:
                weight = (along_u[i] * along_v[j] - along_u[j] * along_v[i]) / pair
                for k in range(long):
                    column[k] += weight * factors[i, k]
        for i in range(short):
            weight = factors[j, long + i]
            for k in range(long):
                gradient[i, k] += weight * column[k]
